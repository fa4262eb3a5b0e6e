"""The runs whose clients are applications."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Final

from harmonia.lab.applications.bank import Bank
from harmonia.lab.applications.bulletin import Bulletin
from harmonia.lab.applications.cache import Cache
from harmonia.lab.applications.counter import WatchedCounter
from harmonia.lab.applications.jobs import Jobs
from harmonia.lab.applications.lock import Lock
from harmonia.lab.applications.routines import (
    Application,
)
from harmonia.lab.sim.client_node import ClientNode
from harmonia.lab.sim.replica_node import WALL_AT_START
from harmonia.lab.sim.runner import Runner
from harmonia.lab.sim.subscriber_node import SubscriberNode
from harmonia.lab.sim.system import System
from harmonia.lab.sim.workload import KEYS, Workload
from harmonia.lab.sim.world import Violation

_LIVES: Final = (0.1, 0.3, 1, 2)
"""Of a lock, in leases."""
_CLOCK_STEPS: Final = (3600, 3600, 0.5, -3600)
_PATIENCE: Final = 10.0


class Applications(Workload):
    """Each of the plain workload's keys stands for one application, so bursts contend alike."""

    plain_share = 0.15

    def __init__(self, system: System, by_key: Sequence[Application]) -> None:
        self._runner = Runner(system, in_pieces=system.world.rng.choice((0, 0, 0.3)))
        self._by_key = dict(zip(KEYS, by_key, strict=True))
        super().__init__(system)

    def _operate(self, client: ClientNode, key: str, writes: bool) -> None:
        if self._rng.random() < self.plain_share:
            super()._operate(client, key, writes)
        elif self.running and not client.busy:
            # The plain workload has two writers. These take several steps, and need more.
            writes = writes or (client is not self._system.clients[0] and self._rng.random() < 0.4)
            application = self._by_key[key]
            routine = (application.write if writes else application.read)(self._rng)
            self._runner.start(client, routine)

    def conclude(self) -> None:
        for client, application in zip(self._system.clients, self._by_key.values(), strict=False):
            self._runner.start(client, application.read(self._rng))
        self._await_clients()
        if not self._system.world.run_until(self._none_overdue, _PATIENCE):
            raise Violation("stall: a replica waits for a tick that does not come")

    def _await_clients(self) -> None:
        clients = self._system.clients
        if not self._system.world.run_until(lambda: not any(c.busy for c in clients), _PATIENCE):
            raise Violation("stall: an application's call never ends")

    def _none_overdue(self) -> bool:
        return not any(node.replica.parts.keyspace.overdue for node in self._system.members)


class Transactions(Applications):
    """The bank, the counter and the lock.

    One replica's wall clock may step either way. The others' and the clients' are right.
    """

    def __init__(self, system: System) -> None:
        world, timing = system.world, system.cluster.timing
        lives = [leases * timing.lease for leases in _LIVES]
        self._lock = lock = Lock("lock", lambda: world.now, lives, timing)
        bank, counter = Bank(["transfers", "x", "y", "z"]), WatchedCounter("count")
        choices: list[Application] = [bank, counter, lock]
        self._odd = world.rng.choice(system.replicas)
        super().__init__(system, world.rng.choices(choices, (1, 1, 2), k=len(KEYS)))
        system.on_wall_clock = self._step_clock
        if world.rng.random() < 0.4:
            world.after(0.3 * world.rng.random(), self._step_clock)

    def _step_clock(self) -> None:
        node, world = self._odd, self._system.world
        error = self._rng.choice(_CLOCK_STEPS)
        node.wall_offset = WALL_AT_START + error
        world.marks["fault: wall clock"] += 1
        world.note("FAULT", f"the wall clock of {node.name} is wrong by {error} s")
        if error < 0:  # The lower median may be its own, if another's is unknown or gone.
            self._lock.lateness = math.inf
        else:
            node.on_alone = self._on_one_clock

    def _on_one_clock(self) -> None:
        """The clock that is ahead is the only one left, which the clock assumption excludes."""
        self._lock.earliness = self._lock.lateness = math.inf

    def conclude(self) -> None:
        """Perhaps an outage outlasts a lock."""
        if self._rng.random() < 0.3:
            self._runner.start(self._system.clients[0], self._lock.write(self._rng))
            self._await_clients()
            self._outage()
        super().conclude()

    def _outage(self) -> None:
        system, timing = self._system, self._system.cluster.timing
        system.world.note("FAULT", "everything but the clients pauses")
        system.world.marks["outage past a deadline"] += 1
        nodes = (*system.replicas, system.controller)
        for node in nodes:
            node.paused = True
        system.world.run((max(_LIVES) + 3) * timing.lease)
        for client in system.clients:
            self._runner.start(client, self._lock.read(self._rng))
        for node in nodes:
            node.resume()
        self._await_clients()


class Deliveries(Applications):
    """Posts for two subscribers, of which one comes late, and jobs for a consumer group."""

    def __init__(self, system: System) -> None:
        self._bulletin = bulletin = Bulletin("news")
        jobs, world = Jobs("jobs"), system.world
        super().__init__(system, [bulletin, jobs, world.rng.choice((bulletin, jobs))])
        for client, delay in zip(system.clients[1::2], (0, world.rng.random() / 2), strict=True):
            world.after(delay, SubscriberNode(system, client.name, bulletin).subscribe)

    def _post(self) -> None:
        self._runner.start(self._system.clients[0], self._bulletin.write(self._rng))

    def conclude(self) -> None:
        world, listeners = self._system.world, self._bulletin.listeners
        if not world.run_until(lambda: len(listeners) == 2, _PATIENCE):
            raise Violation("stall: a subscription is never confirmed")
        self._post()
        self._await_clients()
        super().conclude()
        if not world.run_until(lambda: not any(each.owed for each in listeners), _PATIENCE):
            raise Violation("stall: a subscriber neither gets a post nor is closed")


class Evictions(Applications):
    """A cache with room for a few keys. The history has none, since any could be evicted."""

    plain_share = 0.0

    def __init__(self, system: System) -> None:
        cache = Cache("c", volatile=system.cluster.eviction.startswith("volatile"))
        super().__init__(system, [cache] * len(KEYS))

    def heal(self) -> None:
        """The last checks write a counter, which must find room and stay."""
        roomy = dataclasses.replace(self._system.cluster, max_memory=0)
        self._system.cluster = roomy
        for node in self._system.replicas:
            node.replica.on_cluster(roomy)

    def conclude(self) -> None:
        super().conclude()
        evicted = (node.replica.parts.keyspace.figures.evicted for node in self._system.members)
        self._system.world.marks["key evicted"] += max(evicted)
