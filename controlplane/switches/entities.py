"""Between our plain tables and P4Runtime's messages."""

from collections.abc import Iterable, Mapping
from typing import Any, Final, TypeVar

from p4.v1 import p4runtime_pb2 as pb

from harmonia.controlplane.switches.tables import (
    GROUPS,
    OWN_MULTICAST,
    OWNED,
    SHARED,
    Call,
    Key,
    Tables,
)
from harmonia.errors import InputError

_T = TypeVar("_T")
_MARK: Final = b"harmonia"
"""The metadata by which a controller knows its entries again."""


class Entities:
    def __init__(self, p4info: Any) -> None:
        objects = [*p4info.tables, *p4info.actions, *p4info.counters]
        self._by_name = {each.preamble.name: each for each in objects}
        self._by_id = {each.preamble.id: each for each in objects}

    def _named(self, name: str) -> Any:
        if name not in self._by_name:
            raise InputError(f"the P4 program has no {name}, which the controller needs")
        return self._by_name[name]

    def queries(self, only: str | None) -> list[Any]:
        names = [only] if only else [each for each in OWNED + SHARED if each in self._by_name]
        tables = [pb.Entity(table_entry={"table_id": self._named(n).preamble.id}) for n in names]
        return tables if only else [*tables, multicast_group(0)]

    def counter(self, name: str, index: int) -> Any:
        entry = {"counter_id": self._named(name).preamble.id, "index": {"index": index}}
        return pb.Entity(counter_entry=entry)

    def decode(self, entities: Iterable[Any]) -> Tables:
        tables = Tables()
        for entity in entities:
            if not entity.HasField("table_entry"):
                group = entity.packet_replication_engine_entry.multicast_group_entry
                if group.multicast_group_id in OWN_MULTICAST:
                    tables.multicast[group.multicast_group_id] = tuple(sorted(_copies(group)))
                continue
            entry, action = entity.table_entry, entity.table_entry.action.action
            table, given = self._by_id[entry.table_id], {m.field_id: m for m in entry.match}
            key = tuple(_match_value(given.get(field.id)) for field in table.match_fields)
            place = table.preamble.name, key
            parameters = sorted(action.params, key=lambda parameter: parameter.param_id)
            tables.entries[place] = Call(
                self._by_id[action.action_id].preamble.name if action.action_id else "",
                tuple(int.from_bytes(parameter.value) for parameter in parameters),
            )
            if table.preamble.name in SHARED and entry.metadata != _MARK:
                tables.foreign.add(place)
        return tables

    def batches(self, held: Tables, wanted: Tables) -> list[list[Any]]:
        """The updates that turn one into the other, in batches to be written in turn.

        A switch may reorder a batch. So a group's entry changes after what it points to is there,
        and before what it pointed to goes.
        """
        before: list[Any] = []
        groups: list[Any] = []
        after: list[Any] = []
        for kind, number, copies in _difference(held.multicast, wanted.multicast):
            update = pb.Update(type=kind, entity=multicast_group(number, copies or ()))
            (after if kind == pb.Update.DELETE else before).append(update)
        for kind, (table, key), call in _difference(held.entries, wanted.entries):
            if call is None and (table, key) in held.foreign:
                continue
            batch = groups if table == GROUPS else after if kind == pb.Update.DELETE else before
            batch.append(pb.Update(type=kind, entity=self._entry(table, key, call)))
        return [batch for batch in (before, groups, after) if batch]

    def _entry(self, name: str, key: Key, call: Call | None) -> Any:
        table = self._named(name)
        entry = pb.TableEntry(table_id=table.preamble.id, metadata=_MARK)
        for field, value in zip(table.match_fields, key, strict=True):
            if isinstance(value, int):
                entry.match.add(field_id=field.id, exact={"value": canonical(value)})
            elif value[1]:
                prefix = {"value": canonical(value[0]), "prefix_len": value[1]}
                entry.match.add(field_id=field.id, lpm=prefix)
        if call is not None:
            action = self._named(call.action)
            entry.action.action.action_id = action.preamble.id
            for parameter, argument in zip(action.params, call.arguments, strict=True):
                entry.action.action.params.add(param_id=parameter.id, value=canonical(argument))
        return pb.Entity(table_entry=entry)


def multicast_group(number: int, copies: Iterable[tuple[int, int]] = ()) -> Any:
    """In a read, the number 0 stands for all groups."""
    replicas = [{"egress_port": port, "instance": instance} for port, instance in copies]
    group = {"multicast_group_id": number, "replicas": replicas}
    return pb.Entity(packet_replication_engine_entry={"multicast_group_entry": group})


def _copies(group: Any) -> list[tuple[int, int]]:
    return [(int.from_bytes(c.port) or c.egress_port, c.instance) for c in group.replicas]


def _difference(
    held: Mapping[Any, _T], wanted: Mapping[Any, _T]
) -> list[tuple[int, Any, _T | None]]:
    changes: list[tuple[int, Any, _T | None]] = [
        (pb.Update.MODIFY if key in held else pb.Update.INSERT, key, value)
        for key, value in wanted.items()
        if held.get(key) != value
    ]
    return changes + [(pb.Update.DELETE, key, None) for key in held if key not in wanted]


def _match_value(match: Any) -> int | tuple[int, int]:
    if match is None:  # P4Runtime leaves out a field that matches anything.
        return 0, 0
    if match.HasField("lpm"):
        return int.from_bytes(match.lpm.value), match.lpm.prefix_len
    return int.from_bytes(match.exact.value)


def canonical(value: int) -> bytes:
    """P4Runtime's canonical form: as short as possible, but not empty."""
    return value.to_bytes(max((value.bit_length() + 7) // 8, 1))
