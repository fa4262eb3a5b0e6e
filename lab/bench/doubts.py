"""The reasons to doubt a measurement, and the warnings that a result gives for them."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Final

_MOST_NAMED: Final = 3


@enum.unique
class Doubt(enum.Enum):
    """A result stores the name. The value is the sentence that people read, and may change."""

    QUOTA_UNUSED = "no replica used up its quota"
    GENERATOR_BUSY = "the generator used a whole CPU"
    GENERATOR_COSTLY = "the generator's own code took {share:.0%} of a CPU"
    SWITCH_BUSY = "the switch used a whole CPU"
    MACHINE_BUSY = "the machine had no CPU to spare"
    CPU_STOLEN = "the machine's host stole over a twentieth of its CPU time"
    WRITES_BEHIND = "the writes fell behind their rate"
    REPLIES_BEHIND = "the replies fell behind the rate, so latency grows with the run's length"
    PACKETS_LOST = "packets were lost"
    QUEUE_GROWING = "a queue was still growing, so a longer run would be slower"
    TERM_CHANGED = "the view or the epoch changed"
    REPLICA_OUT = "a replica was out of service at the end"
    FAST_PATH_MISSED = "{count} reads did not take the fast path"

    WRONG_REPLIES = "{count} replies were wrong"
    MISSING_VALUES = "{count} reads found no value"
    UNKNOWN_OUTCOMES = "{count} writes had an unknown outcome"
    UNANSWERED = "{count} requests were never answered"

    VALUES_CUT = "{count} of the trace's values were cut to {size} bytes, to fit a datagram"
    NOT_MEASURED = "{what} was not measured: {why}"
    BMV2_SKIPPED = "not run on BMv2 as well: {why}"
    BMV2_FAILED = "the run on BMv2 failed: {why}"
    DOUBTFUL_FIT = "the points that it was fitted to have warnings"


@dataclass(frozen=True)
class Run:
    """A measured run, as a warning names it."""

    engine: str
    description: str


@dataclass(frozen=True)
class BenchWarning:
    text: str
    doubt: Doubt | None = None
    """None in a result that was stored with its sentences alone."""
    engines: tuple[str, ...] = ()
    """Of the runs in doubt. A warning about the whole experiment has none."""


class WarningLog:
    """Gathers doubts, and gives one warning for all the runs that share a sentence."""

    def __init__(self) -> None:
        self._runs: dict[tuple[Doubt, str], list[Run]] = {}

    def add(
        self, doubt: Doubt, run: Run | None = None, subject: str = "", **details: object
    ) -> None:
        """`details` fill the blanks in the doubt's sentence, and `subject` goes before it."""
        sentence = (f"{subject}: " if subject else "") + doubt.value.format(**details)
        self._runs.setdefault((doubt, sentence), []).extend([run] if run else [])

    def add_faults(self, faults: Mapping[Doubt, int], run: Run) -> None:
        for fault, count in faults.items():
            self.add(fault, replace(run, description=f"{run.description}: {count:,}"), count="some")

    def take(self) -> list[BenchWarning]:
        """The warnings since the last call."""
        gathered, self._runs = self._runs, {}
        return [_warning(doubt, sentence, runs) for (doubt, sentence), runs in gathered.items()]


def _warning(doubt: Doubt, sentence: str, runs: list[Run]) -> BenchWarning:
    if not runs:
        return BenchWarning(sentence, doubt)
    distinct = list(dict.fromkeys(run.description for run in runs))
    named = "; ".join(distinct[:_MOST_NAMED]) + "; ..." * (len(distinct) > _MOST_NAMED)
    count = "1 run" if len(runs) == 1 else f"{len(runs)} runs"
    engines = tuple(dict.fromkeys(run.engine for run in runs))
    return BenchWarning(f"{sentence}, in {count} ({named})", doubt, engines)
