"""The group's time of day."""

import math
from collections.abc import Collection

from harmonia.hosts.store.command import MAX_TIME


class GroupClock:
    """The lower median of the voters' wall clocks, so one that is ahead expires nothing early.

    Each is the least that it can be. A beat took no time on its way, and since then this replica's
    steady clock has run as fast as it may. So the clock of a silent voter falls ever more behind.
    """

    def __init__(self, me: int, drift: float) -> None:
        self._me = me
        self._rate = 1 / (1 + drift)
        self._heard: dict[int, tuple[float, float]] = {}
        """By peer: the wall clock of its latest beat, and when that came."""

    def hear(self, peer: int, wall: float, now: float) -> None:
        self._heard[peer] = (wall, now)

    def read(self, voters: Collection[int], own: float, now: float) -> int:
        """Milliseconds since 1970, or 0 until a majority's clocks are known."""
        times = sorted(own if v == self._me else self._of(v, now) for v in voters) or [0]
        return int(min(max(times[(len(times) - 1) // 2] * 1000, 0), MAX_TIME - 1))

    def _of(self, voter: int, now: float) -> float:
        wall, heard = self._heard.get(voter, (-math.inf, now))
        return wall + (now - heard) * self._rate
