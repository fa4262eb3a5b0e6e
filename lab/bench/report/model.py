"""A capacity model, fitted to the scalability experiment. docs/benchmarks.md derives it."""

import math
import statistics
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Final

from harmonia import wire
from harmonia.codegen import resources
from harmonia.codegen.program import Program
from harmonia.lab.bench.doubts import BenchWarning, Doubt
from harmonia.lab.bench.harness import columns
from harmonia.lab.bench.harness.evidence import SATURATED
from harmonia.lab.bench.load.generator import Load
from harmonia.lab.bench.load.native import KEY_SIZE
from harmonia.lab.bench.results import Plot, Point, Result, Target, select
from harmonia.wire.codec import HEADER_SIZE

WRITE_RATIO: Final = resources.WRITE_RATIO
GROUP_SIZE: Final = 10
GROUPS: Final = tuple(2**power for power in range(11))
_PAPER_SWITCH_BITS: Final = 6.5e12
_FRAMING: Final = 38 + 20 + 8
"""Bytes of Ethernet, with its preamble and gap, IP and UDP."""


@dataclass(frozen=True)
class Model:
    """A replica's time goes to its share of the reads, to every write, and to its peers."""

    reads: float
    writes: float
    """What a lone replica could do in a second, if it did nothing else."""
    peer_cost: float = 0.0
    """The share by which each other replica makes all its work dearer."""

    def left(self, replicas: int) -> float:
        return 1 / (1 + self.peer_cost * (replicas - 1))

    def throughput(self, replicas: int, write_ratio: float, harmonia: bool) -> float:
        readers = replicas if harmonia else 1
        cost = (1 - write_ratio) / (readers * self.reads) + write_ratio / self.writes
        return self.left(replicas) / cost


PAPER: Final = Model(reads=0.92e6, writes=0.8e6)


def fit(points: list[Point]) -> Model | None:
    """From the read-only and write-only points alone, so that the mixed ones can check it.

    A point that the replicas did not limit says nothing of their costs, and is left out.
    """
    points = [point for point in points if point["most_quota_used"] >= SATURATED]
    reads = select(points, write_ratio=0.0, harmonia=True)
    writes = [point for point in select(points, write_ratio=1.0) if point["replicas"] > 1]
    if len(reads) < 2 or not writes or not all(point["ops_per_s"] for point in reads + writes):
        return None
    costs = [point["replicas"] / point["ops_per_s"] for point in reads]
    slope, alone = statistics.linear_regression([p["replicas"] - 1 for p in reads], costs)
    if slope < 0 or alone <= 0:
        slope, alone = 0.0, statistics.fmean(costs)
    left = Model(1 / alone, 1, slope / alone).left
    rate = statistics.median(point["ops_per_s"] / left(point["replicas"]) for point in writes)
    return Model(1 / alone, rate, slope / alone)


def derive(results: Mapping[str, Result]) -> Result | None:
    """The model as a result, if there are measurements to fit it to."""
    if "scalability" not in results:
        return None
    conditions = results["scalability"].conditions
    alike = {name: conditions.get(name) for name in ("engine", "quota")}
    measured = select(results["scalability"].points, **alike)
    if (model := fit(measured)) is None:
        return None
    here, paper = _limits_here(results, measured), _limits_in_paper()
    points = _by_replicas(model, measured) + _by_groups("here", model, here)
    points += _by_groups("paper", PAPER, paper)
    mixed = _errors(model, select(measured, write_ratio=WRITE_RATIO))
    targets = [
        Target("median error at 5% writes, which was not fitted", _median(mixed), unit="%"),
        Target("worst error at any measured point", max(_errors(model, measured)), unit="%"),
        Target(
            "model: at 5% writes, writes take half of each replica's time at",
            (1 - WRITE_RATIO) * model.writes / (WRITE_RATIO * model.reads),
            unit="replicas",
        ),
        *_crossings("with these replicas", model, here),
        *_crossings("with the paper's servers", PAPER, paper),
    ]
    return Result(
        "Capacity model (a model, not a measurement)",
        "Harmonia scales out until the switch is saturated. Writes bound a group, since every "
        "replica applies each, and the dirty set's memory supports billions of requests/s.",
        f"Fitted: a replica under this quota does {model.reads:,.0f} reads/s or "
        f"{model.writes:,.0f} writes/s, and each peer adds {model.peer_cost:.1%} to "
        "their cost. Groups have "
        f"{GROUP_SIZE} replicas and 5% writes. Our program holds {wire.MAX_GROUPS} groups; the "
        "lines go on to show where the other limits lie.",
        points,
        targets,
        _plots(),
        name="model",
        warnings=_warnings(results["scalability"]),
        conditions={"fitted_to": f"scalability of {conditions.get('date')}"},
    )


