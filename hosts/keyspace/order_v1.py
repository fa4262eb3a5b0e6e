"""Draws and scans in log entries of version 1, which must replay to the data that they gave.

Each sorts its whole collection. Nothing here may change.
"""

import re
from typing import Final

from harmonia.hosts.keyspace.execution import Execution, Plan, Rule, integer
from harmonia.hosts.keyspace.ordering import ordered, retyped
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import option, refusal
from harmonia.hosts.store.interface import Job

MAX_PAGES: Final = 16
MIN_PAGE: Final = 1000
MAX_PICKS: Final = 100_000
_CURSOR: Final = re.compile(rb"[0-9]{1,20}")
_EVERYTHING: Final = b"%d" % (1 << 40)


def _scan(place: int, width: int) -> Rule:
    """`place` is that of the cursor."""

    def rule(execution: Execution, arguments: list[bytes]) -> Plan:
        cursor, options = arguments[place], arguments[place + 1 :]
        if not _CURSOR.fullmatch(cursor) or int(cursor) >= 1 << 64:
            return b"-ERR invalid cursor\r\n"
        if len(options) % 2:
            return arguments  # Redis refuses it, unless the key is missing.
        pairs = zip(options[::2], options[1::2], strict=False)
        counts = [integer(value) or 0 for name, value in pairs if option(name) == b"count"]
        return ordered(
            [*arguments[:place], b"0", *options, b"COUNT", _EVERYTHING],
            width,
            sort=execution.exact,
            count=max([MIN_PAGE, *counts[-1:]]),
            pages=MAX_PAGES,
            **{"from": int(cursor)},
        )

    return rule


def _pick(execution: Execution, command: list[bytes], count: int, width: int = 1) -> list[bytes]:
    return ordered(command, width, pick=count, seed=execution.draw() % (1 << 31))


def _first(execution: Execution, reply: bytes) -> bytes:
    if reply == b"*0\r\n":
        return execution.null
    return reply.removeprefix(b"*1\r\n")


def _spop(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
    key, count = arguments[1], integer(arguments[2]) if len(arguments) == 3 else 1
    if count is None or count <= 0 or len(arguments) > 3:
        return (yield from execution.write(*arguments))
    reply = yield from execution.read(*_pick(execution, [b"SMEMBERS", key], count))
    if reply.startswith(b"*") and (members := resp.parse_reply(reply)):
        yield from execution.write(b"SREM", key, *members)
    return retyped(execution, reply, b"~") if len(arguments) == 3 else _first(execution, reply)


def _random(names: tuple[bytes, ...], pairs: tuple[bytes, ...]) -> Rule:
    """With the commands that list a collection, without and with its values, less their key."""

    def pick(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
        name, key, *options = arguments
        listing = pairs if len(options) > 1 else names
        command = [listing[0], key, *listing[1:]]
        if not options:
            return _first(execution, (yield from execution.read(*_pick(execution, command, 1))))
        count = integer(options[0])
        trial = yield from execution.read(name, key, b"0" * (count is not None), *options[1:])
        if count is None or trial.startswith(b"-"):
            return trial
        if count < -MAX_PICKS:
            return resp.error(refusal(name, f"a script may draw {MAX_PICKS:,} members at most"))
        return (yield from execution.read(*_pick(execution, command, count, len(options))))

    return lambda execution, arguments: pick(execution, arguments) if execution.exact else arguments


def _random_key(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
    command = _pick(execution, [b"KEYS", b"*"], 1) if execution.exact else arguments
    return _first(execution, (yield from execution.read(*command)))


RULES: Final[dict[bytes, Rule]] = {
    b"scan": _scan(1, 1),
    b"sscan": _scan(2, 1),
    b"hscan": _scan(2, 2),
    b"zscan": _scan(2, 2),
    b"spop": _spop,
    b"srandmember": _random((b"SMEMBERS",), (b"SMEMBERS",)),
    b"hrandfield": _random((b"HKEYS",), (b"HGETALL",)),
    b"zrandmember": _random((b"ZRANGE", b"0", b"-1"), (b"ZRANGE", b"0", b"-1", b"WITHSCORES")),
    b"randomkey": _random_key,
}
