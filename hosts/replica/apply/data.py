"""Which data the store holds: the log's, a snapshot's, or an old copy that awaits a replacement."""

from collections import Counter
from typing import BinaryIO

from harmonia.hosts.protocols.log import Log, fingerprint
from harmonia.hosts.replica.apply.executor import Executor
from harmonia.hosts.replica.apply.interface import Archive, Kept, Remains
from harmonia.hosts.replica.apply.snapshot import Snapshot
from harmonia.hosts.replica.position import START, Position
from harmonia.hosts.store.interface import Store


class HeldData:
    """`interface.Data` describes it. Nothing else replaces the data or empties the log."""

    def __init__(
        self, log: Log, store: Store, executor: Executor, archive: Archive, marks: Counter[str]
    ) -> None:
        self._log = log
        self._store = store
        self._executor = executor
        self._archive = archive
        self._marks = marks
        self._saving: Snapshot | None = None
        self.kept: Kept | None = None
        self.earlier_lives = range(0)

    @property
    def stable(self) -> int:
        return self._executor.stable

    def fingerprint(self, index: int) -> int | None:
        if self._log.base < index <= self._log.last:
            return fingerprint(self._log[index])
        entries = self._archive.read(index - 1, self._log.base)
        return fingerprint(entries[0]) if entries else None

    def halt(self, cause: str) -> None:
        self._archive.halt(cause)

    def restore(self, remains: Remains) -> None:
        executor, log, file = self._executor, self._log, remains.file
        executor.load(remains.start, file, remains.description, file.close if file else None)
        executor.replay(remains.replayed, remains.end)
        for entries in remains.rest:
            log.append(entries)
        log.count_as_saved(log.last)
        if remains.kept:
            self._keep(Kept(*remains.kept, remains.end))
        else:
            self.earlier_lives = remains.lives
        self._marks["restored from a disk"] += 1

    def use(self) -> None:
        """The group's log is about to be used from its start, so nothing replaces any kept data."""
        if self.kept is not None:
            self.install(START, None)

    def install(self, place: Position, snapshot: BinaryIO | None, description: int = 0) -> None:
        self.kept = None
        self._executor.roll_back()
        copying = self._archive.reset(place, snapshot, description)

        def discard(*_: object) -> None:
            if snapshot is not None:
                self._store.discard(snapshot)

        loaded = discard if copying is None else lambda: copying.add_done_callback(discard)
        self._executor.load(place, snapshot, description, loaded)

    def snapshot(self, life: int = 0, serial: int = 0) -> Snapshot | None:
        if self._saving is not None and self._saving.saving:
            return None
        self._saving = self._executor.snapshot(life, serial)
        return self._saving

    def trim(self, upto: int) -> None:
        if upto > self._log.base:
            self._collect()
            self._log.trim(upto)

    def set_aside(self, generation: int, view: int) -> None:
        """Empty the log, keeping all that it holds in the store."""
        executor, kept = self._executor, self.kept
        executor.roll_back()
        self._collect()
        if kept is None and self._log.last:
            executor.apply(self._log.last)
            kept = Kept(generation, view, executor.position)
            self._marks["data set aside"] += 1
        self._keep(kept)

    def become_seed(self) -> None:
        """Take all that this replica holds as committed, for a new generation to start from."""
        self._executor.roll_back()
        if self.kept is not None:
            self._executor.move_to(self.kept.place)
            self._archive.take_back(self.kept.place.applied)
            self.kept = None
            self._marks["kept data recovered"] += 1
        self._log.commit_to(self._log.last)

    def abandon(self, generation: int, view: int) -> None:
        """The store has failed. What it holds is kept, for it may be the last copy."""
        self._collect()
        if self._saving is not None and self._saving.saving:
            self._saving.fail("Redis failed")
        if self.kept is not None:
            generation, view = self.kept.generation, self.kept.view
        self._keep(Kept(generation, view, self._executor.abandon()))

    def _keep(self, kept: Kept | None) -> None:
        self.kept, self.earlier_lives = kept, range(0)
        self._log.clear()
        self._executor.move_to(START)

    def _collect(self) -> None:
        if self.kept is None:
            self._archive.collect()
