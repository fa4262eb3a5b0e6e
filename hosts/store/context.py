"""Commands with all that their effect depends on besides the data.

A plain command has one key in database 0, and needs neither time nor chance. Any other travels in
a context: the byte 1, which begins nothing in RESP, and then `Context` as a MessagePack array.
`timed_set` has a short form for the most common one.
"""

from typing import Final, NamedTuple

import msgpack

from harmonia.hosts.store import timed_set

MARK: Final = b"\1"
VERSION: Final = 2
DATABASES: Final = 16
MAX_TIME: Final = timed_set.MAX_TIME

Watch = tuple[int, bytes, int]
"""A database, a key, and the version that WATCH found."""


class Context(NamedTuple):
    database: int
    time: int
    """By the sender's clock."""
    seed: int
    commands: tuple[bytes, ...]
    """In RESP. One, unless it is a transaction or a tick."""
    watches: tuple[Watch, ...] | None = None
    """Not None for a transaction."""
    version: int = VERSION
    """Of the rules that its commands run by."""

    @property
    def is_tick(self) -> bool:
        """A tick moves the log's time on to its own, and so expires keys."""
        return not self.commands and self.watches is None

    def pack(self) -> bytes:
        packed: bytes = MARK + msgpack.Packer(buf_size=1024).pack(self)
        return packed


def unpack(payload: bytes) -> Context:
    if payload.startswith(timed_set.MARK):
        return Context(0, 0, 0, ())
    return Context(*msgpack.unpackb(payload[1:], use_list=False))
