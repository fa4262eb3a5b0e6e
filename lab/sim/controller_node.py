"""A real `Controller`, with a simulated state file and simulated connections to the switches."""

import itertools
from collections.abc import Collection
from dataclasses import dataclass
from typing import Final

from harmonia.control import Report
from harmonia.controlplane.controller import Controller
from harmonia.controlplane.store.state import State
from harmonia.controlplane.switches import tables
from harmonia.errors import HarmoniaError
from harmonia.lab.sim.network import SimSwitch
from harmonia.lab.sim.process import Process
from harmonia.lab.sim.rack import Rack
from harmonia.lab.sim.world import Violation

_STEP: Final = 0.05
_CALM_STEP: Final = 0.1
"""After a step that had no effects. Steps are much of the cost of a run."""
_RPC_SECONDS: Final = 0.01


@dataclass
class _Connection:
    number: int
    boot: int
    answered: float
    busy_until: float = 0.0


class ControllerNode(Process):
    def __init__(self, rack: Rack) -> None:
        super().__init__(rack.world, "controller", rack.cluster.timing.drift)
        self._rack = rack
        self._numbers = itertools.count(1)
        self._installed: dict[int, tuple[str, int]] = {}
        """Where each epoch ever stood: a switch, in one of its boots."""
        self.stored: State | None = None
        self.copies: list[State] = []
        """Every state that it has stored."""
        self._unheard: Collection[int] = ()
        self._misled = False
        self.fuse: int | None = None
        """Crash after this many more effects."""
        self.start()

    def start(self) -> None:
        super().start()
        self.fuse, self._unheard, self._misled = None, (), False
        self.controller = Controller(self._rack.cluster, self.stored, 1, self.clock)
        self._connections: dict[str, _Connection] = {}
        self.wake_at(self.clock)

    def restart_from(self, copy: State, unheard: Collection[int]) -> None:
        """Start from an older state, out of reach of some replicas. `stored` stays the true one."""
        self.crash()
        self.start()
        self._unheard, self._misled = unheard, True
        self.controller = Controller(self._rack.cluster, copy, 1, self.clock)

    def restore(self) -> None:
        """The operator puts the current state file back."""
        if self._misled:
            self.crash()
            self.start()

    def on_report(self, report: Report) -> None:
        """Reports wait for the next step, unless the controller is paused and they pile up."""
        if self.alive and not self.paused:
            self._on_report(report)
        else:
            self.deliver(self._on_report, report)

    def _on_report(self, report: Report) -> None:
        if report.replica in self._unheard:
            return
        try:
            self.controller.on_report(report, self.clock)
        except HarmoniaError:
            if not self._misled:
                raise
            self.world.marks["old state file refused"] += 1
            self.crash()

    def step(self) -> None:
        rack = self._rack
        if not self.alive:
            return
        if self.controller.may_touch_switches:
            for switch in rack.network.switches:
                self._check_connection(switch)
        effects = self.controller.step(self.clock)
        if effects.store is not None and self._survives():
            self.stored = effects.store
            self.copies.append(effects.store)
            state = self.stored.groups[0]
            rack.invariants.on_stored(state)
            members = [state.replicas[m.replica] + "?" * (not m.synced) for m in state.members]
            switch = rack.network.switches[state.switch]
            text = f"stores epoch {state.epoch} on {switch.name}, view {state.view}: {members}"
            self.world.note(self.name, text)
        for name, number, services in effects.plans:
            connection = self._connections.get(name)
            if self._survives() and connection is not None and connection.number == number:
                start = max(connection.busy_until, self.world.now)
                connection.busy_until = start + _RPC_SECONDS * self.world.rng.random()
                self.world.after(
                    connection.busy_until - self.world.now, self._write, name, connection, services
                )
        for _, replica, config in effects.configs:
            if self._survives():
                node = rack.replicas[replica]
                rack.network.carry((self.name, node.name), (node.deliver, (node.on_config, config)))
        calm = not (effects.store or effects.plans or effects.configs)
        self.wake_at(self.clock + (_CALM_STEP if calm else _STEP))

    def _survives(self) -> bool:
        if self.fuse is not None and self.alive:
            self.fuse -= 1
            if self.fuse < 0:
                self.world.note(self.name, "crashes in the middle of a change")
                self.world.marks["controller crash within a change"] += 1
                self.crash()
        return self.alive

    def _reaches(self, switch: SimSwitch) -> bool:
        return switch.alive and (self.name, switch.name) not in self._rack.network.cuts

    def _check_connection(self, switch: SimSwitch) -> None:
        connection, now = self._connections.get(switch.name), self.clock
        if connection is None:
            if self._reaches(switch):
                connection = self._connections[switch.name] = _Connection(
                    next(self._numbers), switch.boots, now
                )
                self.controller.on_switch(switch.name, connection.number, switch.tables.epochs, now)
        elif self._reaches(switch) and switch.boots == connection.boot:
            connection.answered = now
        elif (
            (self.name, switch.name) not in self._rack.network.cuts
            or now - connection.answered > self._rack.cluster.timing.lease
        ):
            self._disconnect(switch.name)

    def _disconnect(self, name: str) -> None:
        del self._connections[name]
        self.controller.on_switch(name, None, {}, self.clock)

    def _write(
        self, name: str, connection: _Connection, services: dict[int, tables.Service]
    ) -> None:
        """A write that was sent lands even if the controller has died, unless another has come."""
        rack = self._rack
        switch = next(each for each in rack.network.switches if each.name == name)
        if self._connections.get(name) is not connection:
            return
        landed = self._reaches(switch) and switch.boots == connection.boot
        if landed:
            self._check_epochs(switch, services)
            switch.write(tables.desired(rack.cluster, rack.cluster.switch(name), services))
            self.world.note(name, f"is told {[(s.epoch, *s[2:]) for s in services.values()]}")
        self.deliver(self._on_written, name, connection, switch.tables.epochs if landed else None)

    def _check_epochs(self, switch: SimSwitch, services: dict[int, tables.Service]) -> None:
        place = (switch.name, switch.boots)
        for service in services.values():
            if self._installed.setdefault(service.epoch, place) != place:
                raise Violation(
                    f"epoch {service.epoch} was used twice, the second time on {switch.name}"
                )

    def _on_written(
        self, name: str, connection: _Connection, epochs: dict[int, int] | None
    ) -> None:
        if self._connections.get(name) is not connection:
            return
        if epochs is None:
            self._disconnect(name)
        else:
            self.controller.on_switch(name, connection.number, epochs, self.clock)
