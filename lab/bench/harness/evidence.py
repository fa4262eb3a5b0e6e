"""What limited a measurement, and the reasons to doubt it."""

import math
import os
import platform
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Final

from harmonia.controlplane.groups.health import Role
from harmonia.lab.bench.doubts import Doubt
from harmonia.lab.bench.load.generator import Generator, Load, Tally
from harmonia.topologies.testbed import Testbed

SATURATED: Final = 0.9
"""A replica that uses this share of its quota, or a program of its CPU, is at its limit."""
LEAST_IDLE: Final = 0.05
MOST_STOLEN: Final = 0.05
KEPT_UP: Final = 0.9
"""A system that completes this share of the writes offered has kept up with them."""
MOST_LOST: Final = 0.05
_STATES: Final = ("user", "nice", "system", "idle", "iowait", "irq", "softirq", "steal")
"""The columns of /proc/stat. Later ones count some of the same time again."""


@dataclass(frozen=True)
class Usage:
    """Each figure is in CPUs, but `idle` and `stolen` are shares of the whole machine."""

    replicas: dict[str, float]
    generator: float
    switches: float
    """Their processes. The eBPF engine runs in the time of whoever sends the packet."""
    idle: float
    stolen: float = 0.0
    speeds: Mapping[str, float] = field(default_factory=dict)
    """The share of the quota that a replica had, if not all of it."""

    def quota_used(self, quota: float) -> list[float]:
        """By each replica, as a share of its own."""
        return [cpus / (quota * self.speeds.get(name, 1)) for name, cpus in self.replicas.items()]

    def doubts(self, quota: float | None) -> list[Doubt]:
        """The reasons to think that something other than the replicas' quotas set the rate."""
        checks = {
            Doubt.QUOTA_UNUSED: quota and max(self.quota_used(quota)) < SATURATED,
            Doubt.GENERATOR_BUSY: self.generator > SATURATED,
            Doubt.MACHINE_BUSY: self.idle < LEAST_IDLE,
        }
        return [doubt for doubt, holds in checks.items() if holds]


class MachineMeter:
    """Shares of the time of the CPUs that this process may use, since its making."""

    def __init__(self, source: Path = Path("/proc/stat")) -> None:
        self._source = source
        self._before = self._ticks()

    def _ticks(self) -> dict[str, int]:
        usable = {f"cpu{number}" for number in os.sched_getaffinity(0)}
        rows = map(str.split, self._source.read_text().splitlines())
        ours = [map(int, row[1 : len(_STATES) + 1]) for row in rows if row and row[0] in usable]
        return dict(zip(_STATES, map(sum, zip(*ours, strict=True)), strict=True))

    def _share(self, *states: str) -> float:
        ticks = {state: count - self._before[state] for state, count in self._ticks().items()}
        return sum(ticks[state] for state in states) / max(sum(ticks.values()), 1)

    @property
    def idle(self) -> float:
        return self._share("idle", "iowait")

    @property
    def stolen(self) -> float:
        """In which a virtual machine had work, and its host ran something else."""
        return self._share("steal")


class Meter:
    """Measures from its making until `read`."""

    def __init__(self, bed: Testbed, replicas: Sequence[str], generator: Generator) -> None:
        self._bed = bed
        self._replicas = replicas
        self._switches = [switch.name for switch in bed.cluster.switches]
        self._generator = generator
        self._before = self._totals()
        self._machine = MachineMeter()

    def _totals(self) -> dict[str, tuple[float, float]]:
        """CPU seconds, each with the time at which it was read."""
        totals = {"generator": (self._generator.cpu_seconds(), time.monotonic())}
        for part in (*self._replicas, *self._switches):
            totals[part] = (self._bed.cpu(part).seconds, time.monotonic())
        return totals

    def read(self) -> Usage:
        rates = {
            name: (seconds - self._before[name][0]) / (now - self._before[name][1])
            for name, (seconds, now) in self._totals().items()
        }
        return Usage(
            replicas={name: rates[name] for name in self._replicas},
            generator=rates["generator"],
            switches=sum(rates[name] for name in self._switches),
            idle=self._machine.idle,
            stolen=self._machine.stolen,
        )


def shortfalls(load: Load, tally: Tally) -> list[Doubt]:
    """The ways in which a load did not measure what it was meant to."""
    offered = load.write_rate * tally.seconds
    chance = 3 * math.sqrt(offered)  # By which a Poisson count may fall short.
    due, replies = load.rate * tally.seconds, tally.reads.count + tally.writes.count
    lost = tally.retries - sum(tally.refusals.values())
    checks = {
        Doubt.WRITES_BEHIND: tally.writes.count < KEPT_UP * offered - chance,
        Doubt.REPLIES_BEHIND: replies < KEPT_UP * due - 3 * math.sqrt(due),
        Doubt.PACKETS_LOST: lost > MOST_LOST * replies,
    }
    return [doubt for doubt, holds in checks.items() if holds]


def upsets(before: dict[str, Any], after: dict[str, Any]) -> list[Doubt]:
    """What happened to any group between two of the controller's overviews."""
    old, new = ([(g["view"], g["epoch"]) for g in seen["groups"]] for seen in (before, after))
    replicas = [replica for group in after["groups"] for replica in group["replicas"]]
    out = any(not each["reader"] and each["role"] != Role.SPARE for each in replicas)
    return [Doubt.TERM_CHANGED] * (old != new) + [Doubt.REPLICA_OUT] * out


def faults(tally: Tally) -> dict[Doubt, int]:
    """How many requests went wrong in each way."""
    counts = {
        Doubt.WRONG_REPLIES: tally.wrong,
        Doubt.MISSING_VALUES: tally.missing,
        Doubt.UNKNOWN_OUTCOMES: tally.unknown,
        Doubt.UNANSWERED: tally.unanswered,
    }
    return {doubt: count for doubt, count in counts.items() if count}


def resident_bytes(pid: int) -> int:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def circumstances(meter: MachineMeter) -> dict[str, Any]:
    """For a result's conditions."""
    return {
        "machine": machine(),
        "machine_stolen": round(meter.stolen, 4),
        "date": datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
    }


def machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return (
        f"{len(os.sched_getaffinity(0))} CPUs, {models[0] if models else platform.machine()}, "
        f"Linux {platform.release()}, Python {platform.python_version()}"
    )
