"""Follows the entries as they are applied: what a replay would cost, and which one is running."""

from collections.abc import Callable, Iterator
from typing import Final

from harmonia.hosts.disk.entries import describe
from harmonia.hosts.disk.interface import Disk, Running

REPLAY_RATE: Final = 8 << 20
"""A second of CPU costs as much as so many bytes of log. Waiting for a CPU costs nothing, or
a replica would take the more checkpoints the less time it has for them."""
_OVERHEAD: Final = 0.0002
"""Seconds of each trip to the store that a replay, which takes larger batches, would not spend."""
SUSPECTS: Final = 256
"""An entry that ends its replica is most likely among so many at the end of the log."""


class Tracker:
    """An entry that ends every replica is on the disk at the next start, and is applied again.

    So the disk is told before each of the entries that it was found with, and of no later ones.
    The suspects among them run one at a time: the last ones, and any that the last run ended in.
    """

    def __init__(self, disk: Disk, cpu: Callable[[], float]) -> None:
        self._disk = disk
        self._cpu = cpu
        self._old = disk.found.last
        self._suspects = range(disk.interrupted.after, disk.interrupted.upto)
        self._current: tuple[int, list[bytes]] = (0, [])
        self.cost = 0
        """Of replaying what was applied since the checkpoint, in bytes."""

    @property
    def running(self) -> Running:
        after, entries = self._current
        if not entries:
            return Running()
        return Running(after, after + len(entries), describe(after, entries))

    def follow(self, after: int, entries: list[bytes]) -> Iterator[tuple[int, list[bytes]]]:
        """As `Archive.applying`. A piece counts as running until the next is asked for."""
        disk, done = self._disk, 0
        while done < len(entries):
            start = after + done
            piece = entries[done : done + self._reach(start, len(entries) - done)]
            self._current, began = (start, piece), self._cpu()
            if start < self._old:
                disk.note_running(self.running)
            yield start, piece
            if start < self._old:
                disk.note_running(Running())
            seconds, self._current = self._cpu() - began - _OVERHEAD, (0, [])
            self.cost += max(sum(map(len, piece)), int(seconds * REPLAY_RATE))
            done += len(piece)

    def _reach(self, after: int, count: int) -> int:
        """How many of the entries that follow an index may run together."""
        if after >= self._old:
            return count
        tail, suspects = self._old - SUSPECTS, self._suspects
        if after >= tail or after in suspects:
            return 1
        return min(tail, suspects.start if after < suspects.start else tail) - after

    def discount(self, cost: int) -> None:
        """A checkpoint has taken the place of entries that cost so much."""
        self.cost -= cost
