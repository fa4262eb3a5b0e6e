"""The log and the hard state, in SQLite. docs/disk.md describes the format."""

import sqlite3
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Final

import msgpack

from harmonia.control import Config
from harmonia.hosts.disk.files import Damage
from harmonia.hosts.disk.interface import Checkpoint, Contents, File, HardState
from harmonia.hosts.protocols.log import BATCH_BYTES, BATCH_ENTRIES, first_batch

_SCHEMA: Final = """
    PRAGMA journal_mode = WAL;
    CREATE TABLE IF NOT EXISTS state (id INTEGER PRIMARY KEY, crc INTEGER, data BLOB);
    CREATE TABLE IF NOT EXISTS log (last INTEGER PRIMARY KEY, crc INTEGER, data BLOB);
"""
_FOLLOWING: Final = "SELECT last, crc, data FROM log WHERE last > ? ORDER BY last"
_OLDEST: Final = "SELECT last, length(data) FROM log WHERE last <= ? ORDER BY last LIMIT 256"


class Database:
    """One connection, for one thread at a time. SQLite has no checksums, so each row has ours."""

    def __init__(self, path: Path) -> None:
        self._sql = sqlite3.connect(path, check_same_thread=False)
        self._swept = -1
        """The base up to which no row is left."""
        try:
            self._sql.execute("PRAGMA synchronous = FULL")
            self._sql.execute("PRAGMA secure_delete = OFF")  # Debian's SQLite would write zeros.
            self._sql.execute("PRAGMA journal_size_limit = 8388608")
        except BaseException:
            self.close()
            raise

    def load(self) -> tuple[int, Contents]:
        """The number of the last write and what it left, after a check of every entry."""
        self._sql.executescript(_SCHEMA)
        number, contents = self.state()
        index = contents.base
        while entries := self.read(index):
            index += len(entries)
        if index != contents.last:
            raise Damage(f"the log ends at entry {index:,}, and should at {contents.last:,}")
        # After a failed sync the kernel may hold pages that the disk lacks. This writes them anew.
        self._sql.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        return number, contents

    def state(self) -> tuple[int, Contents]:
        row = self._sql.execute("SELECT id, crc, data FROM state").fetchone()
        number, *fields = (0,) if row is None else _unpack(row, "the hard state")
        return number, _contents(*fields) if fields else Contents()

    def write(self, number: int, old: Contents, new: Contents, entries: Sequence[bytes]) -> None:
        after = new.last - len(entries)
        with self._sql:
            if after < old.last:
                self._cut(after)
            if new.base != self._swept:
                self._sweep(new.base, BATCH_BYTES + 2 * sum(map(len, entries)))
            self._append(after, entries)
            self._sql.execute("REPLACE INTO state VALUES (?, ?, ?)", _pack(0, (number, *new)))

    def _sweep(self, base: int, budget: int) -> None:
        """Delete only some of the rows up to the base, since clients wait for this transaction."""
        rows = self._sql.execute(_OLDEST, (base,)).fetchall()
        self._swept = -1 if rows else base
        for last, size in rows:
            if budget > 0:
                self._sql.execute("DELETE FROM log WHERE last = ?", (last,))
                budget -= size

    def _cut(self, after: int) -> None:
        if row := self._sql.execute(_FOLLOWING + " LIMIT 1", (after,)).fetchone():
            entries = _entries(row)
            first = row[0] - len(entries)
            self._sql.execute("DELETE FROM log WHERE last > ?", (after,))
            self._append(first, entries[: max(after - first, 0)])

    def _append(self, after: int, entries: Sequence[bytes]) -> None:
        done = 0
        while batch := first_batch(entries[done : done + BATCH_ENTRIES]):
            done += len(batch)
            self._sql.execute("INSERT INTO log VALUES (?, ?, ?)", _pack(after + done, batch))

    def read(self, after: int) -> list[bytes]:
        """About as many as one message should carry. It stops at a gap."""
        entries: list[bytes] = []
        size, rows = 0, self._sql.execute(_FOLLOWING, (after,))
        try:
            for row in rows:
                batch, wanted = _entries(row), row[0] - after - len(entries)
                if wanted > len(batch):
                    break
                entries += batch[-wanted:]
                size += len(row[2])
                if len(entries) >= BATCH_ENTRIES or size >= BATCH_BYTES:
                    break
        finally:
            rows.close()
        return entries

    def entries(self, after: int) -> Iterator[tuple[int, bytes]]:
        """All that follow an index, each with its own."""
        while entries := self.read(after):
            yield from enumerate(entries, after + 1)
            after += len(entries)

    def replace(self, changed: Mapping[int, bytes]) -> None:
        """Put other entries at these indices."""
        with self._sql:
            for index, entry in changed.items():
                row = self._sql.execute(_FOLLOWING + " LIMIT 1", (index - 1,)).fetchone()
                batch = list(_entries(row))
                batch[index - row[0] - 1] = entry
                self._sql.execute("REPLACE INTO log VALUES (?, ?, ?)", _pack(row[0], batch))

    def close(self) -> None:
        self._sql.close()


def _pack(key: int, value: object) -> tuple[int, int, bytes]:
    data = msgpack.packb(value)
    return key, zlib.crc32(data, key % (1 << 32)), data


def _unpack(row: tuple[int, Any, Any], what: str) -> Any:
    key, crc, data = row
    if not isinstance(data, bytes) or zlib.crc32(data, key % (1 << 32)) != crc:
        raise Damage(f"{what} fails its checksum")
    return msgpack.unpackb(data, use_list=False)


def _entries(row: tuple[int, Any, Any]) -> tuple[bytes, ...]:
    entries: tuple[bytes, ...] = _unpack(row, f"the log's record up to entry {row[0]:,}")
    return entries


def _contents(hard: Any, checkpoint: Any, *rest: int) -> Contents:
    """Fields are stored by place, so a later format may only append some, with defaults."""
    return Contents(
        HardState(Config(*hard[0]), *hard[1:]),
        Checkpoint(File(*checkpoint[0]), *checkpoint[1:]),
        *rest,
    )
