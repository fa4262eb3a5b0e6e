"""The intermediate form that both engines translate: structured code over numbered cells.

Actions are inlined, the parser is unrolled, a wide field is several cells, and hashes are plain
arithmetic. Names serve only the control plane's look-ups, so none can reach generated code.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Final

from harmonia.errors import InputError
from harmonia.switch.frontend.expressions import Const, Expr, Var, bits, truth, variables
from harmonia.switch.frontend.tables import Table, check_widths

DROP_PORT: Final = 511
MAX_COPIES: Final = 256
"""In one multicast group."""
MAX_MULTICAST_GROUPS: Final = 1024
MAX_DIGESTS: Final = 1024
"""That wait for the server. An engine drops further ones."""
MAX_DIGEST_CELLS: Final = 64

MAX_HEADER_BYTES: Final = 1024
"""How far a parser looks into a frame, and how much a deparser emits."""


@dataclass(frozen=True)
class Header:
    """Bytes that are extracted or emitted together."""

    number: int
    fields: tuple[Var, ...]
    valid: Var

    @property
    def size(self) -> int:
        return sum(field.width for field in self.fields) // 8


@dataclass(frozen=True)
class Array:
    """A register or counter array."""

    number: int
    size: int
    width: int


def check_copies(group: int, copies: Sequence[tuple[int, int]]) -> None:
    """Refuse a multicast group that v1model's metadata cannot describe."""
    if not 1 <= group <= 0xFFFF:
        raise InputError(f"a multicast group's ID is from 1 to 65535, not {group}")
    if len(copies) > MAX_COPIES:
        raise InputError(f"a multicast group has at most {MAX_COPIES} copies, not {len(copies)}")
    if len(set(copies)) != len(copies):
        raise InputError(f"multicast group {group} lists a (port, instance) twice")
    for copy in copies:
        check_widths(f"a (port, instance) of multicast group {group}", copy, (9, 16))


@dataclass(frozen=True)
class Assign:
    """The value always fits the target: build it with `assign`."""

    target: Var
    value: Expr


@dataclass(frozen=True)
class If:
    condition: Expr
    then: "Block"
    otherwise: "Block"


@dataclass(frozen=True)
class Extract:
    """Fill a header's fields from a frame that is known to be long enough."""

    header: Header
    offset: Expr


@dataclass(frozen=True)
class Lookup:
    table: Table
    key: tuple[Expr, ...]
    row: tuple[Var, ...]


@dataclass(frozen=True)
class Load:
    """Read a register. Like `Store` and `Count`, it does nothing if the index is out of range."""

    target: Var
    register: Array
    index: Expr


@dataclass(frozen=True)
class Store:
    register: Array
    index: Expr
    value: Expr


@dataclass(frozen=True)
class Count:
    counter: Array
    index: Expr


@dataclass(frozen=True)
class Random:
    """Draw uniformly from 0 to `most`, inclusive."""

    target: Var
    most: Expr


@dataclass(frozen=True)
class Clock:
    """Read a monotonic clock, in microseconds."""

    target: Var


@dataclass(frozen=True)
class Digest:
    """Queue the values of some fields for the controller."""

    number: int
    name: str
    fields: tuple[tuple[Var, ...], ...]
    """Each field's cells, the most significant first."""

    @property
    def cells(self) -> list[Var]:
        return [cell for field in self.fields for cell in field]

    def values(self, words: Sequence[int]) -> list[int]:
        """Of the fields, from those of the cells."""
        rest, values = iter(words), []
        for field in self.fields:
            values.append(0)
            for cell in field:
                values[-1] = values[-1] << cell.width | next(rest)
        return values


Statement = Assign | If | Extract | Lookup | Load | Store | Count | Random | Clock | Digest
Block = tuple[Statement, ...]


@dataclass(frozen=True)
class Standard:
    """The cells through which a program and its engine talk."""

    length: Var
    """Set by the engine: the bytes in the frame as it arrived."""
    ingress_port: Var
    parsed: Var
    """Set by the parser: where the payload starts."""
    egress_spec: Var
    mcast_grp: Var
    egress_port: Var
    """Set by the engine before egress, as is `egress_rid` for a multicast copy."""
    egress_rid: Var


@dataclass(frozen=True)
class Program:
    headers: tuple[Header, ...]
    parser: Block
    ingress: Block
    egress: Block
    emitted: tuple[Header, ...]
    standard: Standard
    tables: Mapping[str, Table]
    registers: Mapping[str, Array]
    counters: Mapping[str, Array]
    digests: tuple[Digest, ...]

    @property
    def body(self) -> Block:
        return self.parser + self.ingress + self.egress

    def table(self, name: str) -> Table:
        if name not in self.tables:
            raise InputError(f"the program has no table {name!r}")
        return self.tables[name]

    def cells(self) -> set[int]:
        """The numbers of the cells that the code or an engine touches."""
        fixed = [*vars(self.standard).values(), *(header.valid for header in self.headers)]
        return {cell.number for cell in fixed} | read_by(self.body) | written_by(self.body)


def assign(target: Var, value: Expr | int) -> Assign:
    return Assign(target, bits(Const(value) if isinstance(value, int) else value, 0, target.width))


def branch(condition: Expr, then: Block, otherwise: Block = ()) -> Block:
    """An `If`, unless its outcome is known or does not matter."""
    condition = truth(condition)
    if isinstance(condition, Const):
        return then if condition.value else otherwise
    return (If(condition, then, otherwise),) if then or otherwise else ()


def walk(block: Block) -> Iterator[Statement]:
    """Every statement, however deeply nested."""
    pending = list(reversed(block))
    while pending:
        statement = pending.pop()
        yield statement
        if isinstance(statement, If):
            pending += reversed(statement.then + statement.otherwise)


def read_by(block: Block) -> set[int]:
    """The numbers of the cells that a block reads."""
    values: list[Expr] = []
    for statement in walk(block):
        match statement:
            case Assign(value=value) | If(condition=value) | Random(most=value):
                values.append(value)
            case Load(index=index) | Count(index=index) | Extract(offset=index):
                values.append(index)
            case Store(index=index, value=value):
                values += (index, value)
            case Lookup(key=key):
                values += key
            case Digest():
                values += statement.cells
    return {cell.number for value in values for cell in variables(value)}


def written_by(block: Block) -> set[int]:
    """The numbers of the cells that a block writes, other than by `Extract`."""
    cells: list[Var] = []
    for statement in walk(block):
        if isinstance(statement, Assign | Load | Random | Clock):
            cells.append(statement.target)
        elif isinstance(statement, Lookup):
            cells += statement.row
    return {cell.number for cell in cells}
