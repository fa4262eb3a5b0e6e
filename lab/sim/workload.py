"""Clients that contend for a few keys, in the patterns that expose a stale or uncommitted read.

Operations come in bursts on one key, and one that ends is often chased by a read of its key. Some
are sent as wide requests, some of those as if they touched every key, and some in pipelines.
"""

import functools
import itertools
from typing import Final

from harmonia.lab.pipelined import MAX_DEPTH, Call
from harmonia.lab.sim.client_node import ClientNode
from harmonia.lab.sim.system import System
from harmonia.wire.codec import HEADER_SIZE

STRINGS: Final = ("a", "b")
COUNTER: Final = "n"
KEYS: Final = (*STRINGS, COUNTER)
_BURST_GAP: Final = 0.16
_CHASE: Final = 0.55
_PIPELINED: Final = 0.3
_ONLY_SETS: Final = 0.15
"""Of the pipelines that write. Replicas take such a request as one command."""


class Workload:
    def __init__(self, system: System, pipelines: bool = False) -> None:
        self._pipelines = pipelines
        self._system = system
        self._rng = system.world.rng
        self._values = itertools.count(1)
        self._write_share = self._rng.choice((0.4, 0.6, 0.9))
        self._wide_share = self._rng.choice((0.0, 0.1, 0.4))
        self._padding = "." * (system.cluster.datagram - HEADER_SIZE)
        """It makes a value too large for a datagram."""
        self.running = True
        self._keep_bursting()

    def _keep_bursting(self) -> None:
        if self.running:
            self.burst()
            self._system.world.after(self._rng.expovariate(1 / _BURST_GAP), self._keep_bursting)

    def burst(self) -> None:
        rng, hot = self._rng, self._rng.choice(KEYS)
        spread = 2 * self._system.network.weather.latency
        for number, client in enumerate(self._system.clients):
            # Every other client only reads, so stalled writes never silence them all.
            writes = number % 2 and rng.random() < self._write_share
            key = hot if rng.random() < 0.8 else rng.choice(KEYS)
            self._system.world.after(rng.random() * spread, self._operate, client, key, writes)

    def heal(self) -> None:
        """The faults are over."""

    def conclude(self) -> None:
        """The last checks, once the group is healthy again. The history needs none."""

    def _chase(self, key: str) -> None:
        idle = [client for client in self._system.clients if not client.busy]
        if idle and self._rng.random() < _CHASE:
            self._system.world.after(0, self._operate, self._rng.choice(idle), key, False)

    def _operate(self, client: ClientNode, key: str, writes: bool) -> None:
        if client.busy or not self.running:
            return
        rng = self._rng
        if self._pipelines and rng.random() < _PIPELINED:
            count = rng.randint(1, 2 if writes else 4)
            client.pipeline([self._pipeline(key, writes) for _ in range(count)], [COUNTER])
            return
        call, chase = self._call(key, writes), functools.partial(self._chase, key)
        wide = rng.random() < self._wide_share
        every_key = wide and rng.random() < (0.6 if writes else 0.25)
        client.call(*call, then=chase, wide=wide, every_key=every_key)

    def _pipeline(self, hot: str, writes: bool) -> list[Call]:
        rng = self._rng
        if writes and rng.random() < _ONLY_SETS:
            keys = rng.choices(STRINGS, k=rng.randint(2, 3))
            return [("set", key, f"<{next(self._values)}>") for key in keys]
        keys = rng.choices((hot, COUNTER, *KEYS), k=rng.randint(1, MAX_DEPTH))
        return [self._call(key, writes and rng.random() < 0.7) for key in keys]

    def _call(self, key: str, writes: bool) -> Call:
        rng, value = self._rng, None
        function = "incr" if key == COUNTER else rng.choice(("set", "set", "append", "del", "del"))
        if not writes:
            function = "get"
        elif function in ("set", "append"):
            value = f"<{next(self._values)}{self._padding * (rng.random() < 0.08)}>"
        return function, key, value
