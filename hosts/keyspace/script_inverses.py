"""For a write to a collection, the commands that take it back, at the cost of the write itself.

Each function looks at a key just before the write. Its commands are right if the write then runs
without an error, and they need not keep the key's deadline. None means that it cannot tell.
"""

from collections.abc import Callable, Sequence
from typing import Final

from harmonia.hosts.keyspace.execution import Execution, integer
from harmonia.hosts.store.arguments import option
from harmonia.hosts.store.interface import Job

Command = list[bytes]
Found = list[Command] | None
Inverse = Callable[[Execution, bytes, Command], Job[Found]]
"""Takes the key and the whole write."""


def adding(name: bytes, key: bytes, words: Sequence[bytes]) -> list[Command]:
    return [[name, key, *words]] if words else []


def _named(lookup: bytes, remove: bytes, add: bytes, names: slice) -> Inverse:
    """Of a write that changes only elements that are among these arguments."""

    def inverse(execution: Execution, key: bytes, write: Command) -> Job[Found]:
        if not isinstance(old := (yield from execution.ask(lookup, key, *write[names])), list):
            return None
        words = []
        for name, value in zip(write[names], old, strict=True):
            if isinstance(value, bytes):
                words += [value, name] if add == b"ZADD" else [name, value]
            elif value:
                words.append(name)
        return [[remove, key, *write[names]], *adding(add, key, words)]

    return inverse


def _scored(execution: Execution, key: bytes, *bounds: bytes) -> Job[Found]:
    if not isinstance(old := (yield from execution.ask(b"ZRANGE", key, *bounds)), list):
        return None
    return adding(b"ZADD", key, old[::-1])


def _range(*options: bytes) -> Inverse:
    return lambda execution, key, write: _scored(execution, key, *write[2:], *options)


def _count(write: Command) -> int:
    return max(integer(write[2]) or 0, 0) if len(write) > 2 else 1


def _extremes(*options: bytes) -> Inverse:
    return lambda execution, key, write: _scored(
        execution, key, b"0", b"%d" % max(_count(write) - 1, 0), *options
    )


def _popped(execution: Execution, key: bytes, left: bool, count: int) -> Job[Found]:
    if count <= 0:
        return []
    ranks = (b"0", b"%d" % (count - 1)) if left else (b"%d" % -count, b"-1")
    if not isinstance(old := (yield from execution.ask(b"LRANGE", key, *ranks)), list):
        return None
    return adding(b"LPUSH", key, old[::-1]) if left else adding(b"RPUSH", key, old)


def _pushed(key: bytes, left: bool, count: int) -> Job[Found]:
    yield from ()
    ranks = (b"%d" % count, b"-1") if left else (b"0", b"%d" % (-count - 1))
    return [[b"LTRIM", key, *ranks]]


def _pop(left: bool) -> Inverse:
    return lambda execution, key, write: _popped(execution, key, left, _count(write))


def _push(left: bool) -> Inverse:
    return lambda _, key, write: _pushed(key, left, len(write) - 2)


def _trim(execution: Execution, key: bytes, write: Command) -> Job[Found]:
    size, first, last = (yield from execution.ask(b"LLEN", key)), *map(integer, write[2:])
    if not isinstance(size, int) or first is None or last is None:
        return None
    first, last = (rank + size if rank < 0 else rank for rank in (first, last))
    head = yield from _popped(execution, key, True, min(first, size))
    tail = yield from _popped(execution, key, False, size - max(last + 1, first, 0))
    return None if head is None or tail is None else head + tail


def _item(execution: Execution, key: bytes, write: Command) -> Job[Found]:
    old = yield from execution.ask(b"LINDEX", key, write[2])
    return [[b"LSET", key, write[2], old]] if isinstance(old, bytes) else None


def _nothing(*_: object) -> Job[Found]:
    yield from ()
    return []


_FIELDS: Final = b"HMGET", b"HDEL", b"HSET"
_MEMBERS: Final = b"SMISMEMBER", b"SREM", b"SADD"
_SCORES: Final = b"ZMSCORE", b"ZREM", b"ZADD"
_OF_ONE_KEY: Final[dict[bytes, Inverse]] = {
    b"hset hmset hsetnx hincrby hincrbyfloat": _named(*_FIELDS, slice(2, None, 2)),
    b"hdel": _named(*_FIELDS, slice(2, None)),
    b"sadd srem": _named(*_MEMBERS, slice(2, None)),
    b"zadd zincrby zrem geoadd": _named(*_SCORES, slice(2, None)),
    b"zremrangebyrank": _range(b"WITHSCORES"),
    b"zremrangebyscore": _range(b"BYSCORE", b"WITHSCORES"),
    b"zpopmin": _extremes(b"WITHSCORES"),
    b"zpopmax": _extremes(b"REV", b"WITHSCORES"),
    b"lpush lpushx": _push(True),
    b"rpush rpushx": _push(False),
    b"lpop": _pop(True),
    b"rpop": _pop(False),
    b"ltrim": _trim,
    b"lset": _item,
    b"expire pexpire expireat pexpireat persist": _nothing,
    b"spop": _nothing,  # Only its reply tells what went.
}

INVERSES: Final[dict[bytes, tuple[Inverse, ...]]] = {
    **{name: (inverse,) for names, inverse in _OF_ONE_KEY.items() for name in names.split()},
    b"smove": (_named(*_MEMBERS, slice(3, None)),) * 2,
    b"rpoplpush": (
        lambda execution, key, _: _popped(execution, key, False, 1),
        lambda _, key, __: _pushed(key, True, 1),
    ),
    b"lmove": (
        lambda execution, key, write: _popped(execution, key, option(write[3]) == b"left", 1),
        lambda _, key, write: _pushed(key, option(write[4]) == b"left", 1),
    ),
}
"""By a command's name, one for each of its keys."""
