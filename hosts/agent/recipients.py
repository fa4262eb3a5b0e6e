"""An agent's events port, on which gateways and clients follow its replica."""

import functools
import socket
from collections.abc import Hashable, Iterable
from typing import Final

from harmonia.hosts.agent.streams import Poller, Stream
from harmonia.hosts.replica.machine import Replica
from harmonia.hosts.sockets import bind
from harmonia.messages import Malformed, pack, unpack
from harmonia.wire import EVENTS_PORT
from harmonia.wire.events import MAX_TOPIC_BYTES, Follow, News

MAX_RECIPIENTS: Final = 2048
"""A further one is turned away, and tries again."""
_DEAD_SECONDS: Final = 5
"""A recipient whose host is silent for so long is gone."""


class _Stream(Stream):
    def __init__(
        self, poller: Poller, tcp: socket.socket, replica: Replica, others: set[Stream]
    ) -> None:
        super().__init__(poller, tcp, self._on_follow, 3 * MAX_TOPIC_BYTES)
        self._replica = replica
        self._others = others
        others.add(self)

    def _on_follow(self, stream: Stream, frame: bytes) -> None:
        try:
            follow = unpack(frame)
        except Malformed:
            follow = []
        if len(follow) == 1 and isinstance(follow[0], Follow):
            self._replica.on_follow(self, follow[0])
        else:
            self.close()

    def close(self) -> None:
        super().close()
        self._others.discard(self)
        self._replica.on_unfollow(self)


class Recipients:
    def __init__(self, replica: Replica, poller: Poller) -> None:
        self._replica = replica
        self._poller = poller
        self._listeners: dict[str, socket.socket] = {}
        self._streams: set[Stream] = set()

    def attach(self, ips: list[str]) -> None:
        """Listen on these addresses, and on no other."""
        for ip in self._listeners.keys() - ips:
            self._poller.remove(self._listeners[ip])
            self._listeners.pop(ip).close()
        for ip in ips - self._listeners.keys():
            tcp = socket.socket()
            tcp.setblocking(False)
            tcp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            tcp.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, _DEAD_SECONDS)
            tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 1)
            tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1000 * _DEAD_SECONDS)
            self._listeners[ip] = bind(tcp, ip, EVENTS_PORT)
            tcp.listen(MAX_RECIPIENTS)
            self._poller.add(tcp, functools.partial(self._accept, tcp))

    def _accept(self, listener: socket.socket, events: int) -> None:
        try:
            tcp, _ = listener.accept()
        except OSError:
            return
        if len(self._streams) < MAX_RECIPIENTS:
            _Stream(self._poller, tcp, self._replica, self._streams)
        else:
            tcp.close()

    @staticmethod
    def send(news: Iterable[tuple[Hashable, News]]) -> None:
        for stream, each in news:
            assert isinstance(stream, Stream)
            stream.send(pack(each))
