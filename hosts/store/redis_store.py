"""A store over a redis-server of the agent's own. `interface.Store` describes its methods."""

import contextlib
import os
import re
import tempfile
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO, Final, TypeVar

from harmonia.errors import HarmoniaError
from harmonia.hosts.store import resp
from harmonia.hosts.store.capacity import safe_capacity
from harmonia.hosts.store.commands import CommandTable
from harmonia.hosts.store.connection import Connection, Turn
from harmonia.hosts.store.interface import (
    MAX_GET,
    Job,
    Page,
    RepliesTooLarge,
    SnapshotFailed,
    StoreFailed,
)
from harmonia.hosts.store.server import Server
from harmonia.wire import MAX_REPLY

_START_SECONDS: Final = 20.0
_POLL_SECONDS: Final = 0.005
_PAGE: Final = b"256"
_MISSING: Final = b"0" * 40
_OWN_ERRORS: Final = re.compile(
    rb"-(OOM|LOADING|BUSY|MISCONF|READONLY|NOREPLICAS|MASTERDOWN|NOAUTH|NOPERM|DENIED) "
)
"""These follow from this Redis's state. Any other follows from the command and the data."""
_MINUS: Final = ord("-")
_BOUND: Final = {
    # Redis counts whole allocations, so it is given more than a reply may have.
    on: resp.command(
        b"CONFIG", b"SET", b"client-output-buffer-limit", b"normal %d 0 0" % (2 * MAX_REPLY * on)
    )
    for on in (False, True)
}
_ASK_MEMORY: Final = (resp.command(b"CLIENT", b"LIST"), resp.command(b"INFO", b"memory"))
"""INFO has the connections' buffers too, but as they were up to 100 ms ago."""
_BUFFERS: Final = re.compile(rb" tot-mem=(\d+)")
_MEMORY: Final = re.compile(rb"used_memory:(\d+)")

_Result = TypeVar("_Result")


