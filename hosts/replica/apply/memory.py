"""Watches the store's memory, and asks the store only when the answer could matter."""

from typing import Final

from harmonia.hosts.store.interface import Job, Store

_FLOOD: Final = 1 / 8
"""The share of the limit by which a cache may exceed it."""
_GRAIN: Final = 1 / 16
_MAX_GRAIN: Final = 4 << 20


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

    def grow(self, most: float) -> bool:
        """Count what writes can have added. Return whether it is time to measure."""
        self._most += most
        if self._most <= self.limit:
            return False
        return not self._coarse or self._most - self.used > min(_GRAIN * self.limit, _MAX_GRAIN)

    def measure(self) -> Job[None]:
        self.used = self._most = yield from self._store.memory()
        self._owed = min(self._owed, max(self.used - self.limit, 0))
