"""The log's time, and the index of the deadlines that it has yet to reach.

Redis holds each key's deadline, and so carries it through RENAME, COPY and snapshots. It holds it
`SHIFT` too late, and so never acts on it. Keys go only when a tick in the log passes them.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, Final

from harmonia.hosts.store import resp
from harmonia.hosts.store.command import DATABASES, Place
from harmonia.hosts.store.interface import BOOKKEEPING, Job, RepliesTooLarge, Store

SHIFT: Final = 1 << 50
LATEST: Final = (1 << 63) - 1 - SHIFT
"""A later deadline becomes this one."""
MAX_NOTED_BYTES: Final = 64 << 10
_NOTE_BYTES: Final = 64
_SLICE: Final = 512
_INDICES: Final = [b"deadlines:%d" % database for database in range(DATABASES)]
_ASIDE: Final = b"deadlines:aside"

Notes = Sequence[tuple[int, bytes, int]]
BeforeDelete = Callable[[int, Sequence[bytes]], Job[None]]


class Deadlines:
    """Invariant: a key with a deadline is in its database's index, or in `_noted`, with that time
    or an earlier one. The index may name other keys too, so it need not follow deletes. `prune`
    bounds their number.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self.time = 0
        """Of the last tick. No later write gives a key a deadline before it."""
        self.earliest = math.inf
        """No key's deadline is before this. Replicas need not agree on it."""
        self._noted: dict[tuple[int, bytes], int] = {}
        self._noted_bytes = 0
        self._used: set[int] = set()
        """The databases whose index may hold something."""
        self._owed = 0
        """How many entries `prune` may look at, to keep up with those that were added."""
        self._pruned = self._rank = 0
        """The database that it looked at last, and where in an index it goes on."""

    def note(self, database: int, key: bytes, deadline: int) -> None:
        """The key may have this deadline from now on."""
        if deadline < self._noted.get(place := (database, key), math.inf):
            self._noted[place] = deadline
            self._noted_bytes += len(key) + _NOTE_BYTES
            if deadline < self.earliest:
                self.earliest = deadline

    @property
    def crowded(self) -> bool:
        """Whether `save` is due. Saving many notes at once is far cheaper than one at a time."""
        return self._noted_bytes > MAX_NOTED_BYTES

    def save(self) -> Job[None]:
        members: defaultdict[int, list[bytes]] = defaultdict(list)
        for (database, key), deadline in self._noted.items():
            members[database] += b"%d" % (deadline if deadline < SHIFT else SHIFT), key
        if members:
            self._used.update(members)
            yield from self._edit(*((b"ZADD", _INDICES[d], b"LT", *m) for d, m in members.items()))
        self._owed += 2 * len(self._noted)
        self._noted, self._noted_bytes = {}, 0

    @property
    def indexed(self) -> bool:
        return bool(self._used)

    def prune(self) -> Job[None]:
        """Drop entries of keys with no deadline, from an index of over twice its database's size.

        Or deleted keys would take memory until their deadlines, which may be years away. It must be
        a job of its own, since a note is made before its command runs.
        """
        used = sorted(self._used) or [0]
        self._pruned = database = next((each for each in used if each > self._pruned), used[0])
        index, budget, self._owed = _INDICES[database], self._owed + _SLICE, 0
        (size,) = yield from self._look((b"ZCARD", index))
        if size <= _SLICE:
            return
        (reply,) = yield from self._store.read([resp.command(b"DBSIZE")], False, database)
        while budget > 0 and size > 2 * int(reply[1:]) + _SLICE:
            self._rank *= self._rank < size
            keys = yield from self._range(index, self._rank, _SLICE)
            deadlines = yield from self.of(database, keys)
            if gone := [key for key, each in zip(keys, deadlines, strict=True) if each is None]:
                yield from self._edit((b"ZREM", index, *gone))
            self._rank += len(keys) - len(gone)
            size, budget = size - len(gone), budget - len(keys)

    def sample(self, database: int, count: int) -> Job[list[bytes]]:
        """Up to so many keys with a deadline, at random. Like `prune`, it is no part of a write."""
        yield from self.save()
        (keys,) = yield from self._look((b"ZRANDMEMBER", _INDICES[database], b"%d" % count))
        deadlines = dict(zip(keys, (yield from self.of(database, keys)), strict=True))
        yield from self.forget(database, [key for key in keys if deadlines[key] is None])
        return [key for key in keys if deadlines[key] is not None]

    def forget(self, database: int, keys: Sequence[bytes]) -> Job[None]:
        """These have no deadline."""
        if keys and database in self._used:
            yield from self._edit((b"ZREM", _INDICES[database], *keys))

    def follow(self, database: int, key: bytes) -> Job[None]:
        """Note whatever deadline a key has."""
        (deadline,) = yield from self.of(database, [key])
        if deadline is not None:
            self.note(database, key, deadline)

    def of(self, database: int, keys: Sequence[bytes]) -> Job[list[int | None]]:
        if not keys:
            return []
        commands = [resp.command(b"PEXPIRETIME", key) for key in keys]
        times = [
            int(reply[1:]) for reply in (yield from self._store.read(commands, False, database))
        ]
        return [time - SHIFT if time >= 0 else None for time in times]

    def due(self, time: int, most: int) -> Job[list[Place] | None]:
        """The keys whose deadlines may be before this time, or None if there are too many."""
        yield from self.save()
        places: list[Place] = []
        for database in sorted(self._used):
            count = yield from self._count(database, time)
            keys = yield from self._range(_INDICES[database], 0, min(count, most))
            places += [(database, key) for key in keys]
            if len(keys) < count or len(places) > most:
                return None
        return places

    def advance(
        self, time: int, only: Sequence[Place] | None, before_delete: BeforeDelete
    ) -> Job[None]:
        """Delete the keys whose deadline is before this time: all, or only those among some."""
        self.time = max(self.time, time)
        if self.earliest < self.time:
            yield from self.save()
            for database in sorted(self._used):
                named = None if only is None else [key for d, key in only if d == database]
                while (yield from self._expire_some(database, named, before_delete)):
                    pass
            yield from self._look_ahead()

    def _expire_some(
        self, database: int, only: list[bytes] | None, before_delete: BeforeDelete
    ) -> Job[bool]:
        """Also tidy the index's first entries, which differ among replicas. Say if more are due."""
        index = _INDICES[database]
        if not (count := (yield from self._count(database, self.time))):
            return False
        first = yield from self._range(index, 0, min(count, _SLICE))
        doomed = dict.fromkeys(first if only is None else only)
        keys, expired = list(doomed | dict.fromkeys(first)), []
        for key, deadline in zip(keys, (yield from self.of(database, keys)), strict=True):
            if deadline is not None and deadline < self.time and key in doomed:
                expired.append(key)
            elif deadline is not None:
                self.note(database, key, deadline)
        if expired:
            yield from before_delete(database, expired)
            yield from self._store.write([resp.command(b"UNLINK", *expired)], False, database, True)
        yield from self._edit((b"ZREMRANGEBYRANK", index, b"0", b"%d" % (len(first) - 1)))
        yield from self.save()
        return only is None and count > len(first)

    def _count(self, database: int, time: int) -> Job[int]:
        (count,) = yield from self._look((b"ZCOUNT", _INDICES[database], b"-inf", b"(%d" % time))
        return int(count)

    def _range(self, index: bytes, first: int, count: int) -> Job[list[bytes]]:
        """So many keys, or fewer if they are very long."""
        while count:
            try:
                ranks = b"%d" % first, b"%d" % (first + count - 1)
                (keys,) = yield from self._look((b"ZRANGE", index, *ranks))
            except RepliesTooLarge:
                count = (count + 1) // 2
            else:
                return list(keys)
        return []

    def describe(self) -> tuple[int, Notes]:
        """What a snapshot needs beside the store's data."""
        return self.time, [(*place, deadline) for place, deadline in self._noted.items()]

    def restore(self, time: int = 0, notes: Notes = ()) -> Job[None]:
        """The store has been replaced."""
        self.time, self._used = time, set(range(DATABASES))
        self._noted = {(database, key): deadline for database, key, deadline in notes}
        yield from self.save()
        yield from self._look_ahead()

    def _look_ahead(self) -> Job[None]:
        used = sorted(self._used)
        firsts = yield from self._look(
            *((b"ZRANGE", _INDICES[database], b"0", b"0", b"WITHSCORES") for database in used)
        )
        self._used = {database for database, first in zip(used, firsts, strict=True) if first}
        self.earliest = min((float(first[1]) for first in firsts if first), default=math.inf)

    def clear(self, database: int) -> Job[None]:
        yield from self.save()
        if database in self._used:
            yield from self._edit((b"UNLINK", _INDICES[database]))

    def swap(self, one: int, other: int) -> Job[None]:
        yield from self.save()
        self._used |= {one, other}
        moves = (_INDICES[one], _ASIDE), (_INDICES[other], _INDICES[one]), (_ASIDE, _INDICES[other])
        if one != other:  # Renaming an index that is empty fails, which is as good.
            yield from self._edit(*((b"RENAME", *move) for move in moves))

    def _look(self, *commands: Sequence[bytes]) -> Job[list[Any]]:
        packed = [resp.command(*command) for command in commands]
        replies = yield from self._store.read(packed, False, BOOKKEEPING)
        return list(map(resp.parse_reply, replies))

    def _edit(self, *commands: Sequence[bytes]) -> Job[None]:
        packed = [resp.command(*command) for command in commands]
        yield from self._store.write(packed, False, BOOKKEEPING, brief=True)
