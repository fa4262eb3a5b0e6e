"""The giving end of state transfer, which goes on serving meanwhile.

It also decides how much of the log to keep, since that is what others may come to fetch.
"""

import math
from typing import Final

from harmonia.hosts.protocols.interface import Host
from harmonia.hosts.replica.peers.snapshot import Chunk, Snapshot
from harmonia.hosts.replica.peers.transfer import RETRY_SECONDS, Entries, Fetch
from harmonia.hosts.replica.storage import Storage

KEPT_BYTES: Final = 32 << 20
_BACKUP: Final = -1
"""Stands for a peer, when the snapshot goes to a client."""
_PATIENCE: Final = 30.0
_LOAD_RATE: Final = 5e6
"""A peer is silent while it loads. It is given `_PATIENCE`, and a second for so many bytes."""


class Donor:
    def __init__(self, host: Host, storage: Storage, kept_entries: int) -> None:
        self._host = host
        self._storage = storage
        self._log = storage.log
        self._kept = kept_entries
        self._snapshot: Snapshot | None = None
        self._serial = 0
        self._copying: dict[int, float] = {}
        """The peers that need the snapshot or its log, and when each last asked."""
        self._next_try = self._next_poll = -math.inf
        self._problem = ""

    @property
    def trouble(self) -> str:
        return f"it cannot give a snapshot: {self._problem}" if self._problem else ""

    def on_fetch(self, peer: int, fetch: Fetch, settled: int) -> None:
        log, snapshot, journal = self._log, self._snapshot, self._storage.journal
        if self._storage.kept is not None:
            return
        if fetch.after >= log.base:
            entries = log.batch(fetch.after, settled) if fetch.after < settled else []
        elif snapshot is not None and snapshot.place.applied <= fetch.after < snapshot.spilled:
            entries = snapshot.entries(fetch.after)
            self._host.mark("spilled entries fetched")
        elif journal is not None and fetch.after >= journal.contents.base:
            entries = journal.read(fetch.after, log.base)
            self._host.mark("entries fetched from a disk")
        else:
            if chunk := self._chunk_for(peer, fetch):
                self._host.send(peer, chunk)
            return
        self._host.send(peer, Entries(fetch.after, tuple(entries), log.commit, settled))
        if fetch.after + len(entries) >= settled:
            self._copying.pop(peer, None)
        elif peer in self._copying:
            self._copying[peer] = self._host.now

    def on_backup(self, fetch: Fetch) -> Chunk | None:
        """A piece of a snapshot, once there is one of which every entry has committed."""
        storage = self._storage
        chunk = None if storage.kept else self._chunk_for(_BACKUP, fetch)
        return chunk if chunk and chunk.place.applied <= storage.safe else None

    def _chunk_for(self, peer: int, fetch: Fetch) -> Chunk | None:
        snapshot, self._copying[peer] = self._snapshot, self._host.now
        if snapshot is not None and not snapshot.size:
            return None
        if snapshot is None or snapshot.place.applied < max(fetch.at_least, fetch.after + 1):
            self._begin_snapshot(fetch.at_least)
            return None
        offset = fetch.offset if fetch.snapshot == snapshot.name else 0
        if peer == _BACKUP and offset >= snapshot.end:  # The rest is not for clients.
            del self._copying[peer]
            return snapshot.chunk(snapshot.size)
        return snapshot.chunk(offset)

    def _begin_snapshot(self, at_least: int) -> None:
        host, storage = self._host, self._storage
        if host.now >= self._next_try and storage.executor.stable >= at_least:
            self.close()
            self._serial += 1
            self._snapshot = storage.snapshot((0, host.incarnations[host.me], self._serial))

    def tick(self) -> None:
        if self._snapshot is not None:
            self._attend(self._snapshot)
        elif self._problem and self._host.now > self._next_try + _PATIENCE:
            self._problem = ""
        self._trim()

    def _attend(self, snapshot: Snapshot) -> None:
        now, patience = self._host.now, _PATIENCE + snapshot.size / _LOAD_RATE
        self._copying = {peer: at for peer, at in self._copying.items() if now - at < patience}
        if snapshot.problem:
            self._problem, self._next_try = snapshot.problem, now + RETRY_SECONDS
            self.close()
        elif snapshot.size:
            self._problem = ""
            if not self._copying:
                self.close()
        elif not snapshot.busy and now >= self._next_poll:
            self._next_poll = now + self._host.timing.tick
            self._storage.poll(snapshot)

    def _trim(self) -> None:
        """Bound the log. The store and the client table are the checkpoint of what goes."""
        log, snapshot = self._log, self._snapshot
        done = min(log.commit, self._storage.executor.stable)
        upto = done if log.size > KEPT_BYTES else done - self._kept
        if snapshot is not None and snapshot.spilled < log.base:
            self.close()  # This replica has loaded a snapshot itself.
        elif snapshot is not None:
            while snapshot.spilled < upto and not snapshot.problem:
                snapshot.spill(log.batch(snapshot.spilled, upto))
        self._storage.trim(upto)

    def close(self) -> None:
        if self._snapshot is not None:
            self._storage.close(self._snapshot)
            self._snapshot = None
