"""A choice of replica that follows load, for a switch that cannot compare queues itself.

The controller lists a reader under several choices. It moves choices from the readers whose reports
show long queues to those with short ones.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Final

from harmonia.cluster import Timing
from harmonia.codegen.program import FOR_READS
from harmonia.control import Report

SHARES: Final = 16
"""The choices of a reader of average weight, if the table has room."""
_GAIN: Final = 0.2
"""A queue twice as long as the others' costs about an eighth of the weight in a round."""
_DRIFT: Final = 0.02
"""The part of the way back to equal weights that each round goes."""
_SHORT: Final = 4
"""Differences between queues of a few reads are chance."""


class Weights:
    """The weights have a mean of 1. A round lasts two beats."""

    def __init__(self, timing: Timing) -> None:
        self._round = 2 * timing.beat
        self._due = -math.inf
        self._last: dict[int, Report] = {}
        self._weights: dict[int, float] = {}
        self._silent: set[int] = set()
        self._choices: tuple[Sequence[int], tuple[int, ...]] | None = None

    def step(self, readers: Sequence[int], reports: Mapping[int, Report], now: float) -> None:
        if now < self._due or not readers:
            return
        self._due, self._choices = now + self._round, None
        last, self._last = self._last, dict(reports)
        known = [reader for reader in readers if reader in last and reader in reports]
        self._silent = {reader for reader in known if reports[reader] is last[reader]}
        queues = {r: _SHORT + _queue(last[r], reports[r]) for r in known if r not in self._silent}
        usual = sum(queues.values()) / len(queues) if queues else 1.0
        weights = {
            reader: self._weights.get(reader, 1.0) * (usual / queues.get(reader, usual)) ** _GAIN
            for reader in readers
        }
        mean = sum(weights.values()) / len(weights)
        self._weights = {r: w / mean * (1 - _DRIFT) + _DRIFT for r, w in weights.items()}

    def choices(self, readers: Sequence[int]) -> tuple[int, ...]:
        """The reader for each value of `choice`."""
        if self._choices is None or self._choices[0] != readers:
            self._choices = (readers, self._deal(readers))
        return self._choices[1]

    def _deal(self, readers: Sequence[int]) -> tuple[int, ...]:
        """Readers take turns, so that a small change of weight rewrites few entries."""
        heard = [reader for reader in readers if reader not in self._silent] or list(readers)
        if not heard:
            return ()
        turns = [*readers] * min(SHARES, FOR_READS // len(readers))
        weights = {reader: self._weights.get(reader, 1.0) for reader in heard}
        owed = Counter(heard)  # One each, or a slow reader could never show that it has recovered.
        while owed.total() < len(turns):
            owed[max(heard, key=lambda reader: weights[reader] / (owed[reader] + 0.5))] += 1
        lent = []
        for place, reader in enumerate(turns):
            if owed[reader]:
                owed[reader] -= 1
            else:
                lent.append(place)
        for place, reader in zip(lent, owed.elements(), strict=True):
            turns[place] = reader
        return tuple(turns)


def _queue(before: Report, after: Report) -> float:
    """How many reads the average one came with, between two reports."""
    arrived = after.reads.arrived - before.reads.arrived
    return max(after.reads.queued - before.reads.queued, 0) / arrived if arrived > 0 else 0.0
