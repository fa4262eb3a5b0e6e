"""TCP connections, cut into frames and driven by a poller. Nothing here blocks."""

import errno
import functools
import select
import socket
import time
from collections import deque
from collections.abc import Callable, Collection
from typing import Final, TypeVar

from harmonia.hosts.poller import Poller
from harmonia.hosts.sockets import LENGTH, bind
from harmonia.messages import Malformed, Message, unpack

MAX_ACCEPTED: Final = 128
MAX_QUEUED: Final = 32 << 20
"""Bytes waiting on one connection, past which new frames are dropped."""
DEAD_AFTER_MS: Final = 1000
"""An unacknowledged connection is made anew rather than left to TCP's ever longer back-off."""
_SILENT_SECONDS: Final = 5
"""A lasting connection whose other host is silent for so long is closed."""
_CONNECT_SECONDS: Final = 0.15
_READ: Final = 1 << 16
_READS: Final = 32
_BURST_BYTES: Final = _READ * _READS

OnFrame = Callable[["Stream", bytes], None]
OnStream = Callable[["Stream"], None]
_Kind = TypeVar("_Kind", bound=Message)


def one_message(kind: type[_Kind], on_message: Callable[["Stream", _Kind], None]) -> OnFrame:
    """For a stream whose every frame is one message of this kind. Any other frame closes it."""

    def on_frame(stream: Stream, frame: bytes) -> None:
        try:
            messages = unpack(frame)
        except Malformed:
            messages = []
        if len(messages) == 1 and isinstance(messages[0], kind):
            on_message(stream, messages[0])
        else:
            stream.close()

    return on_frame


class Stream:
    """A frame of more than `limit` bytes closes it.

    `on_progress` is called when bytes have come, even if they end no frame. `on_close` is called
    once, whichever side closes.
    """

    def __init__(
        self,
        poller: Poller,
        tcp: socket.socket,
        on_frame: OnFrame,
        limit: int,
        *,
        on_progress: OnStream | None = None,
        on_close: OnStream | None = None,
    ) -> None:
        tcp.setblocking(False)
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._poller = poller
        self._socket = tcp
        self._on_frame = on_frame
        self._on_progress = on_progress
        self._on_close = on_close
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
            if self._on_progress and self.open:
                self._on_progress(self)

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
            self._poller.remove(self._socket)
            self.abandon()
            if self._on_close:
                self._on_close(self)

    def abandon(self) -> None:
        """Close it without a word to `on_close` or the poller, which a forked child shares."""
        self.open = False
        self._socket.close()
        self._queue.clear()
        self._received = bytearray()


class Listener:
    """Accepts up to `most` streams on one port, at the addresses that it is attached to.

    A further one pushes out the oldest, which may be dead. `lasting` streams are watched by TCP's
    keepalive instead, and a further one is turned away.
    """

    def __init__(
        self,
        poller: Poller,
        port: int,
        on_frame: OnFrame,
        limit: int,
        *,
        most: int = MAX_ACCEPTED,
        lasting: bool = False,
        on_close: OnStream | None = None,
    ) -> None:
        self._poller = poller
        self._port = port
        self._on_frame = on_frame
        self._limit = limit
        self._most = most
        self._lasting = lasting
        self._on_close = on_close
        self._sockets: dict[str, socket.socket] = {}
        self._streams: dict[Stream, str] = {}
        """The open ones, oldest first, with the address that each came to."""

    def attach(self, ips: Collection[str]) -> None:
        """Listen at these addresses. Any other is given up, with its streams."""
        for ip in self._sockets.keys() - ips:
            self._poller.remove(self._sockets[ip])
            self._sockets.pop(ip).close()
        for stream, ip in list(self._streams.items()):
            if ip not in ips:
                stream.close()
        for ip in ips:
            if ip not in self._sockets:
                self._listen(ip)

    def _listen(self, ip: str) -> None:
        tcp = socket.socket()
        tcp.setblocking(False)
        tcp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if self._lasting:  # Accepted sockets inherit these.
            tcp.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, _SILENT_SECONDS)
            tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 1)
            tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1000 * _SILENT_SECONDS)
        self._sockets[ip] = bind(tcp, ip, self._port)
        tcp.listen(self._most)
        self._poller.add(tcp, functools.partial(self._accept, ip))

    def _accept(self, ip: str, events: int) -> None:
        try:
            tcp, _ = self._sockets[ip].accept()
        except OSError:
            return
        if len(self._streams) >= self._most:
            if self._lasting:
                tcp.close()
                return
            next(iter(self._streams)).close()
        stream = Stream(self._poller, tcp, self._on_frame, self._limit, on_close=self._forget)
        self._streams[stream] = ip

    def _forget(self, stream: Stream) -> None:
        del self._streams[stream]
        if self._on_close:
            self._on_close(stream)
