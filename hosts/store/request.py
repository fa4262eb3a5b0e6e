"""A request: the commands of one datagram, with all that their effect depends on besides the data.

Its first byte is its version. Version 2 goes on with a MessagePack array of the sender's time, a
seed, the commands, and the lengths of the pipelines that they form. `legacy` reads version 1.
"""

from collections.abc import Sequence
from typing import Annotated, Final

import msgspec

from harmonia.errors import InputError
from harmonia.hosts.store import legacy
from harmonia.hosts.store.command import (
    MAX_COMMANDS,
    MAX_QUEUED,
    MAX_TIME,
    VERSION,
    Command,
    Database,
    Eviction,
    Kind,
    Place,
    Sets,
    Tick,
    Transaction,
)
from harmonia.hosts.store.commands import CommandTable
from harmonia.hosts.store.pieces import Stage, Staged

FRAMING: Final = 26
"""The most bytes that a request adds to its packed commands, besides one for each pipeline."""
_MARK: Final = VERSION.to_bytes()

_Arguments = Annotated[tuple[bytes, ...], msgspec.Meta(min_length=1)]


class _Select(msgspec.Struct, tag="select", forbid_unknown_fields=True):
    database: Database
    arguments: _Arguments


class _Multi(msgspec.Struct, tag="multi", forbid_unknown_fields=True):
    database: Database
    queue: Annotated[list[_Arguments], msgspec.Meta(max_length=MAX_QUEUED)]
    watches: list[tuple[Database, bytes, int]]


class _Tick(msgspec.Struct, tag="tick", forbid_unknown_fields=True):
    places: list[tuple[Database, bytes]] | None


class _Evict(msgspec.Struct, tag="evict", forbid_unknown_fields=True):
    places: list[tuple[Database, bytes]]
    volatile: bool


_Item = _Arguments | _Select | _Multi | _Tick | _Evict | Stage
_encode: Final = msgspec.msgpack.Encoder().encode
_decode: Final = msgspec.msgpack.Decoder(
    tuple[
        Annotated[int, msgspec.Meta(ge=0, lt=MAX_TIME)],
        Annotated[int, msgspec.Meta(ge=0, le=(1 << 63) - 1)],
        Annotated[list[_Item], msgspec.Meta(min_length=1, max_length=MAX_COMMANDS)],
        tuple[Annotated[int, msgspec.Meta(ge=1)], ...],
    ]
).decode


class Request(msgspec.Struct, gc=False):
    commands: list[Command]
    count: int = 1
    """How many its sender put in it. Here a `Sets` may stand for them all."""
    pipelines: Sequence[int] = ()
    """How many commands each has. No order holds among them. With none, all form one."""


pack_plain: Final = _encode
"""`pack`, given the arguments of one command in database 0."""


def pack(command: Command) -> bytes:
    """Its part of a request."""
    if isinstance(command, Transaction):
        queue = [tuple(each.arguments) for each in command.queue]
        return _encode(_Multi(command.database, queue, list(command.watches)))
    if command.database:
        return _encode(_Select(command.database, tuple(command.arguments)))
    return _encode(command.arguments)


def join(packed: Sequence[bytes], time: int, seed: int, pipelines: Sequence[int] = ()) -> bytes:
    """The time is in milliseconds since 1970, and the seed is a random number."""
    return _MARK + _encode((time, seed, list(map(msgspec.Raw, packed)), pipelines))


def tick(time: int, places: Sequence[Place] | None = None) -> bytes:
    return join([_encode(_Tick(None if places is None else list(places)))], time, 0)


def eviction(places: Sequence[Place], volatile: bool) -> bytes:
    return join([_encode(_Evict(list(places), volatile))], 0, 0)


def parse(table: CommandTable, payload: bytes) -> Request:
    """InputError if it is of no known version and shape. A bad command in it is `Refused`."""
    if not payload or payload[0] != VERSION:
        return Request(commands := legacy.parse(table, payload), len(commands))
    try:
        time, seed, items, pipelines = _decode(payload[1:])
    except msgspec.DecodeError as error:
        raise InputError(f"the payload is not a request of version {VERSION}: {error}") from error
    count = len(items)
    if pipelines and sum(pipelines) != count:
        raise InputError("the request's pipelines do not add up to its commands")
    if count > 1 and (sets := _as_sets(items)):
        return Request([sets], count)
    commands = []
    for item in items:
        if type(item) is not tuple or (command := table.usual(item)) is None:
            command = _parse_item(table, item)
            if not command.plain:
                command.time, command.seed = time, seed + len(commands)
        commands.append(command)
    return Request(commands, count, pipelines)


def _as_sets(items: list[_Item]) -> Sets | None:
    """Every replica parses every write, and most need no more of a SET than its key and value."""
    words: list[bytes] = []
    for item in items:
        if type(item) is not tuple or len(item) != 3 or item[0] not in (b"SET", b"set"):
            return None
        words += item
    del words[::3]
    return Sets((b"MSET", *words), words[::2], Kind.WRITE, True)


def _parse_item(table: CommandTable, item: _Item) -> Command:
    if isinstance(item, tuple):
        return table.unusual(item)
    if isinstance(item, _Evict):
        keys = [key for _, key in item.places]
        return Eviction((), keys, Kind.WRITE, places=item.places, volatile=item.volatile)
    if isinstance(item, Stage):
        return Staged.of(item)
    if isinstance(item, _Tick):
        return Tick.of(item.places)
    if isinstance(item, _Multi):
        command = table.transaction(item.queue, item.watches)
    else:
        command = table.parse(item.arguments)
    command.database = item.database
    return command
