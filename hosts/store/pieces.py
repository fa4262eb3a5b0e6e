"""A command or transaction that is too large for one request, and so enters the log in pieces.

Its sender reserves room, sends the pieces, and then has it run, each by a write of its
own. So no entry is larger than `MAX_BODY`, and only the last has any effect on the data.

The pieces form a MessagePack stream: the database and the watches, which are nil unless it is a
transaction, and then the arguments of each command.
"""

from collections.abc import Iterator, Sequence
from typing import Annotated, Final

import msgspec

from harmonia.errors import InputError
from harmonia.hosts.store import policy
from harmonia.hosts.store.arguments import Arguments
from harmonia.hosts.store.command import Command, Kind, Scope, Transaction
from harmonia.hosts.store.interface import BOOKKEEPING
from harmonia.wire import MAX_COMMAND

MAX_BODY: Final = 4 << 20
"""Bytes of one request, and so of a log entry."""
PIECE_BYTES: Final = 1 << 20
ARGUMENT_BYTES: Final = 64
"""What an argument counts towards `MAX_COMMAND` besides its length. It takes that in memory."""
MAX_TRANSACTION: Final = 1 << 17
"""Commands."""
NO_ROOM: Final = b"+NOROOM\r\n"
"""The reply to a `Reserve` that must come again."""

_Name = Annotated[bytes, msgspec.Meta(max_length=16)]
_SCRIPT: Final = Command((b"EVAL",), (), Kind.WRITE)
_encode: Final = msgspec.msgpack.Encoder().encode


class Reserve(msgspec.Struct, tag="reserve", forbid_unknown_fields=True):
    name: _Name
    pieces: Annotated[int, msgspec.Meta(ge=1, le=MAX_COMMAND // PIECE_BYTES + 1)]


class Add(msgspec.Struct, tag="add", forbid_unknown_fields=True):
    name: _Name
    piece: Annotated[bytes, msgspec.Meta(max_length=PIECE_BYTES)]


class Run(msgspec.Struct, tag="run", forbid_unknown_fields=True):
    name: _Name
    scripts: bool
    """Whether the command has any. A cluster that allows none must refuse them before the log."""


Stage = Reserve | Add | Run


class Staged(Command, kw_only=True):
    """One of the writes that carry a large command."""

    stage: Stage

    @classmethod
    def of(cls, stage: Stage) -> "Staged":
        scope = Scope.ALL if isinstance(stage, Run) else Scope.NAMED
        return cls((), (), Kind.SWELL, scope=scope, database=BOOKKEEPING, stage=stage)

    @property
    def parts(self) -> Sequence[Command]:
        return [_SCRIPT] if isinstance(self.stage, Run) and self.stage.scripts else []


def weight(arguments: Arguments) -> int:
    return sum(map(len, arguments)) + ARGUMENT_BYTES * len(arguments)


def check_weight(total: int) -> None:
    if total > MAX_COMMAND:
        raise InputError(
            f"the command or transaction is over the limit of {MAX_COMMAND >> 20} MiB, where each"
            f" argument counts {ARGUMENT_BYTES} bytes more than it has"
        )


def check_count(commands: int) -> None:
    if commands > MAX_TRANSACTION:
        raise InputError(f"a transaction may have {MAX_TRANSACTION:,} commands at most")


def has_scripts(command: Command) -> bool:
    return any(each.arguments[0].lower() in policy.SCRIPTING for each in command.parts)


def stream(command: Command) -> bytes:
    watches = command.watches if isinstance(command, Transaction) else None
    head = _encode((command.database, watches))
    return b"".join([head, *(_encode(each.arguments) for each in command.parts)])


def stages(name: bytes, whole: bytes, scripts: bool) -> Iterator[bytes]:
    """Each is packed as a command of a request is."""
    starts = range(0, len(whole), PIECE_BYTES)
    yield _encode(Reserve(name, len(starts)))
    for start in starts:
        yield _encode(Add(name, whole[start : start + PIECE_BYTES]))
    yield _encode(Run(name, scripts))
