"""What an experiment loads: a testbed, or real hosts."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Final

from harmonia import cluster_file
from harmonia.cluster import Cluster
from harmonia.controlplane import admin
from harmonia.lab.bench.doubts import Doubt, Run, WarningLog
from harmonia.lab.bench.harness import columns, evidence
from harmonia.lab.bench.harness.rig import QUEUE_PATIENCE, SETTLE_SECONDS, Rig, Sample
from harmonia.lab.bench.load import generator
from harmonia.lab.bench.load.generator import Load, Tally
from harmonia.lab.bench.results import Point
from harmonia.topologies.testbed import Testbed

WINDOW: Final = 64
"""With no quota to size it by. It is as much as BMv2 queues."""
PATIENCE: Final = 0.25
"""Before a retry, with no quota. It outlasts an open loop's full window."""


class Hosts:
    """A cluster that is reached only through its switches and its controller."""

    engine = "real hosts"
    patience = PATIENCE

    def __init__(self, cluster: Cluster, warnings: WarningLog) -> None:
        self.cluster = cluster
        self._warnings = warnings
        admin.wait_serving(cluster, admin.SETTLE_SECONDS)

    def preparing(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def closed_loop(self, load: Load) -> Load:
        return replace(load, window=WINDOW)

    def tune(self, harmonia: bool) -> None:
        admin.tune(self.cluster, harmonia)
        admin.wait_serving(self.cluster, SETTLE_SECONDS)

    def measure(self, load: Load, name: str) -> Tally:
        before = admin.overview(self.cluster)
        tally = generator.run(self.cluster, load)
        doubts = evidence.upsets(before, admin.overview(self.cluster))
        for doubt in doubts + evidence.shortfalls(load, tally):
            self._warnings.add(doubt, Run(self.engine, name))
        self._warnings.add_faults(evidence.faults(tally), Run(self.engine, name))
        return tally

    def limits(self, tallies: list[Tally]) -> Point:
        """The columns that tell what limited these runs."""
        return {}


class Emulated(Hosts):
    """A testbed, where the CPU time of each part is known too."""

    def __init__(self, bed: Testbed, warnings: WarningLog, private: bool) -> None:
        super().__init__(bed.cluster, warnings)
        self.engine = bed.engine
        self._file, self._private = cluster_file.read(bed.file), private
        self.patience = QUEUE_PATIENCE if self._file.quota else PATIENCE
        self._rig = Rig(bed, Load(), warnings)
        self._samples: dict[int, Sample] = {}

    @contextlib.contextmanager
    def preparing(self) -> Iterator[None]:
        """Keys load faster with no quota, but a testbed that others use keeps its own."""
        if self._private:
            self._rig.lift_quota()
        yield
        if self._file.quota:
            self._rig.set_quota(self._file.quota, self._file.period)

    def closed_loop(self, load: Load) -> Load:
        rig = self._rig
        if not rig.quota:
            return super().closed_loop(load)
        rig.base = load
        rig.new_sessions()
        rig.calibrate()
        return rig.saturating(load.write_ratio)

    def measure(self, load: Load, name: str) -> Tally:
        self._rig.new_sessions()
        sample = self._rig.measure(load, name)
        if load.is_open or not sample.quota:
            doubts = sample.usage.doubts(None) + evidence.shortfalls(load, sample.tally)
            slow_switch = sample.usage.switches > evidence.SATURATED
            for doubt in doubts + [Doubt.SWITCH_BUSY] * slow_switch:
                self._warnings.add(doubt, Run(self.engine, name))
        self._samples[id(sample.tally)] = sample
        return sample.tally

    def limits(self, tallies: list[Tally]) -> Point:
        return columns.throughput([self._samples[id(tally)] for tally in tallies])
