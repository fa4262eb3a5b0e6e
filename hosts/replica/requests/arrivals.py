"""The requests that have come from the switches since a replica's last step."""

from typing import Final, NamedTuple

from harmonia.hosts.replica.position import STAMPED
from harmonia.hosts.replica.requests import key_lists
from harmonia.hosts.replica.requests.handler import RequestHandler
from harmonia.hosts.replica.requests.parser import Listed
from harmonia.wire import Form, Op, Path, Status
from harmonia.wire.codec import EPOCH, FORM, HEADER_SIZE, OP, PATH, span
from harmonia.wire.key_list import KeyList, unlist

_KIND: Final = span("op", "epoch")
"""Packets that agree in this are sorted alike, and most of a step's do."""
_FAST: Final = Path.FAST.value
_WAIT: Final = Path.WAIT.value
_WIDE: Final = Form.WIDE.value
_NORMAL: Final = Form.NORMAL.value
_TO_ANY: Final = (Path.FAST, Path.WAIT, Path.SPREAD)
_LISTED: Final = Form.LISTED.value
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
                    if packet[FORM] & _LISTED:
                        packet, keys = unlist(packet)
                        if keys is not None and packet[EPOCH] == current:
                            self._take_listed(packet, keys, requests)
                            continue
                    place = self._place(packet, requests) if packet[EPOCH] == current else strangers
                    if place is None:
                        continue
                    places[packet[_KIND]] = place
                place.append(packet)
            if strangers:
                refusals.append((switch, self._turn_away(strangers, current)))
        self.waiting.clear()
        return requests

    def _take_listed(self, packet: bytes, keys: KeyList, requests: Requests) -> None:
        if packet[OP] in STAMPED:
            requests.writes.append(write := Listed(packet))
            write.ids = set(keys.ids)
        elif packet[PATH] not in (_FAST, _WAIT) or packet[FORM] & _NORMAL:
            if (place := self._place(packet, requests)) is not None:
                place.append(packet)
        elif (request := self._handler.accept(packet, set(keys.ids))) is not None:
            for part in key_lists.divide(packet, request, keys):
                (requests.fast if part[PATH] == _FAST else requests.bound).append(part)

    def _place(self, packet: bytes, requests: Requests) -> list[bytes] | None:
        if (op := packet[OP]) in STAMPED:
            return requests.writes
        if op not in _READS:
            return None
        path, form = packet[PATH], packet[FORM]
        # Of a wide read on the fast path, an edited P4 program has checked only one key.
        if (form & _WIDE and path == _FAST) or (form & _NORMAL and path in _TO_ANY):
            self._handler.hand_back(packet, Path.NORMAL)
            return None
        return (
            requests.fast if path == _FAST else requests.bound if path == _WAIT else requests.reads
        )

    def _turn_away(self, packets: list[bytes], epoch: bytes) -> list[bytes]:
        return [
            self._handler.reply_to(packet, Status.MOVED if packet[EPOCH] < epoch else Status.BUSY)
            for packet in packets
            if packet[OP] in (Op.WRITE, *_READS)
        ]
