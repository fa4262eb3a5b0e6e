"""Watches the store's memory, and asks the store only when the answer could matter."""

import bisect
from collections import deque
from collections.abc import Mapping
from typing import Final

from harmonia.hosts.replica.position import Measurement
from harmonia.hosts.store.interface import Job, Store

_FLOOD: Final = 1 / 8
"""The share of the limit by which a cache may exceed it."""
_GRAIN: Final = 1 / 16
_MAX_GRAIN: Final = 4 << 20
_MAX_MARGIN: Final = 1 / 4
"""Of the limit. A peer that needs still more for the same keys must not empty the cache."""
_REMEMBERED: Final = 1024


class MemoryGauge:
    def __init__(self, store: Store, limit: int) -> None:
        self._store = store
        self.limit = limit
        """The group's, which is the least of its members'."""
        self.used = 0
        self._most = 0.0
        """What it can have grown to since it was measured."""
        self._coarse = False
        self._owed = 0
        """The part of the excess that a lowered limit has caused, and no write."""
        self._index = 0
        self._history: deque[Measurement] = deque(maxlen=_REMEMBERED)
        """In the order of the log."""
        self._margins: dict[int, int] = {}
        """By peer: how much more than this store it needs for the same data."""
        self._margin = 0

    @property
    def last(self) -> Measurement:
        return self._history[-1] if self._history else (0, 0)

    @property
    def excess(self) -> int:
        """By how much the fullest replica is past the limit."""
        return self.used + self._margin - self.limit

    @property
    def over(self) -> bool:
        return self.used > self.limit

    @property
    def flooded(self) -> bool:
        """Whether writes have taken the data far past the limit."""
        return self.used > self.limit * (1 + _FLOOD) + self._owed

    def set_limit(self, limit: int) -> None:
        if limit < self.limit:
            self._owed = max(self.used - limit, 0)
        self.limit = limit

    def set_coarse(self, coarse: bool) -> None:
        """A cache stays at its limit, where it must not cost a measurement for each write."""
        self._coarse = coarse

    def compare(self, peers: Mapping[int, Measurement]) -> None:
        """Replicas measure at different moments, so each is held against this one's of its time."""
        history, margins = self._history, {}
        for peer, (index, used) in peers.items():
            after = bisect.bisect_left(history, (index, 0))
            if after < len(history) and history[after][0] == index:
                margins[peer] = used - history[after][1]
            elif 0 < after < len(history):
                margins[peer] = used - max(history[after - 1][1], history[after][1])
            elif index:
                margins[peer] = self._margins.get(peer, 0)
        self._margins = margins
        self._margin = min(max([0, *margins.values()]), int(_MAX_MARGIN * self.limit))

    def restart(self) -> None:
        """The store has been replaced."""
        self._index, self._margins, self._margin = 0, {}, 0
        self._history.clear()

    def grow(self, most: float, index: int) -> bool:
        """Count what the writes up to an index can have added. Return whether to measure now."""
        self._index = index
        self._most += most
        if self._most + self._margin <= self.limit:
            return False
        return not self._coarse or self._most - self.used > min(_GRAIN * self.limit, _MAX_GRAIN)

    def measure(self) -> Job[None]:
        self.used = self._most = yield from self._store.memory()
        self._owed = min(self._owed, max(self.used - self.limit, 0))
        while self._history and self._history[-1][0] >= self._index:
            self._history.pop()  # It is of the same data, or of writes that were undone.
        if self._index:
            self._history.append((self._index, self.used))
