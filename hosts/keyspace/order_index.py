"""The names in a collection or a database, in an order that is the same at every replica.

A draw or a scan that runs in the log needs such an order. Sorting costs the collection's size, so
an agent keeps the result while it is in use. An index is only a cache: whether it was kept or has
just been built makes no difference to any reply.
"""

import itertools
import secrets
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Final, NamedTuple, Protocol

from sortedcontainers import SortedList

from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import Arguments
from harmonia.hosts.store.interface import Job, StoreFailed

SMALL: Final = 128
"""No index is kept of so few names."""
MAX_BYTES: Final = 256 << 20
"""Of all indexes but the one that was used last."""
LIVES: Final = 1 << 21
_OVERHEAD: Final = 56
"""Bytes that a name takes besides its own."""
_PIECE: Final = 1024
_PLACE: Final = 4
_HEAP_BITS: Final = 22
_TURN: Final = 8192
_EACH: Final = b"""local length, replies = tonumber(ARGV[1]), {}
local command = {unpack(ARGV, 2, length + 1)}
for i = length + 2, #ARGV do
  command[length + 1] = ARGV[i]
  replies[#replies + 1] = redis.call(unpack(command))
end
return replies"""
_UNNAMED: Final = frozenset(b"move copy swapdb flushdb flushall".split())
"""These change keys that they do not name, or that are in another database."""
_MEMBERS: Final = {
    **dict.fromkeys(b"sadd srem hdel zadd zrem".split(), slice(2, None)),
    **dict.fromkeys(b"hset hmset hsetnx hincrby hincrbyfloat".split(), slice(2, None, 2)),
    **dict.fromkeys(b"smove zincrby".split(), slice(3, None)),
    **dict.fromkeys(b"eval evalsha watch spop persist".split(), slice(0)),
    **dict.fromkeys(b"expire pexpire expireat pexpireat".split(), slice(0)),
}
"""The arguments among which are all names that a write adds. Any other write ends an index."""


class Family(NamedTuple):
    """The commands for one type of collection."""

    size: bytes
    scan: bytes
    lookup: bytes
    values: bytes | None = None


KEYS: Final = Family(b"DBSIZE", b"SCAN", b"EXISTS")
SET: Final = Family(b"SCARD", b"SSCAN", b"SISMEMBER")
HASH: Final = Family(b"HLEN", b"HSCAN", b"HEXISTS", b"HMGET")
ZSET: Final = Family(b"ZCARD", b"ZSCAN", b"ZSCORE", b"ZMSCORE")


class Source(Protocol):
    """One database, as an `Execution` gives it."""

    database: int

    def ask(self, *arguments: bytes) -> Job[Any]: ...


class Index:
    """Names, sorted by their place, which is their CRC-32.

    Invariant: each name of the collection is in the index or among the `doubts`. So once those
    are settled, an index of the collection's size is exact.
    """

    def __init__(self) -> None:
        self._entries = SortedList()
        self.doubts: list[bytes] = []
        self.bytes = self.doubted = 0
        """Of the names, and of the doubts, which are never let grow to more."""
        self.used = 0
        """How many writes had been noted at its last use."""

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, rank: int) -> bytes:
        name: bytes = self._entries[rank][_PLACE:]
        return name

    def page(self, start: int, count: int) -> tuple[list[bytes], int | None]:
        """`count` names from a place on, and the next place. Names of one place stay together."""
        entries = self._entries.irange(start.to_bytes(_PLACE))
        page = list(itertools.islice(entries, count))
        following = None
        for entry in entries:
            if entry[:_PLACE] != page[-1][:_PLACE]:
                following = int.from_bytes(entry[:_PLACE])
                break
            page.append(entry)
        return [entry[_PLACE:] for entry in page], following

    def extend(self, entries: list[bytes]) -> None:
        """With new names, each after its place."""
        self._entries.update(entries)
        self.bytes += _weight(entries) - _PLACE * len(entries)

    def put(self, name: bytes, present: bool) -> None:
        entry = zlib.crc32(name).to_bytes(_PLACE) + name
        if present != (entry in self._entries):
            (self._entries.add if present else self._entries.remove)(entry)
            self.bytes += (len(name) + _OVERHEAD) * (1 if present else -1)


