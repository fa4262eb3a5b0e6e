"""Keeps a replica's log and hard state on its disk, with one sync for all that has changed."""

import math
from collections.abc import Iterator
from concurrent.futures import Future
from typing import BinaryIO

from harmonia.hosts.disk.interface import Disk, DiskFailed, File, HardState, Saved
from harmonia.hosts.protocols.log import BATCH_ENTRIES, Log
from harmonia.hosts.replica.apply.interface import Archive, Remains
from harmonia.hosts.replica.position import Position, last_stamped
from harmonia.hosts.store.interface import StoreFailed
from harmonia.wire.codec import STAMP


class Journal(Archive):
    """Writes are numbered from 1. A *ticket* is the number of the write that something waits for.

    Invariant: the disk holds the replica as it was at the end of some step, and the log is the same
    there up to `synced`. After a failure nothing more is written, and no ticket comes up.
    """

    def __init__(self, disk: Disk, log: Log) -> None:
        self.disk = disk
        self._log = log
        self.contents = disk.found
        """As the next write will leave them."""
        self._entries: list[bytes] = []
        """The last ones of `contents`, which no write has taken."""
        self._dirty = False
        self._issued = self.done = 0
        self.synced = self._issued_upto = disk.found.last
        self._writing: Future[None] | None = None
        self._copying: Future[File] | None = None
        """The file of a checkpoint without which the log makes no sense."""
        self._unwritten: File | None = None
        """The checkpoint's file, until a write has named it."""
        self.writing_since = math.inf
        self.hard_ticket = 0
        self.grown = 0
        """The bytes of the entries since the checkpoint."""
        self.resets = 0
        """How often the data has been replaced, or taken back."""
        self.failure = ""

    @property
    def ticket(self) -> int:
        """For all that has changed so far."""
        return self._issued + self._dirty

    def ticket_for(self, index: int) -> int:
        """For the hard state, and the log up to an index."""
        if index <= self.synced:
            return self.hard_ticket
        return max(self.hard_ticket, self._issued if index <= self._issued_upto else self.ticket)

    @property
    def awaits_checkpoint(self) -> bool:
        return self._copying is not None

    @property
    def has_news(self) -> bool:
        awaited = self._writing or self._copying
        return awaited is not None and awaited.done()

    def collect(self) -> None:
        """Take the log's changes, which must come before it forgets any entries."""
        log, last = self._log, self.contents.last
        if log.saved == log.last == last:
            return
        after, entries = log.saved, log.between(log.saved, log.last)
        self._entries[max(len(self._entries) - (last - after), 0) :] = entries
        self.contents = self.contents._replace(last=log.last, commit=log.commit)
        self.grown += sum(map(len, entries))
        log.saved, self._dirty = log.last, True
        self.synced, self._issued_upto = min(self.synced, after), min(self._issued_upto, after)

    def note(self, hard: HardState, matched: int) -> None:
        if hard != self.contents.hard:
            self.hard_ticket = self._issued + 1
        elif matched == self.contents.matched:
            return
        self.contents, self._dirty = self.contents._replace(hard=hard, matched=matched), True

    def note_commit(self, alone: bool) -> None:
        """A lost commit point can be learned again, so it is seldom worth a sync `alone`."""
        if (alone or self._dirty) and self._log.commit != self.contents.commit:
            self.contents, self._dirty = self.contents._replace(commit=self._log.commit), True

    def advance(self, now: float) -> None:
        """Learn what has ended, and begin the next write."""
        try:
            if self._writing is not None and self._writing.done():
                self._writing.result()
                self._writing, self.writing_since = None, math.inf
                self.done, self.synced = self._issued, self._issued_upto
            if self._copying is not None and self._copying.done():
                self._name(self.contents.checkpoint._replace(file=self._copying.result()))
                self._copying = None
        except DiskFailed as failure:
            self.fail(str(failure))
        if self._dirty and not (self._writing or self._copying or self.failure):
            self._writing, self.writing_since = self.disk.write(self.contents, self._entries), now
            self._issued, self._issued_upto = self._issued + 1, self.contents.last
            self._entries, self._dirty, self._unwritten = [], False, None

    def fail(self, cause: str) -> None:
        self.failure, self._writing, self._copying = self.failure or cause, None, None

    def _name(self, checkpoint: Saved) -> None:
        if self._unwritten is not None and self._unwritten.name:
            self.disk.drop(self._unwritten)
        self.contents = self.contents._replace(checkpoint=checkpoint)
        self._unwritten, self._dirty = checkpoint.file, True

    def adopt(self, checkpoint: Saved) -> None:
        """A later checkpoint, of committed entries. The log since the last one stays for peers."""
        self.collect()
        self.contents = self.contents._replace(base=self.contents.checkpoint.applied)
        self._name(checkpoint)

    def reset(
        self, place: Position, snapshot: BinaryIO | None, description: int
    ) -> Future[File] | None:
        """The data is now a snapshot, or nothing. Return the copying of its file."""
        if self._copying is not None:
            self.forget(self._copying)
        index = self._log.saved = place.applied
        self.contents = self.contents._replace(base=index, last=index, commit=place.commit)
        self._name(Saved(File(), index, place.stamp, description))
        self._entries, self.synced, self._issued_upto, self.grown = [], 0, 0, 0
        self.resets += 1
        self._copying = None if snapshot is None else self.disk.keep([snapshot])
        return self._copying

    def forget(self, copying: Future[File]) -> None:
        """Have a file deleted once it is written."""
        copying.add_done_callback(lambda f: None if f.exception() else self.disk.drop(f.result()))

    def take_back(self, index: int) -> None:
        """The data that was set aside is in use again, up to an index."""
        self.resets += 1
        if self.contents.checkpoint.applied <= index <= self.contents.last:
            self._log.saved = index
        else:
            self.fail("Redis failed between two states, so only the disk's copy can be used")

    def safe(self, commit: int) -> int:
        return min(commit, self.synced)

    def read(self, after: int, upto: int) -> list[bytes] | None:
        """It gives only entries that are synced."""
        if after < self.contents.base:
            return None
        if self.failure or after >= (upto := min(upto, self.synced)):
            return []
        try:
            return self.disk.read(after)[: upto - after]
        except DiskFailed as failure:
            self.fail(str(failure))
            return []

    def remains(self, me: int) -> Remains | None:
        """What the disk was found with. The entries that may not have committed are not applied."""
        found = self.disk.found
        saved, hard = found.checkpoint, found.hard
        if not (found.last or hard.since):
            return None
        applied = found.last if hard.kept else max(found.commit, saved.applied)
        return Remains(
            start=Position(saved.applied, min(found.commit, saved.applied), saved.stamp),
            file=self.disk.open(saved.file) if saved.file.name else None,
            description=saved.description,
            replayed=self._replay(saved.applied, applied),
            end=Position(applied, found.commit, self._stamp_at(applied)),
            rest=self._replay(applied, found.last),
            kept=hard.kept,
            lives=range(hard.since, hard.incarnations[me] + 1) if hard.since else range(0),
        )

    def _replay(self, after: int, upto: int) -> Iterator[list[bytes]]:
        """All the entries between two indices, as the disk was found. They count as growth."""
        for entries in self._batches(after, upto):
            self.grown += sum(map(len, entries))
            yield entries

    def _batches(self, after: int, upto: int) -> Iterator[list[bytes]]:
        while after < upto:
            if not (entries := self.read(after, upto)):
                self.fail(f"entry {after + 1:,} is missing from its log")
                raise StoreFailed(self.failure)
            after += len(entries)
            yield entries

    def _stamp_at(self, index: int) -> bytes:
        """That of the last write up to an index, as the disk was found."""
        checkpoint = self.contents.checkpoint
        for end in range(index, checkpoint.applied, -BATCH_ENTRIES):
            batches = self._batches(max(end - BATCH_ENTRIES, checkpoint.applied), end)
            if write := last_stamped([entry for batch in batches for entry in batch]):
                return write[STAMP]
        return checkpoint.stamp
