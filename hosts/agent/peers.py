"""An agent's traffic with other replicas: beats over UDP, and protocol messages over TCP.

Both go through the network of the active switch. Probes share the UDP socket.
"""

import contextlib
import functools
import logging
import math
import socket
from collections.abc import Callable
from typing import Final

from harmonia.cluster import Cluster
from harmonia.hosts import sockets
from harmonia.hosts.agent.backlog import Backlog
from harmonia.hosts.poller import Poller
from harmonia.hosts.protocols.log import MAX_BYTES
from harmonia.hosts.replica.effects import Effects
from harmonia.hosts.replica.machine import Replica
from harmonia.hosts.replica.peers.standing import Envelope
from harmonia.hosts.tcp import Listener, Stream
from harmonia.messages import Malformed, pack, unpack
from harmonia.wire import PEER_PORT, REQUEST_PORT

MAX_FRAME: Final = 2 * MAX_BYTES
"""A view change carries a whole uncommitted log."""
_BURST: Final = 256
_MAX_BEAT: Final = 2048
_WARN_EVERY: Final = 10.0

logger = logging.getLogger(__name__)


class Peers:
    def __init__(
        self,
        cluster: Cluster,
        name: str,
        replica: Replica,
        poller: Poller,
        backlog: Backlog,
        clock: Callable[[], float],
    ) -> None:
        self._replica = replica
        self._poller = poller
        self._backlog = backlog
        self._clock = clock
        self._largest = max(cluster.datagram, _MAX_BEAT)
        self._name = name
        self._next_warning = -math.inf
        self._udp: list[socket.socket] = []
        self._listener = Listener(poller, PEER_PORT, self._on_frame, MAX_FRAME)
        self._streams: dict[int, tuple[int, Stream]] = {}
        """By peer, with the switch whose network it uses."""
        self._ips: list[list[str]] = []
        self.attach(cluster)

    def attach(self, cluster: Cluster) -> None:
        """Take the addresses of a cluster file, in which this replica may have more or fewer."""
        group, me = cluster.locate(self._name)
        ips = [[link.ip for link in each.links] for each in cluster.groups[group].replicas]
        for ip in ips[me][len(self._udp) :]:
            udp = sockets.bind(sockets.datagram_socket(), ip, PEER_PORT)
            self._poller.add(udp, functools.partial(self._on_datagrams, len(self._udp)))
            self._udp.append(udp)
        self._listener.attach(ips[me])
        while len(self._udp) > len(ips[me]):
            self._poller.remove(self._udp[-1])
            self._udp.pop().close()
        for peer, (switch, stream) in list(self._streams.items()):
            if peer >= len(ips) or ips[peer][switch:][:1] != [self._ips[peer][switch]]:
                stream.close()
                del self._streams[peer]
        self._services, self._ips, self._mine = cluster.services, ips, ips[me]

    def _knows(self, peer: int, switch: int) -> bool:
        """The controller may name one before this replica has the file that lists it."""
        return peer < len(self._ips) and switch < len(self._mine)

    def _on_datagrams(self, switch: int, events: int) -> None:
        with contextlib.suppress(BlockingIOError):
            for _ in range(_BURST):
                data, (_, port) = self._udp[switch].recvfrom(self._largest)
                if port == REQUEST_PORT:
                    self._replica.on_probe(switch, data, self._clock())
                else:
                    self._deliver(data)

    def _on_frame(self, stream: Stream, frame: bytes) -> None:
        self._backlog.on_frame(self._deliver, frame)

    def _deliver(self, data: bytes) -> None:
        try:
            envelope, message = unpack(data)
            if not isinstance(envelope, Envelope) or not 0 <= envelope.sender < len(self._ips):
                raise Malformed("no envelope from a replica of this group")
        except ValueError as error:
            if self._clock() >= self._next_warning:
                self._next_warning = self._clock() + _WARN_EVERY
                logger.warning("dropped what came to the peer port: %s", error)
        else:
            self._replica.on_peer(envelope, message, self._clock())

    def send(self, effects: Effects) -> None:
        for switch, probe in effects.probes:
            self._send_datagram(switch, probe, (self._services[switch], REQUEST_PORT))
        for peers, envelope, beat in effects.beats:
            data, switch = pack(envelope, beat), envelope.switch
            for peer in peers:
                if self._knows(peer, switch):
                    self._send_datagram(switch, data, (self._ips[peer][switch], PEER_PORT))
        for peers, envelope, message in effects.messages:
            frame = pack(envelope, message)
            for peer in peers:
                self._send_frame(peer, frame)

    def _send_datagram(self, switch: int, data: bytes, address: tuple[str, int]) -> None:
        with contextlib.suppress(OSError):
            self._udp[switch].sendto(data, address)

    def _send_frame(self, peer: int, frame: bytes) -> None:
        switch = self._replica.standing.switch
        if not self._knows(peer, switch):
            return
        used, stream = self._streams.get(peer, (switch, None))
        if stream is None or used != switch or not stream.usable:
            if stream is not None:
                stream.close()
            address = (self._ips[peer][switch], PEER_PORT)
            stream = Stream.to(self._poller, self._mine[switch], address)
            self._streams[peer] = (switch, stream)
        stream.send(frame)
