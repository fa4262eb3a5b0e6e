"""An agent's TCP connections, cut into frames and driven by its poller. Nothing here blocks."""

import errno
import functools
import select
import socket
import time
from collections import deque
from collections.abc import Callable
from typing import Final

from harmonia.hosts.sockets import LENGTH, bind

MAX_ACCEPTED: Final = 128
"""Connections to one listener. A further one pushes out the oldest."""
MAX_QUEUED: Final = 32 << 20
"""Bytes waiting on one connection, past which new frames are dropped."""
DEAD_AFTER_MS: Final = 1000
"""An unacknowledged connection is made anew rather than left to TCP's ever longer back-off."""
_CONNECT_SECONDS: Final = 0.15
_READ: Final = 1 << 16
_READS: Final = 32
_BURST_BYTES: Final = _READ * _READS
_ROUND_SECONDS: Final = 0.02


class Poller:
    """Calls a function for each socket that is ready."""

    def __init__(self) -> None:
        self._epoll = select.epoll()
        self._handlers: dict[int, Callable[[int], None]] = {}
        self._skipped: set[int] = set()

    def add(self, endpoint: socket.socket, handler: Callable[[int], None]) -> None:
        self._handlers[endpoint.fileno()] = handler
        self._epoll.register(endpoint, select.EPOLLIN)

    def want_writes(self, endpoint: socket.socket, wanted: bool) -> None:
        self._epoll.modify(endpoint, select.EPOLLIN | (select.EPOLLOUT if wanted else 0))

    def remove(self, endpoint: socket.socket) -> None:
        del self._handlers[endpoint.fileno()]
        self._epoll.unregister(endpoint)

    def fileno(self) -> int:
        """It is readable while a socket is ready, so another loop can watch it."""
        return self._epoll.fileno()

    def close(self) -> None:
        self._epoll.close()

    def run(self, timeout: float) -> None:
        """Sockets that there is no time for come first in the next round."""
        ready = self._epoll.poll(max(timeout, 0), 64)
        if self._skipped:
            ready.sort(key=lambda each: each[0] not in self._skipped)
            self._skipped = set()
        ends = time.thread_time() + _ROUND_SECONDS if len(ready) > 4 else None
        for descriptor, events in ready:
            if ends is not None and time.thread_time() > ends:
                self._skipped.add(descriptor)
            elif handler := self._handlers.get(descriptor):
                handler(events)


OnFrame = Callable[["Stream", bytes], None]


class Stream:
    def __init__(self, poller: Poller, tcp: socket.socket, on_frame: OnFrame, limit: int) -> None:
        tcp.setblocking(False)
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._poller = poller
        self._socket = tcp
        self._on_frame = on_frame
        self._limit = limit
        self._received = bytearray()
        self._queue: deque[memoryview] = deque()
        self._queued = 0
        self._blocked = False
        self._connecting_since: float | None = None
        self.open = True
        poller.add(tcp, self._on_event)

    @classmethod
    def to(cls, poller: Poller, source: str, address: tuple[str, int]) -> "Stream":
        """A connection for sending only."""
        tcp = socket.socket()
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, DEAD_AFTER_MS)
        stream = cls(poller, bind(tcp, source, 0), lambda *_: None, 0)
        stream._connecting_since = time.monotonic()
        if tcp.connect_ex(address) not in (0, errno.EINPROGRESS):
            stream.close()
        return stream

    @property
    def usable(self) -> bool:
        """False once closed, or when a SYN seems lost: TCP would wait a second to repeat it."""
        if self.open and self._connecting_since is not None:
            try:
                self._socket.getpeername()
            except OSError:
                return time.monotonic() - self._connecting_since < _CONNECT_SECONDS
            self._connecting_since = None
        return self.open

    def send(self, frame: bytes) -> None:
        if self.open and self._queued < MAX_QUEUED:
            length = LENGTH.pack(len(frame))
            parts = (length + frame,) if len(frame) < _READ else (length, frame)
            self._queue += map(memoryview, parts)
            self._queued += LENGTH.size + len(frame)
            if not self._blocked:
                self._write()

    def _write(self) -> None:
        enough = max(self._queued - _BURST_BYTES, 0)
        try:
            while self._queued > enough:
                sent = self._socket.send(self._queue[0][:_BURST_BYTES])
                self._queued -= sent
                self._queue[0] = self._queue[0][sent:]
                if not self._queue[0]:
                    self._queue.popleft()
        except BlockingIOError:
            pass
        except OSError:
            self.close()
            return
        if self._blocked != bool(self._queue):
            self._blocked = not self._blocked
            self._poller.want_writes(self._socket, self._blocked)

    def _on_event(self, events: int) -> None:
        if events & select.EPOLLOUT:
            self._write()
        if self.open and events != select.EPOLLOUT:
            self._read()

    def _read(self) -> None:
        for _ in range(_READS):
            try:
                data = self._socket.recv(_READ)
            except BlockingIOError:
                return
            except OSError:
                data = b""
            if not data:
                self.close()
                return
            self._received += data
            self._deliver()
            if len(data) < _READ or not self.open:
                return

    def _deliver(self) -> None:
        received = self._received
        while self.open and len(received) >= LENGTH.size:
            end = LENGTH.size + LENGTH.unpack_from(received)[0]
            if end > LENGTH.size + self._limit:
                self.close()
            elif end <= len(received):
                frame = bytes(received[LENGTH.size : end])
                del received[:end]
                self._on_frame(self, frame)
            else:
                return

    def close(self) -> None:
        if self.open:
            self.open = False
            self._poller.remove(self._socket)
            self._socket.close()
            self._queue.clear()
            self._received = bytearray()


class Listener:
    """Accepts connections whose frames are at most `limit` bytes."""

    def __init__(self, poller: Poller, ip: str, port: int, on_frame: OnFrame, limit: int) -> None:
        tcp = socket.socket()
        tcp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._socket = bind(tcp, ip, port)
        self._socket.setblocking(False)
        self._socket.listen(MAX_ACCEPTED)
        self._accept = functools.partial(Stream, poller, on_frame=on_frame, limit=limit)
        self._streams: list[Stream] = []
        self._poller = poller
        poller.add(self._socket, self._on_event)

    def close(self) -> None:
        self._poller.remove(self._socket)
        self._socket.close()
        for stream in self._streams:
            stream.close()

    def _on_event(self, events: int) -> None:
        try:
            accepted, _ = self._socket.accept()
        except OSError:
            return
        self._streams = [stream for stream in self._streams if stream.open]
        if len(self._streams) >= MAX_ACCEPTED:
            self._streams.pop(0).close()
        self._streams.append(self._accept(accepted))
