"""What simulated processes share: a drifting clock, a timer, pauses and crashes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from harmonia.lab.sim.world import World

_MAX_BACKLOG = 4096


class Process(ABC):
    def __init__(self, world: World, name: str, drift: float = 0.0) -> None:
        self.world = world
        self.name = name
        self.alive = True
        self.paused = False
        self._rate = 1 + world.rng.choice((-1, 1)) * drift / (2 + drift)
        self._offset = world.rng.uniform(0, 1000)
        self._backlog: list[tuple[Callable[..., None], tuple[Any, ...]]] = []
        self._alarm = math.inf

    @property
    def clock(self) -> float:
        return self._offset + self.world.now * self._rate

    def clock_in(self, seconds: float) -> float:
        return self.clock + seconds * self._rate

    def start(self) -> None:
        """Begin again after a crash, with nothing remembered."""
        self.alive = True

    @abstractmethod
    def step(self) -> None:
        """Act on what has arrived, and on the time."""

    def deliver(self, handler: Callable[..., None], *arguments: Any) -> None:
        if not self.alive:
            return
        if not self.paused:
            handler(*arguments)
            self.step()
        elif len(self._backlog) < _MAX_BACKLOG:
            self._backlog.append((handler, arguments))

    def wake_at(self, deadline: float) -> None:
        """Step when this process's own clock reads `deadline`."""
        if deadline < self._alarm:
            self._alarm = deadline
            delay = (deadline - self._offset) / self._rate - self.world.now
            self.world.schedule(delay + 1e-6 if delay > 0 else 1e-6, (self._ring, (deadline,)))

    def _ring(self, deadline: float) -> None:
        if deadline == self._alarm:
            self._alarm = math.inf
            if self.alive and not self.paused:
                self.step()

    def resume(self) -> None:
        """Sockets are read in no set order, and a step may come before any of them."""
        if not self.paused:
            return
        self.paused = False
        backlog, self._backlog = self._backlog, []
        if self.world.rng.random() < 0.5:
            self.world.rng.shuffle(backlog)
        for handler, arguments in backlog:
            if self.alive:
                handler(*arguments)
            if self.alive and self.world.rng.random() < 0.3:
                self.step()
        if self.alive:
            self.step()

    def crash(self) -> None:
        self.alive = self.paused = False
        self._backlog.clear()
