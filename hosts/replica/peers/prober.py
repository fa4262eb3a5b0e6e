"""Probes the switches, to learn which ones forward and whether the active one needs a no-op.

Each beat sends each switch a probe as large as a request can be. While that goes unanswered a small
one goes with it, which tells a link that drops large packets from one that drops all.
"""

import math
from typing import Final

from harmonia.cluster import Cluster
from harmonia.control import Registers
from harmonia.wire import Mode, Op
from harmonia.wire.codec import HEADER_SIZE, encode, reader

NARROW_AFTER: Final = 8
"""Beats whose small probe is answered, with no large one between. Random loss rarely does that."""
_ANSWER: Final = reader("mode", "epoch", "lap", "seq", "order").unpack_from


class Prober:
    def __init__(self, cluster: Cluster, group: int) -> None:
        self._silence = cluster.timing.lease
        self._heard: list[float] = []
        self._large_answered: list[bool] = []
        self._small_answered: list[bool] = []
        """These two are since the last beat."""
        self._only_small: list[int] = []
        self.resize(len(cluster.schedulers))
        self._small = encode(op=Op.PROBE, group=group, groups=len(cluster.groups))
        self._large = self._small + bytes(cluster.datagram - HEADER_SIZE)
        self.noop = encode(op=Op.NOOP, group=group, groups=len(cluster.groups))
        self.registers = Registers()

    def resize(self, switches: int) -> None:
        self._heard = (self._heard + [-math.inf] * switches)[:switches]
        self._large_answered = (self._large_answered + [False] * switches)[:switches]
        self._small_answered = (self._small_answered + [False] * switches)[:switches]
        self._only_small = (self._only_small + [0] * switches)[:switches]

    def probes(self) -> list[tuple[int, bytes]]:
        """What to send at this beat, each with its switch."""
        probes = []
        for switch, answered in enumerate(self._large_answered):
            probes.append((switch, self._large))
            if not answered:
                probes.append((switch, self._small))
                self._only_small[switch] += self._small_answered[switch]
            self._large_answered[switch] = self._small_answered[switch] = False
        return probes

    def on_answer(self, switch: int, packet: bytes, epoch: int, now: float) -> bool:
        """Return whether only a no-op can move the last-committed point.

        That is so when it has stood still for a beat while the fast path is closed, or while
        writes that were lost or refused lie above it.
        """
        if switch >= len(self._heard):
            return False
        self._heard[switch] = now
        first = not (self._large_answered[switch] or self._small_answered[switch])
        if len(packet) >= len(self._large):
            self._large_answered[switch], self._only_small[switch] = True, 0
        else:
            self._small_answered[switch] = True
        mode, answered, lap, seq, committed = _ANSWER(packet)
        if answered != epoch or not first:
            return False
        still = self.registers.last_committed == committed
        self.registers = Registers(lap, seq, committed)
        return bool(mode & Mode.TRACKED) and still and (committed == 0 or committed < seq)

    def reaches(self, now: float) -> tuple[int, ...]:
        return tuple(k for k, heard in enumerate(self._heard) if now - heard < self._silence)

    def narrow(self, now: float) -> tuple[int, ...]:
        return tuple(k for k in self.reaches(now) if self._only_small[k] >= NARROW_AFTER)
