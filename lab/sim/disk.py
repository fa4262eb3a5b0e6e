"""A disk in simulated time. A crash loses, tears or keeps the write that was under way."""

import io
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import BinaryIO, Final, TypeVar

from harmonia.hosts.disk.interface import Contents, DiskFailed, File, Running
from harmonia.lab.sim.world import Violation, World

_READ_ENTRIES: Final = 3

_Result = TypeVar("_Result")


class SimDisk:
    """It outlives its replica's process. Faults set `delay` and `failing`."""

    def __init__(self, world: World, wake: Callable[[], None]) -> None:
        self._world = world
        self._wake = wake
        self._boot = self._names = 0
        self._unsynced: Callable[[], None] | None = None
        self.delay = 0.0
        self.failing = False
        self.erase("")

    def erase(self, damage: str) -> None:
        self.contents = self.found = Contents()
        self.damage = damage
        self.interrupted = Running()
        self._entries: dict[int, bytes] = {}
        self._files: dict[str, bytes] = {}

    def copy(self) -> Callable[[], None]:
        """What puts back all that is synced now, as a disk might that only says that it syncs."""
        state = self.contents, dict(self._entries), dict(self._files)

        def put_back() -> None:
            self.contents, self._entries, self._files = state[0], dict(state[1]), dict(state[2])
            self.found = self.contents

        return put_back

    def note_running(self, running: Running) -> None:
        self.interrupted = running

    def crash(self) -> None:
        """A torn write fails its checksum when it is read, and so is as good as lost."""
        if self._unsynced is not None:
            fate = self._world.rng.choice(("lost", "torn", "kept"))
            self._world.marks[f"unsynced write {fate}"] += 1
            if fate == "kept":
                self._unsynced()
        self._boot, self._unsynced, self.found, self.damage = (
            self._boot + 1,
            None,
            self.contents,
            "",
        )
        name = self.contents.checkpoint.file.name
        self._files = {name: self._files[name]} if name else {}

    def _later(self, longest: float, work: Callable[[], _Result]) -> Future[_Result]:
        future: Future[_Result] = Future()

        def end(boot: int) -> None:
            if boot != self._boot:
                return
            if self.failing:
                future.set_exception(DiskFailed("No space left on device"))
            else:
                future.set_result(work())
            self._wake()

        self._world.after(self.delay + longest * self._world.rng.random() ** 4, end, self._boot)
        return future

    def write(self, contents: Contents, entries: Sequence[bytes]) -> Future[None]:
        if self._unsynced is not None:
            raise Violation("two writes to a disk are under way")

        def sync() -> None:
            self._unsynced, old, self.contents = None, self.contents, contents
            self._entries.update(enumerate(entries, contents.last - len(entries) + 1))
            if contents.base != old.base or contents.last < old.last:
                kept = range(contents.base + 1, contents.last + 1)
                self._entries = {i: entry for i, entry in self._entries.items() if i in kept}
            if len(self._entries) != contents.last - contents.base:
                raise Violation("a disk's log has a gap")

        self._unsynced = sync
        return self._later(0.02, sync)

    def keep(self, parts: Sequence[BinaryIO]) -> Future[File]:
        data = b""
        for part in parts:
            place = part.tell()
            part.seek(0)
            data += part.read()
            part.seek(place)
        self._names += 1
        file = File(str(self._names), 0)

        def store() -> File:
            self._files[file.name] = data
            return file

        return self._later(0.1, store)

    def drop(self, file: File) -> None:
        del self._files[file.name]

    def open(self, file: File) -> BinaryIO:
        return io.BytesIO(self._files[file.name])

    def read(self, after: int) -> list[bytes]:
        if after < self.contents.base:
            return []
        upto = min(after + _READ_ENTRIES, self.contents.last)
        return [self._entries[index] for index in range(after + 1, upto + 1)]
