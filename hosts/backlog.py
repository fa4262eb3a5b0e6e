"""Gathers the few writes among a backlog of reads, so that they share one step of the protocol.

A step costs about ten writes however few it has: a message to a peer, and a round trip to Redis.
To the replica, whatever waits here was only delayed in the network.
"""

import functools
from collections.abc import Callable
from typing import Final

from harmonia.codec import HEADER_SIZE, MODE, OP, PATH
from harmonia.wire import Mode, Op, Path

ENOUGH: Final = 32
"""So many requests are worth a step of their own."""
MAX_ROUNDS: Final = 4
"""The protocol gets what waits at least once in so many rounds."""

_REQUEST_BYTES: Final = 256
_READ: Final = Op.READ.value
_FAST: Final = Path.FAST.value
_SEQUENCED: Final = Mode.SEQUENCED.value


class Backlog:
    """A round is one look at the sockets. Nothing waits unless it brought a whole `batch`."""

    def __init__(self, batch: int, on_packets: Callable[[int, list[bytes]], None]) -> None:
        self._batch = batch
        self._on_packets = on_packets
        self.waiting: list[Callable[[], None]] = []
        """While there is any, the next round must not sleep."""
        self._requests = 0
        self._busy = False
        self._rounds = 0

    def on_packets(self, switch: int, packets: list[bytes]) -> None:
        if len(packets) >= self._batch:
            self._busy = True
            packets, ordered = _split(packets)
            if ordered:
                self.waiting.append(functools.partial(self._on_packets, switch, ordered))
                self._requests += len(ordered)
        elif self.waiting:
            self._release()  # These may hold later writes, which must not overtake.
        self._on_packets(switch, packets)

    def on_frame(self, deliver: Callable[[bytes], None], frame: bytes) -> None:
        """A peer's protocol message."""
        self.waiting.append(functools.partial(deliver, frame))
        self._requests += 1 + len(frame) // _REQUEST_BYTES

    def end_round(self) -> None:
        self._rounds += 1
        patient = self._busy and self._rounds < MAX_ROUNDS and self._requests < ENOUGH
        self._busy = False
        if self.waiting and not patient:
            self._release()

    def _release(self) -> None:
        waiting, self.waiting, self._requests, self._rounds = self.waiting, [], 0, 0
        for deliver in waiting:
            deliver()


def _split(packets: list[bytes]) -> tuple[list[bytes], list[bytes]]:
    """The reads that have no place in the log, and the rest, which must stay in order."""
    reads, ordered = [], []
    for packet in packets:
        if (
            len(packet) >= HEADER_SIZE
            and packet[OP] == _READ
            and (packet[PATH] == _FAST or not packet[MODE] & _SEQUENCED)
        ):
            reads.append(packet)
        else:
            ordered.append(packet)
    return reads, ordered
