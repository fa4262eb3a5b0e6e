"""What a replica needs from its data store.

A call that may take long is a job: a generator that yields whenever it has to wait, so that its
replica can beat meanwhile. One job runs at a time, to its end, which is what keeps a write from
coming between a read's guard and the read.
"""

from collections.abc import Generator, Sequence
from typing import BinaryIO, Final, NamedTuple, Protocol, TypeVar

from harmonia.hosts.store.command import DATABASES
from harmonia.hosts.store.commands import CommandTable
from harmonia.wire import MAX_REPLY

_Result = TypeVar("_Result")
Job = Generator[float, None, _Result]
"""Yields the seconds after which it is worth resuming."""

OVER_LIMIT: Final = b"-ERR the reply is over Harmonia's limit of %d bytes\r\n" % MAX_REPLY
BOOKKEEPING: Final = DATABASES
"""The database that holds the agent's own records, which no client can select."""
MAX_GET: Final = 4 << 20
"""Bytes of the values that one `get` gives. They are parsed and answered within one step."""


class Page(NamedTuple):
    cursor: int
    """0 after the last page."""
    keys: Sequence[bytes]


class StoreFailed(Exception):
    """The store did not do what every other replica's does, so its data cannot be trusted."""


class SnapshotFailed(Exception):
    """The store could not write a snapshot. Its data is unharmed."""


class RepliesTooLarge(Exception):
    """The replies to some reads are together over their bound."""


class Store(Protocol):
    """Any job may raise StoreFailed."""

    table: CommandTable
    capacity: int
    """The bytes of data that this machine can safely hold."""

    def begin_turn(self) -> None:
        """Jobs are about to run. They yield once they have kept the caller for some time."""

    def progress(self) -> float:
        """Grows for as long as the store works, also within one command."""

    def cpu(self) -> float:
        """The seconds that the store and its caller's process have run, not counting waits."""

    def get(self, keys: Sequence[bytes]) -> Job[Sequence[bytes | None] | None]:
        """Each key's string in database 0, or None if it is missing.

        There is no answer at all if a key has another type, or if the values pass `MAX_GET`.
        """

    def read(
        self, commands: Sequence[bytes], resp3: bool = False, database: int = 0
    ) -> Job[list[bytes]]:
        """Run commands that change nothing, or raise RepliesTooLarge. All is in RESP."""

    def write(
        self, commands: Sequence[bytes], resp3: bool = False, database: int = 0, brief: bool = False
    ) -> Job[list[bytes]]:
        """Run commands in order, each once. A reply that is too large becomes `OVER_LIMIT`.

        `brief` promises that no reply holds much data, which makes them cheaper.
        """

    def memory(self) -> Job[int]:
        """The bytes in use, without the buffers that commands and replies pass through."""

    def weigh(self, keys: Sequence[bytes]) -> Job[int]:
        """An estimate of these keys' bytes, which is quick however large they are."""

    def scan(self, cursor: int, database: int = 0) -> Job[Page]:
        """From cursor 0 on, the pages name each key that exists throughout at least once."""

    def digest(self, keys: Sequence[bytes], database: int = 0) -> Job[Sequence[bytes | None]]:
        """A hash of each key's value, whatever its encoding, or None if it is missing."""

    def spool(self) -> BinaryIO:
        """An empty file that is gone once it is closed. Using it may raise OSError."""

    def discard(self, file: BinaryIO) -> None:
        """Close a file without waiting for its space to be freed."""

    def save(self) -> Job[None]:
        """Begin a snapshot of the data as it is now, or raise SnapshotFailed."""

    def saved(self) -> Job[BinaryIO | None]:
        """The snapshot, once it is complete. Raises SnapshotFailed if it never will be."""

    def load(self, snapshot: BinaryIO | None) -> Job[None]:
        """Start anew from the snapshot at the start of a file, or from nothing."""
