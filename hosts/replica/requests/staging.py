"""Holds what waits for a client: a body for its request, or a reply for its next packet."""

from typing import Final, Generic, TypeVar

MAX_BYTES: Final = 256 << 20
MAX_ITEMS: Final = 16384
LIFE: Final = 10.0
"""Seconds. An item's client has come for it by then, or is gone."""

_Item = TypeVar("_Item")


class Staging(Generic[_Item]):
    """When it is full the oldest item goes, and its client sends or asks again."""

    def __init__(self, max_bytes: int = MAX_BYTES) -> None:
        self._max_bytes = max_bytes
        self._items: dict[bytes, tuple[_Item, int, float]] = {}
        """Oldest first, with their sizes and when they were put."""
        self._size = 0
        self._now = 0.0

    def __bool__(self) -> bool:
        return bool(self._items)

    def fits(self, size: int) -> bool:
        """Whether so large an item would push none out."""
        return self._size + size <= self._max_bytes and len(self._items) < MAX_ITEMS

    def put(self, name: bytes, item: _Item, size: int) -> None:
        self.take(name)
        while self._items and not self.fits(size):
            self.take(next(iter(self._items)))
        self._items[name] = (item, size, self._now)
        self._size += size

    def get(self, name: bytes) -> _Item | None:
        found = self._items.get(name)
        return None if found is None else found[0]

    def take(self, name: bytes) -> _Item | None:
        if (found := self._items.pop(name, None)) is None:
            return None
        self._size -= found[1]
        return found[0]

    def tick(self, now: float) -> None:
        self._now = now
        while self._items:
            name, (_, _, since) = next(iter(self._items.items()))
            if now - since < LIFE:
                return
            self.take(name)
