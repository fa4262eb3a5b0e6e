"""The rules for SPOP, and for SRANDMEMBER and its kin in a script that may write.

A draw in the log takes ranks from the request's seed, and looks them up in an index. An SPOP
that comes alone needs no index: its client has drawn candidates with a read.
"""

from collections.abc import Sequence
from typing import Final

from harmonia.hosts.keyspace.execution import Execution, Plan, Rule, integer
from harmonia.hosts.keyspace.order_forms import AMONG, TOO_FEW
from harmonia.hosts.keyspace.order_index import HASH, KEYS, SET, ZSET, Family, Index, pieces
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import refusal
from harmonia.hosts.store.interface import OVER_LIMIT, Job
from harmonia.wire import MAX_REPLY

MAX_PICKS: Final = 100_000
"""Of a negative count in a script, which repeats members and so is not bounded by the data."""
_TURN: Final = 4096
"""Draws, after which the agent may see to its sockets."""


def _sample(execution: Execution, index: Index, count: int) -> Job[list[bytes]]:
    """The start of a Fisher-Yates shuffle. With a negative count, names may repeat."""
    size, names = len(index), []
    moved: dict[int, int] = {}
    for done in range(-count if count < 0 < size else min(count, size)):
        if count < 0:
            names.append(index[execution.draw() % size])
        else:
            rank = done + execution.draw() % (size - done)
            names.append(index[moved.get(rank, rank)])
            moved[rank] = moved.get(done, done)
        if len(names) % _TURN == 0:
            yield 0.0
    return names


def _draw(
    execution: Execution, family: Family, key: tuple[bytes, ...], count: int
) -> Job[list[bytes] | bytes]:
    """The names, or Redis's error."""
    index = yield from execution.shared.indexes.of(execution, family, key)
    return index if isinstance(index, bytes) else (yield from _sample(execution, index, count))


def _one(execution: Execution, names: list[bytes] | bytes) -> bytes:
    if isinstance(names, bytes):
        return names
    return resp.bulk(names[0]) if names else execution.null


def _many(names: Sequence[bytes], kind: bytes = b"*") -> bytes:
    return b"%b%d\r\n%b" % (kind, len(names), b"".join(map(resp.bulk, names)))


def _spop(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
    _, key, *options = arguments
    count = integer(options[0]) if options else 1
    if count is None or count <= 0 or options[1:2] not in ([], [AMONG]):
        return (yield from execution.write(*arguments))  # Redis pops nothing.
    if len(options) > 1:
        names = yield from _still_members(execution, key, options[2:], count)
    else:
        names = yield from _draw(execution, SET, (key,), count)
    if isinstance(names, bytes):
        return names
    if names:
        execution.shared.indexes.doubt(execution.database, (key,), names)
        yield from execution.write(b"SREM", key, *names)
    return _many(names, b"~" if execution.resp3 else b"*") if options else _one(execution, names)


def _still_members(
    execution: Execution, key: bytes, candidates: list[bytes], count: int
) -> Job[list[bytes] | bytes]:
    found = yield from execution.ask(b"SMISMEMBER", key, *candidates)
    if isinstance(found, resp.Error):
        return TOO_FEW
    members = dict.fromkeys(name for name, there in zip(candidates, found, strict=True) if there)
    return list(members)[:count] if len(members) >= count else TOO_FEW


def _random(family: Family) -> Rule:
    def pick(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
        name, key, *options = arguments
        if not options:
            return _one(execution, (yield from _draw(execution, family, (key,), 1)))
        count = integer(options[0])
        # Redis judges the options and the key's type, and draws nothing.
        trial = yield from execution.read(name, key, b"0" * (count is not None), *options[1:])
        if count is None or trial.startswith(b"-"):
            return trial
        if count < -MAX_PICKS:
            return resp.error(refusal(name, f"a script may draw {MAX_PICKS:,} members at most"))
        if isinstance(names := (yield from _draw(execution, family, (key,), count)), bytes):
            return names
        if len(options) == 1:
            return _many(names)
        return (yield from _with_values(execution, family, key, names))

    return lambda execution, arguments: pick(execution, arguments) if execution.exact else arguments


def _with_values(
    execution: Execution, family: Family, key: bytes, names: list[bytes]
) -> Job[bytes]:
    """RESP3 has an array for each pair, and a type for scores."""
    if isinstance(values := (yield from values_of(execution, family, key, names)), bytes):
        return values
    if not execution.resp3:
        return _many([word for pair in zip(names, values, strict=True) for word in pair])
    worded = (b",%b\r\n" % value if family is ZSET else resp.bulk(value) for value in values)
    pairs = (b"*2\r\n" + resp.bulk(name) + value for name, value in zip(names, worded, strict=True))
    return b"*%d\r\n%b" % (len(names), b"".join(pairs))


def values_of(
    execution: Execution, family: Family, key: bytes, names: list[bytes]
) -> Job[list[bytes] | bytes]:
    """Those of a hash's fields or a sorted set's members, or an error if they are too large."""
    assert family.values is not None
    values: list[bytes] = []
    size = 0
    for piece in pieces(names):
        found = yield from execution.ask(family.values, key, *piece)
        if isinstance(found, resp.Error) or (size := size + sum(map(len, found))) > MAX_REPLY:
            return OVER_LIMIT
        values += found
    return values


def _random_key(execution: Execution, arguments: list[bytes]) -> Plan:
    def pick() -> Job[bytes]:
        return _one(execution, (yield from _draw(execution, KEYS, (), 1)))

    return pick() if execution.exact else arguments


RULES: Final[dict[bytes, Rule]] = {
    b"spop": _spop,
    b"srandmember": _random(SET),
    b"hrandfield": _random(HASH),
    b"zrandmember": _random(ZSET),
    b"randomkey": _random_key,
}
