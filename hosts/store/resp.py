"""The little of RESP that hiredis does not offer: strict commands, and replies left unparsed."""

from collections.abc import Callable, Sequence
from typing import Any, Final, cast

import hiredis

from harmonia.errors import CommandError, HarmoniaError, InputError
from harmonia.wire import MAX_COMMAND, MAX_VALUE

NIL: Final = b"$-1\r\n"
NULL: Final = b"_\r\n"
"""The same in RESP3."""
NO_ARRAY: Final = b"*-1\r\n"
OK: Final = b"+OK\r\n"
Error: Final = hiredis.ReplyError
_SIZED: Final = frozenset(b"$=!")
_ELEMENTS: Final = {ord("*"): 1, ord("~"): 1, ord(">"): 1, ord("%"): 2}

pack: Final = cast(Callable[[tuple[bytes, ...]], bytes], hiredis.pack_command)
"""`command` for a few short arguments. It is quicker with those, but copies each three times."""


def command(*arguments: bytes) -> bytes:
    """It copies each argument only once. An agent sends no beat while it copies a large one."""
    fields: list[int | bytes] = [len(arguments)] * (2 * len(arguments) + 1)
    fields[1::2], fields[2::2] = map(len, arguments), arguments
    return (b"*%d\r\n" + b"$%d\r\n%b\r\n" * len(arguments)) % tuple(fields)


def within_multi(*commands: bytes) -> bytes:
    """A transaction, to be given to a store as one command. Its replies come back as one."""
    return b"".join([command(b"MULTI"), *commands, command(b"EXEC")])


def error(problem: HarmoniaError, code: str = "ERR ") -> bytes:
    """A CommandError brings its own code."""
    text = str(problem) if isinstance(problem, CommandError) else code + str(problem)
    return b"-%b\r\n" % text.encode().replace(b"\r", b" ").replace(b"\n", b" ")


def parse_reply(reply: bytes) -> Any:
    """An error is an `Error`, and is not raised."""
    reader = hiredis.Reader()
    reader.feed(reply)
    return reader.gets()


def bulk(value: bytes) -> bytes:
    return b"$%d\r\n%b\r\n" % (len(value), value)


def bulk_value(reply: bytes) -> bytes:
    """The string in a bulk reply."""
    return reply[reply.index(b"\n") + 1 : -2]


def check_size(arguments: Sequence[bytes], packed: bytes) -> None:
    """Refuse a command that is over a limit."""
    if len(packed) <= MAX_VALUE:
        return
    longest = max(map(len, arguments))
    if longest > MAX_VALUE:
        raise InputError(
            f"a key or value of {longest:,} bytes is over the limit of {MAX_VALUE >> 20} MiB"
        )
    if len(packed) > MAX_COMMAND:
        raise InputError(
            f"a command of {len(packed):,} bytes is over the limit of {MAX_COMMAND >> 20} MiB"
        )


def parse_command(data: bytes) -> list[bytes]:
    """The arguments of exactly one command. Anything else would derail a pipeline to Redis."""
    arguments = data.split(b"\r\n")[2::2]  # Right, unless an argument holds a line end.
    if not arguments or pack(tuple(arguments)) != data:
        arguments = _parse_by_lengths(data)
        if not arguments or command(*arguments) != data:
            raise InputError("the payload is not one command in RESP")
    if len(data) > MAX_VALUE:
        check_size(arguments, data)
    return arguments


def _parse_by_lengths(data: bytes) -> list[bytes]:
    arguments = []
    try:
        at = data.index(b"\n") + 1
        while at < len(data):
            start = data.index(b"\n", at) + 1
            end = start + abs(int(data[at + 1 : start]))
            arguments.append(data[start:end])
            at = end + 2
    except ValueError:
        return []
    return arguments


def split(stream: bytes) -> tuple[list[bytes], bytes]:
    """The whole replies at the start of a stream of RESP2 or RESP3, and what is left."""
    if stream == OK * (count := len(stream) // len(OK)):
        return [OK] * count, b""
    replies, start, at, missing = [], 0, 0, 1
    while (end := stream.find(b"\n", at) + 1) > 0:
        if (kind := stream[at]) in _SIZED and (size := int(stream[at + 1 : end])) >= 0:
            if (end := end + size + 2) > len(stream):
                break
        elif kind in _ELEMENTS:
            missing += _ELEMENTS[kind] * max(int(stream[at + 1 : end]), 0)
        at, missing = end, missing - 1
        if not missing:
            replies.append(stream[start:at])
            start, missing = at, 1
    return replies, stream[start:]
