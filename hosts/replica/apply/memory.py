"""Watches the store's memory, and asks the store only when the answer could matter."""

from collections.abc import Sequence
from typing import Final

from harmonia.hosts.store.commands import only_sets
from harmonia.hosts.store.interface import Job, Store
from harmonia.wire import MAX_VALUE

_KEY_OVERHEAD: Final = 256
_SWELLING: Final = 16
"""A set of short members takes about so many times the bytes of the command that made it."""


class MemoryGauge:
    def __init__(self, store: Store, limit: int) -> None:
        self._store = store
        self.limit = limit
        """The group's, which is the least of its members'."""
        self.used = 0
        self._most = 0
        """What it can have grown to since it was measured."""

    @property
    def over(self) -> bool:
        return self.used > self.limit

    @property
    def may_be_over(self) -> bool:
        return self._most > self.limit

    def count(self, writes: Sequence[bytes]) -> None:
        """Commands that run. A short one, such as SETRANGE, can make a whole value."""
        each = _KEY_OVERHEAD if only_sets(writes) else MAX_VALUE
        self._most += len(writes) * each + _SWELLING * sum(map(len, writes))

    def measure(self) -> Job[None]:
        self.used = self._most = yield from self._store.memory()
