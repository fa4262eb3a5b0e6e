"""Simulated time, the one source of randomness, and the trace."""

import random
from collections import Counter
from collections.abc import Callable
from enum import Enum
from heapq import heappop, heappush
from typing import Any

Call = tuple[Callable[..., object], tuple[Any, ...]]
"""A function and its arguments."""


class Violation(Exception):
    """The system did what it must not."""


class Moment(Enum):
    """A replica has just done this, and what it says of it has not yet left."""

    BEAT = "a promise"
    COMMIT = "a commit"
    TERM = "a new term"
    LEAD = "a new leader"
    FIRST_COMMIT = "a view's first commit"
    RESTART = "a restart"
    READY = "a replica's return"
    WAIT = "a read that waits for a write"
    HOLD = "a result that waits for its commit"
    AHEAD = "a write ahead of its commit"
    WIDE = "a wide write ahead of its commit"
    SYNC = "entries that are not yet synced"


class World:
    def __init__(self, seed: str, tracing: bool) -> None:
        self.now = 0.0
        self.rng = random.Random(seed)
        self.tracing = tracing
        self.trace: list[str] = []
        self.marks: Counter[str] = Counter()
        self.on_moment: Callable[[Moment, int], None] = lambda moment, replica: None
        self._events: list[tuple[float, int, Call]] = []
        self._order = 0

    def after(self, delay: float, action: Callable[..., object], *arguments: Any) -> None:
        self.schedule(delay, (action, arguments))

    def schedule(self, delay: float, call: Call) -> None:
        self._order += 1
        heappush(self._events, (self.now + delay, self._order, call))

    def run(self, seconds: float) -> None:
        events, end = self._events, self.now + seconds
        while events and events[0][0] <= end:
            self.now, _, (action, arguments) = heappop(events)
            action(*arguments)
        self.now = end

    def skip(self, seconds: float) -> None:
        """Time passes, and all that was due is put off by as much."""
        self.now += seconds
        self._events[:] = [(time + seconds, order, call) for time, order, call in self._events]

    def run_until(self, done: Callable[[], object], limit: float, step: float = 0.05) -> bool:
        end = self.now + limit
        while not done():
            if self.now >= end:
                return False
            self.run(step)
        return True

    def note(self, who: str, text: str) -> None:
        if self.tracing:
            self.trace.append(f"{self.now:9.5f}  {who:<10} {text}")