class RedisStore:
    """Starts empty. A snapshot is Redis's own RDB file, so it carries every type.

    Redis builds a whole reply before it sends any. For reads it is told to hang up on one that
    grows too large. Writes cannot be run again, so the bound is lifted for those whose replies may
    be long. It is one setting for all connections, and is changed only when it must be.
    """

    def __init__(self, folder: Path, neighbours: int = 1, scripts: bool = True) -> None:
        """`neighbours` counts the replicas on this machine."""
        self.capacity = safe_capacity(neighbours)
        self._server = Server(folder)
        self._turn = Turn(self._server.cpu)
        self._connections: dict[bool, Connection] = {}
        """By whether they speak RESP3."""
        self._bounded = False
        self._missed = False
        """Whether the last `get` met a key with no string."""
        self.begin_turn = self._turn.begin
        self.check_alive = self._server.check_alive
        try:
            self.wait(self.load(None))
            rows = self.wait(self._call(b"COMMAND", brief=False))
            if len(rows[0]) < 10:
                raise HarmoniaError("redis-server is too old: Harmonia needs version 7 or later")
        except BaseException:
            self.close()
            raise
        self.table = CommandTable(rows, scripts)

    def wait(self, job: Job[_Result]) -> _Result:
        """Run a job to its end, for a caller with nothing else to do."""
        deadline = time.monotonic() + _START_SECONDS
        while time.monotonic() < deadline:
            self.begin_turn()
            try:
                time.sleep(next(job))
            except StopIteration as end:
                result: _Result = end.value
                return result
        raise HarmoniaError(f"redis-server did not answer in {_START_SECONDS:.0f} s")

    def progress(self) -> float:
        return self._server.cpu() + self._turn.received

    def cpu(self) -> float:
        return self._server.cpu() + time.process_time()  # Lua has a thread of its own.

    def get(self, keys: Sequence[bytes]) -> Job[Sequence[bytes | None] | None]:
        # MGET takes a key of another type for a missing one, and EXISTS tells them apart.
        commands = [resp.pack((b"MGET", *keys))]
        if self._missed:
            commands.append(resp.pack((b"EXISTS", *keys)))
        try:
            connection = self._connections.get(False)
            if connection is None or connection.database or not self._bounded:
                replies = yield from self._exchange(commands, False, MAX_GET)
                values, *existing = map(resp.parse_reply, replies)
            else:
                values, *existing = yield from connection.call(commands, MAX_GET)
        except RepliesTooLarge:
            self._drop(False)
            return None
        if not isinstance(values, list):
            raise StoreFailed(f"Redis refused a command: {values}")
        self._missed = None in values
        if not self._missed:
            return values
        existing = existing or [(yield from self._call(b"EXISTS", *keys))]
        return values if existing[0] + values.count(None) == len(keys) else None

    def read(
        self, commands: Sequence[bytes], resp3: bool = False, database: int = 0
    ) -> Job[list[bytes]]:
        return self._exchange(commands, resp3, MAX_REPLY, database)

    def write(
        self, commands: Sequence[bytes], resp3: bool = False, database: int = 0, brief: bool = False
    ) -> Job[list[bytes]]:
        return self._exchange(commands, resp3, None, database, brief)

    def memory(self) -> Job[int]:
        connections, reply = yield from self._exchange(_ASK_MEMORY, False, brief=True)
        if (found := _MEMORY.search(reply)) is None:
            raise StoreFailed(f"Redis answered INFO with {_text(reply)}")
        return int(found[1]) - sum(map(int, _BUFFERS.findall(connections)))

    def weigh(self, keys: Sequence[bytes]) -> Job[int]:
        commands = [resp.command(b"MEMORY", b"USAGE", key) for key in keys]
        replies = yield from self._exchange(commands, False, brief=True)
        return sum(int(reply[1:]) for reply in replies if reply.startswith(b":"))

    def scan(self, cursor: int, database: int = 0) -> Job[Page]:
        command = b"SCAN", b"%d" % cursor, b"COUNT", _PAGE
        following, keys = yield from self._call(*command, database=database, brief=False)
        return Page(int(following), keys)

    def digest(self, keys: Sequence[bytes], database: int = 0) -> Job[Sequence[bytes | None]]:
        command = b"DEBUG", b"DIGEST-VALUE", *keys
        digests = yield from self._call(*command, database=database, brief=False)
        return [None if digest == _MISSING else digest for digest in digests]

    def spool(self) -> BinaryIO:
        return tempfile.TemporaryFile(dir=self._server.scratch)

    def discard(self, file: BinaryIO) -> None:
        threading.Thread(target=_free, args=(file,), daemon=True).start()

    def save(self) -> Job[None]:
        # Redis forks before it answers, so the snapshot holds exactly the writes made so far.
        (reply,) = yield from self._exchange([resp.command(b"BGSAVE")], False)
        if reply.startswith(b"-"):
            raise SnapshotFailed(f"Redis would not begin it: {_text(reply)}")

    def saved(self) -> Job[BinaryIO | None]:
        info = yield from self._call(b"INFO", b"persistence")
        if b"rdb_bgsave_in_progress:1" in info:
            return None
        dump = self._server.dump
        if b"rdb_last_bgsave_status:ok" not in info:
            raise SnapshotFailed(f"Redis could not write {dump}; is that disk full?")
        try:
            file = dump.open("r+b")
            dump.unlink()
        except OSError as error:
            raise SnapshotFailed(str(error)) from error
        return file

    def load(self, snapshot: BinaryIO | None) -> Job[None]:
        self._drop(False)
        self._drop(True)
        self._server.restart(snapshot)
        self._bounded = False
        while True:
            yield _POLL_SECONDS
            self.check_alive()
            with contextlib.suppress(StoreFailed):  # Until it listens, and while it loads.
                yield from self._call(b"DBSIZE")
                self._server.dump.unlink(missing_ok=True)
                return

    def close(self) -> None:
        self._drop(False)
        self._drop(True)
        self._server.close()

    def _call(self, *arguments: bytes, database: int = 0, brief: bool = True) -> Job[Any]:
        """The parsed reply to a command of the agent's own."""
        commands = [resp.command(*arguments)]
        (reply,) = yield from self._exchange(commands, False, None, database, brief)
        if reply.startswith(b"-"):
            raise StoreFailed(f"Redis answered {arguments[0].decode()} with {_text(reply)}")
        return resp.parse_reply(reply)

    def _exchange(
        self,
        commands: Sequence[bytes],
        resp3: bool,
        bound: int | None = None,
        database: int = 0,
        brief: bool = False,
    ) -> Job[list[bytes]]:
        """Brief replies are far below the bound, so it may stay as it is."""
        preamble = []
        if not brief and self._bounded != (bound is not None):
            self._bounded = bound is not None
            preamble.append(_BOUND[self._bounded])
        try:
            if (connection := self._connections.get(resp3)) is None:
                connection = self._connections[resp3] = Connection(self._server.socket, self._turn)
                preamble += [resp.command(b"HELLO", b"3")] * resp3
            if connection.database != database:
                connection.database = database
                preamble.append(resp.command(b"SELECT", b"%d" % database))
            if preamble:
                commands = [*preamble, *commands]
            replies = yield from (
                connection.exchange_brief(commands)
                if brief
                else connection.exchange(commands, bound)
            )
        except OSError as error:
            raise StoreFailed(f"Redis takes no connection: {error.strerror}") from error
        except (RepliesTooLarge, StoreFailed):
            self._drop(resp3)
            raise
        for reply in replies:
            if reply[0] == _MINUS and _OWN_ERRORS.match(reply):
                raise StoreFailed(f"Redis refused a command: {_text(reply)}")
        return replies[len(preamble) :] if preamble else replies

    def _drop(self, resp3: bool) -> None:
        if (connection := self._connections.pop(resp3, None)) is not None:
            connection.close()


def _text(error: bytes) -> str:
    return error[1:200].decode(errors="replace").strip()


def _free(file: BinaryIO) -> None:
    """Closing is not enough: a Redis that loaded the file keeps it open."""
    with contextlib.suppress(OSError), file:
        os.ftruncate(file.fileno(), 0)
