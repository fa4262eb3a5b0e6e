"""The requests that have come from the switches since a replica's last step."""

from typing import Final, NamedTuple

from harmonia.hosts.replica.requests.handler import RequestHandler
from harmonia.wire import Form, Op, Path, Status
from harmonia.wire.codec import EPOCH, FORM, HEADER_SIZE, OP, PATH, span

_KIND: Final = span("op", "epoch")
"""Packets that agree in this are sorted alike, and most of a step's do."""
_FAST: Final = Path.FAST.value
_WAIT: Final = Path.WAIT.value
_WIDE: Final = Form.WIDE.value
_WRITES: Final = (Op.WRITE.value, Op.NOOP.value)
_READS: Final = (Op.READ.value, Op.REREAD.value)

Packets = list[tuple[int, list[bytes]]]
"""Each list with the index of its switch."""


class Requests(NamedTuple):
    fast: list[bytes]
    bound: list[bytes]
    """Reads on the path WAIT."""
    writes: list[bytes]
    reads: list[bytes]
    """Those that are the protocol's to serve."""


class Arrivals:
    def __init__(self, handler: RequestHandler) -> None:
        self._handler = handler
        self.waiting: Packets = []
        self.arrived = self.queued = 0
        """As in `ReadReport`."""

    def add(self, switch: int, packets: list[bytes]) -> None:
        self.waiting.append((switch, packets))

    def take(self, epoch: int, refusals: Packets) -> Requests:
        """This epoch's requests. Those of other epochs are refused."""
        requests = Requests([], [], [], [])
        current = epoch.to_bytes(4)
        for switch, packets in self.waiting:
            strangers: list[bytes] = []
            places: dict[bytes, list[bytes]] = {}
            for packet in packets:
                if len(packet) < HEADER_SIZE:
                    continue
                if (place := places.get(packet[_KIND])) is None:
                    place = self._place(packet, requests) if packet[EPOCH] == current else strangers
                    if place is None:
                        continue
                    places[packet[_KIND]] = place
                place.append(packet)
            if strangers:
                refusals.append((switch, self._turn_away(strangers, current)))
        self.waiting.clear()
        return requests

    def _place(self, packet: bytes, requests: Requests) -> list[bytes] | None:
        if (op := packet[OP]) in _WRITES:
            return requests.writes
        if op not in _READS:
            return None
        if (path := packet[PATH]) != _FAST:
            return requests.bound if path == _WAIT else requests.reads
        if packet[FORM] & _WIDE:  # An edited P4 program has checked only one key.
            self._handler.hand_back(packet, Path.NORMAL)
            return None
        return requests.fast

    def _turn_away(self, packets: list[bytes], epoch: bytes) -> list[bytes]:
        return [
            self._handler.reply_to(packet, Status.MOVED if packet[EPOCH] < epoch else Status.BUSY)
            for packet in packets
            if packet[OP] in (Op.WRITE, *_READS)
        ]
