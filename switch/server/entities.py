"""Reading and writing P4Runtime's entities.

A read yields serialized ReadResponse messages of one entity each. Protobuf merges messages that
are laid end to end, so joining them gives one response, and each needs serializing only once.
"""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

from p4.v1 import p4runtime_pb2 as pb

from harmonia.errors import InputError
from harmonia.switch.engine import Engine
from harmonia.switch.frontend import ir
from harmonia.switch.frontend.tables import Entry, Key
from harmonia.switch.server.digests import Digests
from harmonia.switch.server.schema import Schema, TableSchema, encode, find
from harmonia.switch.server.status import StatusError

MAX_METADATA = 4096
"""Bytes that a controller can store beside an entry or a group."""
_KINDS = ("table_entry", "counter_entry", "register_entry", "digest_entry", "multicast_group_entry")


class Entities:
    """The control plane's view of one engine. Callers take turns."""

    def __init__(self, schema: Schema, engine: Engine) -> None:
        self._schema = schema
        self._engine = engine
        self.digests = Digests(schema.digests, engine)
        self._groups: dict[int, bytes] = {}
        self._entries: dict[int, dict[Key, bytes]] = {}
        self._defaults: dict[int, bytes] = {}
        for each in schema.tables.values():
            listed = pb.TableEntry(is_const=each.is_const)
            self._entries[each.id] = {e.key: _entry(each, e, listed) for e in each.table.entries}
            default = pb.TableEntry(is_default_action=True)
            self._defaults[each.id] = _entry(each, each.table.default, default)

    def write(self, update: Any) -> None:
        if update.type not in (pb.Update.INSERT, pb.Update.MODIFY, pb.Update.DELETE):
            raise InputError("the update has no type")
        kind, entity = _unwrap(update.entity)
        if kind == "counter_entry":
            self._write_counters(update.type, entity)
        elif kind == "multicast_group_entry":
            self._write_group(update.type, entity)
        elif kind == "digest_entry":
            self._write_digest(update.type, entity)
        elif kind == "register_entry":
            raise StatusError("UNIMPLEMENTED", "only packets write registers")
        else:
            schema = find("table", self._schema.tables, entity.table_id)
            _check_plain(entity, schema.table.is_ranked and not entity.is_default_action)
            write = self._write_default if entity.is_default_action else self._write_entry
            write(update.type, schema, entity)

    def read(self, wanted: Any) -> Iterator[bytes]:
        kind, entity = _unwrap(wanted)
        if kind == "counter_entry":
            for identifier, name, index in self._counter_cells(entity):
                yield _cell(identifier, index, *self._engine.read_counter(name, index))
        elif kind == "register_entry":
            yield from self._read_registers(entity)
        elif kind == "digest_entry":
            for entry in list(self.digests.enabled.values()):
                if entity.digest_id in (0, entry.digest_id):
                    yield pb.ReadResponse(entities=[{"digest_entry": entry}]).SerializeToString()
        elif kind == "table_entry":
            yield from self._read_entries(entity)
        elif not entity.multicast_group_id:
            yield from list(self._groups.values())
        elif entity.multicast_group_id in self._groups:
            yield self._groups[entity.multicast_group_id]
        else:
            raise StatusError(
                "NOT_FOUND", f"there is no multicast group {entity.multicast_group_id}"
            )

    def _write_entry(self, change: int, schema: TableSchema, entry: Any) -> None:
        table, entries = schema.table, self._entries[schema.id]
        if schema.is_const:
            raise StatusError("PERMISSION_DENIED", f"the entries of table {table.name!r} are const")
        if not table.widths:
            raise InputError(f"table {table.name!r} has no key, so it has only a default action")
        key = schema.key(entry)
        if change == pb.Update.DELETE:
            _check_presence(change, key in entries, f"this entry of table {table.name!r}")
            self._engine.delete_entry(table.name, key)
            del entries[key]
            return
        action, args = schema.call(entry)
        _check_presence(change, key in entries, f"this entry of table {table.name!r}")
        if key not in entries and len(entries) >= table.size:
            raise StatusError("RESOURCE_EXHAUSTED", f"table {table.name!r} is full at {table.size}")
        self._engine.set_entry(table.name, key, action, args)
        entries[key] = _entry(schema, Entry(key, action, args), entry)

    def _write_default(self, change: int, schema: TableSchema, entry: Any) -> None:
        table = schema.table
        if change != pb.Update.MODIFY or entry.match:
            raise InputError("a default action has no match fields, and can only be modified")
        if table.default_is_const:
            raise StatusError("PERMISSION_DENIED", f"the default action of {table.name!r} is const")
        default = Entry((), *schema.call(entry)) if entry.HasField("action") else table.default
        self._engine.set_default(table.name, default.action, default.args)
        self._defaults[schema.id] = _entry(schema, default, entry)

    def _read_entries(self, wanted: Any) -> Iterator[bytes]:
        tables = self._schema.tables
        if wanted.match and (wanted.is_default_action or not wanted.table_id):
            raise InputError("match fields need a table ID, and a default action has none")
        chosen = [find("table", tables, wanted.table_id)] if wanted.table_id else tables.values()
        for schema in chosen:
            entries = self._entries[schema.id]
            if wanted.is_default_action:
                yield self._defaults[schema.id]
            elif not wanted.match and not wanted.priority:
                yield from list(entries.values())
            elif not wanted.match:
                ranked = entries.items() if schema.table.is_ranked else ()
                yield from [entry for key, entry in ranked if key[-1] == wanted.priority]
            elif (key := schema.key(wanted)) in entries:
                yield entries[key]

    def _write_group(self, change: int, entry: Any) -> None:
        group = entry.multicast_group_id
        copies = [
            (int.from_bytes(replica.port) or replica.egress_port, replica.instance)
            for replica in entry.replicas
        ]
        ir.check_copies(group, copies)
        _check_metadata(entry)
        _check_presence(change, group in self._groups, f"multicast group {group}")
        if change == pb.Update.DELETE:
            self._engine.delete_multicast(group)
            del self._groups[group]
            return
        if group not in self._groups and len(self._groups) >= ir.MAX_MULTICAST_GROUPS:
            raise StatusError("RESOURCE_EXHAUSTED", f"{len(self._groups)} multicast groups exist")
        self._engine.set_multicast(group, copies)
        response = pb.ReadResponse()
        stored = response.entities.add().packet_replication_engine_entry.multicast_group_entry
        stored.CopyFrom(entry)
        self._groups[group] = response.SerializeToString()

    def _write_counters(self, change: int, entry: Any) -> None:
        packets, octets = entry.data.packet_count, entry.data.byte_count
        if change != pb.Update.MODIFY or not entry.counter_id or min(packets, octets) < 0:
            raise InputError("a counter can only be modified, by its ID, to counts of 0 or more")
        for _, name, index in self._counter_cells(entry):
            self._engine.write_counter(name, index, packets, octets)

    def _counter_cells(self, entry: Any) -> Iterator[tuple[int, str, int]]:
        arrays = self._engine.program.counters
        return _cells("counter", self._schema.counters, arrays, entry.counter_id, entry)

    def _read_registers(self, wanted: Any) -> Iterator[bytes]:
        """A wildcard leaves out the cells that hold 0, which are most, as they are dear to send."""
        names, arrays = self._schema.registers, self._engine.program.registers
        every_cell = wanted.HasField("index")
        for identifier, name, index in _cells(
            "register", names, arrays, wanted.register_id, wanted
        ):
            if (value := self._engine.read_register(name, index)) or every_cell:
                data = {"bitstring": encode(value)}
                cell = {"register_id": identifier, "index": {"index": index}, "data": data}
                yield pb.ReadResponse(entities=[{"register_entry": cell}]).SerializeToString()
            else:
                yield b""  # The caller counts these too, and lets others in between.

    def _write_digest(self, change: int, entry: Any) -> None:
        name, enabled = find("digest", self._schema.digests, entry.digest_id), self.digests.enabled
        _check_presence(change, entry.digest_id in enabled, f"the entry of digest {name!r}")
        if change == pb.Update.DELETE:
            del enabled[entry.digest_id]
        elif entry.config.max_list_size < 0:
            raise InputError("a digest's max_list_size cannot be negative")
        else:
            enabled[entry.digest_id] = entry


