"""State transfer: fetching settled log entries from a peer, or a snapshot where they are gone.

It never shortens the fetcher's log, and the fetcher's data stays until the whole snapshot is in a
file. `donor` is the other end.
"""

import math
import struct
from typing import BinaryIO, Final, NamedTuple

from harmonia.hosts.protocols.interface import RESEND, Host
from harmonia.hosts.replica.peers.snapshot import NO_SNAPSHOT, Chunk, SnapshotName
from harmonia.hosts.replica.storage import Storage
from harmonia.messages import message

BACKUP: Final = struct.Struct("!qQQQQ")
"""How a client asks for a snapshot: a `Fetch`'s snapshot, offset and at_least."""
RETRY_SECONDS: Final = 2.0
"""After a snapshot could not be written."""


@message
class Fetch(NamedTuple):
    after: int
    """-1 if only a snapshot will do."""
    snapshot: SnapshotName = NO_SNAPSHOT
    offset: int = 0
    """How much of that snapshot has arrived."""
    at_least: int = 0
    """An earlier snapshot would not replace what the sender holds."""


@message
class Entries(NamedTuple):
    after: int
    entries: tuple[bytes, ...]
    commit: int
    settled: int


class Fetcher:
    def __init__(self, host: Host, storage: Storage, generation: int) -> None:
        self._host = host
        self._storage = storage
        self._generation = generation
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
            self.close()
        if self._host.now >= self._next_ask:
            self._next_ask = self._host.now + RESEND
            after = settled if self._storage.kept is None else -1
            self._host.send(source, Fetch(after, self._name, self.copied, self._at_least))

    @property
    def _at_least(self) -> int:
        kept = self._storage.kept
        return kept.place.commit if kept and kept.generation == self._generation else 0

    def on_entries(self, peer: int, received: Entries, settled: int) -> None:
        log, end = self._storage.log, received.after + len(received.entries)
        if peer != self._source or self._storage.kept or not received.after <= settled <= end:
            return
        log.write(received.after, received.entries)
        log.commit_to(min(received.commit, end))
        self.lag = received.settled - end
        if received.entries:
            self._host.mark("entries fetched")
            self._next_ask = -math.inf

    def on_chunk(self, peer: int, chunk: Chunk, settled: int) -> None:
        needed = settled + 1 if self._storage.kept is None else self._at_least
        if peer != self._source or chunk.place.applied < needed:
            return
        try:
            if chunk.offset == 0 and chunk.snapshot > self._name:
                self.close()
                self._name, self._file = chunk.snapshot, self._storage.store.spool()
            if self._file is None or (chunk.snapshot, chunk.offset) != (self._name, self.copied):
                return
            self._file.write(chunk.data)
            self._file.flush()
        except OSError as error:
            self.close()
            self.trouble = f"it cannot store a snapshot of {chunk.total:,} bytes: {error.strerror}"
            self._next_ask = self._host.now + RETRY_SECONDS
            return
        self.copied += len(chunk.data)
        self._next_ask, self.lag = -math.inf, math.inf
        if self.copied < chunk.total:
            self.fetch(peer, settled)
            return
        self._storage.install(chunk.place, self._file, chunk.description)
        self._name, self._file, self.copied, self.trouble = NO_SNAPSHOT, None, 0, ""
        self._host.mark("snapshot installed")

    def close(self) -> None:
        """Give up the snapshot that is arriving."""
        if self._file is not None:
            self._storage.store.discard(self._file)
        self._name, self._file, self.copied = NO_SNAPSHOT, None, 0