class Indexes:
    """While it holds any, it must be told of every write. A new Redis needs a new one."""

    def __init__(self) -> None:
        self._kept: dict[tuple[int, tuple[bytes, ...]], Index] = {}
        """By database and key, in the order of their last use. A database's own has no key."""
        self._bytes = 0
        self._writes = 0
        self.life = 1 + secrets.randbelow(LIVES - 1)
        """Names this run of Redis, whose own cursors mean nothing to another."""

    def __bool__(self) -> bool:
        return bool(self._kept)

    def clear(self) -> None:
        self._kept, self._bytes = {}, 0

    def note(self, database: int, arguments: Arguments, keys: Sequence[bytes]) -> None:
        """A write is about to run."""
        if (name := arguments[0].lower()) in _UNNAMED:
            self.clear()
        self.doubt(database, (), keys)
        for key in keys:
            if name in _MEMBERS:
                self.doubt(database, (key,), arguments[_MEMBERS[name]])
            else:
                self._take((database, (key,)))
        self._writes += 1
        # Building an index again costs no more than the writes that it has slowed since its use.
        for where, oldest in list(itertools.islice(self._kept.items(), 1)):
            if self._writes - oldest.used > len(oldest) + _PIECE:
                self._take(where)

    def doubt(self, database: int, key: tuple[bytes, ...], names: Sequence[bytes]) -> None:
        """These names may come or go."""
        if (index := self._kept.get((database, key))) is not None:
            index.doubts += names
            index.doubted += _weight(names)
            if index.doubted > index.bytes:
                self._take((database, key))

    def of(self, source: Source, family: Family, key: tuple[bytes, ...]) -> Job[Index | bytes]:
        """The index as the data stands, or Redis's error."""
        size = yield from source.ask(family.size, *key)
        if isinstance(size, resp.Error):
            return b"-%b\r\n" % str(size).encode()
        index = self._take((source.database, key)) or Index()
        yield from _settle(index, source, family, key)
        if len(index) != size:
            index = yield from _build(source, family, key)
        if size > SMALL:
            while self._bytes > MAX_BYTES:
                self._take(next(iter(self._kept)))
            index.used = self._writes
            self._kept[source.database, key] = index
            self._bytes += index.bytes
        return index

    def _take(self, where: tuple[int, tuple[bytes, ...]]) -> Index | None:
        if (index := self._kept.pop(where, None)) is not None:
            self._bytes -= index.bytes
        return index


def _weight(names: Sequence[bytes]) -> int:
    return sum(map(len, names)) + _OVERHEAD * len(names)


def pieces(names: Sequence[bytes]) -> Iterator[Sequence[bytes]]:
    """A job can yield between these."""
    return (names[start : start + _PIECE] for start in range(0, len(names), _PIECE))


def ask_each(source: Source, command: Arguments, names: Sequence[bytes]) -> Job[Any]:
    """The values of one read for each name, in one round trip."""
    return source.ask(b"EVAL_RO", _EACH, b"0", b"%d" % len(command), *command, *names)


def _settle(index: Index, source: Source, family: Family, key: tuple[bytes, ...]) -> Job[None]:
    for names in pieces(index.doubts):
        found = yield from ask_each(source, [family.lookup, *key], names)
        for name, reply in zip(names, found, strict=True):
            index.put(name, bool(reply))
    index.doubts, index.doubted = [], 0


def _build(source: Source, family: Family, key: tuple[bytes, ...]) -> Job[Index]:
    """Names are sorted in many small heaps, so that no step keeps the agent for long."""
    heaps: defaultdict[int, set[bytes]] = defaultdict(set)
    cursor, count = None, _PIECE
    while cursor != b"0":
        reply = yield from source.ask(family.scan, *key, cursor or b"0", b"COUNT", b"%d" % count)
        if isinstance(reply, resp.Error):  # The page is too large.
            if not (count := count // 4):
                raise StoreFailed(f"Redis would not list a collection: {reply}")
            continue
        cursor, page = reply
        for name in page[:: 2 if family.values else 1]:
            place = zlib.crc32(name)
            heaps[place >> _HEAP_BITS].add(place.to_bytes(_PLACE) + name)
    index, pause = Index(), _TURN
    for number in sorted(heaps):
        index.extend(sorted(heaps.pop(number)))
        if len(index) > pause:
            pause += _TURN
            yield 0.0
    return index
