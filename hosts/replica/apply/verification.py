"""A digest of the data as it was at one log index, taken while later writes go on."""

import hashlib
from collections.abc import Sequence
from typing import Final

from harmonia.hosts.keyspace.keyspace import Keyspace
from harmonia.hosts.store.context import DATABASES
from harmonia.hosts.store.interface import Job

_SHARDS: Final = 127
_DIGEST_BYTES: Final = 16


class Verification:
    """Each key counts once: when the scan meets it, or else just before it is first written.

    Until it is done it remembers a hash of each key, in about 80 bytes.
    """

    def __init__(self, keyspace: Keyspace, number: int, index: int) -> None:
        self._store = keyspace.store
        self._deadlines = keyspace.deadlines
        self.number = number
        self.index = index
        self.done = False
        self._database = self._cursor = 0
        self._seen: list[set[int]] = [set() for _ in range(_SHARDS)]
        self._keys = 0
        self._sum = 0

    @property
    def result(self) -> tuple[int, int, int, bytes]:
        return self.number, self.index, self._keys, self._sum.to_bytes(_DIGEST_BYTES)

    def advance(self) -> Job[None]:
        """Take one more page of the scan, or let go of one shard of what it remembered."""
        if not self.done:
            yield from self._take_page()
        while self.done and self._seen and len(self._seen.pop()) < _SHARDS:
            pass

    def _take_page(self) -> Job[None]:
        self._cursor, keys = yield from self._store.scan(self._cursor, self._database)
        yield from self.cover(self._database, keys)
        self._database += self._cursor == 0
        self.done = self._database == DATABASES

    def cover_all(self) -> Job[None]:
        while not self.done:
            yield from self._take_page()

    @property
    def active(self) -> bool:
        return bool(self._seen)

    def cover(self, database: int, keys: Sequence[bytes]) -> Job[None]:
        """Count these keys now, since they are about to change."""
        prefix = database.to_bytes(1)
        new = [key for key in keys if not self.done and self._first_sight(prefix + key)]
        if not new:
            return
        digests = yield from self._store.digest(new, database)
        deadlines = yield from self._deadlines.of(database, new)
        for key, digest, deadline in zip(new, digests, deadlines, strict=True):
            if digest is not None:
                self._keys += 1
                facts = b"%b%b%r " % (prefix, digest, deadline) + key
                self._sum ^= int.from_bytes(_hash(facts, _DIGEST_BYTES))

    def _first_sight(self, key: bytes) -> bool:
        name = int.from_bytes(_hash(key, 8))
        shard = self._seen[name % _SHARDS]
        before = len(shard)
        shard.add(name)
        return len(shard) > before


def _hash(data: bytes, size: int) -> bytes:
    return hashlib.blake2b(data, digest_size=size).digest()