def _cells(
    kind: str, names: Mapping[int, str], arrays: Mapping[str, ir.Array], wanted: int, entry: Any
) -> Iterator[tuple[int, str, int]]:
    """The array's ID and name, and the index, of each cell that an entry stands for."""
    for identifier in [wanted] if wanted else names:
        name = find(kind, names, identifier)
        size = arrays[name].size
        if not entry.HasField("index"):
            yield from ((identifier, name, index) for index in range(size))
        elif 0 <= entry.index.index < size:
            yield identifier, name, entry.index.index
        else:
            code = "INVALID_ARGUMENT" if entry.index.index < 0 else "OUT_OF_RANGE"
            raise StatusError(code, f"{kind} {name!r} has no index {entry.index.index}")


def _unwrap(entity: Any) -> tuple[str, Any]:
    kind = entity.WhichOneof("entity")
    if kind == "packet_replication_engine_entry":
        entity = entity.packet_replication_engine_entry
        kind = entity.WhichOneof("type")
    if kind is None:
        raise InputError("the entity is empty")
    if kind not in _KINDS:
        raise StatusError("UNIMPLEMENTED", f"the embedded engines do not support {kind}")
    return kind, getattr(entity, kind)


def _check_presence(change: int, exists: bool, what: str) -> None:
    if exists and change == pb.Update.INSERT:
        raise StatusError("ALREADY_EXISTS", f"{what} exists already")
    if not exists and change != pb.Update.INSERT:
        raise StatusError("NOT_FOUND", f"{what} does not exist")


def _check_plain(entry: Any, is_ranked: bool) -> None:
    _check_metadata(entry)
    for field, _ in entry.ListFields():
        if field.name in ("meter_config", "counter_data", "idle_timeout_ns") or (
            field.name == "priority" and not is_ranked
        ):
            raise InputError(f"entries of this table take no {field.name}")


def _check_metadata(entry: Any) -> None:
    if len(entry.metadata) > MAX_METADATA:
        raise StatusError("RESOURCE_EXHAUSTED", f"metadata is limited to {MAX_METADATA} bytes")


def _entry(schema: TableSchema, entry: Entry, original: Any) -> bytes:
    response = pb.ReadResponse()
    message = response.entities.add().table_entry
    schema.describe(entry, message)
    for field, value in original.ListFields():
        if field.name in ("is_default_action", "is_const", "metadata", "controller_metadata"):
            setattr(message, field.name, value)
    return bytes(response.SerializeToString())


# Most cells of a counter stand still between reads, and protobuf in pure Python is slow.
@functools.lru_cache(maxsize=8192)
def _cell(identifier: int, index: int, packets: int, octets: int) -> bytes:
    response = pb.ReadResponse()
    entry = response.entities.add().counter_entry
    entry.counter_id, entry.index.index = identifier, index
    entry.data.packet_count, entry.data.byte_count = packets, octets
    return bytes(response.SerializeToString())
