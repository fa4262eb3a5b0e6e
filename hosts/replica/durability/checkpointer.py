"""Takes checkpoints, so that the disk's log and a restart follow the data and not its history."""

import math
from collections import Counter
from concurrent.futures import Future

from harmonia.hosts.disk.interface import DiskFailed, File, Saved
from harmonia.hosts.replica.apply.interface import Data
from harmonia.hosts.replica.apply.snapshot import RETRY_SECONDS, Snapshot
from harmonia.hosts.replica.durability.journal import Journal


class Checkpointer:
    """One is due once the log has grown by the last one's size, and by `least` bytes.

    It counts only when all that it holds has committed. One that fails is tried again.
    """

    def __init__(self, data: Data, journal: Journal, least: int, marks: Counter[str]) -> None:
        self._data = data
        self._marks = marks
        self.problem = ""
        """Why the last one failed."""
        self._journal = journal
        self._least = least
        self._snapshot: Snapshot | None = None
        self._copying: Future[File] | None = None
        self._began = (0, 0)
        """The journal's `resets` and `grown`."""
        self._next_try = -math.inf

    def advance(self, now: float, commit: int, frozen: bool) -> None:
        """Call it at each beat."""
        journal, snapshot = self._journal, self._snapshot
        if snapshot is None:
            due = journal.grown >= max(self._least, journal.contents.checkpoint.file.size)
            if due and now >= self._next_try and not (frozen or journal.awaits_checkpoint):
                self._snapshot, self._began = self._data.snapshot(), self._progress
        elif self._began[0] != journal.resets or snapshot.problem:
            self._end(now, snapshot.problem)
        elif not snapshot.size:
            snapshot.poll()
        elif self._copying is None:
            self._copying = journal.disk.keep(snapshot.parts)
        elif self._copying.done() and snapshot.place.applied <= commit:
            self._adopt(snapshot, self._copying, now)

    @property
    def _progress(self) -> tuple[int, int]:
        return self._journal.resets, self._journal.grown

    def _adopt(self, snapshot: Snapshot, copying: Future[File], now: float) -> None:
        try:
            file = copying.result()
        except DiskFailed as failure:
            self._end(now, str(failure))
            return
        self._journal.adopt(Saved(file, snapshot.place.applied, snapshot.place.stamp, snapshot.end))
        self._journal.grown -= self._began[1]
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
