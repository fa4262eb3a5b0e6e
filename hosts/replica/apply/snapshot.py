"""A snapshot for peers or for the disk, and the log entries that follow it, all in files."""

import bisect
import os
from collections.abc import Callable
from typing import BinaryIO, Final

import msgpack

from harmonia.hosts.protocols.log import BATCH_BYTES, BATCH_ENTRIES
from harmonia.hosts.replica.position import Position
from harmonia.hosts.store.interface import Job, SnapshotFailed, Store

SnapshotName = tuple[int, int, int]
"""Its log index, its maker's incarnation and a serial number. Two at one index differ in bytes."""

NO_SNAPSHOT: Final = (-1, 0, 0)
RETRY_SECONDS: Final = 2.0
"""After a snapshot could not be written."""
_MIN_SPILL_BYTES: Final = 1 << 30


class Snapshot:
    """Its log runs from `place` to `spilled`, however long the copying takes.

    That log may be as large as the store's capacity, or 1 GiB. Any failure ends up in `problem`.
    """

    def __init__(
        self,
        store: Store,
        queue: Callable[[Job[None]], None],
        name: SnapshotName,
        place: Position,
        describe: Callable[[BinaryIO], Job[None]],
    ) -> None:
        """It is of the store as the jobs that are in the `queue` now will leave it."""
        self._queue = queue
        self._store = store
        self.name = name
        self.place = place
        self.problem = ""
        self.size = 0
        """0 until it is complete."""
        self._busy = True
        """A job of it is queued."""
        self._closed = False
        self.spilled = place.applied
        self._files: list[BinaryIO] = []
        """The description, the log, and then the store's data."""
        self.end = 0
        """Of the store's data, where the description begins."""
        self._batches: list[tuple[int, int, int]] = []
        """In the log's file: the index that each follows, its offset and its size."""
        queue(self._begin(describe))

    @property
    def saving(self) -> bool:
        """Whether the store is still writing it. A store writes one at a time."""
        return not (self.size or self.problem or self._closed)

    @property
    def parts(self) -> list[BinaryIO]:
        return [self._files[2], self._files[0]]

    def _begin(self, describe: Callable[[BinaryIO], Job[None]]) -> Job[None]:
        try:
            self._open()
            yield from self._store.save()
            yield from describe(self._files[0])
        except (SnapshotFailed, OSError) as error:
            self.fail(str(error))
        self._busy = False

    def fail(self, problem: str) -> None:
        self.problem = problem

    def _open(self) -> None:
        while len(self._files) < 2:
            self._files.append(self._store.spool())

    def poll(self) -> None:
        """Ask the store whether it has finished."""
        if not self._busy:
            self._busy = True
            self._queue(self._poll())

    def _poll(self) -> Job[None]:
        try:
            if (data := (yield from self._store.saved())) is not None:
                self._files.append(data)
                self.end = data.seek(0, os.SEEK_END)
                self.size = self.end + self._files[0].seek(0, os.SEEK_END)
        except SnapshotFailed as error:
            self.fail(str(error))
        self._busy = False

    def read(self, offset: int) -> bytes:
        """About as much as one message should carry."""
        described = offset >= self.end
        file = self._files[0 if described else 2]
        file.seek(offset - self.end * described)
        return file.read(BATCH_BYTES)

    def spill(self, entries: list[bytes]) -> None:
        """Take the entries that follow `spilled`, which the log is about to forget."""
        try:
            self._open()
            file, data = self._files[1], msgpack.packb(entries)
            offset = file.seek(0, os.SEEK_END)
            if offset > max(self._store.capacity, _MIN_SPILL_BYTES):
                raise SnapshotFailed("writes come faster than its peer can copy them")
            file.write(data)
            file.flush()
        except (SnapshotFailed, OSError) as error:
            self.fail(str(error))
            return
        self._batches.append((self.spilled, offset, len(data)))
        self.spilled += len(entries)

    def entries(self, after: int) -> list[bytes]:
        """About as many spilled entries as one message should carry."""
        first = bisect.bisect_right(self._batches, after, key=lambda batch: batch[0]) - 1
        skipped = after - self._batches[first][0]
        entries: list[bytes] = []
        for _, offset, size in self._batches[first : first + BATCH_ENTRIES]:
            if len(entries) >= BATCH_ENTRIES or offset - self._batches[first][1] >= BATCH_BYTES:
                break
            self._files[1].seek(offset)
            entries += msgpack.unpackb(self._files[1].read(size))
        return entries[skipped:]

    def close(self) -> None:
        self._closed = True
        self._queue(self._discard())

    def _discard(self) -> Job[None]:
        """A job, so that it comes after any that uses the files."""
        for file in self._files:
            self._store.discard(file)
        yield from ()
