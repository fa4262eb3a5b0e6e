"""From a caller's arguments to a request, and from its reply to a Python value."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Final

from harmonia.cluster import Cluster
from harmonia.errors import CommandError, InputError
from harmonia.hosts.client.calls import Reply, Request
from harmonia.hosts.store import pieces, request, resp
from harmonia.hosts.store.arguments import Arguments
from harmonia.hosts.store.command import Command, Kind
from harmonia.wire import MAX_VALUE, Form, Path, Status
from harmonia.wire.codec import HEADER_SIZE, STATUS, decode

Argument = bytes | str | int | float
"""Text is sent as UTF-8, and a number as its decimal digits."""

SHORT_KEY: Final = 512
"""A GET of a longer one does not travel as a bare key."""


@dataclass(frozen=True)
class Trace:
    """A value, and the way that the read for it went."""

    value: bytes | None
    path: Path
    replica: str
    switch: str
    stamp: tuple[int, int, int]
    """Epoch, lap, and last-committed point or bound. On the normal path the last two are 0."""
    attempts: int


def get(key: Argument) -> Request:
    name = _encode(key)
    if len(name) > SHORT_KEY:
        return command(False, "GET", name)
    return Request(name, name, False, Form.KEY.value)


def command(
    write: bool, name: Argument, key: Argument, *rest: Argument, time: int = 0, seed: int = 0
) -> Request:
    """A command on one key, which needs no command table. A replica refuses it if it is not."""
    arguments = encode_command((name, key, *rest))
    if len(payload := _payload(arguments, time, seed)) > pieces.MAX_BODY:
        raise CommandError("ERR the command is too large for one request")
    return Request(arguments[1], payload, write, 0)


def command_table(key: bytes) -> Request:
    """COMMAND, from the group of this key."""
    return Request(key, _payload((b"COMMAND",), 0, 0), False, 0)


def _payload(arguments: Arguments, time: int, seed: int) -> bytes:
    return request.join([request.pack(Command(arguments, (), Kind.READ))], time, seed)


def encode_command(words: Sequence[Argument]) -> Arguments:
    if not isinstance(words, list | tuple) or not words:
        raise InputError(
            f"a command is a list or tuple of its name and arguments, not {words!r:.50}"
        )
    arguments = tuple(map(_encode, words))
    if (weight := pieces.weight(arguments)) > MAX_VALUE:
        pieces.check_weight(weight)
        resp.check_size(arguments, resp.command(*arguments))
    return arguments


def _encode(argument: Argument) -> bytes:
    if isinstance(argument, bytes | bytearray | memoryview):
        return bytes(argument)
    if isinstance(argument, bool) or not isinstance(argument, str | int | float):
        kind = type(argument).__name__
        raise InputError(f"a key or value must be bytes, text or a number, not {kind}")
    try:
        # str() of a member of a text enum would give its name.
        text = argument if isinstance(argument, str) else str(argument)
        return text.encode(errors="surrogateescape")
    except UnicodeEncodeError as error:
        raise InputError(f"the text cannot be sent as UTF-8: {error.reason}") from error


def value(reply: Reply) -> Any:
    """Redis's reply as bytes, an int, None or a list of those."""
    payload = reply.packet[HEADER_SIZE:]
    return payload if reply.packet[STATUS] == Status.VALUE else parse(payload)


def parse(reply: bytes) -> Any:
    parsed = resp.parse_reply(reply)
    if isinstance(parsed, resp.Error):
        raise CommandError(str(parsed))
    return parsed


def trace(cluster: Cluster, reply: Reply) -> Trace:
    header = decode(reply.packet)
    return Trace(
        value(reply),
        Path(header["path"]),
        cluster.groups[header["group"]].replicas[header["replica"]].name,
        cluster.schedulers[reply.switch].name,
        (header["epoch"], header["lap"], header["seq"]),
        reply.attempts,
    )
