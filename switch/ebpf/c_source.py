"""From the intermediate form to C for eBPF: the maps, and the functions that runtime.h calls.

A packet's state is an array of 64-bit words: one for each cell, then each header's raw bytes.
"""

import contextlib
import itertools
import platform
from collections.abc import Iterator, Sequence
from typing import Final

from harmonia.switch.frontend import ir
from harmonia.switch.frontend.expressions import COMPARISONS, WORD, Const, Expr, Op, Var, bits, ones
from harmonia.switch.frontend.ir import MAX_HEADER_BYTES
from harmonia.switch.frontend.tables import MAX_RANKED_SIZE, Table
from harmonia.switch.writer import Writer

FAULTS: Final = {
    "FAULT_LOCK": "another CPU held the ingress lock for too long",
    "FAULT_UNSETTLED": "a table kept changing during a look-up",
    "FAULT_REWRITE": "the kernel could not rewrite a frame",
    "FAULT_NO_PORT": "the program chose a port that has no interface",
    "FAULT_SEND": "an interface refused a multicast copy",
}
LOCK_ROUNDS: Final = 4096
"""Of 1,024 tries each: a few milliseconds in all."""
REORDERS_LOADS: Final = platform.machine() not in ("x86_64", "s390x")


def generate(program: ir.Program) -> str:
    return _Generator(program).module()


def key_layout(table: Table) -> list[tuple[int, int]]:
    """A map's key as big-endian 32-bit words: for each, the key field and the shift that give it.

    The lpm field goes last, so that the bits that a prefix ignores end the key.
    """
    order = sorted(range(len(table.widths)), key=lambda place: place == table.lpm)
    return [(place, shift) for place in order for shift in range(0, table.widths[place], 32)[::-1]]


def rule_layout(table: Table) -> list[tuple[int, int]]:
    """The same for a ranked table, whose rules test 64-bit words."""
    return [(p, shift) for p, width in enumerate(table.widths) for shift in range(0, width, WORD)]


def row_words(program: ir.Program) -> int:
    """The length of every row in the map of default actions."""
    return max((table.row_length for table in program.tables.values()), default=1)


def digest_words(program: ir.Program) -> int:
    """The length of every element in the queue of digests."""
    return 1 + max((len(digest.cells) for digest in program.digests), default=0)


def _chunks(start: int, end: int) -> Iterator[tuple[int, int]]:
    """The offset and size of each of the fewest accesses that cover a range of bytes."""
    while start < end:
        size = next(size for size in (8, 4, 2, 1) if start + size <= end)
        yield start, size
        start += size


def _big_endian(size: int, value: str) -> str:
    return value if size == 1 else f"BIG({8 * size}, {value})"


def _shifted(value: str, left: int) -> str:
    return f"({value} << {left})" if left >= 0 else f"({value} >> {-left})"


def _uses_registers(block: ir.Block) -> bool:
    return any(isinstance(statement, ir.Load | ir.Store) for statement in ir.walk(block))


