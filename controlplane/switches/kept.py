"""The entries that applications and operators have asked for, and their way to each switch."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Any, Final

from p4.v1 import p4runtime_pb2 as pb

from harmonia.controlplane.application import Entry
from harmonia.controlplane.switches.catalog import MARK, Catalog
from harmonia.controlplane.switches.p4runtime import Connection, SwitchError
from harmonia.errors import InputError

BATCH: Final = 32
"""Updates in one write. The controller's own wait behind one batch at most."""
RETRY: Final = 1.0
_READ_DEADLINE: Final = 60.0

_Key = tuple[str, int, tuple[object, ...]]

logger = logging.getLogger(__name__)


def key_of(entry: Entry) -> _Key:
    """What tells an entry from the others of all tables."""
    return entry.table, entry.priority, tuple(entry.match.items())


class KeptEntries:
    """Every switch is to hold the same ones. Any thread may call.

    Nothing is stored. A new controller takes them over from the first switch that has any.
    """

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._tables: dict[str, dict[_Key, Entry]] = {
            table.preamble.name: {} for table in catalog.own_tables
        }
        self._changed = threading.Condition()
        self._unwritten: dict[Connection, set[_Key]] = {}
        self._inherited = False
        self._seen: set[str] = set()

    def of(self, table: str) -> list[Entry]:
        with self._changed:
            return list(self._tables.get(self._catalog.table(table).preamble.name, {}).values())

    def add(self, entry: Entry) -> None:
        size, entries = self._catalog.table(entry.table).size, self._tables[entry.table]
        with self._changed:
            if (key := key_of(entry)) not in entries and len(entries) >= size:
                raise InputError(f"{entry.table} is full, at {size:,} entries")
            entries[key] = entry
            self._note(key)

    def delete(self, entry: Entry) -> None:
        with self._changed:
            if self._tables[entry.table].pop(key_of(entry), None):
                self._note(key_of(entry))

    def _note(self, key: _Key) -> None:
        for keys in self._unwritten.values():
            keys.add(key)
        self._changed.notify_all()

    def follow(self, switch: str, connection: Connection, on_ready: Callable[[], None]) -> None:
        """Keep a switch's entries right until the connection is lost."""
        held: dict[_Key, Entry] | None = None
        ready, logged = False, ""
        while not connection.lost:
            try:
                if held is None:
                    held = self._compare(switch, connection)
                self._write(connection, held)
            except SwitchError as error:
                held = None
                if str(error) != logged and not connection.lost:
                    logger.warning("switch %s, keeping entries: %s", switch, logged := str(error))
                time.sleep(RETRY)
            if not ready and not connection.lost:
                ready = True
                on_ready()
            with self._changed:
                self._changed.wait_for(lambda: self._unwritten.get(connection), RETRY)
        with self._changed:
            self._unwritten.pop(connection, None)

    def _compare(self, switch: str, connection: Connection) -> dict[_Key, Entry]:
        """What the switch holds. Another client's entry stays, unless its key is kept."""
        catalog = self._catalog
        queries = [pb.Entity(table_entry={"table_id": t.preamble.id}) for t in catalog.own_tables]
        found = [each.table_entry for each in connection.read(queries, _READ_DEADLINE)]
        marked = [(catalog.decode(each), each.metadata == MARK) for each in found]
        ours = {key_of(entry): entry for entry, is_ours in marked if is_ours}
        with self._changed:
            if ours and not self._inherited and switch not in self._seen:
                self._inherited = True
                for key, entry in ours.items():
                    self._tables[entry.table].setdefault(key, entry)
                    self._note(key)
            self._seen.add(switch)
            self._unwritten[connection] = set(ours).union(*self._tables.values())
        # With no action, another's entry differs from any that is kept, and so gets the mark.
        return {key_of(entry): entry._replace(action="") for entry, _ in marked} | ours

    def _write(self, connection: Connection, held: dict[_Key, Entry]) -> None:
        """A batch that is refused does not hold up the others."""
        with self._changed:
            keys, self._unwritten[connection] = self._unwritten[connection], set()
            wanted = {key: self._tables[key[0]].get(key) for key in keys}
        gone = [key for key, entry in wanted.items() if entry is None and key in held]
        new = [key for key, entry in wanted.items() if entry and entry != held.get(key)]
        refusal = None
        for changes in gone, new:  # A full table needs the room first.
            for start in range(0, len(changes), BATCH):
                batch = changes[start : start + BATCH]
                try:
                    connection.write([self._update(held, key, wanted[key]) for key in batch])
                except SwitchError as error:
                    if connection.lost:
                        raise
                    refusal = error
        if refusal:
            raise refusal

    def _update(self, held: dict[_Key, Entry], key: _Key, entry: Entry | None) -> Any:
        """The update for one key, which is noted in `held`."""
        if entry is None:
            kind, entry = pb.Update.DELETE, held.pop(key)._replace(action="")
        else:
            kind, held[key] = pb.Update.MODIFY if key in held else pb.Update.INSERT, entry
        return pb.Update(type=kind, entity={"table_entry": self._catalog.encode(entry)})
