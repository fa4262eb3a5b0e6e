"""Places in the log."""

from typing import Final, NamedTuple

from harmonia.wire import Op
from harmonia.wire.codec import NO_STAMP, OP

STAMPED: Final = (Op.WRITE.value, Op.NOOP.value)


class Position(NamedTuple):
    """Where in the log a copy of the data stands."""

    applied: int
    commit: int
    stamp: bytes
    """That of the last write up to `applied`."""


START: Final = Position(0, 0, NO_STAMP)

Measurement = tuple[int, int]
"""The log index of the last write, or 0 if that is unknown, and the bytes in use after it."""


def last_stamped(entries: list[bytes]) -> bytes | None:
    """The last write or no-op."""
    for entry in reversed(entries):
        if entry and entry[OP] in STAMPED:
            return entry
    return None
