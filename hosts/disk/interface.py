"""What a replica needs from its disk. Slow work returns a future, so that it can go on serving."""

from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any, BinaryIO, NamedTuple, Protocol

from harmonia.control import Config
from harmonia.wire.codec import NO_STAMP


class DiskFailed(Exception):
    """The disk did not do what it was asked, or gave back something else than it was given."""


class HardState(NamedTuple):
    """What a replica must not forget once another has heard of it, beside its log."""

    config: Config = Config()
    """The controller's last word."""
    generation: int = 0
    view: int = -1
    incarnations: tuple[int, ...] = ()
    since: int = 0
    """Its own lives from this incarnation on have each taken over the last one's log."""
    kept: tuple[int, int] | None = None
    """The generation and view in which the data was set aside, if it was."""
    protocol: tuple[Any, ...] = ()


class File(NamedTuple):
    name: str = ""
    """Empty for the checkpoint of a log's start, which needs no file."""
    size: int = 0
    crc: int = 0


class Checkpoint(NamedTuple):
    """The disk's copy of the state at one place in the log."""

    file: File = File()
    applied: int = 0
    stamp: bytes = NO_STAMP
    description: int = 0
    """Where the store's data ends in the file."""


class Contents(NamedTuple):
    """The disk has the entries after `base` up to `last`. The checkpoint lies between the two."""

    hard: HardState = HardState()
    checkpoint: Checkpoint = Checkpoint()
    base: int = 0
    last: int = 0
    commit: int = 0
    matched: int = 0
    """As `Protocol.matched`."""


class Running(NamedTuple):
    """The entries that are being applied, if any."""

    after: int = 0
    upto: int = 0
    text: str = ""


class Disk(Protocol):
    """Any call, or its future, may raise DiskFailed."""

    found: Contents
    """As it was opened."""
    damage: str
    """What was wrong then, if it had to start empty."""
    interrupted: Running
    """The last that `note_running` was told before then."""

    def note_running(self, running: Running) -> None:
        """It is not synced, for it need only outlast the process."""

    def write(self, contents: Contents, entries: Sequence[bytes]) -> Future[None]:
        """Replace the log's end with entries up to `contents.last`, and sync. It is all or nothing.

        One write is under way at a time.
        """

    def keep(self, parts: Sequence[BinaryIO]) -> Future[File]:
        """Join files into one that is synced. It outlasts a restart only if a write names it."""

    def drop(self, file: File) -> None:
        """Delete one that no write will name."""

    def open(self, file: File) -> BinaryIO: ...

    def read(self, after: int) -> list[bytes]:
        """Some of the written entries that follow an index, or none if they are gone."""
