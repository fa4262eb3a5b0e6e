"""A digest of the data as it was at one log index, taken while later writes go on."""

import hashlib
from collections.abc import Sequence
from typing import Final

from harmonia.hosts.keyspace import streams
from harmonia.hosts.keyspace.execution import integer
from harmonia.hosts.keyspace.keyspace import Keyspace
from harmonia.hosts.store.command import DATABASES, Command
from harmonia.hosts.store.interface import Job

_SHARDS: Final = 127
_DIGEST_BYTES: Final = 16
_PAGES_FOR_A_FLUSH: Final = 4


class Verification:
    """Each key counts once: when the scan meets it, or else just before it is first written.

    Until it is done it remembers a hash of each key, in about 80 bytes. Databases go by the
    numbers that they had at its index, whatever SWAPDB has done since.
    """

    def __init__(self, keyspace: Keyspace, number: int, index: int) -> None:
        self._store = keyspace.store
        self._deadlines = keyspace.deadlines
        self.number = number
        self.index = index
        self.spoiled = False
        """A flush has taken more keys than a write can wait for, so it must begin again."""
        self._cursors = dict.fromkeys(range(DATABASES), 0)
        """Of the databases that the scan has not finished."""
        self._origins = list(range(DATABASES))
        """For each of today's numbers, which database has it."""
        self._seen: list[set[int]] = [set() for _ in range(_SHARDS)]
        self._keys = 0
        self._sum = 0

    @property
    def result(self) -> tuple[int, int, int, bytes]:
        return self.number, self.index, self._keys, self._sum.to_bytes(_DIGEST_BYTES)

    @property
    def done(self) -> bool:
        return not self._cursors

    @property
    def active(self) -> bool:
        return bool(self._seen)

    def advance(self) -> Job[None]:
        """Take one more page of the scan, or let go of one shard of what it remembered."""
        if self._cursors:
            yield from self._take_page(self._origins.index(next(iter(self._cursors))))
        while self.done and self._seen and len(self._seen.pop()) < _SHARDS:
            pass

    def _take_page(self, database: int) -> Job[None]:
        origin = self._origins[database]
        self._cursors[origin], keys = yield from self._store.scan(self._cursors[origin], database)
        yield from self.cover(database, keys)
        if not self._cursors[origin]:
            del self._cursors[origin]

    def before(self, database: int, command: Command) -> Job[None]:
        """Count what a write is about to change."""
        name, origins = command.arguments[0].lower(), self._origins
        if name in (b"flushdb", b"flushall"):
            for each in range(DATABASES) if name == b"flushall" else [database]:
                yield from self._finish(each)
        elif name == b"swapdb" and len(pair := _databases(command.arguments)) == 2:
            origins[pair[0]], origins[pair[1]] = origins[pair[1]], origins[pair[0]]
        else:
            others = _databases(command.arguments) if name in (b"copy", b"move") else []
            for each in {database, *others}:
                yield from self.cover(each, command.keys)

    def _finish(self, database: int) -> Job[None]:
        for _ in range(_PAGES_FOR_A_FLUSH):
            if self._origins[database] in self._cursors and not self.spoiled:
                yield from self._take_page(database)
        self.spoiled |= self._origins[database] in self._cursors

    def cover(self, database: int, keys: Sequence[bytes]) -> Job[None]:
        """Count these keys now, since they are about to change."""
        if (origin := self._origins[database]) not in self._cursors:
            return
        prefix = origin.to_bytes(1)
        new = [key for key in keys if self._first_sight(prefix + key)]
        if not new:
            return
        digests = yield from self._store.digest(new, database)
        deadlines = yield from self._deadlines.of(database, new)
        prints = yield from streams.fingerprints(self._store, database, new)
        for key, digest, extra, deadline in zip(new, digests, prints, deadlines, strict=True):
            if digest is not None:
                self._keys += 1
                facts = b"%b%b%b%r " % (prefix, digest, extra, deadline) + key
                self._sum ^= int.from_bytes(_hash(facts, _DIGEST_BYTES))

    def _first_sight(self, key: bytes) -> bool:
        name = int.from_bytes(_hash(key, 8))
        shard = self._seen[name % _SHARDS]
        before = len(shard)
        shard.add(name)
        return len(shard) > before


def _databases(arguments: Sequence[bytes]) -> list[int]:
    """Those that any of the arguments could name."""
    numbers = map(integer, arguments[1:])
    return [number for number in numbers if number is not None and 0 <= number < DATABASES]


def _hash(data: bytes, size: int) -> bytes:
    return hashlib.blake2b(data, digest_size=size).digest()
