"""A program's P4Info: between the names and numbers that people write, and P4Runtime's messages."""

from collections.abc import Iterator, Mapping
from typing import Any, Final, TypeVar

from p4.config.v1 import p4info_pb2
from p4.v1 import p4runtime_pb2 as pb
from p4runtime_sh.bytes_utils import parse_value
from p4runtime_sh.utils import UserError

from harmonia.controlplane.application import Entry, Match, Value
from harmonia.controlplane.switches.entities import canonical
from harmonia.controlplane.switches.tables import OWNED, SHARED
from harmonia.errors import InputError

MARK: Final = b"harmonia kept"
"""The metadata of the entries that a controller keeps for others."""
_PAIRS: Final = {
    "lpm": ("/", "value", "prefix_len"),
    "ternary": ("&&&", "value", "mask"),
    "range": ("..", "low", "high"),
}
"""For a kind of match with two parts: what stands between them in a text, and their names."""

_T = TypeVar("_T")


class Catalog:
    def __init__(self, p4info: Any) -> None:
        self.p4info = p4info
        objects = [*p4info.tables, *p4info.actions, *p4info.digests]
        self._by_id = {each.preamble.id: each for each in objects}
        self._headers = {h.preamble.name: h.metadata for h in p4info.controller_packet_metadata}
        self.own_tables = [t for t in p4info.tables if not _obstacle(t)]
        """Those in which applications and operators can keep entries."""

    def table(self, name: str) -> Any:
        return named("table", self.p4info.tables, name)

    def actions(self, table: Any) -> list[Any]:
        """Those that an entry may have."""
        usable = (ref for ref in table.action_refs if ref.scope != ref.DEFAULT_ONLY)
        return [self._by_id[ref.id] for ref in usable]

    def entry(
        self,
        table: str,
        match: Mapping[str, Match],
        action: str | None,
        parameters: Mapping[str, Value],
        priority: int,
    ) -> Entry:
        """Check what a user has written. With no action, it only says which entry is meant."""
        info = self.table(table)
        table = info.preamble.name
        if why := _obstacle(info):
            raise InputError(f"entries cannot be kept in {table}: {why}")
        ranked = any(kind_of(f) in ("ternary", "range", "optional") for f in info.match_fields)
        if type(priority) is not int or priority not in (range(1, 1 << 31) if ranked else [0]):
            raise InputError(
                f"entries of {table} take {'a priority from 1' if ranked else 'no priority'}"
            )
        parts = ((f.name, _part(f, given)) for f, given in _paired(table, info.match_fields, match))
        key = {name: part for name, part in parts if part is not None}
        if action is None:
            return Entry(table, key, "", {}, priority)
        called = named(f"action of {table}", self.actions(info), action)
        given = _paired(action, called.params, parameters)
        arguments = {parameter.name: _number(parameter, value) for parameter, value in given}
        return Entry(table, key, called.preamble.name, arguments, priority)

    def checked(self, entry: Entry) -> Entry:
        table, match, action, parameters, priority = entry
        return self.entry(table, match, action or None, parameters, priority)

    def encode(self, entry: Entry) -> Any:
        info = self.table(entry.table)
        message = pb.TableEntry(table_id=info.preamble.id, priority=entry.priority, metadata=MARK)
        for field in (each for each in info.match_fields if each.name in entry.match):
            kind, part = kind_of(field), entry.match[field.name]
            if isinstance(part, int):
                members: dict[str, object] = {"value": canonical(part)}
            else:
                second = part[1] if kind == "lpm" else canonical(part[1])
                members = {_PAIRS[kind][1]: canonical(part[0]), _PAIRS[kind][2]: second}
            message.match.add(field_id=field.id, **{kind: members})
        if entry.action:
            called, call = named("action", self.actions(info), entry.action), message.action.action
            call.action_id = called.preamble.id
            for each in called.params:
                call.params.add(param_id=each.id, value=canonical(entry.parameters[each.name]))
        return message

    def decode(self, message: Any) -> Entry:
        info, call = self._by_id[message.table_id], message.action.action
        given = {each.field_id: each for each in message.match}
        key = {f.name: _decoded(f, given[f.id]) for f in info.match_fields if f.id in given}
        if not call.action_id:
            return Entry(info.preamble.name, key, "", {}, message.priority)
        called = self._by_id[call.action_id]
        values = {each.param_id: int.from_bytes(each.value) for each in call.params}
        arguments = {each.name: values[each.id] for each in called.params}
        return Entry(info.preamble.name, key, called.preamble.name, arguments, message.priority)

    def as_text(self, entry: Entry) -> str:
        """In the words of `harmonia table add`."""
        kinds = {f.name: kind_of(f) for f in self.table(entry.table).match_fields}
        words = []
        for name, part in entry.match.items():
            if isinstance(part, int):
                words.append(f"{name}={part:#x}")
            else:
                second = str(part[1]) if kinds[name] == "lpm" else hex(part[1])
                words.append(f"{name}={part[0]:#x}{_PAIRS[kinds[name]][0]}{second}")
        if entry.action:
            words += ["--action", self._alias(entry.action)]
        words += (f"{name}={value:#x}" for name, value in entry.parameters.items())
        return " ".join(words + [f"--priority {entry.priority}"] * bool(entry.priority))

    def _alias(self, action: str) -> str:
        return str(named("action", self.p4info.actions, action).preamble.alias)

    def digests(self, message: Any) -> Iterator[tuple[str, dict[str, int]]]:
        """The name and the fields of each digest in a DigestList."""
        info = self._by_id[message.digest_id]
        struct = self.p4info.type_info.structs.get(info.type_spec.struct.name)
        for data in message.data:
            pairs = zip(struct.members if struct else (), data.struct.members, strict=False)
            yield info.preamble.name, {f.name: int.from_bytes(v.bitstring) for f, v in pairs}

    def packet_in(self, message: Any) -> dict[str, int]:
        """The fields of its controller header."""
        values = {each.metadata_id: int.from_bytes(each.value) for each in message.metadata}
        return {f.name: values.get(f.id, 0) for f in self._headers.get("packet_in", ())}

    def packet_out(self, frame: bytes, header: Mapping[str, Value]) -> Any:
        if "packet_out" not in self._headers:
            raise InputError('the program has no @controller_header("packet_out")')
        message = pb.PacketOut(payload=frame)
        for field, given in _paired("packet_out", self._headers["packet_out"], header):
            value = _number(field, 0 if given is None else given)
            message.metadata.add(metadata_id=field.id, value=canonical(value))
        return message


