"""The two ways in which an agent exchanges packets with a switch."""

import contextlib
import select
import socket
from typing import Final, Protocol

from harmonia.cluster import Cluster, Link
from harmonia.errors import HarmoniaError
from harmonia.hosts import sockets
from harmonia.wire import REQUEST_PORT

BATCH_BYTES: Final = 64 << 10
"""Requests may hold many commands each, and a step must stay far shorter than a lease."""


class Port(Protocol):
    socket: socket.socket
    """Readable when packets wait."""

    def receive(self, limit: int) -> list[bytes]: ...

    def send(self, packets: list[bytes]) -> None: ...

    def close(self) -> None: ...


class UdpPort:
    """A connected socket, whose packets go to the codec as they are."""

    def __init__(self, cluster: Cluster, link: Link, switch: int) -> None:
        self._size = cluster.datagram
        self._service = (cluster.services[switch], REQUEST_PORT)
        self.socket = sockets.bind(sockets.datagram_socket(), link.ip, REQUEST_PORT)
        try:
            self.socket.connect(self._service)
        except OSError as error:
            raise HarmoniaError(f"no route to the switch at {self._service[0]}: {error}") from error
        self._waiting = select.poll()
        self._waiting.register(self.socket, select.POLLIN)

    def receive(self, limit: int) -> list[bytes]:
        # Under a light load a request comes alone, and asking is cheaper than an exception.
        packets = sockets.drain(self.socket, 1, self._size)
        if self._waiting.poll(0):
            packets += sockets.drain(self.socket, limit - 1, self._size, BATCH_BYTES)
        return packets

    def send(self, packets: list[bytes]) -> None:
        sockets.send_all(self.socket, packets)

    def close(self) -> None:
        self.socket.close()


class ScapyPort:
    """Sniffs and builds whole frames with Scapy. It is slow, and the easy place to experiment."""

    _MAX_BATCH = 16

    def __init__(self, cluster: Cluster, link: Link, switch: int) -> None:
        # These take a second to import, which the other port should not pay.
        from scapy.config import conf
        from scapy.layers.inet import IP, UDP
        from scapy.layers.l2 import Ether

        from harmonia.wire.layer import Harmonia

        # The kernel would answer each request with an ICMP error if no socket held the port.
        self._holder = UdpPort(cluster, link, switch).socket
        self._holder.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)
        self._addresses = (cluster.services[switch], link.ip)
        self._ip, self._layer = IP, Harmonia
        self._headers = (
            Ether(src=link.mac, dst=cluster.switch(link.switch).mac)
            / IP(src=link.ip, dst=cluster.services[switch])
            / UDP(sport=REQUEST_PORT, dport=REQUEST_PORT)
        )
        cards = [card for card in conf.ifaces.values() if link.ip in card.ips[4]]
        try:
            self._sniffer = conf.L2socket(iface=cards[0], promisc=False)
        except PermissionError as error:
            raise HarmoniaError("`--io scapy` opens raw sockets, which needs root") from error
        self.socket: socket.socket = self._sniffer.ins
        self.socket.setblocking(False)

    def receive(self, limit: int) -> list[bytes]:
        packets = []
        with contextlib.suppress(OSError):
            for _ in range(min(limit, self._MAX_BATCH)):
                frame = self._sniffer.recv()
                if frame is not None and self._layer in frame:
                    ip = frame[self._ip]
                    if (ip.src, ip.dst) == self._addresses:
                        packets.append(bytes(frame[self._layer]))
        return packets

    def send(self, packets: list[bytes]) -> None:
        for packet in packets:
            with contextlib.suppress(OSError):
                self._sniffer.send(self._headers / self._layer(packet))

    def close(self) -> None:
        self._sniffer.close()
        self._holder.close()
