"""The one owner of a replica's log and data, and of all that waits for its store."""

import math
from collections import Counter
from typing import BinaryIO, Final, NamedTuple

from harmonia.cluster import Cluster
from harmonia.control import LogReport, StoreReport
from harmonia.hosts.disk.interface import Disk
from harmonia.hosts.keyspace.keyspace import Keyspace
from harmonia.hosts.protocols.log import Log
from harmonia.hosts.replica.apply.directive import Directive
from harmonia.hosts.replica.apply.executor import EMPTY, Checkpoint, Executor
from harmonia.hosts.replica.apply.memory import MemoryGauge
from harmonia.hosts.replica.apply.state import ReplicatedState
from harmonia.hosts.replica.apply.worker import Worker
from harmonia.hosts.replica.durability.journal import Journal
from harmonia.hosts.replica.peers.snapshot import Snapshot, SnapshotName
from harmonia.hosts.replica.reads.reader import Reader
from harmonia.hosts.replica.reads.waits import Hold
from harmonia.hosts.replica.requests.handler import RequestHandler
from harmonia.hosts.store.interface import Store

_BUSY_BEATS: Final = 5
STUCK: Final = 4
"""Lease times after which a sync that has not ended takes its replica out."""


class Kept(NamedTuple):
    """Data that the log no longer leads to. It stays in the store until it is replaced."""

    generation: int
    view: int
    place: Checkpoint


