"""What state transfer and the disk may do with a replica's data, and what it asks of the disk."""

from collections.abc import Iterable
from concurrent.futures import Future
from typing import Any, BinaryIO, NamedTuple, Protocol

from harmonia.hosts.replica.apply.snapshot import Snapshot
from harmonia.hosts.replica.position import Position


class Kept(NamedTuple):
    """Data that the log no longer leads to. It stays in the store until it is replaced."""

    generation: int
    view: int
    place: Position


class Remains(NamedTuple):
    """What earlier lives of a replica left on its disk."""

    start: Position
    file: BinaryIO | None
    """The snapshot at `start`, if it is not empty."""
    description: int
    replayed: Iterable[list[bytes]]
    """The entries that lead from `start` to `end`."""
    end: Position
    rest: Iterable[list[bytes]]
    """The entries after `end`, which may not have committed."""
    kept: tuple[int, int] | None
    """The generation and view in which the data was set aside, if it was."""
    lives: range


class Data(Protocol):
    """A replica never gives up data before it holds a replacement."""

    @property
    def kept(self) -> Kept | None:
        """While there is some, the log is empty, and nothing is read from the store or applied."""

    @property
    def earlier_lives(self) -> range:
        """The incarnations whose log this one has taken over from the disk, and still has."""

    @property
    def stable(self) -> int:
        """The index up to which nothing will be applied again."""

    def fingerprint(self, index: int) -> int | None:
        """That of an entry, if it is still in memory or on the disk."""

    def halt(self, cause: str) -> None:
        """Leave the disk as it is, and take no more part in the group."""

    def snapshot(self, life: int = 0, serial: int = 0) -> Snapshot | None:
        """Begin one, unless the store is writing another."""

    def install(self, place: Position, snapshot: BinaryIO | None, description: int = 0) -> None:
        """Replace the data with a snapshot, or with nothing."""

    def restore(self, remains: Remains) -> None:
        """Take over what the disk has. This comes before all else."""

    def trim(self, upto: int) -> None:
        """Forget the entries up to an index, which the store has applied for good."""


class Archive:
    """The log beyond memory. This one keeps nothing, and a disk's journal extends it."""

    def safe(self, commit: int) -> int:
        """How much of the committed log would outlast a restart, as far as anything does."""
        return commit

    def read(self, after: int, upto: int) -> list[bytes] | None:
        """Some of the entries between two indices, or None if it does not reach back so far."""
        return None

    def halt(self, cause: str) -> None:
        """Write nothing more."""

    def applying(self, after: int, entries: list[bytes]) -> Iterable[tuple[int, list[bytes]]]:
        """The entries that follow an index, in the pieces in which to apply them, one by one."""
        return ((after, entries),)

    def collect(self) -> None:
        """Take the log's changes, which must come before it forgets any entries."""

    def reset(
        self, place: Position, snapshot: BinaryIO | None, description: int
    ) -> Future[Any] | None:
        """The data is now a snapshot, or nothing. Return the copying of its file."""
        return None

    def take_back(self, index: int) -> None:
        """The data that was set aside is in use again, up to an index."""
