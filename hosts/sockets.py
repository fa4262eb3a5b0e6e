"""The sockets that clients and agents open, and how a stream is cut into frames."""

import socket
import struct
from pathlib import Path
from typing import Final

from harmonia.control.channel import cannot_listen
from harmonia.hosts.store import batch
from harmonia.netns import open_socket
from harmonia.wire.codec import HEADER_SIZE

LENGTH: Final = struct.Struct("!I")
"""Goes before each frame on a TCP connection."""
MAX_BULK_REPLY: Final = HEADER_SIZE + batch.MAX_BYTES
BUFFER_BYTES: Final = 16 << 20
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33


def datagram_socket(netns: Path | None = None) -> socket.socket:
    """Non-blocking, with buffers deep enough to sit out a period of CPU throttling."""
    udp = open_socket(netns, socket.SOCK_DGRAM)
    udp.setblocking(False)
    for forced, plain in ((_SO_RCVBUFFORCE, socket.SO_RCVBUF), (_SO_SNDBUFFORCE, socket.SO_SNDBUF)):
        try:
            udp.setsockopt(socket.SOL_SOCKET, forced, BUFFER_BYTES)
        except PermissionError:
            udp.setsockopt(socket.SOL_SOCKET, plain, BUFFER_BYTES)
    return udp


def bind(endpoint: socket.socket, ip: str, port: int) -> socket.socket:
    try:
        endpoint.bind((ip, port))
    except OSError as error:
        endpoint.close()
        raise cannot_listen((ip, port), error) from error
    return endpoint


def drain(udp: socket.socket, limit: int, size: int, most_bytes: int = BUFFER_BYTES) -> list[bytes]:
    """Up to `limit` waiting datagrams, and no more once they have `most_bytes` together."""
    packets: list[bytes] = []
    receive, keep = udp.recv, packets.append
    try:
        for _ in range(limit):
            keep(packet := receive(size))
            if (most_bytes := most_bytes - len(packet)) <= 0:
                break
    except OSError:
        pass  # The queue is empty, or this is an ICMP error about something sent earlier.
    return packets


def send_all(udp: socket.socket, packets: list[bytes]) -> None:
    """Send on a connected socket. One that fails is lost, as it might be on the wire."""
    send = udp.send
    for packet in packets:
        try:  # noqa: SIM105 - suppress() costs as much as the call.
            send(packet)
        except OSError:
            pass
