"""State transfer: fetching settled log entries from a peer, or a snapshot where they are gone.

It never shortens the fetcher's log, and the fetcher's data stays until the whole snapshot is in a
file. `donor` is the other end.
"""

import math
from collections import Counter
from typing import BinaryIO, Final

from harmonia.hosts.protocols.interface import RESEND
from harmonia.hosts.protocols.log import Log
from harmonia.hosts.replica.apply.interface import Data
from harmonia.hosts.replica.apply.snapshot import NO_SNAPSHOT, RETRY_SECONDS, SnapshotName
from harmonia.hosts.replica.peers.standing import Standing
from harmonia.hosts.replica.peers.transfer import Chunk, Entries, Fetch
from harmonia.hosts.store.interface import Store

_CONFLICT: Final = (
    "its log conflicts with its group's at entry {:,} or before, so it stays out and keeps its"
    " files. It may hold writes that the group has lost. To give those up, restart it with an"
    " empty folder"
)


class Fetcher:
    def __init__(
        self, standing: Standing, log: Log, data: Data, store: Store, marks: Counter[str]
    ) -> None:
        self._standing = standing
        self._log = log
        self._data = data
        self._store = store
        self._marks = marks
        self._source = -1
        self._next_ask = -math.inf
        self._name: SnapshotName = NO_SNAPSHOT
        self._file: BinaryIO | None = None
        self.copied = 0
        """The bytes of that snapshot that have arrived."""
        self.lag = math.inf
        """How many entries the source had beyond its last answer."""
        self.trouble = ""

    def fetch(self, source: int, settled: int) -> None:
        """Ask for what follows `settled`, unless an answer is still due."""
        if source != self._source:
            self._source, self._next_ask = source, -math.inf
            self._give_up()
        if self._standing.now >= self._next_ask:
            self._next_ask = self._standing.now + RESEND
            after = settled if self._data.kept is None else -1
            known = self._data.fingerprint(after)
            self._standing.send(
                source, Fetch(after, self._name, self.copied, self._at_least, known)
            )

    @property
    def _at_least(self) -> int:
        kept = self._data.kept
        return kept.place.commit if kept and kept.generation == self._standing.generation else 0

    def on_entries(self, peer: int, received: Entries, settled: int) -> None:
        log, end = self._log, received.after + len(received.entries)
        if peer != self._source or self._data.kept:
            return
        if received.conflict is not None:
            self._on_conflict(received.after, received.conflict)
            return
        if settled <= end:
            self.lag = received.settled - end
        if not received.after <= settled <= end:
            return
        log.write(received.after, received.entries)
        log.commit_to(min(received.commit, end))
        if received.entries:
            self._marks["entries fetched"] += 1
            self._next_ask = -math.inf

    def _on_conflict(self, index: int, view: int) -> None:
        """A leader that has been deposed may rightly lack what has committed since."""
        if view >= self._standing.latest_view:
            self.lag, self.trouble = math.inf, _CONFLICT.format(index)
            self._data.halt(self.trouble)
            self._marks["conflicting log refused"] += 1

    def on_chunk(self, peer: int, chunk: Chunk, settled: int) -> None:
        needed = settled + 1 if self._data.kept is None else self._at_least
        if peer != self._source or chunk.place.applied < needed:
            return
        try:
            if chunk.offset == 0 and chunk.snapshot > self._name:
                self._give_up()
                self._name, self._file = chunk.snapshot, self._store.spool()
            if self._file is None or (chunk.snapshot, chunk.offset) != (self._name, self.copied):
                return
            self._file.write(chunk.data)
            self._file.flush()
        except OSError as error:
            self._give_up()
            self.trouble = f"it cannot store a snapshot of {chunk.total:,} bytes: {error.strerror}"
            self._next_ask = self._standing.now + RETRY_SECONDS
            return
        self.copied += len(chunk.data)
        self._next_ask, self.lag = -math.inf, math.inf
        if self.copied < chunk.total:
            self.fetch(peer, settled)
            return
        self._data.install(chunk.place, self._file, chunk.description)
        self._name, self._file, self.copied, self.trouble = NO_SNAPSHOT, None, 0, ""
        self._marks["snapshot installed"] += 1

    def stop(self) -> None:
        """Take no answer to what has been asked so far."""
        self._give_up()
        self._source, self.lag, self.trouble = -1, math.inf, ""

    def _give_up(self) -> None:
        """Give up the snapshot that is arriving."""
        if self._file is not None:
            self._store.discard(self._file)
        self._name, self._file, self.copied = NO_SNAPSHOT, None, 0
