"""Sizes the steps of a replica's protocol when more arrives than one batch.

A step costs about ten writes however few it has: a message to a peer, and a round trip to Redis.
So the few writes among a backlog of reads wait for each other. But peers' messages that have piled
up go a batch at a time, or each replica of a chain would pass on a larger heap than it got, until
one took longer than a lease. To the replica, what waits here was only delayed in the network.
"""

from collections import deque
from collections.abc import Callable
from typing import Final

from harmonia.wire import ANY_REPLICA, Mode, Op
from harmonia.wire.codec import HEADER_SIZE, MODE, OP, PATH

ENOUGH: Final = 32
"""So many requests are worth a step of their own."""
MAX_ROUNDS: Final = 4
"""The protocol gets what waits at least once in so many rounds."""
MAX_WAITING: Final = 1 << 17
"""About 32 MiB of messages. Any more are delivered at once."""

_REQUEST_BYTES: Final = 256
_READ: Final = Op.READ.value
_SEQUENCED: Final = Mode.SEQUENCED.value


class Backlog:
    """A round is one look at the sockets, and `batch` the most requests that it takes from one."""

    def __init__(self, batch: int, on_packets: Callable[[int, list[bytes]], None]) -> None:
        self._batch = batch
        self._on_packets = on_packets
        self._packets: list[tuple[int, list[bytes]]] = []
        self._frames: deque[tuple[Callable[[bytes], None], bytes, int]] = deque()
        self.waiting = 0
        """In requests, or their size in messages. While any wait, a round must not sleep."""
        self._busy = False
        self._rounds = 0

    def on_packets(self, switch: int, packets: list[bytes]) -> None:
        if len(packets) >= self._batch:
            self._busy = True
            packets, ordered = _split(packets)
            if ordered:
                self._packets.append((switch, ordered))
                self.waiting += len(ordered)
        elif self._packets:
            self._release_packets()  # The new ones may be later writes, which must not overtake.
        self._on_packets(switch, packets)

    def on_frame(self, deliver: Callable[[bytes], None], frame: bytes) -> None:
        """A peer's protocol message."""
        weight = 1 + len(frame) // _REQUEST_BYTES
        self._frames.append((deliver, frame, weight))
        self.waiting += weight

    def end_round(self) -> None:
        self._rounds += 1
        patient = self._busy and self._rounds < MAX_ROUNDS and self.waiting < ENOUGH
        self._busy = False
        if self.waiting and not patient:
            self._rounds = 0
            if self._packets:
                self._release_packets()
            self._release_frames()

    def _release_packets(self) -> None:
        for switch, packets in self._packets:
            self.waiting -= len(packets)
            self._on_packets(switch, packets)
        self._packets.clear()

    def _release_frames(self) -> None:
        kept = min(self.waiting - self._batch, MAX_WAITING)
        while self._frames and self.waiting > kept:
            deliver, frame, weight = self._frames.popleft()
            self.waiting -= weight
            deliver(frame)


def _split(packets: list[bytes]) -> tuple[list[bytes], list[bytes]]:
    """The reads that have no place in the log, and the rest, which must stay in order."""
    reads, ordered = [], []
    for packet in packets:
        if (
            len(packet) >= HEADER_SIZE
            and packet[OP] == _READ
            and (packet[PATH] in ANY_REPLICA or not packet[MODE] & _SEQUENCED)
        ):
            reads.append(packet)
        else:
            ordered.append(packet)
    return reads, ordered
