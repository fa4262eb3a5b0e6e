"""Hands the log to the store, and knows what a read that is queued next will find there."""

from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import BinaryIO, Final

from harmonia.control import LogReport
from harmonia.hosts.protocols.log import MAX_BYTES, WINDOW, Log
from harmonia.hosts.replica.apply.interface import Archive
from harmonia.hosts.replica.apply.snapshot import Snapshot
from harmonia.hosts.replica.apply.speculation import Speculation, Undo
from harmonia.hosts.replica.apply.state import ReplicatedState
from harmonia.hosts.replica.position import START, Position, last_stamped
from harmonia.hosts.replica.reads.guard import Guard, Touched
from harmonia.hosts.replica.reads.reader import Reader
from harmonia.hosts.replica.worker import PAUSE, Worker
from harmonia.hosts.store.interface import Job, Store
from harmonia.wire import Op
from harmonia.wire.codec import OP, STAMP

MAX_BACKLOG: Final = 2 * WINDOW
"""Entries that wait for the store, past which the replica takes no more."""
MAX_BACKLOG_BYTES: Final = MAX_BYTES // 2
MAX_DEFERRED: Final = 64
"""Entries that are worth a round trip to the store although nobody waits for them."""
MAX_DEFERRED_BYTES: Final = 32 << 10
_WRITE: Final = Op.WRITE.value


@dataclass(slots=True)
class _Batch:
    entries: list[bytes]
    size: int
    end: Position


