"""Output commit: what a replica says leaves only once its disk has all that it rests on.

To the others that is a delay in the network, which every protocol tolerates. So no protocol needs
to know of the disk, beyond naming its hard state.
"""

from collections import deque
from typing import Final, Generic, TypeVar

MAX_HELD: Final = 64 << 20
"""Bytes, past which more is lost, as it might be on its way."""

_Item = TypeVar("_Item")


class Held(Generic[_Item]):
    def __init__(self) -> None:
        self._queue: deque[tuple[int, list[_Item], int]] = deque()
        self._size = 0

    def put(self, sync: int, items: list[_Item], size: int) -> None:
        if items and self._size < MAX_HELD:
            self._queue.append((sync, items, size))
            self._size += size

    def take(self, done: int) -> list[_Item]:
        """What waited for this sync or an earlier one, in order."""
        items: list[_Item] = []
        while self._queue and self._queue[0][0] <= done:
            _, more, size = self._queue.popleft()
            items += more
            self._size -= size
        return items
