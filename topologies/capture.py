"""Records each switch port of a testbed in a pcap file, with a Wireshark dissector beside them."""

import contextlib
import selectors
import socket
import struct
import sys
from pathlib import Path
from typing import Final

from scapy.data import DLT_EN10MB, ETH_P_ALL, ETH_P_IP
from scapy.utils import RawPcapWriter

from harmonia import cluster_file, wire
from harmonia.codegen import dissector
from harmonia.netns import open_socket
from harmonia.topologies import wiring
from harmonia.topologies.rundir import RunDir
from harmonia.wire import codec

READY: Final = "pcap.ready"
"""A file in the run directory that appears once every port is being recorded."""
MAX_BYTES: Final = 16 << 20
"""Of one file. A port has its present file and the one before, usually in memory."""

_SO_TIMESTAMP, _SO_RCVBUFFORCE = 29, 33
_TIMEVAL = struct.Struct("@ll")
_MAX_FRAME = 65535
_UDP_FRAME = struct.Struct("!12xH9xB10xHH4x")
"""The EtherType, the IP protocol, and the two ports."""


def is_routine_probe(frame: bytes) -> bool:
    """Each replica sends each switch one as large as a request, ten times a second."""
    if len(frame) < _UDP_FRAME.size + codec.HEADER_SIZE:
        return False
    ether_type, protocol, *ports = _UDP_FRAME.unpack_from(frame)
    if (ether_type, protocol) != (ETH_P_IP, socket.IPPROTO_UDP) or wire.REQUEST_PORT not in ports:
        return False
    header = codec.decode(frame[_UDP_FRAME.size :])
    return header["op"] == wire.Op.PROBE and not header["form"] & wire.Form.SLOT


class Recording:
    """A pcap file that never ends: when it is full it becomes NAME.1.pcap, and begins again."""

    def __init__(self, path: Path, limit: int = MAX_BYTES) -> None:
        self._path, self._limit = path, limit
        self._begin()

    def _begin(self) -> None:
        self._writer = RawPcapWriter(str(self._path), linktype=DLT_EN10MB, sync=True)
        self._writer.write_header(None)

    def add(self, frame: bytes, seconds: int, microseconds: int) -> None:
        if self._writer.f.tell() >= self._limit:
            self._writer.close()
            self._path.replace(self._path.with_suffix(".1.pcap"))
            self._begin()
        self._writer.write_packet(frame, sec=seconds, usec=microseconds)


def _tap(netns: Path, interface: str) -> socket.socket:
    """Listen at the far end of a port's cable, where every engine's output shows."""
    tap = open_socket(netns, socket.SOCK_RAW, socket.AF_PACKET)
    tap.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
    tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    with contextlib.suppress(PermissionError):
        tap.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 4 << 20)
    tap.bind((interface, ETH_P_ALL))
    return tap


def _record(tap: socket.socket, recording: Recording) -> None:
    try:
        frame, notes, _, _ = tap.recvmsg(_MAX_FRAME, socket.CMSG_SPACE(_TIMEVAL.size))
    except OSError:
        return  # The link was taken down, and may come up again.
    if not is_routine_probe(frame):
        recording.add(frame, *_TIMEVAL.unpack(notes[0][2]))


def main() -> None:
    cluster = cluster_file.load(Path(sys.argv[1]))
    run_dir = RunDir(cluster.run_dir)
    run_dir.captures.mkdir(exist_ok=True)
    (run_dir.captures / "harmonia.lua").write_text(dissector.render())
    switches = {switch.name for switch in cluster.switches}
    selector = selectors.DefaultSelector()
    for one, other in wiring.cables(cluster):
        for port, far in ((one, other), (other, one)):
            if port.node in switches:
                path = run_dir.captures / f"{port.node}-eth{port.port}.pcap"
                tap = _tap(run_dir.namespaces / far.node, far.interface)
                selector.register(tap, selectors.EVENT_READ, (tap, Recording(path)))
    (run_dir.path / READY).touch()
    while True:
        for key, _ in selector.select():
            _record(*key.data)


if __name__ == "__main__":
    main()
