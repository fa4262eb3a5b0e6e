"""Watches the store's memory, and asks the store only when the answer could matter."""

from harmonia.hosts.store.interface import Job, Store


class MemoryGauge:
    def __init__(self, store: Store, limit: int) -> None:
        self._store = store
        self.limit = limit
        """The group's, which is the least of its members'."""
        self.used = 0
        self._most = 0.0
        """What it can have grown to since it was measured."""

    @property
    def over(self) -> bool:
        return self.used > self.limit

    def set_limit(self, limit: int) -> None:
        self.limit = limit

    def grow(self, most: float) -> bool:
        """Count what writes can have added. Return whether the data may be over the limit now."""
        self._most += most
        return self._most > self.limit

    def measure(self) -> Job[None]:
        self.used = self._most = yield from self._store.memory()
