"""Where clients wait in blocking commands, with no I/O. It is free until a key is written."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Final

from harmonia.hosts.client.planner import Await
from harmonia.hosts.client.subscribers import Subscribers
from harmonia.wire.events import Topic

LINGER: Final = 5.0
"""Seconds for which a key stays wanted after its last guest, since a worker soon comes back."""
MAX_LINGERING: Final = 1024


@dataclass(eq=False)
class Guest:
    """It keeps its place in the queues until it leaves, also if it is woken in vain."""

    wait: Await
    wake: Callable[[], None]
    looked: int
    """The lobby's `clock` before its last attempt began."""
    asleep: bool = False


@dataclass
class _Key:
    group: int
    changed: int = 0
    """The lobby's `clock` at its last event. The first says that it is followed."""
    queues: dict[Hashable, dict[Guest, None]] = field(default_factory=dict)


class Lobby:
    """Invariant: a queue's first guest sleeps only if it has looked since the key's last event.

    So one event wakes one guest, and if that leaves, the next.
    """

    def __init__(self, subscribers: Subscribers) -> None:
        self._subscribers = subscribers
        subscribers.on_ready = self._on_ready
        self._keys: dict[bytes, _Key] = {}
        self._vacant: dict[bytes, bool] = {}
        """The keys with no guest, oldest first, and whether the last sweep found them so."""
        self._next_sweep = -math.inf
        self.clock = 0
        """Counts events."""
        self.guests = 0

    def enter(self, wait: Await, wake: Callable[[], None], looked: int = 0) -> Guest:
        """`sleep` must follow. InputError if too many keys are awaited."""
        self._subscribers.check_room(Topic.KEY, wait.keys)
        guest = Guest(wait, wake, looked)
        self.guests += 1
        for name in wait.keys:
            if name not in self._keys:
                self._keys[name] = _Key(wait.group)
                self._subscribers.want(name, wait.group)
            self._vacant.pop(name, None)
            self._keys[name].queues.setdefault(wait.queue, {})[guest] = None
        return guest

    def sleep(self, guest: Guest) -> None:
        """Its attempt has found nothing. It may be woken at once."""
        guest.asleep = True
        for name in guest.wait.keys:
            if guest.asleep:
                self._review(self._keys[name], guest.wait.queue)

    def leave(self, guest: Guest) -> None:
        self.guests -= 1
        guest.asleep, queue = False, guest.wait.queue
        for name in guest.wait.keys:
            key = self._keys[name]
            del key.queues[queue][guest]
            if key.queues[queue]:
                self._review(key, queue)
                continue
            del key.queues[queue]
            if not key.queues:
                self._vacant[name] = False
        while len(self._vacant) > MAX_LINGERING:
            self._let_go(next(iter(self._vacant)))

    def tick(self, now: float) -> None:
        if now >= self._next_sweep:
            self._next_sweep = now + LINGER
            for name in [name for name, old in self._vacant.items() if old]:
                self._let_go(name)
            self._vacant = dict.fromkeys(self._vacant, True)

    def _let_go(self, name: bytes) -> None:
        del self._vacant[name]
        self._subscribers.unwant(name, self._keys.pop(name).group)

    def _on_ready(self, name: bytes) -> None:
        if (key := self._keys.get(name)) is not None:
            self.clock = key.changed = self.clock + 1
            for queue in list(key.queues):
                self._review(key, queue)

    def _review(self, key: _Key, queue: Hashable) -> None:
        first = next(iter(key.queues.get(queue, ())), None)
        if first is not None and first.asleep and first.looked < key.changed:
            first.asleep, first.looked = False, self.clock
            first.wake()
