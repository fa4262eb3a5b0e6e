"""The arithmetic of the benchmarks."""

import itertools
import math
import statistics
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Histogram:
    """Counts by value, in rising order. Each statistic of an empty one is None."""

    buckets: tuple[tuple[float, int], ...] = ()

    @classmethod
    def merged(cls, histograms: Iterable["Histogram"]) -> "Histogram":
        counts: Counter[float] = Counter()
        for histogram in histograms:
            counts.update(dict(histogram.buckets))
        return cls(tuple(sorted(counts.items())))

    @property
    def count(self) -> int:
        return sum(count for _, count in self.buckets)

    @property
    def mean(self) -> float | None:
        return ratio(sum(value * count for value, count in self.buckets), self.count)

    def cumulative(self) -> Iterator[tuple[float, float]]:
        """Each value, with the share of the samples that do not exceed it."""
        total, sums = self.count, itertools.accumulate(count for _, count in self.buckets)
        return (
            (value, below / total) for (value, _), below in zip(self.buckets, sums, strict=True)
        )

    def percentile(self, percent: float) -> float | None:
        """The least value that this share of the samples does not exceed."""
        remaining = math.ceil(self.count * percent / 100)
        for value, count in self.buckets:
            remaining -= count
            if remaining <= 0:
                return value
        return None


def ratio(numerator: float | None, denominator: float | None) -> float | None:
    return numerator / denominator if numerator is not None and denominator else None


def spread(name: str, values: Iterable[float | None]) -> dict[str, float | None]:
    """The columns for repeated measurements: their median, least and greatest."""
    known = [value for value in values if value is not None]
    figures = (statistics.median(known), min(known), max(known)) if known else (None,) * 3
    return dict(zip((name, f"{name}_min", f"{name}_max"), figures, strict=True))


def least(values: Iterable[float | None]) -> float | None:
    """The least of some figures, unless one of them is missing."""
    figures = list(values)
    known = [figure for figure in figures if figure is not None]
    return min(known) if known and known == figures else None


def first_sustained(counts: Sequence[int], level: float, start: int, span: int) -> int | None:
    """The first bin from `start` that reaches `level`, as does the mean of `span` bins from it."""
    for place in range(start, len(counts) - span + 1):
        if counts[place] >= level and statistics.fmean(counts[place : place + span]) >= level:
            return place
    return None
