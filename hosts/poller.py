"""Waits for many sockets at once."""

import select
import socket
import time
from collections.abc import Callable
from typing import Final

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