def named(kind: str, objects: Any, name: str) -> Any:
    """The object with this full name, or the only one whose name ends so."""
    found = [each for each in objects if each.preamble.name == name] or [
        each for each in objects if each.preamble.name.endswith(f".{name}")
    ]
    if len(found) == 1:
        return found[0]
    names = ", ".join(each.preamble.name for each in found or objects) or "none"
    if found:
        raise InputError(f"more than one {kind} is called {name!r}: {names}")
    raise InputError(f"no {kind} is called {name!r}; there are {names}")


def kind_of(field: Any) -> str:
    return str(p4info_pb2.MatchField.MatchType.Name(field.match_type)).lower()


def _obstacle(table: Any) -> str | None:
    if table.preamble.name in OWNED + SHARED:
        return "the controller fills it from the cluster file"
    if table.is_const_table or not table.match_fields:
        return "the program fixes what it does"
    return "it has an action profile" if table.implementation_id else None


def _paired(owner: str, fields: Any, given: Mapping[str, _T]) -> list[tuple[Any, _T | None]]:
    """Each field with its value. As with other names, the end of a field's name is enough."""
    values: dict[str, _T] = {}
    names = [field.name for field in fields]
    for name, value in given.items():
        meant = [name] if name in names else [each for each in names if each.endswith(f".{name}")]
        if len(meant) != 1 or meant[0] in values:
            raise InputError(f"{owner} takes {', '.join(names) or 'nothing'}, and not {name!r}")
        values[meant[0]] = value
    return [(field, values.get(field.name)) for field in fields]


def _number(field: Any, given: object) -> int:
    value = given
    if isinstance(given, str):
        try:
            value = int.from_bytes(parse_value(given, field.bitwidth))
        except (UserError, ValueError):
            value = None
    if not isinstance(value, int) or not 0 <= value < 1 << field.bitwidth:
        instead = "and is missing" if given is None else f"not {given!r}"
        raise InputError(
            f"{field.name} takes a number or address of {field.bitwidth} bits, {instead}"
        )
    return int(value)


def _part(field: Any, given: Match | None) -> int | tuple[int, int] | None:
    """None matches anything. P4Runtime wants such a field left out."""
    kind, every = kind_of(field), (1 << field.bitwidth) - 1
    if given is None and kind != "exact":
        return None
    if kind not in _PAIRS:
        return _number(field, given)
    if isinstance(given, str) and _PAIRS[kind][0] in given:
        before, _, after = given.partition(_PAIRS[kind][0])
        given = before, after
    if isinstance(given, tuple) and len(given) == 2:
        first, second = _number(field, given[0]), _number(field, given[1])
    else:
        first = _number(field, given)
        second = {"lpm": field.bitwidth, "ternary": every, "range": first}[kind]
    if kind == "range":
        if first > second:
            raise InputError(f"the range of {field.name} ends before it begins")
        return None if (first, second) == (0, every) else (first, second)
    if kind == "lpm" and second > field.bitwidth:
        raise InputError(f"a prefix of {field.name} has at most {field.bitwidth} bits")
    if first & ~(second if kind == "ternary" else every ^ every >> second):
        raise InputError(f"{field.name} has bits set outside its mask or prefix")
    return (first, second) if second else None


def _decoded(field: Any, match: Any) -> int | tuple[int, int]:
    kind = kind_of(field)
    given = getattr(match, kind)
    if kind not in _PAIRS:
        return int.from_bytes(given.value)
    first, second = (getattr(given, member) for member in _PAIRS[kind][1:])
    return int.from_bytes(first), second if kind == "lpm" else int.from_bytes(second)
