"""The whole story on one rack: Harmonia off and on, a switch crash, and the checker's verdict."""

import os
import time
from collections.abc import Generator
from dataclasses import replace
from pathlib import Path
from typing import Any, Final

from harmonia.errors import HarmoniaError
from harmonia.lab.bench.harness import columns
from harmonia.lab.bench.harness.bench import Bench
from harmonia.lab.bench.harness.rig import SLOW_ENGINE_PERIOD, SLOW_ENGINE_TIMING, Rig, Sample
from harmonia.lab.bench.load.generator import Load
from harmonia.lab.bench.stats import ratio
from harmonia.lab.checker.check import check
from harmonia.lab.recorder import Recorder
from harmonia.lab.watch import Watcher
from harmonia.topologies import engines

WRITE_RATIO: Final = 0.05
KEYS: Final = {"ebpf": 50_000, "bmv2": 5_000, "python": 5_000}
SCAPY_KEYS: Final = 500
SCAPY_WINDOW: Final = 24
"""An agent takes about a millisecond for each packet there, so a longer queue outlasts a lease."""
LATENCY_LOAD: Final = 0.5
"""Latency is taken at this share of the baseline's capacity, with Harmonia off and on alike."""
_AROUND_CRASH: Final = 1.0
_RECOVERY_SECONDS: Final = 15.0
_CHECK_SECONDS: Final = 10.0

Facts = dict[str, Any]


def run(wanted: str, io: str | None, page: Path) -> Generator[tuple[str, Facts], None, None]:
    """Yield the name and the facts of each step as it ends. Closing this takes the rack down."""
    engine, reason = engines.choose(wanted)
    yield "engine", {"name": engine, "reason": reason}
    bench = Bench(engine, quick=True)
    scapy = io == "scapy"
    settings = {"io": io, "timing": SLOW_ENGINE_TIMING} if scapy else {}
    with bench.new_rig(settings, keys=SCAPY_KEYS if scapy else KEYS[engine], seconds=1.0) as rig:
        yield "rack", _describe(rig)
        yield "load", _compare(bench, rig, scapy)
        cluster = rig.bed.cluster
        with Recorder(cluster, bench.seed) as recorder:
            rig.tune(True)
            with Watcher(cluster, rig.bed) as watcher:
                crash = _crash_switch(rig, recorder)
        watcher.save(page, f"Harmonia's demo: the switch {crash['killed']} is killed")
        yield "crash", crash | {"page": str(page)}
        recorder.read_all()
        if recorder.errors:
            raise HarmoniaError(recorder.errors[0])
    verdict = check(recorder.events, budget_seconds=_CHECK_SECONDS)
    yield "history", {"outcome": verdict.outcome, "verdict": verdict.describe()}


def _describe(rig: Rig) -> Facts:
    return {
        "switches": [switch.name for switch in rig.bed.cluster.switches],
        "replicas": rig.members,
        "protocol": rig.protocol,
        "pipeline": rig.bed.origin,
        "keys": rig.base.keys,
    }


def _limit_replicas(bench: Bench, rig: Rig, scapy: bool) -> Load:
    """Give each a quota, if this user may, and return the load that keeps them busy."""
    if os.geteuid() == 0 and not scapy:
        rig.throttle(bench.quota, bench.period)
        return rig.saturating(WRITE_RATIO)
    if os.geteuid() == 0:
        rig.set_quota(bench.quota, SLOW_ENGINE_PERIOD)
    load = rig.flat_out(write_ratio=WRITE_RATIO)
    return replace(load, window=SCAPY_WINDOW, patience=2, seconds=2) if scapy else load


def _compare(bench: Bench, rig: Rig, scapy: bool) -> Facts:
    saturated = rig.compare(_limit_replicas(bench, rig, scapy), 2)
    off, on = (columns.throughput(saturated[mode])["ops_per_s"] for mode in (False, True))
    rate = round(LATENCY_LOAD * off)
    if rig.slow or scapy:
        # Under so small a quota, latency would be only the wait for the next period.
        rig.lift_quota()
    paced = rig.compare(replace(rig.open_loop(rate, WRITE_RATIO), seconds=1.5), 1)
    rig.lift_quota()
    return {
        "write_ratio": WRITE_RATIO,
        "quota": saturated[True][0].quota,
        "latency_at": rate,
        "latency_quota": paced[True][0].quota,
        "points": [_point(rig, mode, saturated[mode], paced[mode]) for mode in rig.modes],
        "gain": ratio(on, off),
        "warnings": [warning.text for warning in bench.warnings.take()],
    }


def _point(rig: Rig, harmonia: bool, saturated: list[Sample], paced: list[Sample]) -> Facts:
    served = {name: sum(each.tally.served[name] for each in saturated) for name in rig.members}
    latency = columns.latency([each.tally.latencies for each in paced])
    return {
        "harmonia": harmonia,
        "ops_per_s": columns.throughput(saturated)["ops_per_s"],
        **{column: latency[column] for column in ("mean_ms", "p50_ms", "p99_ms")},
        "read_shares": {name: ratio(count, sum(served.values())) for name, count in served.items()},
    }


def _crash_switch(rig: Rig, recorder: Recorder) -> Facts:
    before = rig.status()
    time.sleep(_AROUND_CRASH)
    began = time.monotonic()
    rig.bed.kill(before["switch"])
    dead = time.monotonic()
    while not recorder.served_since(dead) or rig.status()["switch"] == before["switch"]:
        if time.monotonic() > dead + _RECOVERY_SECONDS:
            raise HarmoniaError(f"no service {_RECOVERY_SECONDS:g} s after the switch was killed")
        time.sleep(0.05)
    rig.settle()
    time.sleep(_AROUND_CRASH)
    ended, after = time.monotonic(), rig.status()
    return {
        "killed": before["switch"],
        "switch": after["switch"],
        "epochs": [before["epoch"], after["epoch"]],
        "fast_path": after["fast_path"],
        "read_gap_ms": 1000 * recorder.longest_gap(began, ended, writes=False),
        "write_gap_ms": 1000 * recorder.longest_gap(began, ended, writes=True),
    }
