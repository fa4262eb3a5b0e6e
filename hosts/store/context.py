"""Commands with all that their effect depends on besides the data.

A plain command has one key in database 0, and needs neither time nor chance. Any other travels in
a context: the byte 1, which begins nothing in RESP, and then `Context` as a MessagePack array.
`timed_set` has a short form for the most common one.
"""

from typing import Final, NamedTuple

import msgpack

from harmonia.errors import InputError
from harmonia.hosts.store import resp, timed_set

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


def tick(time: int) -> bytes:
    return Context(0, time, 0, ()).pack()


def unpack(payload: bytes) -> Context:
    """For a payload that has been checked."""
    if payload.startswith(timed_set.MARK):
        time, lifetime, key, value = timed_set.unpack(payload)
        return Context(0, time, 0, (resp.command(b"SET", key, value, b"PX", b"%d" % lifetime),))
    fields = msgpack.unpackb(payload[1:], use_list=False)
    return Context(*fields, 1) if len(fields) == 5 else Context(*fields)


def parse(payload: bytes) -> Context:
    """For a payload from a client."""
    if payload.startswith(timed_set.MARK):
        timed_set.checked_key(payload)
    try:
        context = unpack(payload)
    except (ValueError, TypeError, OverflowError):
        context = None
    if context is None or not _sound(context):
        raise InputError("the payload is not a context with its commands")
    return context


def _sound(context: Context) -> bool:
    database, time, seed, commands, watches, version = context
    return (
        version in (1, VERSION)
        and _below(database, DATABASES)
        and _below(time, MAX_TIME)
        and _below(seed, 1 << 63)
        and type(commands) is tuple
        and all(type(command) is bytes for command in commands)
        and (len(commands) < 2 if watches is None else _sound_watches(watches))
    )


def _sound_watches(watches: object) -> bool:
    return type(watches) is tuple and all(
        type(watch) is tuple
        and tuple(map(type, watch)) == (int, bytes, int)
        and _below(watch[0], DATABASES)
        for watch in watches
    )


def _below(number: object, limit: int) -> bool:
    return type(number) is int and 0 <= number < limit
