"""A testbed with its keys loaded, and how one point is measured on it."""

import contextlib
import math
import secrets
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, Final, TypeVar

from harmonia.controlplane import admin
from harmonia.errors import HarmoniaError
from harmonia.hosts.agent.loop import BATCH
from harmonia.hosts.client.calls import MAX_CALLS
from harmonia.lab.bench.catalog import LEAST_GRANT
from harmonia.lab.bench.doubts import Doubt, Run, WarningLog
from harmonia.lab.bench.harness.evidence import (
    MOST_STOLEN,
    Meter,
    Usage,
    faults,
    shortfalls,
    upsets,
)
from harmonia.lab.bench.load import generator
from harmonia.lab.bench.load.generator import MAX_WRITES, Generator, Load, Tally
from harmonia.topologies.testbed import Testbed
from harmonia.traits import TRAITS

SETTLE_SECONDS: Final = 120.0
BRIEFLY: Final = 1.0
QUEUED_PERIODS: Final = 3
"""A replica under a quota works once a period. The window holds this many periods' work."""
LEAST_QUEUE: Final = BATCH * 5 // 4
"""An agent takes a batch at a time, and under a small quota one batch outlasts a period."""
QUEUE_PATIENCE: Final = 2.0
"""The least wait before a retry. It must outlast a full queue, or the replica works twice."""
SETTLING_TURNS: Final = 8
"""Writes cost some replicas more than others. A window takes this many turns to gather there, and
until it has, the others serve more reads than they can go on serving."""
NAP: Final = 0.0005

SLOW_ENGINE_WINDOW: Final = 64
"""BMv2 drops what goes beyond 64 packets in a port's queue."""
SLOW_ENGINE_PERIOD: Final = 0.1
SLOW_ENGINE_LOAD: Final = 0.4
"""The share of its rate that BMv2 or the Python engine is asked to carry."""
SLOW_ENGINE_TIMING: Final = {"beat": 0.4, "lease": 2.0, "tick": 0.04}
"""Under the tiny quotas that those engines need, the usual beats would take most of a quota."""

_REQUESTS_IN_A_RUN: Final = 1 << 20
"""More than one session can send in a measurement."""

BOTH: Final = (False, True)
T = TypeVar("T")


@dataclass(frozen=True)
class Sample:
    """One run of a load."""

    tally: Tally
    usage: Usage
    quota: float | None


