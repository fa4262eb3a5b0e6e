"""The rules for commands whose results depend on the order of a hash table, or on chance.

Each Redis seeds its tables anew. A reply that only a client sees may keep its replica's order, as
Redis promises none. One that can flow into the data is sorted, and so are those that must agree
with another request's: cursors, and HKEYS with HVALS. The sorting is done in Redis, by order.lua,
so that a large collection keeps no agent from its beats.
"""

import json
import re
from importlib import resources
from typing import Final

from harmonia.hosts.keyspace.execution import Execution, Plan, Rule, integer
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import option, refusal
from harmonia.hosts.store.interface import Job
from harmonia.hosts.store.key_specs import sort_options
from harmonia.hosts.store.policy import ENCODING

MAX_PAGES: Final = 16
MIN_PAGE: Final = 1000
MAX_PICKS: Final = 100_000
"""Of a negative count in a script, which repeats members and so is not bounded by the data."""
_PROGRAM: Final = resources.files(__package__).joinpath("order.lua").read_bytes()
_CURSOR: Final = re.compile(rb"[0-9]{1,20}")
_EVERYTHING: Final = b"%d" % (1 << 40)


def _ordered(command: list[bytes], width: int = 1, **settings: int) -> list[bytes]:
    text = json.dumps({"width": width, "sort": True} | settings).encode()
    return [b"EVAL_RO", _PROGRAM, b"0", text, *command]


def _retyped(execution: Execution, reply: bytes, kind: bytes) -> bytes:
    """An array as the set or map that RESP3 has for it."""
    if not execution.resp3 or not reply.startswith(b"*"):
        return reply
    header, _, items = reply.partition(b"\r\n")
    return b"%b%d\r\n%b" % (kind, int(header[1:]) // (2 if kind == b"%" else 1), items)


def _collection(kind: bytes) -> Rule:
    def sort(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
        reply = yield from execution.read(*_ordered(arguments, 2 if kind == b"%" else 1))
        return _retyped(execution, reply, kind)

    return lambda execution, arguments: sort(execution, arguments) if execution.exact else arguments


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
        return _ordered(
            [*arguments[:place], b"0", *options, b"COUNT", _EVERYTHING],
            width,
            sort=execution.exact,
            count=max([MIN_PAGE, *counts[-1:]]),
            pages=MAX_PAGES,
            **{"from": int(cursor)},
        )

    return rule


def _pick(execution: Execution, command: list[bytes], count: int, width: int = 1) -> list[bytes]:
    return _ordered(command, width, pick=count, seed=execution.draw() % (1 << 31))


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
    return _retyped(execution, reply, b"~") if len(arguments) == 3 else _first(execution, reply)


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


def _by_name(place: int, writes: bool, optional: bool = False) -> Rule:
    """A range by name. Where scores differ, its result depends on a skip list's random levels."""

    def checked(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
        ends = []
        for rank in (b"0", b"-1"):
            end = yield from execution.ask(b"ZRANGE", arguments[place], rank, rank, b"WITHSCORES")
            ends += [float(end[1])] if isinstance(end, list) and end else []
        if ends and ends[0] != ends[1]:
            reason = "where scores differ, a range by name is left to chance"
            return resp.error(refusal(arguments[0], reason))
        return (yield from (execution.write if writes else execution.read)(*arguments))

    def rule(execution: Execution, arguments: list[bytes]) -> Plan:
        by_name = not optional or b"bylex" in map(option, arguments[place + 3 :])
        return (
            checked(execution, arguments) if by_name and (writes or execution.exact) else arguments
        )

    return rule


def _sort(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
    """Redis orders a set's members by itself for STORE and in scripts, but not ALPHA's ties."""
    options = sort_options(arguments)
    stores = b"store" in options
    ties = b"alpha" in options and (b"by" in options if stores else execution.exact)
    if ties and (yield from execution.ask(b"TYPE", arguments[1])) in (b"set", b"zset"):
        return resp.error(refusal(arguments[0], "ALPHA would leave a set's ties to chance"))
    if stores:
        return (yield from execution.write(*arguments))
    if execution.exact:
        return (yield from execution.read(*_ordered([b"SORT_RO", *arguments[1:]], sort=False)))
    return (yield from execution.read(*arguments))


def _memory_usage(execution: Execution, arguments: list[bytes]) -> Plan:
    return resp.error(refusal(arguments[0], ENCODING)) if execution.exact else arguments


RULES: Final[dict[bytes, Rule]] = {
    b"hkeys": lambda _, arguments: _ordered(arguments),
    b"hvals": lambda _, arguments: _ordered([b"HGETALL", arguments[1]], 2, values_only=True),
    b"hgetall": _collection(b"%"),
    b"keys": _collection(b"*"),
    **dict.fromkeys((b"smembers", b"sinter", b"sunion", b"sdiff"), _collection(b"~")),
    b"scan": _scan(1, 1),
    b"sscan": _scan(2, 1),
    b"hscan": _scan(2, 2),
    b"zscan": _scan(2, 2),
    b"spop": _spop,
    b"srandmember": _random((b"SMEMBERS",), (b"SMEMBERS",)),
    b"hrandfield": _random((b"HKEYS",), (b"HGETALL",)),
    b"zrandmember": _random((b"ZRANGE", b"0", b"-1"), (b"ZRANGE", b"0", b"-1", b"WITHSCORES")),
    b"randomkey": _random_key,
    **dict.fromkeys((b"zrangebylex", b"zrevrangebylex", b"zlexcount"), _by_name(1, False)),
    b"zrange": _by_name(1, False, optional=True),
    b"zremrangebylex": _by_name(1, True),
    b"zrangestore": _by_name(2, True, optional=True),
    b"memory": _memory_usage,
    b"sort": _sort,
    b"sort_ro": _sort,
}
