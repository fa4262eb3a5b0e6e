"""Drives a client's calls from an asyncio loop, with callbacks."""

import asyncio
import math
import socket
from collections.abc import Callable
from typing import Final

from harmonia.cluster import Cluster
from harmonia.errors import HarmoniaError, InputError
from harmonia.hosts import sockets
from harmonia.hosts.client.calls import BULK_WAIT, Bulk, Calls, Done, Request
from harmonia.hosts.client.endpoints import Endpoints

MAX_TRANSFERS: Final = 32
"""Bulk exchanges at once. Others wait their turn."""
_BURST: Final = 256
_PIECE: Final = 1 << 20


class Connection:
    """Belongs to the loop that is running when it is made."""

    def __init__(
        self, cluster: Cluster, calls: Calls, on_news: Callable[[], None] = lambda: None
    ) -> None:
        """`on_news` is called after each burst of packets."""
        self._on_news = on_news
        self._cluster = cluster
        self._calls = calls
        self.loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._due = math.inf
        self._flush_due = False
        self._transfers: dict[Bulk, asyncio.Task[None]] = {}
        self._turns = asyncio.Semaphore(MAX_TRANSFERS)
        self._endpoints = Endpoints(cluster, calls, self._on_open, self._on_close)
        self._sockets = self._endpoints.sockets

    def _on_open(self, switch: int, udp: socket.socket) -> None:
        self.loop.add_reader(udp, self._on_readable, switch)

    def _on_close(self, udp: socket.socket) -> None:
        self.loop.remove_reader(udp)

    def submit(self, request: Request, done: Done) -> None:
        """What one turn of the loop submits reaches the replicas together."""
        self.start(request, done)
        if not self._flush_due:
            self._flush_due = True
            self.loop.call_soon(self.flush)

    def start(self, request: Request, done: Done) -> None:
        """`submit`, for a caller that will call `flush` itself."""
        if not self._sockets:
            raise InputError("the client is closed")
        self._calls.start(request, done, self.loop.time())

    def learn_index(self, group: int, index: int) -> None:
        self._calls.learn_index(group, index, self.loop.time())

    def close(self) -> None:
        self._endpoints.close()
        for task in self._transfers.values():
            task.cancel()
        if self._timer is not None:
            self._timer.cancel()
        self._calls.abandon()

    def _on_readable(self, switch: int) -> None:
        # With one call out, a second look at the socket would nearly always be in vain.
        most = 1 if self._calls.outstanding == 1 else _BURST
        packets = sockets.drain(self._sockets[switch], most, self._cluster.datagram)
        now = self.loop.time()
        for packet in packets:
            self._calls.receive(switch, packet, now)
        self._on_news()
        self.flush()

    def _on_timer(self) -> None:
        due, self._due = self._due, math.inf
        self._calls.tick(max(due, self.loop.time()))
        self.flush()

    def flush(self) -> None:
        calls, self._flush_due = self._calls, False
        if not self._sockets:
            return
        self._endpoints.send()
        while calls.bulks:
            if (bulk := calls.bulks.pop()) not in self._transfers:
                self._transfers[bulk] = self.loop.create_task(self._transfer(bulk))
        if calls.deadline < self._due:
            if self._timer is not None:
                self._timer.cancel()
            self._due = calls.deadline
            self._timer = self.loop.call_at(self._due, self._on_timer)

    async def _transfer(self, bulk: Bulk) -> None:
        try:
            async with self._turns:
                if not self._calls.awaits(bulk):
                    return
                async with asyncio.timeout(BULK_WAIT) as stall:
                    answer = await self._exchange(bulk, stall)
        except (OSError, EOFError, HarmoniaError):
            self._calls.on_bulk_failure(bulk, self.loop.time())
        else:
            self._calls.receive(bulk.switch, answer, self.loop.time(), bulk=True)
        finally:
            del self._transfers[bulk]
        self.flush()

    async def _exchange(self, bulk: Bulk, stall: asyncio.Timeout) -> bytes:
        def moved() -> None:
            self._calls.on_bulk_progress(self.loop.time())
            stall.reschedule(self.loop.time() + 4 * BULK_WAIT)

        stream, address = self._endpoints.bulk_socket(bulk)
        stream.setblocking(False)
        try:
            await self.loop.sock_connect(stream, address)
        except BaseException:
            stream.close()
            raise
        reader, writer = await asyncio.open_connection(sock=stream, limit=_PIECE)
        try:
            moved()
            writer.write(sockets.LENGTH.pack(len(bulk.packet)) + bulk.packet)
            size = int.from_bytes(await reader.readexactly(sockets.LENGTH.size))
            if size > sockets.MAX_BULK_REPLY:
                raise ConnectionError("the answer is over the limit")
            pieces = []
            for start in range(0, size, _PIECE):
                pieces.append(await reader.readexactly(min(size - start, _PIECE)))
                moved()
            return b"".join(pieces)
        finally:
            writer.close()
