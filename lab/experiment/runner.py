"""Runs the points of a sweep, on as few testbeds as they allow."""

import contextlib
import functools
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Final

from harmonia.cluster import Cluster
from harmonia.errors import HarmoniaError, InputError
from harmonia.hosts.client.calls import MAX_CALLS
from harmonia.lab.bench.doubts import Doubt, Run, WarningLog
from harmonia.lab.bench.harness import evidence
from harmonia.lab.bench.harness.bench import private_testbed
from harmonia.lab.bench.harness.rig import QUEUE_PATIENCE, alternating
from harmonia.lab.bench.load import generator, native, trace
from harmonia.lab.bench.load.generator import MAX_SECONDS, MAX_WRITES, Load, Tally
from harmonia.lab.bench.results import Point
from harmonia.lab.experiment.findings import Findings, Measured
from harmonia.lab.experiment.subjects import WINDOW, Emulated, Hosts
from harmonia.lab.experiment.workload import Case, Workload, cases
from harmonia.topologies import machine, plan
from harmonia.topologies.testbed import Testbed

SECONDS: Final = 2.0
WARM_UP: Final = 0.3
MAX_REPEATS: Final = 100
LAST_REPLY: Final = 0.1
"""A replay that keeps up may still end so long after its last request."""


def run(
    workload: Workload,
    settings: Mapping[str, object] | None = None,
    *,
    sweep: Mapping[str, Sequence[object]] | None = None,
    file: str | Path | None = None,
    engine: str = "auto",
    on: Testbed | Cluster | None = None,
    repeats: int = 3,
    on_point: Callable[[Point], None] = lambda _: None,
) -> Findings:
    """Measure each combination of `sweep`, whose names are fields or keys of the cluster file.

    It starts testbeds as `testbed.up(settings, file=, engine=)` would, or loads what runs `on`.
    If a point fails after others were measured, those are returned, with the `failure`.
    """
    if not 1 <= repeats <= MAX_REPEATS:
        raise InputError(f"repeats must be from 1 to {MAX_REPEATS}, not {repeats}")
    every = list(cases(workload, settings or {}, sweep or {}))
    if on and (file or engine != "auto" or any(c.settings or "harmonia" in c.swept for c in every)):
        raise InputError("a cluster that runs keeps its settings; only the workload can change")
    running = on.cluster if isinstance(on, Testbed) else on
    warnings, meter, measured = WarningLog(), evidence.MachineMeter(), {}
    failure = None
    with tempfile.TemporaryDirectory(prefix="harmonia-trace-") as scratch:
        loads = _Loads(Path(scratch), warnings)
        for case in every:
            loads.check(case.workload, running or _planned(case, file))
        native.program("load")
        try:
            for alike in _grouped(every, lambda case: case.settings):
                with _subject(on, alike[0].settings, file, engine, warnings) as subject:
                    engine = subject.engine
                    for rivals in _grouped(alike, lambda case: case.workload):
                        for case, done in _compare(subject, loads, rivals, repeats):
                            measured[id(case)] = done
                            on_point(done.point)
        except HarmoniaError as error:
            if not measured:
                raise
            failure = str(error)
    conditions = {
        **{name: value for name, value in asdict(workload).items() if name not in (sweep or {})},
        **({"trace": str(workload.trace)} if workload.trace else {}),
        "cluster_file": file and str(file),
        "settings": dict(settings or {}),
        "engine": engine,
    } | evidence.circumstances(meter)
    found = [measured[id(case)] for case in every if id(case) in measured]
    return Findings(found, warnings.take(), conditions, failure)


def _planned(case: Case, file: str | Path | None) -> Cluster:
    described = plan.read(case.settings, file)
    if described.quota:
        machine.require_root("a CPU quota")
    return described.cluster


def _grouped(every: list[Case], key: Callable[[Case], object]) -> Iterator[list[Case]]:
    while every:
        first = key(every[0])
        yield [case for case in every if key(case) == first]
        every = [case for case in every if key(case) != first]


@contextlib.contextmanager
def _subject(
    on: Testbed | Cluster | None,
    settings: Mapping[str, object],
    file: str | Path | None,
    engine: str,
    warnings: WarningLog,
) -> Iterator[Hosts]:
    if isinstance(on, Cluster):
        yield Hosts(on, warnings)
    elif on:
        yield Emulated(on, warnings, private=False)
    else:
        with private_testbed(settings, file=file, engine=engine) as bed:
            yield Emulated(bed, warnings, private=True)


