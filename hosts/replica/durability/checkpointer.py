"""Takes checkpoints, so that the disk's log and a restart follow the data and not its history."""

import math
from collections import Counter
from concurrent.futures import Future

from harmonia.hosts.disk.interface import Checkpoint, DiskFailed, File
from harmonia.hosts.replica.apply.interface import Data
from harmonia.hosts.replica.apply.snapshot import RETRY_SECONDS, Snapshot
from harmonia.hosts.replica.durability.journal import Journal


class Checkpointer:
    """One is due once a replay would cost as much as the last one's size, and `least` bytes.

    It counts only when all that it holds has committed. One that fails is tried again.
    """

    def __init__(self, data: Data, journal: Journal, least: int, marks: Counter[str]) -> None:
        self._data = data
        self._journal = journal
        self._tracker = journal.tracker
        self._least = least
        self._marks = marks
        self.problem = ""
        """Why the last one failed."""
        self._snapshot: Snapshot | None = None
        self._copying: Future[File] | None = None
        self._resets = self._cost = 0
        """The journal's and the tracker's, as the snapshot began."""
        self._next_try = -math.inf

    def advance(self, now: float, commit: int, frozen: bool) -> None:
        """Call it at each beat."""
        journal, snapshot = self._journal, self._snapshot
        if snapshot is None:
            due = self._tracker.cost >= max(self._least, journal.contents.checkpoint.file.size)
            if due and now >= self._next_try and not (frozen or journal.awaits_checkpoint):
                self._snapshot = self._data.snapshot()
                self._resets, self._cost = journal.resets, self._tracker.cost
        elif self._resets != journal.resets or snapshot.problem:
            self._end(now, snapshot.problem)
        elif not snapshot.size:
            snapshot.poll()
        elif self._copying is None:
            self._copying = journal.disk.keep(snapshot.parts)
        elif self._copying.done() and snapshot.place.applied <= commit:
            self._adopt(snapshot, self._copying, now)

    def _adopt(self, snapshot: Snapshot, copying: Future[File], now: float) -> None:
        try:
            file = copying.result()
        except DiskFailed as failure:
            self._end(now, str(failure))
            return
        place = snapshot.place
        self._journal.adopt(Checkpoint(file, place.applied, place.stamp, snapshot.end))
        self._tracker.discount(self._cost)
        self._marks["checkpoint taken"] += 1
        self._copying = None
        self._end(now, "")

    def _end(self, now: float, problem: str) -> None:
        assert self._snapshot is not None
        if self._copying is not None:
            self._journal.forget(self._copying)
        self._snapshot.close()
        self._snapshot = self._copying = None
        self._next_try = now + RETRY_SECONDS * bool(problem)
        self.problem = problem
