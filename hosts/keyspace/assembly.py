"""Keeps the pieces of large commands, and puts each command together when it is to run.

They lie in the store, so a snapshot carries them. Only the log changes them, so they are the same
at every replica. `store.pieces` describes their form.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Annotated, Any, Final

import msgpack
import msgspec

from harmonia.errors import InputError
from harmonia.hosts.keyspace.execution import Execution
from harmonia.hosts.store import pieces, resp
from harmonia.hosts.store.arguments import Arguments
from harmonia.hosts.store.command import Command, Database, Kind, Transaction
from harmonia.hosts.store.commands import CommandTable
from harmonia.hosts.store.interface import Job
from harmonia.hosts.store.pieces import Add, Reserve, Stage
from harmonia.wire import MAX_COMMAND, MAX_VALUE

MAX_PIECES: Final = 256
"""Reserved in a group at once."""
LIFE: Final = 30_000
"""Milliseconds without a piece, after which a `Reserve` or a FLUSHALL drops a command's."""
LOST: Final = b"-UNAVAILABLE the write was not applied: its pieces came too slowly\r\n"

_RESERVED: Final = b"pieces"
"""A hash. By name, the number of pieces and the time of the last."""
_SLICE: Final = 1024
"""The commands that are worth a pause."""
_PAUSE: Final = -math.inf
_Head = tuple[Database, list[tuple[Database, bytes, int]] | None]
_Word = Annotated[bytes, msgspec.Meta(max_length=MAX_VALUE)]
_Arguments = Annotated[tuple[_Word, ...], msgspec.Meta(min_length=1)]

RunCommand = Callable[[Execution, Command], Job[bytes]]


def carry_out(execution: Execution, stage: Stage, run: RunCommand) -> Job[bytes]:
    """The execution is in the bookkeeping's database."""
    if isinstance(stage, Reserve):
        return (yield from _reserve(execution, stage))
    record = yield from execution.ask(b"HGET", _RESERVED, stage.name)
    held = yield from execution.ask(b"LLEN", _list(stage.name))
    if record is None:
        return LOST
    count, _ = map(int, record.split())
    if isinstance(stage, Add) and held < count:
        yield from _note(execution, stage.name, count)
        yield from execution.write(b"RPUSH", _list(stage.name), stage.piece)
        return resp.OK
    try:
        if isinstance(stage, Add) or held < count:
            raise InputError(f"the command has not the {count} pieces that were reserved")
        command = yield from _assemble(execution, stage.name, count)
        execution.shared.table.admit(command, scripts=stage.scripts)
    except InputError as error:
        yield from _drop(execution, stage.name)
        return resp.error(error)
    yield from _drop(execution, stage.name)
    execution.database = command.database
    return (yield from run(execution, command))


def in_slices(commands: Iterable[Command]) -> Iterator[list[Command]]:
    """Each is so small that sending it to the store delays no beat."""
    taken: list[Command] = []
    size = 0
    for command in commands:
        taken.append(command)
        if (size := size + pieces.weight(command.arguments)) >= pieces.PIECE_BYTES:
            yield taken
            taken, size = [], 0
    if taken:
        yield taken


def _list(name: bytes) -> bytes:
    return b"pieces:" + name


def drop_abandoned(books: Execution) -> Job[int]:
    """Return how many pieces can still be reserved."""
    records, room = (yield from books.ask(b"HGETALL", _RESERVED)), MAX_PIECES
    for name, record in zip(records[::2], records[1::2], strict=True):
        count, time = map(int, record.split())
        if abs(books.now - time) > LIFE:  # Its sender's clock may be far ahead.
            yield from _drop(books, name)
        else:
            room -= count
    return room


def _reserve(books: Execution, stage: Reserve) -> Job[bytes]:
    if stage.pieces > (yield from drop_abandoned(books)):
        return pieces.NO_ROOM
    yield from _note(books, stage.name, stage.pieces)
    return resp.OK


def _note(books: Execution, name: bytes, count: int) -> Job[bytes]:
    return books.write(b"HSET", _RESERVED, name, b"%d %d" % (count, books.now))


def _drop(books: Execution, name: bytes) -> Job[None]:
    yield from books.write(b"HDEL", _RESERVED, name)
    yield from books.write(b"UNLINK", _list(name))


def _assemble(books: Execution, name: bytes, count: int) -> Job[Command]:
    """Parse the stream as it comes out of the store, so that it is never held twice."""
    most = MAX_COMMAND // pieces.ARGUMENT_BYTES
    stream = msgpack.Unpacker(use_list=False, raw=True, max_array_len=most, max_map_len=0)
    head: _Head | None = None
    queue: list[Arguments] = []
    size = weight = parsed = 0
    try:
        for _ in range(count):
            stream.feed(piece := resp.bulk_value((yield from books.write(b"LPOP", _list(name)))))
            size += len(piece)
            for item in stream:
                parsed = stream.tell()
                if head is None:
                    head = msgspec.convert(item, _Head)
                    continue
                queue.append(msgspec.convert(item, _Arguments))
                pieces.check_weight(weight := weight + pieces.weight(queue[-1]))
                pieces.check_count(len(queue))
                if len(queue) % _SLICE == 0:
                    yield _PAUSE
    except InputError:
        raise
    except (ValueError, msgpack.UnpackException, msgspec.ValidationError) as error:
        raise InputError("the pieces are not a command or a transaction") from error
    if head is None or parsed != size or (head[1] is None and len(queue) != 1):
        raise InputError("the pieces are not one whole command or transaction")
    command = yield from _parse(books.shared.table, queue, head[1])
    command.database = head[0]
    return command


def _parse(table: CommandTable, queue: list[Arguments], watches: Any) -> Job[Command]:
    yield _PAUSE
    if watches is None:
        return table.parse(queue[0])
    commands: list[Command] = []
    for start in range(0, len(queue), _SLICE):
        commands += table.transaction(queue[start : start + _SLICE], ()).parts
        yield _PAUSE
    return Transaction((), (), Kind.SWELL, queue=commands, watches=watches)
