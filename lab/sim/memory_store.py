"""A store in memory, with the delays and the faults of a real one."""

import io
from collections import defaultdict
from collections.abc import Sequence
from typing import BinaryIO, Final

import msgpack

from harmonia.hosts.store.interface import Job, Page, SnapshotFailed, StoreFailed
from harmonia.lab.sim.memory_redis import TABLE, MemoryRedis
from harmonia.lab.sim.world import World

_NEED_MEMORY: Final = (b"SET", b"MSET", b"RESTORE", b"APPEND", b"INCR", b"INCRBY", b"ZADD")
_SNAPSHOT_SECONDS: Final = 0.15
_POLL: Final = 0.03


class MemoryStore:
    """Snapshots take simulated time. Faults set the other public attributes."""

    capacity = 1 << 30
    table = TABLE

    def __init__(self, world: World, key_bytes: int = 0) -> None:
        self._world = world
        self.databases = defaultdict[int, MemoryRedis](lambda: MemoryRedis(key_bytes))
        self._snapshot = b""
        self._saved_at = 0.0
        self._worked = self._cpu = 0.0
        self._walk: list[bytes] = []
        self.mend()

    def mend(self) -> None:
        self.slow_read = self.slow_write = 0.0
        """The seconds that the next one takes."""
        self.stopped = False
        self.failing = False
        """It refuses the writes that need memory, until it is started anew."""
        self.disk_full = False
        self.ballast = 0
        """Bytes that it seems to hold."""
        self.key_weight = 0

    @property
    def data(self) -> dict[bytes, bytes]:
        return self.databases[0].strings

    def begin_turn(self) -> None:
        """Only simulated time ends a turn."""

    def progress(self) -> float:
        return self._worked

    def cpu(self) -> float:
        return self._cpu

    def _work(self, seconds: float) -> Job[None]:
        while seconds > 0 or self.stopped:
            began = self._world.now
            yield _POLL if self.stopped else min(seconds, _POLL)
            if not self.stopped:
                seconds -= self._world.now - began
                self._cpu += self._world.now - began
                self._worked += 1

    def _begin_read(self) -> Job[None]:
        seconds, self.slow_read = self.slow_read, 0.0
        return self._work(seconds)

    def get(self, keys: Sequence[bytes]) -> Job[Sequence[bytes | None]]:
        yield from self._begin_read()
        return [self.data.get(key) for key in keys]

    def read(
        self, commands: Sequence[bytes], resp3: bool = False, database: int = 0
    ) -> Job[list[bytes]]:
        yield from self._begin_read()
        return list(map(self.databases[database].run, commands))

    def write(
        self, commands: Sequence[bytes], resp3: bool = False, database: int = 0, brief: bool = False
    ) -> Job[list[bytes]]:
        seconds, self.slow_write = self.slow_write, 0.0
        yield from self._work(seconds)
        taken = [command for command in commands if not self._refuses(command)]
        replies = list(map(self.databases[database].run, taken))
        if len(taken) < len(commands):
            raise StoreFailed("the store refused a write")
        return replies

    def _refuses(self, command: bytes) -> bool:
        return self.failing and command.split(b"\r\n", 3)[2] in _NEED_MEMORY

    def memory(self) -> Job[int]:
        if self.stopped:
            yield from self._work(0)
        return self.ballast + self.databases[0].key_bytes * len(self.data)

    def weigh(self, keys: Sequence[bytes]) -> Job[int]:
        yield from self._work(0)
        return self.key_weight * len(keys)

    def scan(self, cursor: int, database: int = 0) -> Job[Page]:
        """One key to a page, in an order of this store's own, and with time for writes between."""
        yield from self._work(0 if database else 0.002)
        data = self.databases[database].strings
        if cursor == 0:
            self._walk = self._world.rng.sample(list(data), len(data))
        keys = [key for key in self._walk[cursor : cursor + 1] if key in data]
        return Page(cursor + 1 if cursor < len(self._walk) else 0, keys)

    def digest(self, keys: Sequence[bytes], database: int = 0) -> Job[Sequence[bytes | None]]:
        yield from self._work(0)
        return [self.databases[database].strings.get(key) for key in keys]

    def spool(self) -> BinaryIO:
        if self.disk_full:
            raise OSError(28, "No space left on device")
        return io.BytesIO()

    def discard(self, file: BinaryIO) -> None:
        file.close()

    def save(self) -> Job[None]:
        yield from self._work(0)
        self._snapshot = msgpack.packb([(n, each.save()) for n, each in self.databases.items()])
        self._saved_at = self._world.now + self._snapshot_seconds()

    def saved(self) -> Job[BinaryIO | None]:
        yield from self._work(0)
        if self.disk_full:
            raise SnapshotFailed("the disk is full")
        return io.BytesIO(self._snapshot) if self._world.now >= self._saved_at else None

    def load(self, snapshot: BinaryIO | None) -> Job[None]:
        self.databases.clear()
        self.failing = False
        yield from self._work(self._snapshot_seconds())
        if snapshot is not None:
            snapshot.seek(0)
            for number, contents in next(msgpack.Unpacker(snapshot)):
                self.databases[number].load(contents)

    def _snapshot_seconds(self) -> float:
        return _SNAPSHOT_SECONDS * self._world.rng.random() ** 3