class Executor:
    """`finished <= applied`, but for an undo on its way. The jobs between them are queued."""

    def __init__(
        self,
        log: Log,
        store: Store,
        worker: Worker,
        state: ReplicatedState,
        reader: Reader,
        archive: Archive,
        marks: Counter[str],
    ) -> None:
        self._touched: Touched = state.handler.touched
        self._log = log
        self._worker = worker
        self._state = state
        self._reader = reader
        self._store = store
        self._archive = archive
        self._marks = marks
        self._speculation = Speculation(store, state)
        self._undos: deque[Undo] = deque()
        self._gathering: _Batch | None = None
        """That of the worker's deferred job, if it has one."""
        self._urgent = 0
        self.applied = 0
        self.guard = Guard(touched=self._touched)
        self.finished = START
        """Where the store itself stands."""
        self.loads = 0
        """How many snapshots and replays the store has yet to take in."""
        self._backlog = self._backlog_bytes = self._reverts = 0

    @property
    def stable(self) -> int:
        """The index up to which nothing will be applied again."""
        return self._undos[0].after if self._undos else self.applied

    @property
    def certain(self) -> int:
        """The index up to which the store has applied the committed log, and nothing else."""
        if self.loads or self._reverts:
            return 0
        return min(self.finished.applied, self.stable, self._archive.safe(self._log.commit))

    @property
    def overloaded(self) -> bool:
        return self._backlog > MAX_BACKLOG or self._backlog_bytes > MAX_BACKLOG_BYTES

    @property
    def position(self) -> Position:
        return Position(self.applied, min(self._log.commit, self.applied), self.guard.stamp)

    def apply(self, upto: int, view: int | None = None, speculative: bool = False) -> None:
        """Apply the log up to an index. With a view, its reads run too, and all get replies.

        Without one nobody waits, so the entries gather until another job must come after them.
        """
        after, stable = self.applied, self.stable
        if upto <= after:
            return
        entries = self._log.between(after, upto)
        ahead, undo = upto > self._log.commit, None
        if ahead and (speculative or self._undos):
            self._undos.append(undo := Undo(after, upto, self.guard.stamp))
        self.applied = upto
        if (last := last_stamped(entries)) is not None:
            self.guard.stamp = last[STAMP]
        if ahead:
            self.guard.applied_ahead(upto, [e for e in entries if e and e[OP] == _WRITE])
        size = sum(map(len, entries))
        self._backlog += len(entries)
        self._backlog_bytes += size
        if view is not None or undo is not None:
            self._worker.add(self._run(_Batch(entries, size, self.position), view, undo, stable))
            return
        if (batch := self._gathering) is None or self._worker.deferred is None:
            batch = self._gathering = _Batch([], 0, START)
            self._worker.defer(self._run(batch, None, None, stable))
        batch.entries += entries
        batch.size, batch.end = batch.size + size, self.position
        if after < self._urgent:
            self._worker.release()
        elif len(batch.entries) >= MAX_DEFERRED or batch.size >= MAX_DEFERRED_BYTES:
            self._worker.ripen()

    def expedite(self) -> None:
        """Defer none of the entries that are in the log now."""
        self._urgent = self._log.last

    def _run(self, batch: _Batch, view: int | None, undo: Undo | None, stable: int) -> Job[None]:
        entries = batch.entries
        if undo is None or (yield from self._speculation.prepare(undo, entries)):
            self._state.table.sweep(stable)
            for after, piece in self._archive.applying(batch.end.applied - len(entries), entries):
                yield from self._state.apply(after, piece, view)
            self.finished = batch.end
        self._backlog -= len(entries)
        self._backlog_bytes -= batch.size

    def settle(self) -> None:
        """Forget what was kept in case the entries up to the commit point did not commit."""
        commit = self._log.commit
        self.guard.committed(commit)
        while self._undos and self._undos[0].upto <= commit:
            self._undos.popleft().committed = True

    def roll_back(self) -> None:
        """Undo any speculation, to at or before the commit point."""
        self.settle()
        if not self._undos:
            return
        self._reader.cancel()
        while self._undos:
            undo = self._undos.pop()
            undo.abandoned = True
            self.applied, self.guard = undo.after, Guard(undo.stamp, self._touched)
            self._reverts += 1
            self._worker.add(self._revert(undo, self.position))
        self._marks["speculation undone"] += 1

    def _revert(self, undo: Undo, end: Position) -> Job[None]:
        yield from self._speculation.revert(undo)
        self.finished = min(self.finished, end)
        self._reverts -= 1

    def snapshot(self, life: int, serial: int) -> Snapshot:
        self.roll_back()
        name, describe = (self.applied, life, serial), self._state.describe
        return Snapshot(self._store, self._worker.add, name, self.position, describe)

    def abandon(self) -> Position:
        """The store has failed, so drop all that waits for it. Return how far it came."""
        self._worker.clear()
        self._reader.clear()
        self._state.forget_verification()
        self._speculation = Speculation(self._store, self._state)
        self._undos.clear()
        self.loads = self._backlog = self._backlog_bytes = self._reverts = 0
        return self.finished

    def report(self) -> LogReport:
        log, applied = self._log, min(self.applied, self.finished.applied)
        return LogReport(log.last, log.commit, applied, log.last - log.base)

    def move_to(self, place: Position) -> None:
        """The store is there, or is about to be. Later entries stay, for a view change."""
        assert not self._undos
        self._worker.release()
        self.applied, self.guard = place.applied, Guard(place.stamp, self._touched)
        self._log.trim(place.applied)
        self._log.commit_to(place.commit)

    def load(
        self,
        place: Position,
        snapshot: BinaryIO | None,
        description: int = 0,
        loaded: Callable[[], None] | None = None,
    ) -> None:
        """Replace the data with a snapshot, or with nothing. `loaded` may then discard the file."""
        self.roll_back()
        self.move_to(place)
        self.loads += 1
        self._worker.add(self._load(place, snapshot, description, loaded))

    def _load(
        self,
        place: Position,
        snapshot: BinaryIO | None,
        description: int,
        loaded: Callable[[], None] | None,
    ) -> Job[None]:
        self.finished = START
        yield from self._state.replace(snapshot, description)
        if loaded is not None:
            loaded()
        self.finished = place
        self.loads -= 1

    def replay(self, batches: Iterable[list[bytes]], end: Position) -> None:
        """Apply entries that are not in memory, and that lead from here to a place."""
        self.loads += 1
        self._worker.add(self._replay(self.applied, batches, end))
        self.move_to(end)

    def _replay(self, after: int, batches: Iterable[list[bytes]], end: Position) -> Job[None]:
        self.finished = START
        for entries in batches:
            self._state.table.sweep(after)
            for start, piece in self._archive.applying(after, entries):
                yield from self._state.apply(start, piece, None)
            self._state.forget_verification()
            after += len(entries)
            yield PAUSE
        self.finished = end
        self.loads -= 1
