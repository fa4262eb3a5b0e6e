"""The controller's decisions for one group: its generation, its epoch and its switch."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Final, NamedTuple

from harmonia.cluster import Cluster
from harmonia.cluster.change import vacated
from harmonia.control import Config, Report
from harmonia.controlplane.groups import recovery
from harmonia.controlplane.groups.detector import FailureDetector
from harmonia.controlplane.groups.health import Action, Cause, GroupStatus, Health
from harmonia.controlplane.groups.managed import ManagedMembership
from harmonia.controlplane.groups.quorum import QuorumMembership
from harmonia.controlplane.store.state import GroupState, Member, Settings
from harmonia.controlplane.switches.tables import Service
from harmonia.controlplane.switches.weights import Weights
from harmonia.errors import InputError

_BOOT_PATIENCE: Final = 20
"""In lease times."""
_SHUNNED: Final = 120
"""Lease times for which a stall does not send a group back to a switch that it stalled on."""


@dataclass
class SwitchStatus:
    """What the controller knows of a switch."""

    since: float
    """When it last came up or went down."""
    connection: int | None = None
    """Counts connections, and is None without one. A switch may have rebooted between two."""
    epochs: dict[int, int] = field(default_factory=dict)
    """By group: the epoch that it was seen to hold in this connection."""
    seen: bool = False
    added: bool = False
    """It came with a change of the cluster file."""


class _Placement(NamedTuple):
    epoch: int
    switch: int
    connection: int | None
    settings: Settings


class GroupControl:
    """An epoch is stored, then installed in one switch, then announced; the old switch goes last.

    It is installed in the connection for which it was made and no other. A switch that may have
    rebooted gets a new epoch, because its seq would repeat under the old one (rule 8). A removal
    takes a new epoch too, so that the switches can tell a later controller that it happened.
    """

    def __init__(
        self, cluster: Cluster, number: int, state: GroupState, settings: Settings, now: float
    ) -> None:
        self.state = state
        self.settings = settings
        self.detector = FailureDetector(cluster.timing, now)
        self._number = number
        self._weights = Weights(cluster.timing) if cluster.choice == "weights" else None
        self._group = cluster.groups[number]
        self._timing = cluster.timing
        kind = QuorumMembership if self._group.elects else ManagedMembership
        self._membership = kind(self._group, cluster.timing, self.detector)
        self._last_best = now
        """When the active switch last reached as many replicas as any."""
        self._offers: dict[int, tuple[int, int]] = {}
        """By replica: the last nonce that was offered an incarnation, and that incarnation."""
        self._switch_names = [switch.name for switch in cluster.schedulers]
        self._roster = cluster.roster
        self._stalled_on = defaultdict[int, float](lambda: -math.inf)
        self._lineage = state.lineage
        """The one that the newest epoch was made for."""
        self.last_action: Action | None = None
        self._placed: _Placement | None = None
        self.announced: _Placement | None = None
        self.status = GroupStatus(Health.STARTING, Cause.FOUNDING, "waiting for the replicas")

    def adopt(self, cluster: Cluster) -> None:
        """Follow another cluster file, from which only replicas that are out of use have gone."""
        old, self._group = self._group, cluster.groups[self._number]
        for replica in vacated(old, self._group):
            self.detector.forget(replica)
        self._membership.adopt(self._group)
        self._switch_names = [switch.name for switch in cluster.schedulers]
        self._roster = cluster.roster
        self.state = self.state.reseated(tuple(replica.name for replica in self._group.replicas))
        self.revise()

    def revise(self) -> None:
        """Make every word that has been sent to the replicas an old one."""
        self.state = dataclasses.replace(self.state, revision=self.state.revision + 1)

    def step(self, switches: Sequence[SwitchStatus], now: float) -> None:
        if self.state.generation == 0:
            self._found_when_all_are_up(now)
            if self.state.generation == 0:
                return
        change = self._membership.step(self.state, self._steady(switches, now), now)
        self._change(change.state)
        if change.cause:
            self.last_action = Action(now, change.cause, change.text)
        if change.cause is Cause.STALLED:
            self._try_a_standby(change.text, switches, now)
        if self.state.lineage != self._lineage:
            self.new_epoch(self.state.switch, switches)
        self._place(switches, now)
        self.status = self._assess(now)
        if self._weights is not None:
            self._weights.step(self.status.readers, self.detector.reports, now)

    def _assess(self, now: float) -> GroupStatus:
        status = self.status = self._membership.status(self.state, now)
        explained = status.health is Health.LOST or status.cause is Cause.SILENT
        if not explained and not self._reached(self.state.switch, now):
            health, cause = Health.UNAVAILABLE, Cause.SWITCH_UNREACHED
            detail = "no replica reaches the switch"
        elif status.health is Health.SERVING and not self.settled:
            health, cause, detail = Health.RECONFIGURING, Cause.EPOCH_CHANGE, "changing epoch"
        else:
            return status
        return dataclasses.replace(status, health=health, cause=cause, detail=detail)

    def _steady(self, switches: Sequence[SwitchStatus], now: float) -> bool:
        """Whether the epoch is installed, on a switch that no standby would improve on."""
        current = self.state.switch
        merit = self._merit(current, now)
        return switches[current].epochs.get(self._number) == self.state.epoch and all(
            self._merit(k, now) <= merit for k in self._standbys(switches)
        )

    def _standbys(self, switches: Sequence[SwitchStatus]) -> list[int]:
        up = (k for k, switch in enumerate(switches) if switch.connection is not None)
        return [k for k in up if k != self.state.switch]

    def _try_a_standby(self, done: str, switches: Sequence[SwitchStatus], now: float) -> None:
        """A stall may be the switch's fault, and a move costs little. Probes cannot tell."""
        current = self.state.switch
        self._stalled_on[current] = now
        for k in self._standbys(switches):
            untried = now - self._stalled_on[k] > _SHUNNED * self._timing.lease
            if untried and self._merit(k, now) >= self._merit(current, now):
                self.new_epoch(k, switches)
                text = f"moved to {self._switch_names[k]} and {done}"
                self.last_action = Action(now, Cause.STALLED, text)
                return

    @property
    def settled(self) -> bool:
        """Whether the replicas in service have all entered the newest epoch."""
        reports = self.detector.reports
        return (
            self.announced is not None
            and (self.announced.epoch, self.announced.settings) == (self.state.epoch, self.settings)
            and all(
                i in reports and reports[i].epoch == self.state.epoch for i in self.status.readers
            )
        )

    def _change(self, state: GroupState) -> None:
        if state != self.state:
            self.state = dataclasses.replace(state, revision=self.state.revision + 1)

    def _found_when_all_are_up(self, now: float) -> None:
        live = self.detector.live(now)
        wanted = [i for i in range(len(self._group.replicas)) if i not in self.state.idle]
        if missing := [self._group.replicas[i].name for i in wanted if i not in live]:
            self.status = GroupStatus(
                Health.STARTING, Cause.FOUNDING, f"waiting for {', '.join(missing)}"
            )
        elif wanted:
            self._begin_generation([live[i] for i in wanted])

    def _begin_generation(self, founders: list[Report]) -> None:
        """The first founder is the seed."""
        seed, view = founders[0].replica, self.state.view + 1
        members = tuple(Member(r.replica, r.incarnation, r.replica == seed) for r in founders)
        self._placed = self.announced = None
        self._lineage = view
        self._membership.unseat = -1
        wanted = (i for i in range(len(self.state.replicas)) if i not in self.state.idle)
        self._change(
            dataclasses.replace(
                self.state,
                generation=self.state.generation + 1,
                seed=seed,
                view=view,
                lineage=view,
                members=members,
                voters=tuple(wanted) if self._group.elects else (),
                former=(),
                epoch=self.state.epoch + 1,  # Never installed, so `_place` makes a new one.
            )
        )

    def _place(self, switches: Sequence[SwitchStatus], now: float) -> None:
        state = self.state
        active = switches[state.switch]
        target = self._best_switch(switches, now)
        if target is None:
            return
        installed = active.epochs.get(self._number) == state.epoch
        if installed:
            self._placed = _Placement(state.epoch, state.switch, active.connection, state.settings)
            self.announced = self._placed
        underway = self._placed is not None and self._placed.connection == active.connection
        if target != state.switch:
            self._note_move(target, switches, now)
        if target != state.switch or not underway or state.settings != self.settings:
            self.new_epoch(target, switches)

    def _note_move(self, target: int, switches: Sequence[SwitchStatus], now: float) -> None:
        current, names = self.state.switch, self.state.replicas
        old = self._switch_names[current]
        reports = sorted(self.detector.live(now).items())
        if switches[current].connection is None:
            cause, why = Cause.SWITCH_DOWN, f"{old} did not answer the controller"
        elif narrow := ", ".join(names[i] for i, r in reports if current in r.links.narrow):
            cause = Cause.NARROW_LINK
            why = f"full-size packets do not pass between {narrow} and {old} (MTU?)"
        else:
            cause, why = Cause.SWITCH_UNREACHED, f"fewer replicas reached {old}"
        self.last_action = Action(now, cause, f"moved to {self._switch_names[target]}: {why}")

    def _best_switch(self, switches: Sequence[SwitchStatus], now: float) -> int | None:
        """The active switch, unless it is gone or another serves more replicas."""
        current, patience = self.state.switch, self._timing.lease
        active = switches[current]
        up = [k for k, switch in enumerate(switches) if switch.connection is not None]
        if active.connection is None and not active.seen:
            # It may only be slower than a standby to boot, or to answer a restarted controller.
            promising = self.state.epoch <= 1 or self._reached(current, now) > 0
            if now - active.since < patience * (_BOOT_PATIENCE if promising else 1):
                return None
        known_since = max(active.since, self.detector.listening_since)
        if active.connection is not None and now - known_since < 2 * patience:
            self._last_best = now
            return current  # Replicas have not had time to probe it.
        load = {k: len(switches[k].epochs) for k in up}
        best = max(up, key=lambda k: (self._merit(k, now), k == current, -load[k]), default=None)
        if best == current or active.connection is None:
            self._last_best = now
            return best
        # A replica that has just started may have heard from one switch and not yet the other.
        return best if now - self._last_best > 2.5 * self._timing.beat else current

    def _reached(self, switch: int, now: float) -> int:
        live = self.detector.live(now)
        return sum(switch in r.links.reaches for i, r in live.items() if i not in self.state.idle)

    def _merit(self, switch: int, now: float) -> tuple[int, int]:
        """How many replicas reach a switch with full-size packets, and how many at all."""
        live = self.detector.live(now)
        narrow = sum(switch in r.links.narrow for i, r in live.items() if i not in self.state.idle)
        reached = self._reached(switch, now)
        return reached - narrow, reached

    def new_epoch(self, switch: int, switches: Sequence[SwitchStatus]) -> None:
        seen = (each.epochs.get(self._number, 0) for each in switches)
        epoch = max(self.state.epoch, *seen) + 1
        self._lineage = self.state.lineage
        self._placed = _Placement(epoch, switch, switches[switch].connection, self.settings)
        self._change(
            dataclasses.replace(self.state, epoch=epoch, switch=switch, settings=self.settings)
        )

    def service(self, switch: int, connection: int) -> Service | None:
        """How a switch should serve this group in a connection, if at all."""
        for placed in (self._placed, self.announced):
            if placed is not None and (placed.switch, placed.connection) == (switch, connection):
                readers = self.status.readers
                if self._weights is not None:
                    readers = self._weights.choices(readers)
                roles = (self.status.writer, self.status.normal_reader, readers)
                return Service(placed.epoch, placed.settings, *roles)
        return None

    def config(self, owner: int, replica: int) -> Config | None:
        state, report = self.state, self.detector.reports.get(replica)
        if report is None or self.announced is None or self.announced.epoch != state.epoch:
            return None
        return Config(
            owner=owner,
            revision=state.revision,
            nonce=report.nonce,
            incarnation=report.incarnation,
            generation=state.generation,
            seed=state.seed,
            epoch=self.announced.epoch,
            switch=self.announced.switch,
            view=state.view,
            lineage=state.lineage,
            members=tuple(member[:2] for member in state.members),
            idle=state.idle,
            unseat=self._membership.unseat,
            size=len(state.replicas),
            roster=self._roster,
            configuration=state.configuration,
            voters=state.voters,
            former=state.former,
        )

    def offer_incarnations(self, owner: int) -> dict[int, Config]:
        """Answer the replicas that have asked. Each number is offered to one life only."""
        configs = {}
        for replica, nonce in self.detector.unnumbered.items():
            if self._offers.get(replica, (0, 0))[0] != nonce:
                seen = (report.incarnation for report in self.detector.reports.values())
                number = max([self.state.last_incarnation, *seen]) + 1
                self._change(dataclasses.replace(self.state, last_incarnation=number))
                self._offers[replica] = (nonce, number)
            configs[replica] = Config(owner, self.state.revision, *self._offers[replica])
        self.detector.unnumbered.clear()
        return configs

    def set_idle(self, replica: int, idle: bool, now: float) -> None:
        self._change(self._membership.set_idle(self.state, replica, idle, now))

    def set_spare(self, replica: int, spare: bool) -> None:
        """Note that this much of a cluster file has been applied."""
        others = set(self.state.spares or ()) - {replica}
        spares = tuple(sorted(others | {replica} if spare else others))
        self._change(dataclasses.replace(self.state, spares=spares))

    def recover(self, force: bool, now: float) -> str:
        """Begin a new generation from the live replica with the newest data, and say whose."""
        health = self.status.health
        if health is not Health.LOST and not (force and health is Health.UNAVAILABLE):
            hint = "; --force gives up on silent replicas" * (health is Health.UNAVAILABLE)
            raise InputError(f"group {self._number} is {health}, not lost{hint}")
        idle = self.state.idle
        # Idle replicas come last, so that one is the seed only if its copy is better.
        live = sorted(
            self.detector.live(now).values(), key=lambda r: (r.replica in idle, r.replica)
        )
        needed = (len(self.state.replicas) - len(idle)) // 2 + 1 if self._group.elects else 1
        running = sum(report.replica not in idle or not self._group.elects for report in live)
        if running < needed:
            raise InputError(f"recovery needs {needed} running replicas, and there are {running}")
        (seed, copy), *others = recovery.rank(live)
        if seed.replica in idle:
            self.set_idle(seed.replica, False, now)
        self._begin_generation([seed, *(r for r, _ in others if r.replica not in idle)])
        self.status = GroupStatus(Health.STARTING, Cause.FOUNDING, "recovering")
        if copy.entries == 0:
            return f"group {self._number} starts again EMPTY: no running replica has any data"
        name = self._group.replicas[seed.replica].name
        source = f"the out-of-date copy that {name} kept" if copy.kept else f"the data of {name}"
        return (
            f"group {self._number} starts again from {source} ({copy.entries:,} log entries);"
            f" any write that {name} had not received is lost"
        )
