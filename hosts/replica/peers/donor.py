"""The giving end of state transfer, which goes on serving meanwhile.

It also decides how much of the log to keep, since that is what others may come to fetch.
"""

import math
from collections import Counter
from typing import Final

from harmonia.hosts.protocols.log import Log, differ, fingerprint
from harmonia.hosts.replica.apply.interface import Archive, Data
from harmonia.hosts.replica.apply.snapshot import RETRY_SECONDS, Snapshot
from harmonia.hosts.replica.peers.standing import Standing
from harmonia.hosts.replica.peers.transfer import Chunk, Entries, Fetch

KEPT_BYTES: Final = 32 << 20
_BACKUP: Final = -1
"""Stands for a peer, when the snapshot goes to a client."""
_PATIENCE: Final = 30.0
_LOAD_RATE: Final = 5e6
"""A peer is silent while it loads. It is given `_PATIENCE`, and a second for so many bytes."""


class Donor:
    def __init__(
        self,
        standing: Standing,
        log: Log,
        data: Data,
        archive: Archive,
        kept_entries: int,
        marks: Counter[str],
    ) -> None:
        self._standing = standing
        self._log = log
        self._data = data
        self._archive = archive
        self._marks = marks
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

    def on_fetch(self, peer: int, fetch: Fetch, settled: int, whole: bool) -> None:
        """A log that is `whole` has all that has committed, so it can judge a longer one too."""
        log, snapshot = self._log, self._snapshot
        if self._data.kept is not None or (fetch.after > settled and not whole):
            return
        if self.conflicts(fetch):
            view = self._standing.term.view
            self._standing.send(peer, Entries(fetch.after, (), log.commit, settled, view))
            return
        if fetch.after >= log.base:
            entries = log.batch(fetch.after, settled) if fetch.after < settled else []
        elif snapshot is not None and snapshot.place.applied <= fetch.after < snapshot.spilled:
            entries = snapshot.entries(fetch.after)
            self._marks["spilled entries fetched"] += 1
        elif (archived := self._archive.read(fetch.after, log.base)) is not None:
            entries = archived
            self._marks["entries fetched from a disk"] += 1
        else:
            if chunk := self._chunk_for(peer, fetch):
                self._standing.send(peer, chunk)
            return
        self._standing.send(peer, Entries(fetch.after, tuple(entries), log.commit, settled))
        if fetch.after + len(entries) >= settled:
            self._copying.pop(peer, None)
        elif peer in self._copying:
            self._copying[peer] = self._standing.now

    def conflicts(self, fetch: Fetch) -> bool:
        """Whether the asker has an entry that the group has not, as when a disk has forgotten."""
        own, snapshot = self._data.fingerprint(fetch.after), self._snapshot
        if own is None and snapshot and snapshot.place.applied < fetch.after <= snapshot.spilled:
            own = fingerprint(snapshot.entries(fetch.after - 1)[0])
        return fetch.after > self._log.last or differ(own, fetch.fingerprint)

    def on_backup(self, fetch: Fetch) -> Chunk | None:
        """A piece of a snapshot, once there is one of which every entry has committed."""
        chunk = None if self._data.kept else self._chunk_for(_BACKUP, fetch)
        return (
            chunk if chunk and chunk.place.applied <= self._archive.safe(self._log.commit) else None
        )

    def _chunk_for(self, peer: int, fetch: Fetch) -> Chunk | None:
        snapshot, self._copying[peer] = self._snapshot, self._standing.now
        if snapshot is not None and not snapshot.size:
            return None
        if snapshot is None or snapshot.place.applied < max(fetch.at_least, fetch.after + 1):
            self._begin_snapshot(fetch.at_least)
            return None
        offset = fetch.offset if fetch.snapshot == snapshot.name else 0
        if peer == _BACKUP and offset >= snapshot.end:  # The rest is not for clients.
            del self._copying[peer]
            offset = snapshot.size
        data = snapshot.read(offset)
        return Chunk(snapshot.name, snapshot.place, offset, data, snapshot.end, snapshot.size)

    def _begin_snapshot(self, at_least: int) -> None:
        standing = self._standing
        if standing.now >= self._next_try and self._data.stable >= at_least:
            self.close()
            self._serial += 1
            self._snapshot = self._data.snapshot(standing.incarnations[standing.me], self._serial)

    def tick(self) -> None:
        if self._snapshot is not None:
            self._attend(self._snapshot)
        elif self._problem and self._standing.now > self._next_try + _PATIENCE:
            self._problem = ""
        self._trim()

    def _attend(self, snapshot: Snapshot) -> None:
        now, patience = self._standing.now, _PATIENCE + snapshot.size / _LOAD_RATE
        self._copying = {peer: at for peer, at in self._copying.items() if now - at < patience}
        if snapshot.problem:
            self._problem, self._next_try = snapshot.problem, now + RETRY_SECONDS
            self.close()
        elif snapshot.size:
            self._problem = ""
            if not self._copying:
                self.close()
        elif now >= self._next_poll:
            self._next_poll = now + self._standing.timing.tick
            snapshot.poll()

    def _trim(self) -> None:
        """Bound the log. The store and the client table stand for what goes."""
        log, snapshot = self._log, self._snapshot
        done = min(log.commit, self._data.stable)
        upto = max(done - self._kept, min(done, log.cut_for(KEPT_BYTES)))
        if snapshot is not None and snapshot.spilled < log.base:
            self.close()  # This replica has loaded a snapshot itself.
        elif snapshot is not None:
            while snapshot.spilled < upto and not snapshot.problem:
                snapshot.spill(log.batch(snapshot.spilled, upto))
        self._data.trim(upto)

    def close(self) -> None:
        if self._snapshot is not None:
            self._snapshot.close()
            self._snapshot = None
