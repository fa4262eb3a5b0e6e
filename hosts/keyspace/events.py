"""What applying the log yields beside data: messages, and keys that are worth another look."""

from collections import Counter, deque
from collections.abc import Iterable
from typing import Final, NamedTuple

from harmonia.hosts.keyspace.audience import Audience
from harmonia.hosts.store.command import Command
from harmonia.hosts.store.key_specs import BLOCKING
from harmonia.wire.events import Published

MAX_KEPT_BYTES: Final = 32 << 20
"""Of the latest messages, from which a recipient can resume."""
_OVERHEAD: Final = 256
_TOUCHES_ALL: Final = (b"swapdb", b"flushdb", b"flushall")
_WAKES_NOBODY: Final = BLOCKING.union(
    b"""lpop rpop lmpop lrem ltrim zpopmin zpopmax zmpop zrem watch eval evalsha script
    xreadgroup xack xclaim xautoclaim xdel xtrim""".split()
)
"""A waiter's own attempt must be among these, or it would wake itself for ever."""


class Batch(NamedTuple):
    """The events of the entries up to an index."""

    upto: int
    published: int
    keys: set[bytes]


def weight(message: Published) -> int:
    return len(message.channel) + len(message.payload) + _OVERHEAD


class Events:
    """Every replica numbers and keeps the messages. Keys are noted only while they are awaited.

    Invariant: `forgotten <= published` and `released <= published`, and `messages` has those after
    `forgotten`. The count `published` follows from the log alone.
    """

    def __init__(self) -> None:
        self.audience = Audience()
        self.awaited = Counter[bytes]()
        """By key: how many recipients want it."""
        self.restore(0)

    def restore(self, published: int) -> None:
        """The data has been replaced by some that so many messages came before."""
        self.published = self.released = self.forgotten = self._sealed = published
        self.messages: dict[int, Published] = {}
        self.unreleased: deque[Batch] = deque()
        self._keys: set[bytes] = set()
        self._size = 0

    def publish(self, message: Published) -> None:
        self.published += 1
        self.messages[self.published] = message
        self._size += weight(message)
        while self._size > MAX_KEPT_BYTES and len(self.messages) > 1:
            self.forgotten += 1
            self._size -= weight(self.messages.pop(self.forgotten))

    def retract(self, published: int) -> None:
        """Take back the messages after so many."""
        for number in range(max(published, self.forgotten), self.published):
            self._size -= weight(self.messages.pop(number + 1))
        self.published, self.forgotten = published, min(self.forgotten, published)

    def note(self, commands: Iterable[Command]) -> None:
        """These run in the log. A key is named in vain rather than missed."""
        if not self.awaited:
            return
        awaited = self.awaited.keys()
        for command in commands:
            if command.keys and awaited.isdisjoint(command.keys):
                continue
            if command.kind.writes and command.arguments:
                if (name := command.arguments[0].lower()) in _TOUCHES_ALL:
                    self.touch(awaited)
                elif name not in _WAKES_NOBODY:
                    self.touch(command.keys)

    def touch(self, keys: Iterable[bytes]) -> None:
        self._keys.update(filter(self.awaited.__contains__, keys))

    def seal(self, index: int) -> None:
        """The entries up to an index have been applied."""
        if self._keys or self.published != self._sealed:
            self.unreleased.append(Batch(index, self.published, self._keys))
            self._sealed, self._keys = self.published, set()

    def go_back(self, index: int) -> None:
        """The entries after an index have been undone."""
        while self.unreleased and self.unreleased[-1].upto > index:
            self.unreleased.pop()
        self._sealed = self.unreleased[-1].published if self.unreleased else self.released
        self.retract(self._sealed)

    def release(self, certain: int) -> set[bytes]:
        """The entries up to an index have committed. Return the keys that they touched."""
        keys: set[bytes] = set()
        while self.unreleased and self.unreleased[0].upto <= certain:
            _, self.released, more = self.unreleased.popleft()
            keys |= more
        return keys
