"""Reads that wait: first for the write that they must see, then for what they saw to commit."""

import heapq
from collections import Counter
from collections.abc import Sequence
from typing import Final, Generic, NamedTuple, TypeVar

from harmonia.hosts.replica.reads.guard import Guard
from harmonia.hosts.replica.requests.handler import RequestHandler
from harmonia.wire import Mode, Path
from harmonia.wire.codec import MODE, STAMP

MAX_WAITING: Final = 8192
"""Reads in each of the two waits."""
MAX_WAITING_BYTES: Final = 16 << 20
"""Likewise, of the reads in the first wait and of the results in the second."""
_WAITING: Final = Mode.WAITING.value

_Item = TypeVar("_Item")


class _Result(NamedTuple):
    read: bytes
    payload: bytes
    bare: bool
    """The payload is a GET's value, and not RESP."""


class Room(Generic[_Item]):
    """Items that each wait for a stamp. Those that wait for the same one leave together."""

    def __init__(self) -> None:
        self._stamps: list[bytes] = []
        """A heap of the keys of `_groups`."""
        self._groups: dict[bytes, tuple[float, list[_Item], list[int]]] = {}
        """Oldest first: when the first item came, the items and their sizes."""
        self._size = 0
        self.count = 0

    def add(self, stamp: bytes, item: _Item, size: int, now: float) -> bool:
        """Return whether there was room."""
        if self.count >= MAX_WAITING or self._size + size > MAX_WAITING_BYTES:
            return False
        if (group := self._groups.get(stamp)) is None:
            group = self._groups[stamp] = (now, [], [])
            heapq.heappush(self._stamps, stamp)
        group[1].append(item)
        group[2].append(size)
        self.count += 1
        self._size += size
        return True

    def reach(self, stamp: bytes) -> list[_Item]:
        """Take those that wait for this stamp or an earlier one."""
        items: list[_Item] = []
        while self._stamps and self._stamps[0] <= stamp:
            items += self._take(heapq.heappop(self._stamps))
        return items

    def expire(self, time: float) -> list[_Item]:
        """Take those whose stamp has been waited for since this time or before."""
        items: list[_Item] = []
        while self._groups and self._groups[oldest := next(iter(self._groups))][0] <= time:
            items += self._take(oldest)
        if items:
            self._stamps = sorted(self._groups)
        return items

    def _take(self, stamp: bytes) -> list[_Item]:
        _, items, sizes = self._groups.pop(stamp)
        self.count -= len(items)
        self._size -= sum(sizes)
        return items


class Waits:
    """A read that cannot go on waiting is handed back, for the normal path.

    The waits belong to one term and one guard. In a later term, or after an undo, a write that a
    read saw may be gone although later stamps have committed.
    """

    def __init__(self, handler: RequestHandler, patience: float, marks: Counter[str]) -> None:
        self._handler = handler
        self._patience = patience
        self._marks = marks
        self._era: tuple[object, Guard] | None = None
        self._now = 0.0
        self.behind: Room[bytes] = Room()
        """By the stamp that must be applied before they read."""
        self.held: Room[_Result] = Room()
        """By the stamp that must commit before they are answered."""

    def enter(self, term: object, guard: Guard, now: float) -> None:
        """Call it before the other methods, in each step."""
        self._now = now
        if (term, guard) != self._era:
            self._era = (term, guard)
            held, self.held = self.held.expire(now), Room()
            self.hand_back([result.read for result in held], Path.NO_LEASE)
            self.give_up()

    def give_up(self) -> None:
        """The replica may not read. Results that it already holds need no lease."""
        self.hand_back(self.behind.expire(self._now), Path.NO_LEASE)

    def hand_back(self, reads: list[bytes], reason: Path) -> None:
        for read in reads:
            self._handler.hand_back(read, reason)
            kind = "waiting read handed back" if read[MODE] & _WAITING else "fast read rejected"
            self._marks[f"{kind}: {reason.name}"] += 1

    def sort(
        self, guard: Guard, rejected: list[tuple[bytes, Path]], bound: list[bytes], current: bool
    ) -> tuple[list[bytes], "Hold | None"]:
        """Take the fast reads that failed a guard, and those that came with a bound.

        Return the reads whose first wait is over, and what holds their results if any must be.
        A `current` replica has applied all that has committed, so it needs no first wait.
        """
        for read, reason in rejected:
            if read[MODE] & _WAITING:
                bound.append(read)
                self._marks["fast read waited"] += 1
            else:
                self.hand_back([read], reason)
        if current:
            ready, bound = self.behind.expire(self._now) + bound, []
        else:
            ready = self.behind.reach(guard.stamp)
        for read in bound:
            if guard.has_applied(stamp := read[STAMP]):
                ready.append(read)
            elif not self.behind.add(stamp, read, len(read), self._now):
                self.hand_back([read], Path.BEHIND)
        doubts = guard.doubts(ready)
        return ready, Hold(self, doubts) if doubts else None

    def keep(self, room: Room[_Result], stamp: bytes, result: _Result) -> None:
        if room is not self.held:
            self.hand_back([result.read], Path.NO_LEASE)
        elif not room.add(stamp, result, len(result.payload), self._now):
            self.hand_back([result.read], Path.AHEAD)

    def release(self, guard: Guard) -> None:
        """Answer the reads whose results have committed, and end the waits that last too long."""
        if results := self.held.reach(guard.certain):
            self._marks["reply held"] += len(results)
            gets = [result for result in results if result.bare]
            self._handler.answer_gets([get.read for get in gets], [g.payload for g in gets], None)
            for read, payload, bare in results:
                if not bare:
                    self._handler.answer_read(read, payload, None, slow=False)
        overdue = self._now - self._patience
        self.hand_back(self.behind.expire(overdue), Path.BEHIND)
        self.hand_back([result.read for result in self.held.expire(overdue)], Path.AHEAD)


class Hold:
    """Takes the results of one step's reads that see a write which may be uncommitted.

    It stands before the handler, whose record of results would answer a retry at once.
    """

    def __init__(self, waits: Waits, doubts: dict[bytes, bytes]) -> None:
        self._waits = waits
        self._room = waits.held
        self._doubts = doubts

    def takes(self, read: bytes, payload: bytes) -> bool:
        if (stamp := self._doubts.get(read)) is not None:
            self._waits.keep(self._room, stamp, _Result(read, payload, False))
        return stamp is not None

    def sift(
        self, gets: list[bytes], values: Sequence[bytes | None]
    ) -> tuple[list[bytes], list[bytes | None]]:
        """Take the values that must be held. Return the other GETs, and their values."""
        others, found, doubts = [], [], self._doubts
        for get, value in zip(gets, values, strict=True):
            if get in doubts and value is not None:
                self._waits.keep(self._room, doubts[get], _Result(get, value, True))
            else:
                others.append(get)
                found.append(value)
        return others, found