class _Generator(Writer):
    def __init__(self, program: ir.Program) -> None:
        super().__init__()
        self._program = program
        fields = {field.number for header in program.headers for field in header.fields}
        # Sorted, so that the cells of a row are neighbours.
        self._words = {cell: word for word, cell in enumerate(sorted(program.cells() - fields))}
        self._starts: dict[ir.Header, int] = {}
        """The byte of the state at which each header starts."""
        self._bits: dict[int, int] = {}
        """The bit of the state at which each header field starts."""
        self._state_words = len(self._words)
        for header in program.headers:
            start = self._starts[header] = 8 * self._state_words
            offsets = itertools.accumulate((f.width for f in header.fields), initial=8 * start)
            self._bits.update(zip((f.number for f in header.fields), offsets, strict=False))
            self._state_words += -(-header.size // 8)

    def module(self) -> str:
        program = self._program
        self.line(*(f"#define {name} {value:d}" for name, value in self._constants().items()))
        self.line('#include "runtime.h"', "")
        self._maps()
        for name, block in ("parse", program.parser), ("ingress", program.ingress):
            self._function(name, block)
        self._function("egress", program.egress)
        with self.indented("INLINE void deparse(struct scratch *s) {", "}"):
            for header in program.emitted:
                with self.indented(f"if ({self._value(header.valid)}) {{", "}"):
                    self.line(f"u8 *to = s->bytes + (s->emitted & {MAX_HEADER_BYTES - 1});")
                    self._copy_bytes("to", 0, "s->state", self._starts[header], header.size)
                    self.line(f"s->emitted += {header.size};")
        return self.text()

    def _constants(self) -> dict[str, int]:
        program = self._program
        extracts = [each for each in ir.walk(program.parser) if isinstance(each, ir.Extract)]
        ends = [each.offset.high + each.header.size for each in extracts]
        ranked = [table for table in program.tables.values() if table.is_ranked]
        return {
            **{name.upper(): self._words[c.number] for name, c in vars(program.standard).items()},
            **{name: index for index, name in enumerate(FAULTS)},
            "FAULT_KINDS": len(FAULTS),
            "STATE_WORDS": self._state_words,
            "ROW_WORDS": row_words(program),
            "DIGEST_WORDS": digest_words(program),
            "TABLES": len(program.tables),
            "PARSED_BYTES": min(max([1, *ends]), MAX_HEADER_BYTES),
            "KEY_WORDS": max((len(rule_layout(table)) for table in ranked), default=0),
            "MAX_RANKED_SIZE": MAX_RANKED_SIZE,
            "REORDERS_LOADS": REORDERS_LOADS,
            "PARSER_LOCKS": _uses_registers(program.parser),
            "INGRESS_LOCKS": _uses_registers(program.ingress),
            "EGRESS_LOCKS": _uses_registers(program.egress),
            "LOCK_ROUNDS": LOCK_ROUNDS,
            "DROP_PORT": ir.DROP_PORT,
            "MAX_COPIES": ir.MAX_COPIES,
            "MAX_MULTICAST_GROUPS": ir.MAX_MULTICAST_GROUPS,
            "MAX_HEADER_BYTES": MAX_HEADER_BYTES,
        }

    def _maps(self) -> None:
        for table in self._program.tables.values():
            if table.is_ranked:
                sizes = f"{len(rule_layout(table))}, {table.row_length}, {max(table.size, 1)}"
                self.line(f"RANKED(table{table.number}, {table.number}, {sizes})")
            elif words := len(key_layout(table)):
                kind, key = (
                    ("HASH", 4 * words) if table.lpm is None else ("LPM_TRIE", 4 + 4 * words)
                )
                sizes = f"{key}, {8 * table.row_length}, {max(table.size, 1)}"
                self.line(f"MAP(table{table.number}, {kind}, {sizes}, NO_PREALLOC);")
        for array in self._program.registers.values():
            self.line(f"MAP(register{array.number}, ARRAY, 4, 8, {array.size}, 0);")
        for array in self._program.counters.values():
            self.line(f"MAP(counter{array.number}, PERCPU_ARRAY, 4, 16, {array.size}, 0);")
        if self._program.digests:
            self.line(f"MAP(digests, QUEUE, 0, 8 * DIGEST_WORDS, {ir.MAX_DIGESTS}, 0);")

    def _function(self, name: str, block: ir.Block) -> None:
        with self.indented(f"INLINE int {name}(struct scratch *s) {{", "}", ""):
            self._block(block)
            self.line("return 0;")

    def _block(self, block: ir.Block) -> None:
        for statement in block:
            self._statement(statement)

    def _statement(self, statement: ir.Statement) -> None:
        match statement:
            case ir.Assign(target, value):
                self._set(target, self._value(value))
            case ir.If(condition, then, otherwise):
                with self.indented(f"if ({self._value(condition)}) {{", "}"):
                    self._block(then)
                if otherwise:
                    with self.indented("else {", "}"):
                        self._block(otherwise)
            case ir.Extract(header, offset):
                start = f"s->bytes + ({self._value(offset)} & {MAX_HEADER_BYTES - 1})"
                with self.indented(f"{{ u8 *from = {start};", "}"):
                    self._copy_bytes("s->state", self._starts[header], "from", 0, header.size)
            case ir.Lookup():
                with self.indented("{", "}"):
                    self._lookup(statement)
            case ir.Load(target, array, index):
                with self._register(array, index), self.indented("if (cell) {", "}"):
                    self._set(target, "*cell")
            case ir.Store(array, index, value):
                with self._register(array, index):
                    self.line(f"if (cell) *cell = {self._value(value)};")
            case ir.Count(array, index):
                at, counter = self._value(index), f"&counter{array.number}"
                self.line(f"if ({at} < {array.size}) count({counter}, {at}, CELL(LENGTH));")
            case ir.Random(target, most):
                self._set(target, f"draw({self._value(most)})")
            case ir.Clock(target):
                self._set(target, "(ktime_get_ns() / 1000)")
            case ir.Digest(number):
                words = [str(number), *map(self._value, statement.cells)]
                self.line(*(f"s->digest[{n}] = {word};" for n, word in enumerate(words)))
                self.line("map_push_elem(&digests, s->digest, 0);")

    @contextlib.contextmanager
    def _register(self, array: ir.Array, index: Expr) -> Iterator[None]:
        with self.indented(f"{{ u64 index = {self._value(index)};", "}"):
            found = f"element(&register{array.number}, index)"
            self.line(f"volatile u64 *cell = index < {array.size} ? {found} : 0;")
            yield

    def _lookup(self, lookup: ir.Lookup) -> None:
        table, row = lookup.table, f"&CELL({self._words[lookup.row[0].number]})"
        layout = key_layout(table)
        if table.is_ranked:
            for n, (i, shift) in enumerate(rule_layout(table)):
                self.line(f"s->key[{n}] = {self._value(bits(lookup.key[i], shift, WORD))};")
            self.line(
                f"int hit = search_table{table.number}();",
                "if (hit < 0) return -1;",
                f"copy_words({row}, s->best + 1, {table.row_length});",
            )
        elif layout:
            words = [f"BIG(32, {self._value(bits(lookup.key[i], at, 32))})" for i, at in layout]
            prefix = [] if table.lpm is None else [str(32 * len(layout))]
            self.line(
                f"u32 key[] = {{{', '.join(prefix + words)}}};",
                f"int hit = fetch(&table{table.number}, key, {row}, {table.row_length});",
                "if (hit < 0) return -1;",
            )
        with self.indented("if (!hit) {" if layout else "{", "}"):
            if table.default_is_const:
                default = table.row(table.default.action, table.default.args, hit=False)
                for cell, value in zip(lookup.row, default, strict=True):
                    self._set(cell, self._value(Const(value)))
            else:
                self.line(
                    f"u32 number = {table.number};",
                    f"if (fetch(&defaults, &number, {row}, {table.row_length}) <= 0) return -1;",
                )

    def _copy_bytes(self, to: str, at: int, source: str, start: int, length: int) -> None:
        for offset, size in _chunks(0, length):
            kind = f"u{8 * size}"
            self.line(f"AT({kind}, {to}, {at + offset}) = AT({kind}, {source}, {start + offset});")

    def _pieces(self, field: Var) -> Iterator[tuple[str, int, int]]:
        """For each access to a header field: the place, its size, and its bits after the field."""
        first = self._bits[field.number]
        end = first + field.width
        for offset, size in _chunks(first // 8, -(-end // 8)):
            yield f"AT(u{8 * size}, s->state, {offset})", size, 8 * (offset + size) - end

    def _get(self, cell: Var) -> str:
        if cell.number in self._words:
            return f"CELL({self._words[cell.number]})"
        pieces = [
            _shifted(f"(u64){_big_endian(size, place)}", -after)
            for place, size, after in self._pieces(cell)
        ]
        return f"(({' | '.join(pieces)}) & {cell.high:#x}ULL)"

    def _set(self, cell: Var, value: str) -> None:
        if cell.number in self._words:
            self.line(f"{self._get(cell)} = {value};")
            return
        with self.indented(f"{{ u64 value = {value};", "}"):
            for place, size, after in self._pieces(cell):
                piece = _shifted("value", after)
                covered = cell.high << after if after >= 0 else cell.high >> -after
                if kept := ones(8 * size) & ~covered:
                    piece = f"({_big_endian(size, place)} & {kept:#x}ULL) | {piece}"
                self.line(f"{place} = {_big_endian(size, piece)};")

    def _value(self, value: Expr) -> str:
        """A u64 that equals the value modulo 2**64."""
        if isinstance(value, Const):
            return f"{value.value & ones(WORD):#x}ULL"
        if isinstance(value, Var):
            return self._get(value)
        return _operation(value, [self._value(operand) for operand in value.operands])


def _operation(value: Op, operands: Sequence[str]) -> str:
    left, right = operands[:2]
    is_signed = any(operand.low < 0 for operand in value.operands)
    match value.symbol:
        case "?":
            return f"({left} ? {right} : {operands[2]})"
        case "and":
            return f"(u64)({left} && {right})"
        case "or":
            return f"(u64)({left} || {right})"
        case "<<":
            return f"shift_left({left}, {right})"
        case ">>":
            return f"shift_right{'_signed' if is_signed else ''}({left}, {right})"
    if value.symbol in COMPARISONS:
        cast = "(s64)" if is_signed else ""
        return f"(u64)({cast}{left} {value.symbol} {cast}{right})"
    return f"({left} {value.symbol} {right})"
