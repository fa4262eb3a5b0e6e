"""What an experiment found, and its files."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Final

from harmonia.lab.bench import results
from harmonia.lab.bench.doubts import BenchWarning
from harmonia.lab.bench.harness import columns
from harmonia.lab.bench.load.generator import Load, Tally
from harmonia.lab.bench.results import Plot, Point, Result
from harmonia.lab.bench.stats import Histogram, ratio
from harmonia.lab.experiment.workload import Case, label, word

_PANELS: Final = (
    ("Throughput", "ops_per_s", "requests/s"),
    ("Median latency", "p50_ms", "ms"),
    ("99th percentile", "p99_ms", "ms"),
)


@dataclass(frozen=True)
class Measured:
    case: Case
    point: Point
    latencies: dict[str, Histogram]
    """Of the "reads" and the "writes", over all runs."""

    @classmethod
    def of(cls, case: Case, load: Load, runs: list[Tally], limits: Point) -> "Measured":
        swept = {k: str(v) if isinstance(v, Path) else v for k, v in case.swept.items()}
        point = swept | columns.service(runs) | columns.latency([run.latencies for run in runs])
        reads, writes = [run.reads for run in runs], [run.writes for run in runs]
        for kind, replies in (("read", reads), ("write", writes)):
            figures = columns.latency([each.latencies for each in replies])
            point |= {f"{kind}_{name}": figures[name] for name in ("p50_ms", "p99_ms")}
        if load.trace:
            point["miss_share"] = ratio(sum(r.misses for r in runs), sum(r.count for r in reads))
        latencies = {
            "reads": Histogram.merged(each.latencies for each in reads),
            "writes": Histogram.merged(each.latencies for each in writes),
        }
        return cls(case, point | {"window": load.window} | limits, latencies)


class Findings:
    def __init__(
        self,
        measured: list[Measured],
        warnings: list[BenchWarning],
        conditions: dict[str, Any],
        failure: str | None,
    ) -> None:
        self.points = [each.point for each in measured]
        """A row for each point of the sweep."""
        self.warnings = [warning.text for warning in warnings]
        self.failure = failure
        """Why the sweep ended early, if it did."""
        self._measured = measured
        conditions = conditions | {"failure": failure}
        self._result = Result("Load", "", "", self.points, [], [], "load", warnings, conditions)

    def to_json(self) -> dict[str, Any]:
        return self._result.to_json()

    def cdfs(self) -> list[Point]:
        """Rows with the `share` of a point's reads, or writes, that took at most `latency_ms`."""
        return [
            {"point": each.case.label, "kind": kind, "latency_ms": 1000 * seconds, "share": share}
            for each in self._measured
            for kind, histogram in each.latencies.items()
            for seconds, share in histogram.cumulative()
        ]

    def save(self, folder: str | Path) -> None:
        """Write load.json, load.csv, load.png, cdf.csv and cdf.png."""
        from harmonia.lab.bench.report import plots

        folder, cdfs = Path(folder), self.cdfs()
        folder.mkdir(parents=True, exist_ok=True)
        results.save(self._result, folder)
        results.save_csv(replace(self._result, points=cdfs), folder / "cdf.csv")
        (folder / "load.png").write_bytes(plots.draw(self._sweep_figure()))
        curves = list(_curves(cdfs))
        if curves:
            figure = replace(self._result, points=cdfs, plots=curves)
            (folder / "cdf.png").write_bytes(plots.draw(figure))

    def _sweep_figure(self) -> Result:
        """Along x goes the first name that is swept, other than `harmonia`. The rest make lines."""
        names = sorted(self._measured[0].case.swept, key=lambda name: name == "harmonia")
        x, others = (names[0], names[1:]) if names else ("", [])
        numeric = all(type(point.get(x)) in (int, float) for point in self.points)
        points = [
            point
            | {"x": point[x] if numeric else word(point.get(x, ""))}
            | {"line": label({name: point[name] for name in others})}
            for point in self.points
        ]
        if numeric:
            points.sort(key=lambda point: point["x"])
        series = ("harmonia",) if others == ["harmonia"] else ("line",) * bool(others)
        panels = [
            Plot(title, "x", y, x, unit, series, kind="line" if numeric else "bar")
            for title, y, unit in _PANELS
        ]
        return replace(self._result, points=points, plots=panels)


def _curves(cdfs: list[Point]) -> Iterator[Plot]:
    for kind in sorted({row["kind"] for row in cdfs}):
        axes = ("latency_ms", "share", "latency (ms)", f"share of the {kind}")
        yield Plot(kind.capitalize(), *axes, ("point",), {"kind": kind}, "curve", "x")
