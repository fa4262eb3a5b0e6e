"""Reads the requests of version 1, which logs hold and hand-made packets still use.

| first bytes | the rest |
|---|---|
| `*` | one plain command in RESP |
| 1 | a context: a MessagePack array of database, time, seed, commands in RESP, and watches |
| 1, 0xC1 | a SET with a lifetime: the time, the lifetime and the key's length, the key, the value |
| 0 | a batch: a MessagePack array of any of the above |

The fifth encoding, the bare key of a GET, is marked in the header.
"""

import struct
from typing import Annotated, Final, TypeVar

import msgspec

from harmonia.errors import InputError
from harmonia.hosts.store import resp
from harmonia.hosts.store.command import (
    MAX_COMMANDS,
    MAX_QUEUED,
    MAX_TIME,
    VERSION,
    Command,
    Database,
    Kind,
    Tick,
    TimedSet,
)
from harmonia.hosts.store.commands import CommandTable
from harmonia.wire import MAX_VALUE

_TIMED: Final = struct.Struct(">2xQQI")
_Shape = TypeVar("_Shape")


class _Context(msgspec.Struct, array_like=True, forbid_unknown_fields=True):
    database: Database
    time: Annotated[int, msgspec.Meta(ge=0, lt=MAX_TIME)]
    seed: Annotated[int, msgspec.Meta(ge=0, le=(1 << 63) - 1)]
    commands: Annotated[list[bytes], msgspec.Meta(max_length=MAX_QUEUED)]
    """One, or those of a transaction, or none in a tick."""
    watches: list[tuple[Database, bytes, int]] | None
    """Not None for a transaction."""
    version: int = 1


_CONTEXT: Final = msgspec.msgpack.Decoder(_Context)
_BATCH: Final[msgspec.msgpack.Decoder[list[bytes]]] = msgspec.msgpack.Decoder(
    Annotated[list[bytes], msgspec.Meta(min_length=1, max_length=MAX_COMMANDS)]
)


def parse(table: CommandTable, payload: bytes) -> list[Command]:
    if payload[:1] != b"\0":
        return [_command(table, payload)]
    items = _decode(_BATCH, payload, f"a batch of 1 to {MAX_COMMANDS} commands")
    return [_command(table, item) for item in items]


def _command(table: CommandTable, payload: bytes) -> Command:
    if payload[:1] == b"*":
        command = table.parse(resp.parse_command(payload))
        command.version = 1
        return command
    if payload[:2] == b"\1\xc1":
        return _timed_set(payload)
    if payload[:1] == b"\1":
        return _context(table, _decode(_CONTEXT, payload, "a context with its commands"))
    raise InputError(f"the payload is not one command in RESP, nor a request of version {VERSION}")


def _context(table: CommandTable, context: _Context) -> Command:
    queue = list(map(resp.parse_command, context.commands))
    if context.watches is not None:
        command = table.transaction(queue, context.watches)
    elif len(queue) > 1:
        raise InputError("the payload is not a context with its commands")
    else:
        command = table.parse(queue[0]) if queue else Tick.of(None)
    command.database, command.time, command.seed = context.database, context.time, context.seed
    command.plain, command.version = False, context.version
    return command


def _timed_set(payload: bytes) -> Command:
    if _TIMED.size <= len(payload) <= MAX_VALUE:
        time, lifetime, length = _TIMED.unpack_from(payload)
        key, value = payload[_TIMED.size : _TIMED.size + length], payload[_TIMED.size + length :]
        if time < MAX_TIME and 0 < lifetime < MAX_TIME and len(key) == length:
            arguments = b"SET", key, value, b"PX", b"%d" % lifetime
            return TimedSet(
                arguments, [key], Kind.WRITE, time=time, version=1, value=value, lifetime=lifetime
            )
    raise InputError("the payload is not a SET with its time and lifetime")


def _decode(decoder: msgspec.msgpack.Decoder[_Shape], payload: bytes, shape: str) -> _Shape:
    try:
        return decoder.decode(payload[1:])
    except msgspec.DecodeError as error:
        raise InputError(f"the payload is not {shape}") from error