class Rig:
    """A testbed of one group. `warnings` gets whatever casts doubt on a measurement."""

    def __init__(self, bed: Testbed, base: Load, warnings: WarningLog) -> None:
        self.bed = bed
        self.base = base
        """The keys, the value size, the seed and the length of a run."""
        self.protocol = bed.cluster.groups[0].protocol
        self.members = [replica.name for replica in bed.cluster.replicas if not replica.spare]
        self.quota: float | None = None
        self.period = 0.0
        self.most_warm_up = 3.0
        self.false_alarms = 0
        """Measurements during which the view changed, though nothing had failed."""
        self._warnings = warnings
        self._tuned: tuple[bool, int, int] | None = None
        self._replica_rate = 0.0
        self._speeds: Mapping[str, float] = {}
        self.new_sessions()

    def new_sessions(self) -> None:
        """Needed after a run that is far longer than the benchmarks' own."""
        self._runs = 0
        self._first_session = secrets.randbits(62) + 1

    @property
    def slow(self) -> bool:
        """Whether the switch is slower than one replica with no quota."""
        return self.bed.engine != "ebpf"

    @property
    def modes(self) -> tuple[bool, ...]:
        """Harmonia off and on. CRAQ has no use for it."""
        return (False,) if TRAITS[self.protocol].spreads_reads else BOTH

    @property
    def conditions(self) -> dict[str, Any]:
        """For a result to state."""
        limits = {"quota": self.quota, "period": self.period} if self.quota else {}
        return {"keys": self.base.keys, "value_bytes": self.base.value_size} | limits

    def status(self) -> dict[str, Any]:
        group: dict[str, Any] = admin.status(self.bed.cluster)["groups"][0]
        return group

    def settle(self) -> None:
        """Wait until all replicas serve. One that was removed might never rejoin under a quota."""
        try:
            admin.wait_serving(self.bed.cluster, BRIEFLY)
        except HarmoniaError:
            with self._unthrottled():
                admin.wait_serving(self.bed.cluster, SETTLE_SECONDS)

    @contextlib.contextmanager
    def _unthrottled(self) -> Iterator[None]:
        self.bed.set_quota(None)
        yield
        self.set_speeds(self._speeds)

    def set_speeds(self, speeds: Mapping[str, float]) -> None:
        """Give these replicas a share of the quota, and the others all of it."""
        self._speeds = speeds
        self.bed.set_quota(self.quota, period=self.period or None)
        if self.quota:
            # The same grant less often, since a smaller one may be less than the kernel allows.
            for name, speed in speeds.items():
                self.bed.set_quota(speed * self.quota, [name], self.period / speed)

    def catch_up(self) -> None:
        """Wait until every replica has applied all that any has."""
        deadline = time.monotonic() + SETTLE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(2 * self.bed.cluster.timing.beat)
            if not any(each["lag"] for each in self.status()["replicas"]):
                return
        raise HarmoniaError(f"a replica is still behind after {SETTLE_SECONDS:g} s")

    def await_switches(self) -> None:
        """Wait until the controller has every switch back."""
        admin.wait_started(self.bed.cluster, SETTLE_SECONDS)
        # The replicas learn that it forwards from their next probes.
        time.sleep(3 * self.bed.cluster.timing.beat)

    def tune(self, harmonia: bool, stages: int | None = None, slots: int | None = None) -> None:
        cluster = self.bed.cluster
        wanted = (harmonia, stages or cluster.stages, slots or cluster.slots)
        if wanted != self._tuned:
            with self._unthrottled():
                admin.tune(cluster, *wanted)
                admin.wait_serving(cluster, SETTLE_SECONDS)
            self._tuned = wanted
        self.settle()

    def grow(self, size: int) -> None:
        """Take spares into the group. Each copies the keys, with no quota while it does."""
        names = [replica.name for replica in self.bed.cluster.replicas[len(self.members) : size]]
        with self._unthrottled(), ThreadPoolExecutor() as pool:
            list(pool.map(self.bed.start, names))
            for name in names:
                admin.add_replica(self.bed.cluster, name)
                self.members.append(name)
                admin.wait_serving(self.bed.cluster, SETTLE_SECONDS)

    def flat_out(self, **changes: Any) -> Load:
        """A closed loop for replicas with no quota."""
        if self.slow:
            return replace(self.base, window=SLOW_ENGINE_WINDOW, patience=0.25, **changes)
        return replace(self.base, window=1024, patience=QUEUE_PATIENCE, nap=NAP / 2, **changes)

    def counted(self, count: int, **changes: Any) -> Load:
        """So many requests, as fast as they go."""
        patience = min(60 + count / 500, generator.MAX_SECONDS)
        return self.flat_out(count=count, warm_up=0, seconds=patience, bin=1, **changes)

    def preload(self) -> None:
        load = self.counted(self.base.keys, write_ratio=1, append=self.base.prefix)
        written = generator.run(self.bed.cluster, load).acknowledged
        if written < load.keys:
            raise HarmoniaError(f"only {written:,} of {load.keys:,} keys could be loaded")

    def lift_quota(self) -> None:
        self.bed.set_quota(None)
        self.quota = None

    def set_quota(self, quota: float, period: float) -> None:
        """For a load that is not the generator's, whose window `throttle` also sizes."""
        self.bed.set_quota(quota, period=period)
        self.quota, self.period = quota, period

    def throttle(self, quota: float, period: float, most_replicas: int | None = None) -> None:
        """Give all replicas one quota: this one, or less if the switch could not keep up."""
        self.tune(self.modes[-1])
        if self.slow:
            period = max(period, SLOW_ENGINE_PERIOD)
            share = self._bearable_quota(most_replicas or len(self.members))
            quota = max(min(quota, share), LEAST_GRANT / period)
        changed = (quota, period) != (self.quota, self.period)
        self.set_quota(quota, period)
        if changed:
            self.calibrate()

    def calibrate(self) -> None:
        """Measure a replica's rate under the quota, by which `saturating` sizes its window."""
        self._replica_rate, period = 0.0, self.period
        trial = replace(self.saturating(), warm_up=2 * period, seconds=max(0.4, 5 * period))
        self._replica_rate = self._run(trial).tally.ops_per_s / len(self.members)

    def _bearable_quota(self, replicas: int) -> float:
        self.lift_quota()
        trial = self.flat_out(warm_up=0.2, seconds=0.6)
        switch_rate = self._run(trial).tally.ops_per_s
        # A read costs least in the large batches that a quota brings about.
        small = 0.02
        self.bed.set_quota(small, period=SLOW_ENGINE_PERIOD)
        paced = replace(self._paced(trial, SLOW_ENGINE_PERIOD), window=256 * len(self.members))
        sample = self._run(paced)
        per_cpu = sample.tally.ops_per_s / sum(sample.usage.replicas.values())
        if not switch_rate or not per_cpu:
            raise HarmoniaError(f"no read was answered through the {self.bed.engine} engine")
        return round(SLOW_ENGINE_LOAD * switch_rate / replicas / per_cpu, 3)

    def saturating(self, write_ratio: float = 0.0, **changes: Any) -> Load:
        """A closed loop that keeps every queue full under the quota, with Harmonia on or off."""
        each = QUEUED_PERIODS * self.period * self._replica_rate or (128 if self.slow else 512)
        if not self.slow:
            each = max(each, LEAST_QUEUE)
        window = min(each * max(len(self.members), 2), MAX_CALLS, MAX_WRITES / (write_ratio or 0.1))
        load = replace(self.base, write_ratio=write_ratio, window=max(int(window), 64))
        # It takes about this long for a whole window to pass one replica.
        turn = load.window / self._replica_rate if self._replica_rate else 0.0
        mixed = 0 < write_ratio < 1 or changes.get("write_rate")
        warm_up = min(SETTLING_TURNS * turn, self.most_warm_up) if mixed else min(turn, 1.0)
        load = self._paced(replace(load, warm_up=max(load.warm_up, warm_up)), self.period)
        load = replace(load, patience=min(max(load.patience, 2 * turn), generator.MAX_PATIENCE))
        return replace(load, **changes)

    def write_capacity(self) -> float:
        """Writes a second under the quota, with Harmonia off."""
        self.tune(False)
        return self.measure(self.saturating(1.0, seconds=2 * self.base.seconds)).tally.ops_per_s

    def beside_writes(self, rate: float, capacity: float) -> Load:
        """Poisson writes, and a closed loop of reads for the time that they leave."""
        load = self.saturating(write_rate=rate)
        # Behind a whole window of reads, writes would wait until they ran out of sessions.
        return replace(load, window=max(int(load.window * (1 - rate / max(capacity, 1))), 64))

    def _paced(self, load: Load, period: float) -> Load:
        periods = max(math.ceil(load.seconds / period), 15 if self.slow else 1)
        load = replace(load, seconds=periods * period, warm_up=max(load.warm_up, 6 * period))
        if self.slow:
            return replace(load, patience=QUEUE_PATIENCE, nap=2 * NAP, burst=12)
        return replace(load, patience=QUEUE_PATIENCE, nap=NAP)

    def open_loop(self, rate: float, write_ratio: float) -> Load:
        window = int(min(MAX_CALLS, MAX_WRITES / (write_ratio or 0.1)))
        load = replace(self.base, rate=max(rate, 1), write_ratio=write_ratio, window=window)
        return replace(load, patience=QUEUE_PATIENCE)

    def next_run(self, load: Load) -> Load:
        """The load with a new seed, in the sessions of the last run.

        New ones for each run would grow the replicas' client tables, and under a small quota the
        resizing of a large one stalls each replica in turn.
        """
        self._runs += 1
        wraps, first_request = divmod(self._runs * _REQUESTS_IN_A_RUN, 2**32)
        first_session = self._first_session + wraps * 2 * MAX_CALLS
        seed = load.seed + self._runs
        return replace(load, seed=seed, first_session=first_session, first_request=first_request)

    def _run(self, load: Load) -> Sample:
        with Generator(self.bed.cluster, self.next_run(load)) as running:
            running.sleep_until(0)
            meter = Meter(self.bed, self.members, running)
            if load.trace:
                running.ends_within(load.seconds - running.elapsed)
            else:
                running.sleep_until(load.seconds)
            usage = replace(meter.read(), speeds=self._speeds)
            return Sample(running.wait(), usage, self.quota)

    def measure(self, load: Load, name: str = "") -> Sample:
        """Run a load, and warn of anything that makes its figure doubtful, under that name."""
        before = admin.status(self.bed.cluster)
        sample = self._run(load)
        after = admin.status(self.bed.cluster)
        doubts, group = upsets(before, after), before["groups"][0]
        if self.quota and not load.is_open:
            doubts += sample.usage.doubts(self.quota) + shortfalls(load, sample.tally)
        if sample.usage.stolen > MOST_STOLEN:
            doubts.append(Doubt.CPU_STOLEN)
        self.false_alarms += group["view"] != after["groups"][0]["view"]
        run = Run(self.bed.engine, name) if name else self.describe(load, group["harmonia"])
        for doubt in doubts:
            self._warnings.add(doubt, run)
        self._warnings.add_faults(faults(sample.tally), run)
        return sample

    def describe(self, load: Load, harmonia: bool) -> Run:
        writes = f"{load.write_rate:,.0f}/s" if load.write_rate else f"{load.write_ratio:.0%}"
        cluster = self.bed.cluster
        usual = (cluster.stages, cluster.slots)
        shape = self._tuned[1:] if self._tuned else usual
        size = "" if shape == usual else f"{shape[0]} x {shape[1]:,} slots, "
        return Run(
            self.bed.engine,
            f"{self.protocol} of {len(self.members)} on {self.bed.engine}, {size}"
            f"{writes} writes, Harmonia {'on' if harmonia else 'off'}",
        )

    def compare(self, load: Load, repeats: int) -> dict[bool, list[Sample]]:
        """The same load with Harmonia off and on in turn."""
        samples: dict[bool, list[Sample]] = {mode: [] for mode in self.modes}
        for mode in alternating(self.modes, repeats):
            self.tune(mode)
            samples[mode].append(self.measure(load))
        return samples

    def watch(self, load: Load, look: Callable[[dict[str, Any]], None]) -> Tally:
        """Run a load to its end, and show the group's status to `look` ten times a second."""
        with Generator(self.bed.cluster, load) as running:
            while not running.done:
                look(self.status())
                time.sleep(0.1)
            return running.wait()


def alternating(choices: Sequence[T], repeats: int) -> Iterator[T]:
    """A B B A A B ..., so that a steady drift favours neither."""
    for repeat in range(repeats):
        yield from reversed(choices) if repeat % 2 else choices
