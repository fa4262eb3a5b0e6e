"""From repeated runs to the columns of a result, and from those to ratios."""

from collections.abc import Sequence
from typing import Any

from harmonia.lab.bench.harness.evidence import Usage
from harmonia.lab.bench.harness.rig import Sample
from harmonia.lab.bench.load.generator import Tally
from harmonia.lab.bench.results import Point, select
from harmonia.lab.bench.stats import Histogram, ratio, spread
from harmonia.wire import Path, Status


def service(tallies: Sequence[Tally]) -> Point:
    """The columns of a point that the clients alone can tell."""
    reads = sum(tally.reads.count for tally in tallies)
    paths = (Path.FAST, Path.WAIT, Path.SPREAD)
    spread_reads = sum(tally.paths[path] for tally in tallies for path in paths)
    seconds = sum(tally.seconds for tally in tallies)
    return spread("ops_per_s", [tally.ops_per_s for tally in tallies]) | {
        "runs": len(tallies),
        "fast_share": ratio(spread_reads, reads),
        "retries_per_s": sum(tally.retries for tally in tallies) / seconds,
    }


def throughput(samples: Sequence[Sample]) -> Point:
    """The columns that give a point's rate, and the evidence of what limited it."""
    usages = [each.usage for each in samples]
    point = service([each.tally for each in samples]) | {
        "generator_cpu": _mean([usage.generator for usage in usages]),
        "switch_cpu": _mean([usage.switches for usage in usages]),
    }
    return point | limits(usages, samples[0].quota)


def limits(usages: Sequence[Usage], quota: float | None) -> Point:
    """The columns that tell whether the quota or the machine set a rate."""
    point = {
        "machine_idle": _mean([usage.idle for usage in usages]),
        "machine_stolen": _mean([usage.stolen for usage in usages]),
    }
    if quota:
        point["quota"] = quota
        point["most_quota_used"] = _mean([max(use.quota_used(quota)) for use in usages])
        point["least_quota_used"] = _mean([min(use.quota_used(quota)) for use in usages])
    return point


def _mean(values: list[float]) -> float:
    return round(sum(values) / len(values), 3)


def rates(samples: Sequence[Sample]) -> Point:
    """The columns that split a point's rate into reads and writes."""
    tallies = [sample.tally for sample in samples]
    reads = spread("reads_per_s", [tally.reads.count / tally.seconds for tally in tallies])
    writes = sum(tally.writes.count for tally in tallies) / sum(t.seconds for t in tallies)
    return {"writes_per_s": writes} | reads


def read_share(samples: Sequence[Sample], replica: str) -> float | None:
    """The share of the reads that one replica served."""
    tallies = [sample.tally for sample in samples]
    return ratio(sum(t.served[replica] for t in tallies), sum(t.reads.count for t in tallies))


def latency(histograms: Sequence[Histogram]) -> Point:
    """The columns of a point's latency, each the median of its runs."""

    def in_ms(seconds: float | None) -> float | None:
        return None if seconds is None else seconds * 1000

    return (
        spread("mean_ms", [in_ms(each.mean) for each in histograms])
        | spread("p50_ms", [in_ms(each.percentile(50)) for each in histograms])
        | spread("p99_ms", [in_ms(each.percentile(99)) for each in histograms])
    )


def refused_writes(samples: Sequence[Sample]) -> int:
    return sum(sample.tally.refusals[Status.FULL] for sample in samples)


def figure(points: list[Point], column: str = "ops_per_s", **where: Any) -> float | None:
    """A column of the first point that has these values."""
    return next((point[column] for point in select(points, **where)), None)


def gain(points: list[Point], column: str = "ops_per_s", **where: Any) -> float | None:
    """A column with Harmonia on, over the same with it off."""
    on, off = (figure(points, column, harmonia=mode, **where) for mode in (True, False))
    return ratio(on, off)