class Storage:
    """While data is `kept`, the log is empty, and nothing is read from the store or applied."""

    def __init__(
        self,
        cluster: Cluster,
        store: Store,
        handler: RequestHandler,
        marks: Counter[str],
        disk: Disk | None = None,
    ) -> None:
        self._timing = cluster.timing
        self._tick = cluster.timing.tick
        self._handler = handler
        self._marks = marks
        self.store = store
        self.max_memory = cluster.max_memory or store.capacity
        self.log = Log()
        self.worker = Worker(store)
        self.keyspace = Keyspace(store, handler.owns if len(cluster.groups) > 1 else None)
        self.reader = Reader(self.keyspace, self.worker, handler)
        self._memory = MemoryGauge(store, self.max_memory)
        self.state = ReplicatedState(self.keyspace, handler, self.reader, self._memory)
        self.executor = Executor(self.log, store, self.worker, self.state, self.reader)
        self.kept: Kept | None = None
        self.slow = False
        """Work has waited for the store for a tick or more."""
        self._verify = 0
        self._directed = Directive()
        """The last that was sent since the last beat."""
        self._saving: Snapshot | None = None
        self.journal = None if disk is None else Journal(disk, self.log)
        self.earlier_lives = range(0)
        """The incarnations whose log this one has taken over from the disk, and still has."""
        self.checkpoint_problem = ""
        self._sync_wait = 0.0
        self._used = False
        """Whether requests have gone to the store since the last beat."""
        self._unasked = 0

    def mark(self, event: str) -> None:
        self._marks[event] += 1

    def restore(self, me: int) -> None:
        """Take over what the disk has. The entries that may not have committed are not applied."""
        assert self.journal is not None
        journal, found = self.journal, self.journal.disk.found
        saved, hard = found.checkpoint, found.hard
        if not (found.last or hard.since):
            return
        file = journal.disk.open(saved.file) if saved.file.name else None
        start = Checkpoint(saved.applied, min(found.commit, saved.applied), saved.stamp)
        self.executor.load(start, file, saved.description, file.close if file else lambda: None)
        applied = found.last if hard.kept else max(found.commit, saved.applied)
        place = Checkpoint(applied, found.commit, journal.stamp_at(applied))
        self.executor.replay(journal.replay(saved.applied, applied), place)
        for entries in journal.replay(applied, found.last):
            self.log.append(entries)
        self.log.saved = found.last
        if hard.kept:
            self.kept = Kept(*hard.kept, place)
            self.log.clear()
            self.executor.move_to(EMPTY)
        elif hard.since:
            self.earlier_lives = range(hard.since, hard.incarnations[me] + 1)
        self.mark("restored from a disk")

    @property
    def safe(self) -> int:
        """The index up to which the log has committed, and is synced here if there is a disk."""
        return min(self.log.commit, self.journal.synced) if self.journal else self.log.commit

    @property
    def hung(self) -> bool:
        return self.worker.hung or bool(self.journal and self._disk_failure)

    @property
    def _disk_failure(self) -> str:
        if self.journal is not None and self.journal.failure:
            return f"its disk failed: {self.journal.failure}. Mend that, and restart it"
        stuck = self._sync_wait > STUCK * self._timing.lease
        return "its disk does not finish a sync" if stuck else ""

    @property
    def loading(self) -> bool:
        return self.executor.loading

    @property
    def blocked(self) -> bool:
        """Whether the store can be given nothing more for now."""
        return self.loading or self.hung or (self.worker.working and self.executor.overloaded)

    @property
    def deadline(self) -> float:
        """When `run` is next due."""
        worker, verification = self.worker, self.state.verification
        if self.journal is not None and self.journal.has_news:
            return -math.inf
        if worker.idle:
            return -math.inf if verification is not None and verification.active else math.inf
        if not worker.overran:
            return -math.inf
        return min(worker.resume_at, math.inf if self.slow else worker.busy_since + self._tick)

    @property
    def reads_served(self) -> int:
        return self.reader.served

    def resume(self, now: float) -> bool:
        """Go on with work that is left over. Return whether this step may give the store a turn."""
        if self.worker.overran:
            self.run(now)
        return not self.worker.working

    def run(self, now: float) -> None:
        """Give the store a turn. May raise StoreFailed."""
        worker, was_slow = self.worker, self.slow
        if worker.idle and (verification := self.state.verification) and verification.active:
            worker.add(verification.advance())
        worker.run(now)
        self.slow = now >= worker.busy_since + self._tick
        if self.slow and not was_slow:
            self._marks["slow store"] += 1
            self.reader.reassure()

    def on_beat(self, now: float, max_memory: int) -> None:
        """An idle store is asked something at each beat, so that it cannot hang unseen."""
        self._memory.limit = max_memory
        if self.journal is not None:
            self._sync_wait = now - self.journal.writing_since
        self._directed = Directive(self.keyspace.full)
        self._handler.tick(now)
        used, self._used, self._unasked = self._used, False, self._unasked + 1
        # Under a small quota, a round trip at each beat is a good part of what a replica can do.
        due = not used or self._unasked >= _BUSY_BEATS or self.keyspace.full or self._memory.over
        if due and self.worker.idle and self.kept is None:
            self._unasked = 0
            self.worker.add(self._memory.measure())
            if self.keyspace.deadlines.indexed:
                self.worker.add(self.keyspace.deadlines.prune())
        self.worker.check_progress()
        if self.slow and not self.hung:
            self.reader.reassure()

    def on_verify(self, number: int) -> None:
        verification = self.state.verification
        if verification is None or verification.number != number:
            self._verify = number

    def take_directive(self, anyway: bool) -> Directive | None:
        """What a leader should put in the log now."""
        over = self._memory.over
        if not (anyway or self._verify or self.keyspace.full != over != self._directed.full):
            return None
        self._directed, self._verify = Directive(over, self._verify), 0
        return self._directed

    def apply(self, upto: int, view: int | None, speculative: bool) -> None:
        if upto > self.executor.applied:
            self._begin_empty()
            self.executor.apply(upto, view, speculative)

    def serve(self, reads: list[bytes], hold: Hold | None = None) -> None:
        self._begin_empty()
        self.reader.serve(reads, hold)

    def _begin_empty(self) -> None:
        """The group's log is used from its start, so nothing is what replaces any kept data."""
        self._used = True
        if self.kept is not None:
            self.install(EMPTY, None)

    def roll_back(self) -> None:
        if self.executor.roll_back():
            self._marks["speculation undone"] += 1

    def install(self, place: Checkpoint, snapshot: BinaryIO | None, description: int = 0) -> None:
        self.kept = None
        self.roll_back()
        copying = self.journal.reset(place, snapshot, description) if self.journal else None

        def discard(*_: object) -> None:
            if snapshot is not None:
                self.store.discard(snapshot)

        loaded = discard if copying is None else lambda: copying.add_done_callback(discard)
        self.executor.load(place, snapshot, description, loaded)

    def snapshot(self, name: SnapshotName) -> Snapshot | None:
        """Begin one, unless the store is writing another. Its name gets its index."""
        if self._saving is not None and self._saving.saving:
            return None
        self.roll_back()
        place = self.executor.checkpoint
        self._saving = Snapshot(self.store, (place.applied, *name[1:]), place)
        self.worker.add(self._saving.begin(self.state))
        return self._saving

    def poll(self, snapshot: Snapshot) -> None:
        """Ask the store whether it has finished."""
        if not snapshot.busy:
            snapshot.busy = True
            self.worker.add(snapshot.poll())

    def close(self, snapshot: Snapshot) -> None:
        self.worker.add(snapshot.close())
        if snapshot is self._saving:
            self._saving = None

    def trim(self, upto: int) -> None:
        if upto > self.log.base:
            self._collect()
            self.log.trim(upto)

    def _collect(self) -> None:
        if self.journal is not None and self.kept is None:
            self.journal.collect()

    def set_aside(self, generation: int, view: int) -> None:
        """Empty the log, keeping all that it holds in the store."""
        self.roll_back()
        self._collect()
        self.earlier_lives = range(0)
        if self.kept is None and self.log.last:
            self.executor.apply(self.log.last)
            self.kept = Kept(generation, view, self.executor.checkpoint)
            self._marks["data set aside"] += 1
        self.log.clear()
        self.executor.move_to(EMPTY)

    def become_seed(self) -> None:
        """Take all that this replica holds as committed, for a new generation to start from."""
        self.roll_back()
        if self.kept is not None:
            self.executor.move_to(self.kept.place)
            if self.journal is not None:
                self.journal.take_back(self.kept.place.applied)
            self.kept = None
            self._marks["kept data recovered"] += 1
        self.log.commit_to(self.log.last)

    def abandon(self, generation: int, view: int) -> None:
        """The store has failed. What it holds is kept, for it may be the last copy."""
        reached, self.earlier_lives = self.executor.finished, range(0)
        self._collect()
        if self._saving is not None and self._saving.saving:
            self._saving.problem = "Redis failed"
        if self.kept is not None:
            generation, view = self.kept.generation, self.kept.view
        self.kept = Kept(generation, view, reached)
        self.worker.clear()
        self.reader.clear()
        self.log.clear()
        self.state.verification, self.slow = None, False
        self.executor = Executor(self.log, self.store, self.worker, self.state, self.reader)
        self.executor.finished = reached

    def log_report(self) -> LogReport:
        log, applied = self.log, min(self.executor.applied, self.executor.finished.applied)
        return LogReport(
            last=log.last, commit=log.commit, applied=applied, entries=log.last - log.base
        )

    def store_report(self, trouble: str, copied: int) -> StoreReport:
        kept, verification = self.kept, self.state.verification
        if self.checkpoint_problem and not trouble:
            trouble = f"it cannot take a checkpoint: {self.checkpoint_problem}"
        report = StoreReport(
            slow=(self.slow and self.worker.working) or self._sync_wait > self._timing.beat,
            hung=self.hung,
            trouble=self._disk_failure or trouble,
            copied=copied,
            memory=self._memory.used,
            max_memory=self.max_memory,
            full=self.keyspace.full,
        )
        if kept is not None:
            report = report._replace(kept=(kept.generation, kept.view, kept.place.applied))
        if verification and verification.done and verification.index <= self.log.commit:
            report = report._replace(digest=verification.result)
        return report
