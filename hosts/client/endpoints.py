"""The sockets that a client opens, in the network namespace that the cluster file names."""

import contextlib
import dataclasses
import math
import socket
import time
from collections.abc import Callable, Iterable
from typing import Final

from harmonia.cluster import Cluster
from harmonia.cluster_file import Reloader
from harmonia.errors import HarmoniaError
from harmonia.hosts.client.calls import Bulk, Calls
from harmonia.hosts.sockets import LENGTH, MAX_BULK_REPLY, datagram_socket, send_all
from harmonia.netns import open_socket
from harmonia.wire import BULK_PORT, REQUEST_PORT

_LOOK_SECONDS: Final = 0.2


def client_sockets(cluster: Cluster) -> dict[int, socket.socket]:
    """A socket connected to each switch that this host has a route to."""
    if not (sockets := _connect(cluster, range(len(cluster.services)))):
        raise HarmoniaError(f"this host has no route to a switch: {', '.join(cluster.services)}")
    return sockets


def _connect(cluster: Cluster, switches: Iterable[int]) -> dict[int, socket.socket]:
    sockets = {}
    for switch in switches:
        udp = datagram_socket(cluster.client_netns)
        try:
            udp.connect((cluster.services[switch], REQUEST_PORT))
            sockets[switch] = udp
        except OSError:
            udp.close()
    return sockets


class Endpoints:
    """Follows the cluster file, but looks at it only when a request has needed several packets.

    So a running client finds a switch or a replica that was added.
    """

    def __init__(
        self,
        cluster: Cluster,
        calls: Calls,
        on_open: Callable[[int, socket.socket], None],
        on_close: Callable[[socket.socket], None],
    ) -> None:
        self._cluster = cluster
        self._calls = calls
        self._on_open = on_open
        self._on_close = on_close
        self._file = Reloader(cluster)
        self._retries = calls.retries
        self._next_look = -math.inf
        self.sockets: dict[int, socket.socket] = {}
        """By switch. There are none once it is closed."""
        self._open(client_sockets(cluster))

    def send(self) -> None:
        """Send the datagrams that the calls have left."""
        calls = self._calls
        if (calls.retries != self._retries or calls.bulks) and time.monotonic() >= self._next_look:
            self._retries, self._next_look = calls.retries, time.monotonic() + _LOOK_SECONDS
            self._follow(self._file.look())
        for switch, packet in calls.datagrams:
            if switch in self.sockets:
                send_all(self.sockets[switch], [packet])
        calls.datagrams.clear()

    def _follow(self, new: Cluster) -> None:
        old = self._cluster
        if len(new.groups) != len(old.groups) or new.services[0] != old.services[0]:
            return  # That is another cluster.
        self._cluster = dataclasses.replace(old, groups=new.groups, switches=new.switches)
        self._calls.switches = len(new.services)
        kept = {k for k in self.sockets if new.services[k:][:1] == old.services[k:][:1]}
        if missing := set(range(len(new.services))) - kept:
            with contextlib.suppress(HarmoniaError):
                opened = _connect(self._cluster, missing)
                self._close(opened.keys() & self.sockets.keys())
                self._open(opened)

    def _open(self, opened: dict[int, socket.socket]) -> None:
        self.sockets |= opened
        for switch, udp in opened.items():
            self._on_open(switch, udp)

    def _close(self, switches: Iterable[int]) -> None:
        for switch in switches:
            self._on_close(self.sockets[switch])
            self.sockets.pop(switch).close()

    def close(self) -> None:
        self._close(list(self.sockets))

    def bulk_socket(self, bulk: Bulk) -> tuple[socket.socket, tuple[str, int]]:
        """An unconnected socket for this exchange, and the address to connect it to."""
        try:
            ip = self._cluster.groups[bulk.group].replicas[bulk.replica].links[bulk.switch].ip
        except IndexError:
            raise ConnectionError("the replica is not in this cluster file") from None
        stream = open_socket(self._cluster.client_netns)
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return stream, (ip, BULK_PORT)

    def exchange(self, bulk: Bulk, timeout: float) -> bytes:
        """Wait for the answer, or raise OSError."""
        stream, address = self.bulk_socket(bulk)
        with stream:
            stream.settimeout(timeout)
            stream.connect(address)
            stream.sendall(LENGTH.pack(len(bulk.packet)) + bulk.packet)
            with stream.makefile("rb") as file:
                size = int.from_bytes(file.read(LENGTH.size))
                answer = file.read(min(size, MAX_BULK_REPLY))
        if not size or len(answer) != size:
            raise ConnectionError("the answer was cut short")
        return answer
