"""The runs whose clients are applications. They go through the real `Planner`."""

import functools
import math
from typing import Any, Final

from harmonia.errors import CommandError, HarmoniaError, Unavailable, UnknownOutcome
from harmonia.hosts.client import requests
from harmonia.hosts.client.calls import Reply
from harmonia.hosts.client.planner import Planner
from harmonia.hosts.client.steps import Step
from harmonia.hosts.keyspace.execution import OUT_OF_MEMORY
from harmonia.lab.applications.bank import Bank
from harmonia.lab.applications.counter import WatchedCounter
from harmonia.lab.applications.lock import Lock
from harmonia.lab.applications.routines import Application, Execute, Routine, Watch, Wish
from harmonia.lab.sim.client_node import ClientNode
from harmonia.lab.sim.replica_node import WALL_AT_START
from harmonia.lab.sim.system import System
from harmonia.lab.sim.workload import KEYS, Workload
from harmonia.lab.sim.world import Violation

_PLAIN_SHARE: Final = 0.15
_LIVES: Final = (0.1, 0.3, 1, 2)
"""Of a lock, in leases."""
_CLOCK_STEPS: Final = (3600, 3600, 0.5, -3600)
_PATIENCE: Final = 10.0


class Runner:
    """Takes routines through their wishes, on the simulator's clients."""

    def __init__(self, system: System) -> None:
        self._world = system.world

    def start(self, client: ClientNode, routine: Routine, answer: Any = None) -> None:
        try:
            wish = routine.send(answer)
        except StopIteration as end:
            self._world.marks[end.value] += 1
            return
        self._world.note(client.name, f"ASKS {wish}")
        request = client.planner.packer.alone(self._plan(client.planner, wish))
        client.send(request, functools.partial(self._on_outcome, client, routine, wish))

    def _plan(self, planner: Planner, wish: Wish) -> Step:
        if isinstance(wish, Execute):
            return planner.step(0, requests.encode_command(wish.words))
        if isinstance(wish, Watch):
            return planner.step(0, [b"WATCH", wish.key.encode()])
        commands = list(map(requests.encode_command, wish.commands))
        return planner.transaction(0, commands, wish.watched or ())

    def _on_outcome(
        self, client: ClientNode, routine: Routine, wish: Wish, outcome: Reply | HarmoniaError
    ) -> None:
        if isinstance(outcome, Unavailable | UnknownOutcome):
            return
        if isinstance(outcome, HarmoniaError):
            raise Violation(f"{client.name} got the error {outcome!r}")
        try:
            answer = requests.value(outcome)
        except CommandError:
            if outcome.packet.endswith(OUT_OF_MEMORY[1:]):
                return
            raise
        self._world.note(client.name, f"GETS {answer!r}")
        if isinstance(wish, Watch):
            answer = [(0, wish.key.encode(), answer[0])]
        if answer is None and not isinstance(wish, Execute):
            self._world.marks["watch failed"] += 1
        else:
            self.start(client, routine, answer)


class Applications(Workload):
    """Each of the plain workload's keys stands for one application, so bursts contend alike.

    One replica's wall clock may step either way. The others' and the clients' are right.
    """

    def __init__(self, system: System) -> None:
        world, timing = system.world, system.cluster.timing
        self._runner = Runner(system)
        lives = [leases * timing.lease for leases in _LIVES]
        self._lock = lock = Lock("lock", lambda: world.now, lives, timing)
        bank, counter = Bank(["transfers", "x", "y", "z"]), WatchedCounter("count")
        self._all: list[Application] = [bank, counter, lock]
        self._by_key = dict(zip(KEYS, world.rng.choices(self._all, (1, 1, 2), k=3), strict=True))
        self._odd = world.rng.choice(system.replicas)
        super().__init__(system)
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

    def _operate(self, client: ClientNode, key: str, writes: bool) -> None:
        if self._rng.random() < _PLAIN_SHARE:
            super()._operate(client, key, writes)
        elif self.running and not client.busy:
            # The plain workload has two writers. These take several steps, and need more.
            writes = writes or (client is not self._system.clients[0] and self._rng.random() < 0.4)
            application = self._by_key[key]
            routine = (application.write if writes else application.read)(self._rng)
            self._runner.start(client, routine)

    def conclude(self) -> None:
        """The group is healthy again. Perhaps an outage outlasts a lock; then all is read."""
        system, world = self._system, self._system.world
        if self._rng.random() < 0.3:
            self._runner.start(system.clients[0], self._lock.write(self._rng))
            self._await_clients()
            self._outage()
        for client, application in zip(system.clients, self._all, strict=False):
            self._runner.start(client, application.read(self._rng))
        self._await_clients()
        if not world.run_until(self._none_overdue, _PATIENCE):
            raise Violation("stall: a replica waits for a tick that does not come")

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

    def _await_clients(self) -> None:
        clients = self._system.clients
        if not self._system.world.run_until(lambda: not any(c.busy for c in clients), _PATIENCE):
            raise Violation("stall: an application's call never ends")

    def _none_overdue(self) -> bool:
        return not any(node.replica.parts.keyspace.overdue for node in self._system.members)
