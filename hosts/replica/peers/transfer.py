"""The messages of state transfer, which `fetcher` and `donor` exchange."""

import struct
from typing import Final, NamedTuple

from harmonia.hosts.replica.apply.snapshot import NO_SNAPSHOT, SnapshotName
from harmonia.hosts.replica.position import Position
from harmonia.messages import message

BACKUP: Final = struct.Struct("!qQQQQ")
"""How a client asks for a snapshot: a `Fetch`'s snapshot, offset and at_least."""


@message
class Fetch(NamedTuple):
    after: int
    """-1 if only a snapshot will do."""
    snapshot: SnapshotName = NO_SNAPSHOT
    offset: int = 0
    """How much of that snapshot has arrived."""
    at_least: int = 0
    """An earlier snapshot would not replace what the sender holds."""
    fingerprint: int | None = None
    """That of the sender's entry at `after`."""


@message
class Entries(NamedTuple):
    after: int
    entries: tuple[bytes, ...]
    commit: int
    settled: int
    conflict: int | None = None
    """The sender's view, if its log does not go on from the asker's. It then gives no entries."""


@message
class Chunk(NamedTuple):
    snapshot: SnapshotName
    place: Position
    offset: int
    data: bytes
    description: int
    """Where the store's data ends, and the description of the other state begins."""
    total: int
