"""Serves the Redis protocol on a TCP port, and keeps the sum of its clients within bounds."""

import asyncio
import contextlib
import errno
import gc
import ipaddress
import itertools
import logging
import os
import resource
import signal
import socket
import time
from typing import Any, Final

import uvloop

from harmonia.cluster import Cluster, check_workers
from harmonia.errors import HarmoniaError, InputError
from harmonia.hosts.gateway import workers
from harmonia.hosts.gateway.access import Access
from harmonia.hosts.gateway.backend import Backend
from harmonia.hosts.gateway.client_connection import ClientConnection
from harmonia.hosts.gateway.meter import Meter
from harmonia.hosts.gateway.overview import Overview, Place
from harmonia.hosts.gateway.state import State

MAX_CLIENTS: Final = 4096
"""Of one worker, as is `MAX_MEMORY`."""
MAX_MEMORY: Final = 1 << 30
"""In the buffers of all clients. Past it, those that hold the most are disconnected."""
STALL_SECONDS: Final = 30.0
"""A client whose commands wait for it to read, and that neither reads nor sends, is dropped."""
HANDSHAKE_SECONDS: Final = 10.0
_SWEEP_SECONDS: Final = 0.1
_SPARE_FILES: Final = 128

log = logging.getLogger(__name__)


def run_gateway(
    cluster: Cluster, host: str, port: int, count: int = 1, access: Access | None = None
) -> None:
    """Serve until SIGTERM or SIGINT, in `count` worker processes."""
    check_workers(count)
    gc.set_threshold(5000)  # One round of pipelines holds thousands of objects, and no cycle.
    room, access = _room_for_clients(), access or Access()
    with contextlib.ExitStack() as stack:
        listeners = [stack.enter_context(each) for each in listen(host, port)]
        port = listeners[0].getsockname()[1]
        log.info("serving Redis clients on %s:%d", host, port)
        addresses = (ipaddress.ip_address(each.getsockname()[0]) for each in listeners)
        if access.lacks and not all(address.is_loopback for address in addresses):
            text = "the gateway listens beyond this machine without %s; see `--help`"
            log.warning(text, " or ".join(access.lacks))

        def work(number: int, channel: socket.socket, others: list[socket.socket]) -> None:
            uvloop.run(_serve_parent(cluster, Place(port, room, number, others, access), channel))

        if count == 1:
            uvloop.run(_serve(cluster, Place(port, room, access=access), listeners))
        else:
            workers.run_workers(listeners, count, work)


def listen(host: str, port: int) -> list[socket.socket]:
    """A socket for each address of the host."""
    if not host:
        raise InputError("the gateway needs an address to listen on, such as 127.0.0.1")
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
    except (socket.gaierror, UnicodeError) as error:
        raise InputError(f"cannot listen on {host!r}: it is no known address") from error
    listeners = []
    problem = errno.EAFNOSUPPORT
    for family, *_, address in dict.fromkeys(found):
        try:
            listeners.append(socket.create_server(address, family=family, backlog=MAX_CLIENTS))
            listeners[-1].setblocking(False)
        except OSError as error:
            problem = error.errno or problem
            # A name such as localhost has an IPv6 address even where IPv6 is off.
            if problem not in (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL):
                while listeners:
                    listeners.pop().close()
                break
    if not listeners:
        raise HarmoniaError(f"cannot listen on {host}:{port}: {os.strerror(problem)}")
    return listeners


async def _serve(cluster: Cluster, place: Place, listeners: list[socket.socket]) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    with contextlib.closing(Gateway(cluster, place)) as gateway:
        for listener in listeners:
            await gateway.accept_from(listener)
        await stop.wait()


async def _serve_parent(cluster: Cluster, place: Place, channel: socket.socket) -> None:
    """Until the parent kills this process, or dies."""
    loop, gateway = asyncio.get_running_loop(), Gateway(cluster, place)
    async with asyncio.TaskGroup() as tasks:

        def on_connection() -> None:
            connection, is_client = workers.take_connection(channel)
            if connection is not None and is_client:
                tasks.create_task(gateway.adopt(connection))
            elif connection is not None:
                tasks.create_task(workers.answer(connection, gateway.overview.on_question))

        workers.announce(channel)
        loop.add_reader(channel, on_connection)
        await loop.create_future()


def _room_for_clients() -> int:
    """Raise the limit on open files as far as allowed, and see how many clients that admits."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    return max(min(MAX_CLIENTS, most - _SPARE_FILES), 1)


class Gateway:
    """Belongs to the loop that is running when it is made."""

    def __init__(self, cluster: Cluster, place: Place) -> None:
        self._place = place
        self._loop = asyncio.get_running_loop()
        self._backend = Backend(cluster, Meter(place.worker, place.workers))
        self._tls: dict[str, Any] = {}
        if place.access.tls is not None:
            self._tls = {"ssl": place.access.tls, "ssl_handshake_timeout": HANDSHAKE_SECONDS}
        self._numbers = itertools.count(1 + place.worker, place.workers)
        self._clients: set[ClientConnection] = set()
        self._stalls: dict[ClientConnection, tuple[int, float]] = {}
        """How much each blocked client has left to read and to run, and since when."""
        self._servers: list[asyncio.Server] = []
        self.overview = Overview(cluster, place, self._backend, self._clients)
        self._timer = self._loop.call_later(_SWEEP_SECONDS, self._sweep)

    async def accept_from(self, listener: socket.socket) -> None:
        server = self._loop.create_server(
            self._new_client, sock=listener, backlog=MAX_CLIENTS, **self._tls
        )
        self._servers.append(await server)

    async def adopt(self, connection: socket.socket) -> None:
        try:
            await self._loop.connect_accepted_socket(self._new_client, connection, **self._tls)
        except OSError:
            connection.close()

    def close(self) -> None:
        self._timer.cancel()
        for server in self._servers:
            server.close()
        for client in list(self._clients):
            client.abort()
        self._backend.close()

    def _new_client(self) -> ClientConnection:
        state = State(next(self._numbers), self.overview, self._place.access.password)
        return ClientConnection(self._backend, state, self._admit, self._clients.discard)

    def _admit(self, client: ClientConnection) -> bool:
        if len(self._clients) >= self._place.max_clients:
            self.overview.rejected += 1
            return False
        self.overview.accepted += 1
        self._clients.add(client)
        return True

    def _sweep(self) -> None:
        self._timer = self._loop.call_later(_SWEEP_SECONDS, self._sweep)
        self._drop_stalled()
        memory = sum(client.memory for client in self._clients)
        if memory <= MAX_MEMORY:
            return
        for client in sorted(self._clients, key=lambda each: -each.memory):
            log.warning("out of buffer space: dropping a client with %d bytes", client.memory)
            memory -= client.memory
            client.abort()
            if memory <= MAX_MEMORY:
                return

    def _drop_stalled(self) -> None:
        now = time.monotonic()
        before, self._stalls = self._stalls, {}
        for client in [client for client in self._clients if client.blocked]:
            held, since = before.get(client, (0, now))
            if held != client.memory:
                self._stalls[client] = (client.memory, now)
            elif now - since < STALL_SECONDS:
                self._stalls[client] = (held, since)
            else:
                log.warning(
                    "dropping a client that leaves %d bytes of replies unread", client.unread
                )
                client.abort()
