"""The controller as a state machine: reports, news of switches and the time go in."""

import dataclasses
from dataclasses import dataclass, field

from harmonia.cluster import Cluster
from harmonia.codegen.program import Program
from harmonia.control import Config, Report
from harmonia.controlplane.groups.confirmation import Doubt, doubt
from harmonia.controlplane.groups.group import GroupControl, SwitchStatus
from harmonia.controlplane.groups.health import Cause, GroupStatus, Health
from harmonia.controlplane.store.resume import home, resume
from harmonia.controlplane.store.state import Machines, Settings, State
from harmonia.controlplane.switches.tables import Service
from harmonia.errors import HarmoniaError, InputError, Unavailable
from harmonia.wire import Mode


@dataclass
class Effects:
    """Carry these out in order. Nothing may leave before the state is stored."""

    store: State | None = None
    plans: list[tuple[str, int, dict[int, Service]]] = field(default_factory=list)
    """A switch's name, the connection that the plan is for, and the groups to serve."""
    configs: list[tuple[int, int, Config]] = field(default_factory=list)
    """For the replica with this group and index."""


class Controller:
    """It reads the switches only once replicas have shown that they follow its state file, and
    changes nothing until that file is confirmed to be the current one.
    """

    def __init__(self, cluster: Cluster, stored: State | None, owner: int, now: float) -> None:
        """`owner` is a random number, used if there is no stored state."""
        self.cluster = self.described = cluster
        """The second is as in its file, whatever `tune` has done."""
        self._machines = Machines.of(cluster)
        self._capacity = Program.of(cluster)
        self._stored = stored
        self._owner = stored.owner if stored else owner
        self.switches = {switch.name: SwitchStatus(now) for switch in cluster.switches}
        self._schedulers = [self.switches[switch.name] for switch in cluster.schedulers]
        self.groups = [
            GroupControl(cluster, number, state, self._settings(number), now)
            for number, state in enumerate(resume(cluster, stored))
        ]
        self._plans: dict[str, tuple[int, dict[int, Service]]] = {}
        self._configs: dict[tuple[int, int], Config] = {}
        self._first_report: float | None = None
        self._cleared = False
        self._doubted = set(range(len(self.groups)))
        """The groups whose stored state is not yet confirmed."""
        self._vouchable = False
        """The switches have had time to answer, and none has shown the state to be outdated."""
        self._last_step = now
        self._succeeds = cluster.etcd is not None
        """The last leader may still be running, so the replicas must hear a later revision."""
        self._strangers: dict[tuple[int, int], int] = {}
        """The nonces of replicas that have started on another cluster's disk."""

    def adopt(self, cluster: Cluster, now: float) -> None:
        """Follow a cluster file that `growth` has found safe."""
        tuned = {name: getattr(self.cluster, name) for name in ("harmonia", "stages", "slots")}
        self.cluster, self.described = dataclasses.replace(cluster, **tuned), cluster
        self._machines = Machines.of(cluster)
        known = self.switches
        self.switches = {
            s.name: known.get(s.name) or SwitchStatus(now, added=True) for s in cluster.switches
        }
        self._schedulers = [self.switches[switch.name] for switch in cluster.schedulers]
        self._plans.clear()
        for group in self.groups:
            group.adopt(cluster)

    def _settings(self, group: int) -> Settings:
        cluster, traits = self.cluster, self.cluster.groups[group].traits
        mode = Mode.TRACKED if cluster.harmonia else Mode(0)
        if traits.spreads_reads:
            mode = Mode.SPREAD
        if mode & Mode.TRACKED and cluster.reads == "wait":
            mode |= Mode.WAITING
        if mode and cluster.choice == "load":
            mode |= Mode.BALANCED
        if traits.sequenced:
            mode |= Mode.SEQUENCED
        count = len(cluster.groups)
        # Each group's place is fixed, so that two never overlap while their shares change.
        first_slot = group * (self._capacity.slots // count)
        slots = cluster.slots // count
        return Settings(int(mode), cluster.seq_limit, cluster.stages, first_slot, slots)

    def on_report(self, report: Report, now: float) -> None:
        if report.group >= len(self.groups):
            return
        group = self.groups[report.group]
        if report.replica >= len(group.state.replicas):
            return
        foreign = report.owner not in (0, self._owner)
        if foreign and not report.incarnation and group.state.generation:
            self._strangers[report.group, report.replica] = report.nonce
            return
        if foreign or report.revision > group.state.revision:
            raise HarmoniaError(
                f"{group.state.replicas[report.replica]} follows a controller whose state is"
                f" not the one in {home(self.cluster)}, or is newer. This controller stops so"
                " that it cannot split the group. Run it with the current state file, or if that is"
                " lost, run `harmonia recover --rebuild-state`"
            )
        if self._first_report is None:
            self._first_report = now
        group.detector.add(report, now)
        config = self._configs.get((report.group, report.replica))
        if config and (
            report.revision < config.revision
            or report.epoch < config.epoch
            or report.generation < config.generation
            or 0 <= report.view <= config.unseat
        ):
            del self._configs[report.group, report.replica]

    def on_switch(
        self, name: str, connection: int | None, epochs: dict[int, int], now: float
    ) -> None:
        """A switch holds these epochs in this connection. With none, it is out of reach."""
        if (switch := self.switches.get(name)) is None:
            return
        if connection != switch.connection:
            switch.connection, switch.since, switch.seen = connection, now, True
        switch.epochs = epochs

    def step(self, now: float) -> Effects:
        effects = Effects()
        if now - self._last_step > self.cluster.timing.lease / 2:
            for group in self.groups:  # It was this controller that was silent.
                group.detector.listening_since = now
        self._last_step = now
        while self._strangers:
            place, nonce = self._strangers.popitem()
            effects.configs.append((*place, Config(self._owner, nonce=nonce)))
        if not self._clear_to_act(now) or not self._confirm(now):
            return effects
        succeeds, self._succeeds = self._succeeds, False
        for number, group in enumerate(self.groups):
            if succeeds:
                group.revise()
            offers = group.offer_incarnations(self._owner)
            effects.configs += [(number, replica, offer) for replica, offer in offers.items()]
            group.step(self._schedulers, now)

        state = State(self._owner, tuple(group.state for group in self.groups), self._machines)
        if state != self._stored:
            effects.store = self._stored = state
        self._plan(effects)
        for number, group in enumerate(self.groups):
            for replica in group.detector.reports:
                config = group.config(self._owner, replica)
                if config is not None and config != self._configs.get((number, replica)):
                    self._configs[number, replica] = config
                    effects.configs.append((number, replica, config))
        return effects

    def _clear_to_act(self, now: float) -> bool:
        if not self._cleared and self._first_report is not None:
            self._cleared = now - self._first_report >= self.cluster.timing.lease or all(
                index in (*group.detector.reports, *group.detector.unnumbered, *group.state.idle)
                for group in self.groups
                for index in range(len(group.state.replicas))
            )
            for switch in self.switches.values():
                switch.since = now
        return self._cleared

    def _confirm(self, now: float) -> bool:
        """For all groups at once, since a switch's plan covers them all."""
        if not self._doubted:
            return True
        waited = all(now - each.since >= 2 * self.cluster.timing.lease for each in self._schedulers)
        doubts = {}
        for number in sorted(self._doubted):
            group = self.groups[number]
            epochs = {
                spec.name: None if switch.connection is None else switch.epochs.get(number, 0)
                for spec, switch in zip(self.cluster.schedulers, self._schedulers, strict=True)
            }
            spec = self.cluster.groups[number]
            if found := doubt(spec, group.state, group.detector, epochs, waited):
                doubts[number] = found
        self._doubted = set(doubts)
        self._vouchable = waited and not any(each.refuted for each in doubts.values())
        for number, group in enumerate(self.groups if doubts else ()):
            detail = doubts.get(number, Doubt(f"waiting for group {min(doubts)}")).detail
            group.status = GroupStatus(Health.STARTING, Cause.UNCONFIRMED, detail)
        return not doubts

    def require_confirmed(self) -> None:
        if self._doubted:
            number = min(self._doubted)
            detail = self.groups[number].status.detail
            raise Unavailable(f"the controller changes nothing yet. Group {number}: {detail}")

    @property
    def may_touch_switches(self) -> bool:
        """Until then a driver must not connect: even that would unseat the true controller."""
        return self._cleared

    def _plan(self, effects: Effects) -> None:
        index = {switch.name: k for k, switch in enumerate(self.cluster.schedulers)}
        for name, switch in self.switches.items():
            if switch.connection is None:
                continue
            services = {}
            for number, group in enumerate(self.groups):
                if name in index and (service := group.service(index[name], switch.connection)):
                    services[number] = service
            if self._plans.get(name) != (switch.connection, services):
                self._plans[name] = (switch.connection, services)
                effects.plans.append((name, switch.connection, services))

    def failover(self, to: str | None, only: int | None) -> None:
        """Move a group, or all, to the named switch or else to the next one that is up."""
        self.require_confirmed()
        names = [switch.name for switch in self.cluster.schedulers]
        up = [k for k, switch in enumerate(self._schedulers) if switch.connection is not None]
        if to is not None:
            to = self.cluster.switch(to).name
            if to not in names:
                raise InputError(f"{to} is a leaf; groups run on {', '.join(names)}")
        moves = []
        for group in self.groups if only is None else [self.group(only)]:
            if group.state.generation == 0:
                raise HarmoniaError(f"a group has not started: {group.status.detail}")
            current = group.state.switch
            others = sorted(set(up) - {current}, key=lambda k: (k - current) % len(names))
            if to is None and not others:
                raise HarmoniaError("no standby switch is up")
            if to is not None and names.index(to) not in up:
                raise HarmoniaError(f"{to} is not up")
            moves.append((group, others[0] if to is None else names.index(to)))
        for group, target in moves:
            if target != group.state.switch:
                group.new_epoch(target, self._schedulers)

    def tune(self, harmonia: bool | None, stages: int | None, slots: int | None) -> None:
        """Change how switches treat all groups, until the controller restarts."""
        self.require_confirmed()
        old = self.cluster
        new = dataclasses.replace(
            old,
            harmonia=old.harmonia if harmonia is None else harmonia,
            stages=old.stages if stages is None else stages,
            slots=old.slots if slots is None else slots,
        )
        if not 1 <= new.stages <= self._capacity.stages:
            raise InputError(f"the running program has 1 to {self._capacity.stages} stages")
        if not len(self.groups) <= new.slots <= self._capacity.slots:
            limits = f"{len(self.groups)} to {self._capacity.slots:,}"
            raise InputError(f"the running program can use {limits} slots")
        self.cluster = new
        for number, group in enumerate(self.groups):
            group.settings = self._settings(number)

    def set_idle(self, name: str, idle: bool, now: float) -> bool:
        """Return whether it was not so already."""
        self.require_confirmed()
        number, replica = self.cluster.locate(name)
        was_idle = replica in self.groups[number].state.idle
        self.groups[number].set_idle(replica, idle, now)
        return was_idle != idle

    def recover(self, number: int, force: bool, now: float) -> str:
        """Restart a lost group. While the state file is in doubt, `force` vouches for that."""
        group = self.group(number)
        if force and self._doubted and self._vouchable:
            self._doubted.clear()
            return "the controller now takes its state file for the current one, and acts on it"
        self.require_confirmed()
        return group.recover(force, now)

    def group(self, number: int) -> GroupControl:
        if not 0 <= number < len(self.groups):
            raise InputError(f"there is no group {number}; they are 0 to {len(self.groups) - 1}")
        return self.groups[number]