def _compare(
    subject: Hosts, loads: "_Loads", rivals: list[Case], repeats: int
) -> Iterator[tuple[Case, Measured]]:
    """One workload with Harmonia off and on in turn, or as it is."""
    workload, tallies = rivals[0].workload, [list[Tally]() for _ in rivals]
    load, mode = None, None
    for repeat, place in enumerate(alternating(range(len(rivals)), repeats)):
        case = rivals[place]
        if load is None or workload.trace:
            loads.prepare(subject, workload)
        load = load or loads.measured(subject, workload)
        if case.harmonia not in (None, mode):
            subject.tune(mode := bool(case.harmonia))
        tally = subject.measure(replace(load, seed=load.seed + repeat), case.label)
        loads.check_pace(workload, tally, Run(subject.engine, case.label))
        tallies[place].append(tally)
    for case, runs in zip(rivals, tallies, strict=True):
        assert load
        yield case, Measured.of(case, load, runs, subject.limits(runs))


class _Loads:
    """Turns a workload into the generator's loads: one that writes the keys, and one to measure."""

    def __init__(self, scratch: Path, warnings: WarningLog) -> None:
        self._scratch, self._warnings = scratch, warnings
        self._read = functools.cache(lambda path: trace.read(Path(path)))

    def check(self, workload: Workload, cluster: Cluster) -> None:
        self._plain(workload).check(cluster.datagram)
        if workload.trace:
            largest, requests = _largest(cluster), self._read(workload.trace).requests
            if cut := sum(request.size > largest for request in requests):
                self._warnings.add(Doubt.VALUES_CUT, count=f"{cut:,}", size=f"{largest:,}")
            lasts = requests[-1].at / workload.speed if workload.speed else 0
            if lasts > MAX_SECONDS and not workload.seconds:
                raise InputError(
                    f"the trace would take {lasts:,.0f} s, and a run at most {MAX_SECONDS:,.0f}; "
                    "give seconds, or a higher speed"
                )

    def check_pace(self, workload: Workload, tally: Tally, run: Run) -> None:
        """Warn of a replay that fell behind its timestamps, for which no rate stands."""
        if workload.speed:
            reached = self._read(workload.trace).reached(tally.reads.count + tally.writes.count)
            if reached / workload.speed < evidence.KEPT_UP * tally.seconds - LAST_REPLY:
                self._warnings.add(Doubt.REPLIES_BEHIND, run)

    def _plain(self, workload: Workload) -> Load:
        window = int(min(MAX_CALLS, MAX_WRITES / max(workload.write_ratio, 0.1)))
        return Load(
            **{name: getattr(workload, name) for name in ("keys", "value_size", "zipf", "seed")},
            prefix="trace:" if workload.trace else "load:",
            write_ratio=workload.write_ratio,
            window=workload.window or (MAX_WRITES if workload.trace else window),
            rate=workload.rate or 0,
            speed=workload.speed or 0,
            seconds=workload.seconds or SECONDS,
            warm_up=WARM_UP,
            patience=QUEUE_PATIENCE,
            bin=1,
        )

    def _replay(
        self, load: Load, requests: list[trace.Request], cluster: Cluster, name: str
    ) -> Load:
        trace.pack(requests, _largest(cluster), self._scratch / name)
        return replace(load, trace=str(self._scratch / name), count=len(requests))

    def prepare(self, subject: Hosts, workload: Workload) -> None:
        load = replace(self._plain(workload), window=WINDOW, rate=0, speed=0, zipf=0, warm_up=0)
        load = replace(load, write_ratio=1, scan=True, count=load.keys, seconds=MAX_SECONDS)
        if workload.trace:
            writes = self._read(workload.trace).preparation()
            load = self._replay(load, writes, subject.cluster, "preparation")
        load = replace(load, seconds=min(60 + load.count / 100, MAX_SECONDS))
        with subject.preparing():
            written = generator.run(subject.cluster, load).writes.count
        if written < load.count:
            raise HarmoniaError(f"only {written:,} of {load.count:,} keys could be written")

    def measured(self, subject: Hosts, workload: Workload) -> Load:
        load = replace(self._plain(workload), patience=subject.patience)
        if not load.is_open and not workload.window:
            # A trace's window is sized by reading as many of its keys as it has.
            keys = len(self._read(workload.trace).preparation()) if workload.trace else load.keys
            load = subject.closed_loop(replace(load, keys=keys))
        if workload.trace:
            load = self._replay(load, self._read(workload.trace).requests, subject.cluster, "trace")
            load = replace(load, warm_up=0, seconds=workload.seconds or MAX_SECONDS)
        return load


def _largest(cluster: Cluster) -> int:
    return Load(lifetime=1).largest_value(cluster.datagram)