def _warnings(scalability: Result) -> list[BenchWarning]:
    """Only the runs on the experiment's own engine are fitted."""
    engine = scalability.conditions.get("engine")
    if any(engine in warning.engines for warning in scalability.warnings):
        return [BenchWarning(Doubt.DOUBTFUL_FIT.value, Doubt.DOUBTFUL_FIT)]
    return []


def _errors(model: Model, measured: list[Point]) -> list[float]:
    return [
        100 * abs(model.throughput(p["replicas"], p["write_ratio"], p["harmonia"]) / rate - 1)
        for p in measured
        if (rate := p["ops_per_s"])
    ]


def _median(values: list[float]) -> float | None:
    return statistics.median(values) if values else None


def _limits_here(results: Mapping[str, Result], measured: list[Point]) -> dict[str, float]:
    """In requests/s. A write holds its slot for about as long as a request takes in the loop."""
    limits = {}
    for point in select(measured, write_ratio=WRITE_RATIO, harmonia=True)[-1:]:
        writes_in_flight = resources.estimate(Program()).writes_in_flight
        loops = point["ops_per_s"] / point["window"]
        limits["switch memory"] = writes_in_flight * loops / WRITE_RATIO
    if "switch" in results:
        rate = columns.figure(results["switch"].points, engine=measured[0]["engine"])
        limits["switch"] = rate or 0.0
    return {name: limit for name, limit in limits.items() if limit}


def _limits_in_paper() -> dict[str, float]:
    round_trip = 2 * (_FRAMING + HEADER_SIZE) + KEY_SIZE + Load.value_size
    return {
        "switch memory": resources.estimate(Program()).requests_per_second,
        "switch": _PAPER_SWITCH_BITS / 8 / round_trip,
    }


def _crossings(where: str, model: Model, limits: Mapping[str, float]) -> list[Target]:
    group = model.throughput(GROUP_SIZE, WRITE_RATIO, True)
    return [
        Target(f"model: {where}, the {name} is full at", math.ceil(limit / group), unit="groups")
        for name, limit in limits.items()
    ]


def _by_replicas(model: Model, measured: list[Point]) -> list[Point]:
    points = []
    for write_ratio, panel in ((0.0, "read-only"), (WRITE_RATIO, "5% writes")):
        for size in range(1, wire.MAX_REPLICAS + 1):
            lines: dict[tuple[str, str], float | None] = {}
            for mode, word in ((True, "Harmonia on"), (False, "Harmonia off")):
                where = {"replicas": size, "write_ratio": write_ratio, "harmonia": mode}
                lines[word, "model"] = model.throughput(size, write_ratio, mode)
                lines[word, "measured"] = columns.figure(measured, "ops_per_s", **where)
            if write_ratio:
                lines["writes", "limit"] = model.left(size) * model.writes / write_ratio
            points += [
                {"panel": panel, "line": line, "kind": kind, "replicas": size, "ops_per_s": rate}
                for (line, kind), rate in lines.items()
                if rate is not None
            ]
    return points


def _by_groups(panel: str, model: Model, limits: Mapping[str, float]) -> list[Point]:
    points = []
    for groups in GROUPS:
        offered = groups * model.throughput(GROUP_SIZE, WRITE_RATIO, True)
        lines = {("Harmonia on", "model"): min([offered, *limits.values()])}
        lines |= {(name, "limit"): limit for name, limit in limits.items()}
        points += [
            {"panel": panel, "line": line, "kind": kind, "groups": groups, "ops_per_s": rate}
            for (line, kind), rate in lines.items()
        ]
    return points


def _plots() -> list[Plot]:
    def plot(title: str, x: str, panel: str) -> Plot:
        axes = (x, "ops_per_s", x, "requests/s")
        return Plot(
            title, *axes, ("line", "kind"), {"panel": panel}, log="xy" if x == "groups" else ""
        )

    return [
        plot("Model: read-only", "replicas", "read-only"),
        plot("Model: 5% writes", "replicas", "5% writes"),
        plot("Model: groups of these replicas", "groups", "here"),
        plot("Model: groups of the paper's servers", "groups", "paper"),
    ]
