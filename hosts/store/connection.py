"""A connection to the agent's Redis that never keeps its caller for long."""

import secrets
import socket
import struct
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Final

import hiredis

from harmonia.hosts.store import resp
from harmonia.hosts.store.interface import OVER_LIMIT, Job, RepliesTooLarge, StoreFailed
from harmonia.wire import MAX_REPLY

_BLOCK_SECONDS: Final = 0.005
_TURN_CPU: Final = 0.002
_TURN_SECONDS: Final = 0.05
_TURN_BYTES: Final = 4 << 20
_CHUNK: Final = 1 << 16

# An echo after each command marks the end of its reply, so a million elements need no parsing.
_WORD: Final = secrets.token_hex(12).encode()
_ECHO: Final = resp.command(b"ECHO", _WORD)
_MARK: Final = resp.bulk(_WORD)


class Turn:
    """How long jobs may keep the agent from its sockets.

    Waiting is cheaper than coming back, and gathers the next batch. So a turn outlasts a Redis
    that merely waits for a CPU, and ends soon for one that is at work on a long command.
    """

    def __init__(self, redis_cpu: Callable[[], float]) -> None:
        self._redis_cpu = redis_cpu
        self.received = 0
        """Bytes, in all turns."""
        self.begin()

    def begin(self) -> None:
        self._ends = time.monotonic() + _TURN_SECONDS
        self._most = self.received + _TURN_BYTES
        self._cpu: float | None = None

    @property
    def over(self) -> bool:
        return self.received > self._most or time.monotonic() > self._ends

    def waited(self) -> None:
        cpu = self._redis_cpu()
        if self._cpu is None:
            self._cpu = cpu
        elif cpu - self._cpu > _TURN_CPU:
            self._ends = 0.0


class Connection:
    """It is not used again after it has raised."""

    def __init__(self, path: Path, turn: Turn) -> None:
        self._turn = turn
        self._reader = hiredis.Reader()
        self.database = 0
        """The one that its owner has selected."""
        self._socket = socket.socket(socket.AF_UNIX)
        timeout = struct.pack("@ll", 0, int(_BLOCK_SECONDS * 1e6))
        for option in (socket.SO_RCVTIMEO, socket.SO_SNDTIMEO):
            self._socket.setsockopt(socket.SOL_SOCKET, option, timeout)
        try:
            self._socket.connect(str(path))
        except OSError:
            self._socket.close()
            raise

    def exchange(self, commands: Sequence[bytes], bound: int | None = None) -> Job[list[bytes]]:
        """The replies, unparsed. Redis may hang up on replies that have a bound, in bytes."""
        yield from self._send_all([*commands, b""], _ECHO)
        replies: list[bytes] = []
        pieces: list[bytes] = []  # Of a long reply, which is copied only once it is whole.
        rest, size = b"", 0
        before = self._turn.received + len(commands) * 2 * len(_MARK)
        while len(replies) < len(commands):
            if (data := self._receive()) is None:
                data = yield from self._await_data()
            if bound is not None and (not data or self._turn.received - before > bound):
                raise RepliesTooLarge
            if not data:
                raise StoreFailed("Redis closed the connection")
            *whole, rest = (rest + data).split(_MARK)
            if whole and size:
                whole[0] = OVER_LIMIT if size > MAX_REPLY else b"".join([*pieces, whole[0]])
                pieces, size = [], 0
            replies += whole
            if len(rest) > len(_MARK):
                piece, rest = rest[: -len(_MARK)], rest[-len(_MARK) :]
                if (size := size + len(piece)) <= MAX_REPLY:
                    pieces.append(piece)
        return replies

    def exchange_brief(self, commands: Sequence[bytes]) -> Job[list[bytes]]:
        """`exchange` for commands whose replies are short enough to be scanned, with no marks."""
        yield from self._send_all(commands)
        replies: list[bytes] = []
        rest = b""
        while len(replies) < len(commands):
            if (data := self._receive()) is None:
                data = yield from self._await_data()
            if not data:
                raise StoreFailed("Redis closed the connection")
            whole, rest = resp.split(rest + data)
            replies += whole
        return replies

    def call(self, commands: Sequence[bytes], bound: int) -> Job[list[Any]]:
        """`exchange` with the replies parsed."""
        yield from self._send_all(commands)
        most, replies = self._turn.received + bound, []
        for _ in commands:
            while (reply := self._reader.gets()) is False:
                if (data := self._receive()) is None:
                    data = yield from self._await_data()
                if not data or self._turn.received > most:
                    raise RepliesTooLarge
                self._reader.feed(data)
            replies.append(reply)
        return replies

    def _send(self, data: bytes | memoryview, first: bool) -> memoryview | None:
        """Return what is left."""
        try:
            sent = self._socket.send(data)
        except BlockingIOError:
            self._turn.waited()
            sent = 0
        except OSError as error:
            if first:
                raise StoreFailed(f"Redis closed the connection: {error.strerror}") from error
            return None  # It hung up on this very pipeline, as receiving will show.
        return memoryview(data)[sent:] if sent < len(data) else None

    def _send_all(self, commands: Sequence[bytes], between: bytes = b"") -> Job[None]:
        if self._turn.over:  # A large command took it to pack, and joining copies it again.
            yield 0.0
        unsent = self._send(between.join(commands), True)
        while unsent:
            if self._turn.over:
                yield 0.0
            unsent = self._send(unsent, False)

    def _receive(self) -> bytes | None:
        """None if nothing came in time, and b"" at the end of the stream."""
        turn = self._turn
        if turn.over:
            return None
        try:
            data = self._socket.recv(_CHUNK)
        except BlockingIOError:
            turn.waited()
            return None
        except OSError:
            return b""
        turn.received += len(data)
        return data

    def _await_data(self) -> Job[bytes]:
        while (data := self._receive()) is None:
            if self._turn.over:
                yield 0.0
        return data

    def close(self) -> None:
        self._socket.close()
