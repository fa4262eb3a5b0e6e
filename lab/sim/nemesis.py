"""When the faults strike: at random times, and at the moments when a protocol is most exposed."""

import random
from collections.abc import Sequence
from typing import Final

from harmonia.lab.sim.ambushes import Ambushes
from harmonia.lab.sim.faults import DISK_FAULTS, FAULTS, GROWTH_FAULTS
from harmonia.lab.sim.system import System
from harmonia.lab.sim.workload import Workload
from harmonia.lab.sim.world import Moment

_MEAN_GAP: Final = 0.25
_MAX_AIMED: Final = 4
_AMBUSHES: Final = (0, 1, 2)
"""How many a run has for each of their moments."""
_ROUTINE: Final = (Moment.BEAT, Moment.COMMIT)
"""These come all the time, so a fault that is due waits for one. Others bring a fault on."""
_ON_A_REPLICA: Final = ("crash_replica", "slow_links", "lossy_port", "lose_kinds", "misroute")
_SECONDS: Final = (0.4, 0.6, 1.2)
_LONGEST: Final = 2.0


def _pick_kinds(rng: random.Random, elects: bool) -> list[str]:
    """A run with few kinds of fault goes deeper into each than one with all of them."""
    # Most of a protocol is there for a change of view that meets another fault.
    if elects and rng.random() < 0.6:
        return ["split", rng.choice(("split", "depose")), *rng.sample(_ON_A_REPLICA, 2)]
    if not elects and rng.random() < 0.35:
        return ["split", "crash_replica", *rng.sample(("weather", "replay", "pause_others"), 2)]
    share = rng.choice((0.2, 0.5, 1.0))
    return [kind for kind in FAULTS if rng.random() < share]


def _kinds_for(system: System) -> list[str]:
    """About half of the faults aim at the disks or at growth, where a run has those."""
    rng, cluster = system.world.rng, system.cluster
    kinds = _pick_kinds(rng, cluster.groups[0].elects)
    more = [DISK_FAULTS[0], *rng.sample(DISK_FAULTS, 2)] if cluster.data_dir else []
    more += GROWTH_FAULTS * 3 * any(replica.spare for replica in cluster.replicas)
    return kinds + more * (1 + len(kinds) // 6)


class Nemesis:
    def __init__(self, system: System, workload: Workload, kinds: Sequence[str] | None) -> None:
        """With no `kinds`, the seed picks them, and how long they last."""
        self._faults = Ambushes(system)
        self._workload = workload
        self._world = system.world
        self._rng = rng = system.world.rng
        self._network = system.network
        self._system = system
        self._kinds = _kinds_for(system) if kinds is None else kinds
        self._running = bool(self._kinds)
        brief = self._faults.by_moment
        self._ambushes = {m: rng.choice(_AMBUSHES) if kinds is None else 0 for m in brief}
        rare = (moment for moment in Moment if moment not in (*_ROUTINE, *brief))
        self._chances = {moment: rng.choice((0, 0, 0.3, 0.9)) for moment in rare}
        self._chances[Moment.TERM] /= 3  # Each replica has one for each change.
        self._chances[Moment.FIRST_COMMIT] = rng.choice((0, 0.9))
        self._awaited: Moment | None = None
        self._aimed = 0
        self._latest = self._world.now + _LONGEST
        self.end = self._world.now + (rng.choice(_SECONDS) if kinds is None else _LONGEST)
        """When the faults should heal. An aimed fault puts that off until a view can change."""
        self._world.on_moment = self._on_moment
        if "weather" in self._kinds:
            self._faults.weather()
        self._world.after(rng.random() * _MEAN_GAP / 4, self._strike)

    def _strike(self) -> None:
        if self._running:
            # A burst is under way as the fault strikes, and another meets what it left behind.
            self._examine()
            self._awaited = self._rng.choice((None, *_ROUTINE))
            if self._awaited is None:
                soon = 3 * self._network.weather.latency * self._rng.random()
                self._world.after(soon, self._inflict, None)
            self._world.after(self._rng.expovariate(1 / _MEAN_GAP), self._strike)

    def _on_moment(self, moment: Moment, replica: int) -> None:
        if moment in self._ambushes:
            self._ambush(moment, replica)
            return
        if moment is self._awaited:
            self._awaited = None
        elif moment in _ROUTINE or self._aimed >= _MAX_AIMED:
            return
        elif self._rng.random() < self._chances[moment]:
            self._aimed += 1
            played_out = self._world.now + 1.5 * self._system.cluster.timing.lease
            self.end = max(self.end, min(played_out, self._latest))
        else:
            return
        if self._running:
            self._world.marks[f"aimed at: {moment.value}"] += 1
            self._inflict(replica if self._rng.random() < 0.75 else None)

    def _ambush(self, moment: Moment, replica: int) -> None:
        self._world.marks[f"reached: {moment.value}"] += 1
        free = self._running and not self._faults.under_way
        if free and self._ambushes[moment] and self._rng.random() < 0.5:
            self._ambushes[moment] -= 1
            self._world.marks[f"aimed at: {moment.value}"] += 1
            self._faults.target = replica
            self._rng.choice(self._faults.by_moment[moment])()
            self._faults.target = None

    def _inflict(self, target: int | None) -> None:
        if self._running:
            self._faults.target = target
            getattr(self._faults, self._rng.choice(self._kinds))()
            self._faults.target = None
            self._world.after(0.1 * self._rng.random(), self._examine)

    def _examine(self) -> None:
        self._workload.burst()
        self._system.invariants.suppose_deserted(self._rng.randrange(len(self._system.replicas)))

    @property
    def undone_at(self) -> float:
        return self._faults.undone_at

    def heal(self) -> None:
        self._running = False
        self._faults.heal()
        self._workload.heal()
