"""P4Info, checked against the program: it turns P4Runtime's IDs and byte strings into ours."""

from collections.abc import Container, Mapping
from typing import Any, TypeVar

from p4.config.v1 import p4info_pb2

from harmonia.errors import InputError
from harmonia.switch.frontend import ir
from harmonia.switch.frontend.expressions import ones
from harmonia.switch.frontend.tables import Action, Entry, Key, priority
from harmonia.switch.server.status import StatusError

T = TypeVar("T")


def find(kind: str, known: Mapping[int, T], identifier: int) -> T:
    if identifier not in known:
        raise StatusError("NOT_FOUND", f"the P4Info has no {kind} with ID {identifier}")
    return known[identifier]


def decode(name: str, data: bytes, width: int) -> int:
    """A byte string with any amount of padding."""
    value = int.from_bytes(data)
    if not data or value >> width:
        raise StatusError("OUT_OF_RANGE", f"{name!r} takes {width} bits, not {data[:16].hex()!r}")
    return value


def encode(value: int) -> bytes:
    """The canonical byte string, which is the shortest."""
    return value.to_bytes((value.bit_length() + 7) // 8 or 1)


def _kind(field: Any) -> str:
    """The name of a field's match type, which is also that of its member in a FieldMatch."""
    return str(p4info_pb2.MatchField.MatchType.Name(field.match_type)).lower()


def _wildcard(field: Any) -> tuple[int, int]:
    return 0, ones(field.bitwidth) if _kind(field) == "range" else 0


def _part(field: Any, match: Any) -> int | tuple[int, int]:
    def number(data: bytes) -> int:
        return decode(field.name, data, field.bitwidth)

    kind = _kind(field)
    if match is None and kind != "exact":
        return _wildcard(field)
    if match is None or not match.HasField(kind):
        raise InputError(f"field {field.name!r} needs a match of the type {kind}")
    given = getattr(match, kind)
    if kind == "exact":
        return number(given.value)
    if kind == "optional":
        return number(given.value), ones(field.bitwidth)
    if kind == "range":
        part = number(given.low), number(given.high)
    else:
        part = number(given.value), given.prefix_len if kind == "lpm" else number(given.mask)
    if part == _wildcard(field):
        raise InputError(f"to match any {field.name!r}, leave the field out")
    return part


def _describe_part(field: Any, part: int | tuple[int, int], entry: Any) -> None:
    if part == _wildcard(field):
        return
    kind, (first, second) = _kind(field), part if isinstance(part, tuple) else (part, 0)
    match = getattr(entry.match.add(field_id=field.id), kind)
    if kind == "range":
        match.low, match.high = encode(first), encode(second)
        return
    match.value = encode(first)
    if kind == "lpm":
        match.prefix_len = second
    elif kind == "ternary":
        match.mask = encode(second)


class TableSchema:
    def __init__(self, info: Any, actions: Mapping[int, Any], program: ir.Program) -> None:
        self.id: int = info.preamble.id
        self.table = program.table(info.preamble.name)
        self.is_const: bool = info.is_const_table
        self._fields = list(info.match_fields)
        self._actions = {ref.id: find("action", actions, ref.id) for ref in info.action_refs}
        self._scopes = {ref.id: ref.scope for ref in info.action_refs}

        expected = list(zip(self.table.widths, self.table.kinds, strict=True))
        signatures = {
            Action(action.preamble.name, tuple(each.bitwidth for each in action.params))
            for action in self._actions.values()
        }
        declared = [(f.bitwidth, _kind(f).replace("optional", "ternary")) for f in self._fields]
        if declared != expected or signatures != set(self.table.actions):
            raise InputError(f"the P4Info and the device config differ on {self.table.name!r}")

    def key(self, entry: Any) -> Key:
        matches = entry.match
        given = {match.field_id: match for match in matches}
        if len(given) != len(matches) or given.keys() - {field.id for field in self._fields}:
            raise InputError(f"a match field is repeated, or is not in table {self.table.name!r}")
        key = tuple(_part(field, given.get(field.id)) for field in self._fields)
        key += (entry.priority,) * self.table.is_ranked
        self.table.tests(key)
        return key

    def call(self, entry: Any) -> tuple[str, tuple[int, ...]]:
        """The name and the arguments of a table entry's action."""
        if not entry.action.HasField("action"):
            raise InputError("the entry has no action")
        call = entry.action.action
        if call.action_id not in self._actions:
            raise InputError(f"table {self.table.name!r} has no action with ID {call.action_id}")
        action, scopes = self._actions[call.action_id], p4info_pb2.ActionRef
        name = action.preamble.name
        if self._scopes[call.action_id] == (
            scopes.TABLE_ONLY if entry.is_default_action else scopes.DEFAULT_ONLY
        ):
            raise StatusError("PERMISSION_DENIED", f"the scope of {name!r} forbids this use")
        if sorted(p.param_id for p in call.params) != sorted(p.id for p in action.params):
            wanted = ", ".join(p.name for p in action.params) or "no parameters"
            raise InputError(f"{name!r} takes exactly: {wanted}")
        given = {p.param_id: p.value for p in call.params}
        return name, tuple(decode(p.name, given[p.id], p.bitwidth) for p in action.params)

    def describe(self, entry: Entry, message: Any) -> None:
        """Fill a TableEntry message."""
        message.table_id = self.id
        for field, part in zip(self._fields, entry.key, strict=False):
            _describe_part(field, part, message)
        if entry.key and self.table.is_ranked:
            message.priority = priority(entry.key)
        action = next(a for a in self._actions.values() if a.preamble.name == entry.action)
        call = message.action.action
        call.action_id = action.preamble.id
        for parameter, value in zip(action.params, entry.args, strict=True):
            call.params.add(param_id=parameter.id, value=encode(value))


class Schema:
    def __init__(self, p4info: Any, program: ir.Program) -> None:
        actions = {action.preamble.id: action for action in p4info.actions}
        self.tables = {t.preamble.id: TableSchema(t, actions, program) for t in p4info.tables}
        self.counters: dict[int, str] = {}
        for counter in p4info.counters:
            name = self.counters[counter.preamble.id] = counter.preamble.name
            if name not in program.counters or program.counters[name].size != counter.size:
                raise InputError(f"the P4Info and the device config differ on {name!r}")
        self.registers: dict[int, str] = _held(p4info.registers, program.registers)
        self.digests: dict[int, str] = _held(p4info.digests, {d.name for d in program.digests})


def _held(declared: Any, names: Container[str]) -> dict[int, str]:
    return {
        each.preamble.id: each.preamble.name for each in declared if each.preamble.name in names
    }
