"""The commands that may block. In the log none does: the client awaits an event, and retries."""

import math
from collections.abc import Generator, Hashable
from typing import Final

from harmonia.hosts.client.planner import Await, Planner, Procedure
from harmonia.hosts.client.steps import Step
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import Arguments, option
from harmonia.hosts.store.key_specs import BLOCKING, awaited_keys, stream_read

NOTHING: Final = (resp.NIL, resp.NO_ARRAY, resp.NULL)
_FOREVER: Final = 1e9
"""Seconds."""
_STREAM: Final = b"+stream\r\n"
_NO_STREAM: Final = b"-UNBLOCKED the stream key no longer exists\r\n"
_NO_GROUP: Final = b"-NOGROUP the consumer group this client was blocked on no longer exists\r\n"


def pop(planner: Planner, database: int, arguments: Arguments) -> Procedure:
    began, step = planner.clock(), planner.step(database, arguments)
    if (reply := (yield step)) not in NOTHING:
        return reply
    name = arguments[0].lower()
    wanted = b"+zset\r\n" if name.startswith(b"bz") else b"+list\r\n"
    seconds = _seconds(arguments[1 if name.endswith(b"mpop") else -1])
    wait = _wait(step, arguments, (database, wanted), began, seconds)
    return (yield from _retry(planner, step, wait, wanted, reply))


def read_streams(planner: Planner, database: int, arguments: Arguments) -> Procedure:
    began, step, read = planner.clock(), planner.step(database, arguments), stream_read(arguments)
    if read is None or read.block is None:
        return (yield step)
    grouped = arguments[0].lower() == b"xreadgroup"
    if not grouped and b"$" in read.ids:
        ids = []
        for key, given in zip(read.keys, read.ids, strict=True):
            ids.append((yield from _last_id(planner, database, key)) if given == b"$" else given)
        step = planner.step(database, [*arguments[: read.first_id], *ids])
    if (reply := (yield step)) not in NOTHING:
        return reply
    shares = grouped and option(arguments[1]) == b"group"
    queue = (database, b"group", arguments[2]) if shares else object()
    wait = _wait(step, arguments, queue, began, read.block / 1000)
    if not grouped:
        return (yield from _retry(planner, step, wait, _STREAM, reply))
    while reply in NOTHING and (yield wait):
        reply = yield step
    if reply.startswith(b"-NOGROUP"):
        types = set()
        for key in wait.keys:
            types.add((yield planner.step(database, [b"TYPE", key])))
        return _NO_GROUP if types == {_STREAM} else _NO_STREAM
    return _NO_STREAM if reply.startswith(b"-WRONGTYPE") else reply


def _wait(step: Step, arguments: Arguments, queue: Hashable, began: float, seconds: float) -> Await:
    until = began + seconds if 0 < seconds < _FOREVER else math.inf
    return Await(list(dict.fromkeys(awaited_keys(arguments))), step.group, queue, until)


def _retry(planner: Planner, step: Step, wait: Await, wanted: bytes, nothing: bytes) -> Procedure:
    """As in Redis, a key that gets another type than the wanted one ends no wait."""
    while (yield wait):
        if (reply := (yield step)).startswith(b"-WRONGTYPE"):
            types, reply = yield from _with_types(planner, step, wait)
            if types and wanted not in types:
                continue
        if reply not in NOTHING:
            return reply
    return nothing if nothing == resp.NULL else resp.NO_ARRAY


def _with_types(
    planner: Planner, step: Step, wait: Await
) -> Generator[Step, bytes, tuple[set[bytes], bytes]]:
    """Try again, and learn in the same instant which types the keys have."""
    commands = [*([b"TYPE", key] for key in wait.keys), step.command.arguments]
    reply = yield planner.transaction(step.command.database, commands, ())
    if reply.startswith(b"-"):
        return set(), reply
    *types, reply = resp.split(reply.partition(b"\r\n")[2])[0]
    return set(types), reply


def _last_id(planner: Planner, database: int, key: bytes) -> Generator[Step, bytes, bytes]:
    """What `$` means now. An error is left for the read itself to meet."""
    reply = yield planner.step(database, [b"XREVRANGE", key, b"+", b"-", b"COUNT", b"1"])
    entries = resp.parse_reply(reply)
    return entries[0][0] if isinstance(entries, list) and entries else b"0-0"


def _seconds(timeout: bytes) -> float:
    """Redis has accepted it, and reads numbers as C does."""
    try:
        return float.fromhex(timeout.decode()) if b"x" in timeout.lower() else float(timeout)
    except (ValueError, OverflowError):
        return math.inf


def restitution(arguments: Arguments, reply: bytes) -> list[bytes] | None:
    """The command that puts back what a blocking pop took, if that went nowhere else."""
    name, popped = arguments[0].lower(), resp.parse_reply(reply)
    if name not in BLOCKING or not isinstance(popped, list):
        return None
    key, *rest = popped
    if name.startswith(b"bz"):
        pairs = rest[0] if name == b"bzmpop" else [rest]
        return [b"ZADD", key, b"NX", *(w for m, score in pairs for w in (_text(score), m))]
    if name == b"blmpop":
        end = option(arguments[3 + len(awaited_keys(arguments))])
        return [b"LPUSH" if end == b"left" else b"RPUSH", key, *reversed(rest[0])]
    return [b"LPUSH" if name == b"blpop" else b"RPUSH", key, *rest]


def _text(score: bytes | float) -> bytes:
    return score if isinstance(score, bytes) else repr(score).encode()
