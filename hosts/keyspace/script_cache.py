"""The scripts that EVALSHA can name. They lie in the store, so a snapshot carries them.

Only the log changes the cache, so it is the same at every replica. Scripts from EVAL and from
SCRIPT LOAD wait in separate queues, so that no flood of the first kind drives out the second.
"""

import dataclasses
from importlib import resources
from typing import Final, NamedTuple

from harmonia.hosts.keyspace.execution import Execution
from harmonia.hosts.store import resp
from harmonia.hosts.store.interface import BOOKKEEPING, Job


class Queue(NamedTuple):
    key: bytes
    most: int
    most_bytes: int


EVALUATED: Final = Queue(b"scripts:evaluated", 500, 2 << 20)
LOADED: Final = Queue(b"scripts:loaded", 10_000, 16 << 20)
_SOURCES: Final = b"scripts"
_BOOKS: Final = b"scripts:queues", b"scripts:bytes"
_PROGRAM: Final = resources.files(__package__).joinpath("script_cache.lua").read_bytes()


class ScriptCache:
    def __init__(self, execution: Execution) -> None:
        self._books = dataclasses.replace(execution, database=BOOKKEEPING, resp3=False)
        self._queued = execution.logged and execution.version > 1
        """Entries of version 1 had no bound. What they left stays until SCRIPT FLUSH."""

    def source(self, name: bytes) -> Job[bytes | None]:
        if self._queued:
            reply = yield from self._books.write(b"EVAL", _PROGRAM, b"0", name)
        else:
            reply = yield from self._books.read(b"HGET", _SOURCES, name)
        return None if reply == resp.NIL else resp.bulk_value(reply)

    def has(self, name: bytes) -> Job[bytes]:
        """As a reply."""
        return self._books.read(b"HEXISTS", _SOURCES, name)

    def keep(self, name: bytes, source: bytes, queue: Queue) -> Job[None]:
        if self._queued:
            bounds = b"%d" % queue.most, b"%d" % queue.most_bytes
            yield from self._books.write(b"EVAL", _PROGRAM, b"0", name, source, queue.key, *bounds)
        else:
            yield from self._books.write(b"HSETNX", _SOURCES, name, source)

    def clear(self) -> Job[None]:
        yield from self._books.write(b"UNLINK", _SOURCES, *_BOOKS, EVALUATED.key, LOADED.key)
