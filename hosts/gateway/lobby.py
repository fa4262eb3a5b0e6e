"""Where clients wait in blocking pops. They cost the log nothing until there is something to pop.

The lobby asks for the types of all their keys, as reads, and wakes the first client in each queue.
"""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Final

from harmonia.errors import HarmoniaError
from harmonia.hosts.client.pipelines import Pipeline
from harmonia.hosts.client.planner import Await
from harmonia.hosts.client.steps import Step
from harmonia.hosts.store.command import Place

POLL_SECONDS: Final = 0.02
"""Between looks, which is how late a push through another gateway or worker can be noticed."""
_NUDGED_SECONDS: Final = 0.001
_SECONDS_PER_KEY: Final = 50e-6


@dataclass(eq=False)
class Guest:
    """It keeps its place in the queues until it leaves, also if it is woken in vain."""

    wait: Await
    wake: Callable[[bool], None]
    """Told whether there may be something to pop, or else that the time is up."""
    asleep: bool = True
    timer: asyncio.TimerHandle | None = None


@dataclass
class _Queue:
    look: Step
    guests: dict[Guest, None] = field(default_factory=dict)


class Lobby:
    """One group's, so that its outage delays no other. It holds one guest for each connection."""

    def __init__(self, run: Callable[[Pipeline], None], occupied: set["Lobby"]) -> None:
        """It is in `occupied` while it has guests."""
        self._run = run
        self._occupied = occupied
        self._loop = asyncio.get_running_loop()
        self._queues: dict[Place, _Queue] = {}
        self.guests = 0
        self._pipeline = Pipeline(self._on_replies, self._on_errors)
        self._asked: list[Place] = []
        """Those of the pipeline's steps, last first."""
        self._timer: asyncio.TimerHandle | None = None
        self._nudged = False

    def enter(self, wait: Await, wake: Callable[[bool], None]) -> Guest:
        guest = Guest(wait, wake)
        self.guests += 1
        self._occupied.add(self)
        for look in wait.looks:
            self._queues.setdefault(_place(look), _Queue(look)).guests[guest] = None
        self.sleep(guest)
        return guest

    def sleep(self, guest: Guest) -> None:
        guest.asleep = True
        if guest.wait.until < math.inf:
            left = max(guest.wait.until - time.time(), 0)
            guest.timer = self._loop.call_later(left, self._rouse, guest, False)
        self.nudge()

    def leave(self, guest: Guest) -> None:
        self.guests -= 1
        if not self.guests:
            self._occupied.remove(self)
        if guest.timer is not None:
            guest.timer.cancel()
        for place in map(_place, guest.wait.looks):
            del self._queues[place].guests[guest]
            if not self._queues[place].guests:
                del self._queues[place]
        self.nudge()

    def nudge(self) -> None:
        """Something may have changed, so look soon."""
        if self._queues and not self._nudged:
            self._nudged = True
            if not self._asked:
                self._schedule()

    def _schedule(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        pause = _NUDGED_SECONDS if self._nudged else POLL_SECONDS
        pause += _SECONDS_PER_KEY * len(self._queues)
        self._timer = self._loop.call_later(pause, self._look)

    def _look(self) -> None:
        self._timer, self._nudged = None, False
        self._asked = list(reversed(self._queues))
        self._pipeline.steps = [queue.look for queue in self._queues.values()]
        if self._asked:
            self._run(self._pipeline)

    def _on_replies(self, replies: list[bytes]) -> None:
        for reply in replies:
            queue = self._queues.get(self._asked[-1])
            first = queue and next((g for g in queue.guests if g.wait.wanted == reply), None)
            if first and first.asleep:
                self._rouse(first, True)
            self._asked.pop()
        if self._asked:
            self._run(self._pipeline)
        else:
            self._schedule()

    def _on_errors(self, errors: list[HarmoniaError]) -> None:
        """Guests wait out an outage."""
        self._asked = []
        self._schedule()

    def _rouse(self, guest: Guest, ready: bool) -> None:
        guest.asleep = False
        if guest.timer is not None:
            guest.timer.cancel()
        guest.wake(ready)


def _place(look: Step) -> Place:
    return look.command.database, look.key
