"""Keeps a replica's log and hard state on its disk, with one sync for all that has changed."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import BinaryIO

from harmonia.hosts.disk.interface import Checkpoint, Disk, DiskFailed, File, HardState
from harmonia.hosts.protocols.log import Log
from harmonia.hosts.replica.apply.interface import Archive
from harmonia.hosts.replica.durability.tracker import Tracker
from harmonia.hosts.replica.position import Position


class Journal(Archive):
    """Syncs are numbered from 1, and one is under way at a time. Only it writes its fields.

    Invariant: the disk holds the replica as it was at the end of some step, and the log is the same
    there up to `_synced`. Once it has halted, nothing more is written and no sync ends.
    """

    def __init__(self, disk: Disk, log: Log, cpu: Callable[[], float]) -> None:
        self.disk = disk
        self.tracker = Tracker(disk, cpu)
        self._log = log
        self.contents = disk.found
        """As the next sync will leave them."""
        self._entries: list[bytes] = []
        """The last ones of `contents`, which no sync has taken."""
        self._dirty = False
        self._begun = self.done = 0
        """The last sync that has begun, and the last that has ended."""
        self._hard_sync = 0
        self._synced = self._begun_upto = disk.found.last
        self._syncing: Future[None] | None = None
        self.syncing_since = math.inf
        self._copying: Future[File] | None = None
        """The file of a checkpoint without which the log makes no sense."""
        self._unwritten: File | None = None
        """The checkpoint's file, until a sync has named it."""
        self.resets = 0
        """How often the data has been replaced, or taken back."""
        self.halted = ""
        """The cause, if it has."""

    # What a sync must cover

    @property
    def sync_for_all(self) -> int:
        """The one after which the disk has all that has changed so far."""
        return self._begun + self._dirty

    def sync_for(self, index: int) -> int:
        """The one after which the disk has the hard state, and the log up to an index."""
        if index <= self._synced:
            return self._hard_sync
        return max(self._hard_sync, self._begun if index <= self._begun_upto else self.sync_for_all)

    def safe(self, commit: int) -> int:
        return min(commit, self._synced)

    @property
    def awaits_checkpoint(self) -> bool:
        return self._copying is not None

    @property
    def has_news(self) -> bool:
        awaited = self._syncing or self._copying
        return awaited is not None and awaited.done()

    # Writing

    def collect(self) -> None:
        log, last = self._log, self.contents.last
        if log.saved == log.last == last:
            return
        after, entries = log.take_changes()
        self._entries[max(len(self._entries) - (last - after), 0) :] = entries
        self.contents, self._dirty = self.contents._replace(last=log.last, commit=log.commit), True
        self._synced, self._begun_upto = min(self._synced, after), min(self._begun_upto, after)

    def note(self, hard: HardState, matched: int) -> None:
        if hard != self.contents.hard:
            self._hard_sync = self._begun + 1
        elif matched == self.contents.matched:
            return
        self.contents, self._dirty = self.contents._replace(hard=hard, matched=matched), True

    def note_commit(self, alone: bool) -> None:
        """A lost commit point can be learned again, so it is seldom worth a sync `alone`."""
        if (alone or self._dirty) and self._log.commit != self.contents.commit:
            self.contents, self._dirty = self.contents._replace(commit=self._log.commit), True

    def advance(self, now: float) -> None:
        """Learn what has ended, and begin the next sync."""
        try:
            if self._syncing is not None and self._syncing.done():
                self._syncing.result()
                self._syncing, self.syncing_since = None, math.inf
                self.done, self._synced = self._begun, self._begun_upto
            if self._copying is not None and self._copying.done():
                self._name(self.contents.checkpoint._replace(file=self._copying.result()))
                self._copying = None
        except DiskFailed as failure:
            self.fail(str(failure))
        if self._dirty and not (self._syncing or self._copying or self.halted):
            self._syncing, self.syncing_since = self.disk.write(self.contents, self._entries), now
            self._begun, self._begun_upto = self._begun + 1, self.contents.last
            self._entries, self._dirty, self._unwritten = [], False, None

    def halt(self, cause: str) -> None:
        self.halted, self._syncing, self._copying = self.halted or cause, None, None

    def fail(self, cause: str) -> None:
        self.halt(f"its disk failed: {cause}. Mend that, and restart it")

    # Checkpoints

    def adopt(self, checkpoint: Checkpoint) -> None:
        """A later checkpoint, of committed entries. The log since the last one stays for peers."""
        self.collect()
        self.contents = self.contents._replace(base=self.contents.checkpoint.applied)
        self._name(checkpoint)

    def reset(
        self, place: Position, snapshot: BinaryIO | None, description: int
    ) -> Future[File] | None:
        if self._copying is not None:
            self.forget(self._copying)
        index = place.applied
        self._log.count_as_saved(index)
        self.contents = self.contents._replace(base=index, last=index, commit=place.commit)
        self._name(Checkpoint(File(), index, place.stamp, description))
        self._entries, self._synced, self._begun_upto = [], 0, 0
        self.resets += 1
        self.tracker.discount(self.tracker.cost)
        self._copying = None if snapshot is None else self.disk.keep([snapshot])
        return self._copying

    def take_back(self, index: int) -> None:
        self.resets += 1
        if self.contents.checkpoint.applied <= index <= self.contents.last:
            self._log.count_as_saved(index)
        else:
            self.fail("Redis failed between two states, so only the disk's copy can be used")

    def forget(self, copying: Future[File]) -> None:
        """Have a file deleted once it is written."""
        copying.add_done_callback(lambda f: None if f.exception() else self.disk.drop(f.result()))

    def _name(self, checkpoint: Checkpoint) -> None:
        if self._unwritten is not None and self._unwritten.name:
            self.disk.drop(self._unwritten)
        self.contents = self.contents._replace(checkpoint=checkpoint)
        self._unwritten, self._dirty = checkpoint.file, True

    # Reading

    def read(self, after: int, upto: int) -> list[bytes] | None:
        """It gives only entries that are synced."""
        if after < self.contents.base:
            return None
        if self.halted or after >= (upto := min(upto, self._synced)):
            return []
        try:
            return self.disk.read(after)[: upto - after]
        except DiskFailed as failure:
            self.fail(str(failure))
            return []

    def applying(self, after: int, entries: list[bytes]) -> Iterable[tuple[int, list[bytes]]]:
        return self.tracker.follow(after, entries)
