"""The little of Redis that the simulator's clients and the real `Keyspace` use."""

import functools
from collections.abc import Callable
from typing import Any, Final

import msgspec

from harmonia.errors import CommandError
from harmonia.hosts.store import resp
from harmonia.hosts.store.commands import CommandTable
from harmonia.lab.sim.memory_stream import MemoryStream

_END_WATCH: Final = resp.within_multi()


_Value = bytes | MemoryStream
_Contents = tuple[
    dict[bytes, bytes],
    dict[bytes, int],
    dict[bytes, dict[bytes, int]],
    dict[bytes, MemoryStream],
    dict[bytes, dict[bytes, bytes]],
    dict[bytes, list[bytes]],
]
_decode_value: Final = msgspec.msgpack.Decoder(_Value).decode
_decode_contents: Final = msgspec.msgpack.Decoder(_Contents).decode


def _row(
    name: str, arity: int, flags: str, key_flags: str = "", last_key: int = 0, first_key: int = 1
) -> list[Any]:
    """As in the reply to COMMAND, with no more than `CommandTable` reads."""
    begin = [b"type", b"index", b"spec", [b"index", first_key]]
    find = [b"type", b"range", b"spec", [b"lastkey", last_key, b"keystep", 1]]
    spec = [b"flags", key_flags.encode().split(), b"begin_search", begin, b"find_keys", find]
    return [name.encode(), arity, flags.encode().split(), 0, 0, 0, [b"@string"], [], [spec], []]


def _keyless(name: str, arity: int, flags: str, *subcommands: list[Any]) -> list[Any]:
    return [*_row(name, arity, flags)[:8], [], subcommands]


TABLE: Final = CommandTable(
    [
        _row("get", 2, "readonly fast", "access"),
        _row("mget", -2, "readonly fast", "access", last_key=-1),
        _row("set", -3, "write denyoom", "access"),
        _row("append", 3, "write denyoom fast"),
        _row("incr", 2, "write denyoom fast", "access"),
        _row("incrby", 3, "write denyoom fast", "access"),
        _row("del", -2, "write", last_key=-1),
        _row("pexpire", -3, "write fast"),
        _row("watch", -2, "noscript fast", last_key=-1),
        _row("xadd", -5, "write denyoom fast"),
        _row("xlen", 2, "readonly fast"),
        _row("xack", -4, "write fast"),
        _row("xpending", -3, "readonly", "access"),
        _row("xreadgroup", -7, "write", "access"),
        _row("xautoclaim", -6, "write fast"),
        _keyless("xgroup", -2, "", _row("xgroup|create", -5, "write denyoom", first_key=2)),
        _keyless("dbsize", 1, "readonly fast"),
        _keyless("publish", 3, "pubsub fast"),
    ]
)
"""What a simulated client may send."""


def _array(items: list[bytes]) -> bytes:
    return b"*%d\r\n" % len(items) + b"".join(items)


def _number(number: int) -> bytes:
    return b":%d\r\n" % number


def _reply(value: Any) -> bytes:
    if isinstance(value, str):
        return b"+%b\r\n" % value.encode()
    if isinstance(value, list):
        return _array(list(map(_reply, value)))
    if isinstance(value, int):
        return _number(value)
    return resp.NIL if value is None else resp.bulk(value)


class MemoryRedis:
    """It speaks RESP2, and has no clock, so a deadline is only kept.

    Clients have strings and streams. The other types serve the agent's bookkeeping.
    """

    def __init__(self, key_bytes: int = 0) -> None:
        self.strings: dict[bytes, bytes] = {}
        self.deadlines: dict[bytes, int] = {}
        self.sorted_sets: dict[bytes, dict[bytes, int]] = {}
        self.streams: dict[bytes, MemoryStream] = {}
        self.hashes: dict[bytes, dict[bytes, bytes]] = {}
        self.lists: dict[bytes, list[bytes]] = {}
        self.key_bytes = key_bytes
        """The memory that each string seems to take."""
        self._watched: set[bytes] = set()
        self._touched = False

    def save(self) -> bytes:
        others = self.sorted_sets, self.streams, self.hashes, self.lists
        return msgspec.msgpack.encode((self.strings, self.deadlines, *others))

    def load(self, saved: bytes) -> None:
        contents = _decode_contents(saved)
        self.strings, self.deadlines = contents[:2]
        self.sorted_sets, self.streams, self.hashes, self.lists = contents[2:]

    def run(self, command: bytes) -> bytes:
        if command == _END_WATCH:
            touched, self._touched, self._watched = self._touched, False, set()
            return resp.OK + (resp.NO_ARRAY if touched else _array([]))
        name, *arguments = resp.parse_command(command)
        if name[0] in b"xX":
            return self._run_on_stream(name.lower(), arguments)
        return _handler(name)(self, *arguments)

    def _put(self, key: bytes, value: bytes) -> None:
        self.strings[key] = value
        self._touched |= key in self._watched

    def _on_watch(self, key: bytes) -> bytes:
        self._watched.add(key)
        return resp.OK

    def _on_get(self, key: bytes) -> bytes:
        return resp.bulk(self.strings[key]) if key in self.strings else resp.NIL

    def _on_dump(self, key: bytes) -> bytes:
        value = self.strings.get(key, self.streams.get(key))
        return resp.NIL if value is None else resp.bulk(msgspec.msgpack.encode(value))

    def _on_type(self, key: bytes) -> bytes:
        return _reply(
            "string" if key in self.strings else "stream" if key in self.streams else "none"
        )

    def _on_mget(self, *keys: bytes) -> bytes:
        return _array(list(map(self._on_get, keys)))

    def _on_dbsize(self) -> bytes:
        return _number(len(self.strings) + len(self.sorted_sets) + len(self.streams))

    def _on_set(self, key: bytes, value: bytes, *options: bytes) -> bytes:
        if b"NX" in options and key in self.strings:
            return resp.NIL
        self._put(key, value)
        self.deadlines.pop(key, None)
        if b"PXAT" in options:
            self.deadlines[key] = int(options[options.index(b"PXAT") + 1])
        return resp.OK

    def _on_mset(self, *pairs: bytes) -> bytes:
        for key, value in zip(pairs[::2], pairs[1::2], strict=True):
            self._on_set(key, value)
        return resp.OK

    def _on_restore(self, key: bytes, deadline: bytes, dump: bytes, *options: bytes) -> bytes:
        assert options == (b"REPLACE", b"ABSTTL")
        if isinstance(value := _decode_value(dump), MemoryStream):
            self.streams[key] = value
            return resp.OK
        return self._on_set(key, value, *(b"PXAT", deadline) * (deadline != b"0"))

    def _on_append(self, key: bytes, value: bytes) -> bytes:
        self._put(key, self.strings.get(key, b"") + value)
        return _number(len(self.strings[key]))

    def _on_incrby(self, key: bytes, amount: bytes = b"1") -> bytes:
        self._put(key, b"%d" % (total := int(self.strings.get(key, 0)) + int(amount)))
        return _number(total)

    _on_incr = _on_incrby

    def _on_del(self, *keys: bytes) -> bytes:
        found = self.strings.keys() & keys
        self._touched |= not self._watched.isdisjoint(found)
        for key in found:
            del self.strings[key]
            self.deadlines.pop(key, None)
        others = [held.pop(key, None) for held in (self.streams, self.lists) for key in keys]
        return _number(len(found) + len(others) - others.count(None))

    _on_unlink = _on_del

    def _on_pexpireat(self, key: bytes, deadline: bytes) -> bytes:
        if key in self.strings:
            self._on_set(key, self.strings[key], b"PXAT", deadline)
        return _number(key in self.strings)

    def _on_pexpiretime(self, key: bytes) -> bytes:
        there = key in self.strings or key in self.streams
        return _number(self.deadlines.get(key, -1) if there else -2)

    def _ranked(self, key: bytes) -> list[tuple[int, bytes]]:
        return sorted((score, member) for member, score in self.sorted_sets.get(key, {}).items())

    def _on_zadd(self, key: bytes, option: bytes, *pairs: bytes) -> bytes:
        assert option == b"LT"
        scores = self.sorted_sets.setdefault(key, {})
        before = len(scores)
        for score, member in zip(map(int, pairs[::2]), pairs[1::2], strict=True):
            scores[member] = min(score, scores.get(member, score))
        return _number(len(scores) - before)

    def _on_zcard(self, key: bytes) -> bytes:
        return _number(len(self.sorted_sets.get(key, ())))

    def _on_zcount(self, key: bytes, low: bytes, high: bytes) -> bytes:
        assert (low, high[:1]) == (b"-inf", b"(")
        return _number(sum(score < int(high[1:]) for score, _ in self._ranked(key)))

    def _on_zrange(self, key: bytes, first: bytes, last: bytes, with_scores: bytes = b"") -> bytes:
        pairs = self._ranked(key)[int(first) : int(last) + 1]
        words = (word for s, m in pairs for word in ((m, b"%d" % s) if with_scores else (m,)))
        return _array(list(map(resp.bulk, words)))

    def _on_zremrangebyrank(self, key: bytes, first: bytes, last: bytes) -> bytes:
        pairs = self._ranked(key)[int(first) : int(last) + 1]
        for _, member in pairs:
            del self.sorted_sets[key][member]
        return _number(len(pairs))

    def _on_zrem(self, key: bytes, *members: bytes) -> bytes:
        scores = self.sorted_sets.get(key, {})
        return _number(sum(scores.pop(member, None) is not None for member in members))

    # What eviction asks. The keys of a sample are the first, and all are equally idle.

    def _on_zrandmember(self, key: bytes, count: bytes) -> bytes:
        return _reply(list(self.sorted_sets.get(key, ()))[: int(count)])

    def _on_scan(self, cursor: bytes, option: bytes, count: bytes) -> bytes:
        return _reply([b"0", list(self.strings)[: int(count)]])

    def _on_info(self, section: bytes) -> bytes:
        return resp.bulk(b"db0:keys=%d,expires=%d" % (len(self.strings), len(self.deadlines)))

    def _on_object(self, verb: bytes, key: bytes) -> bytes:
        return _reply(0 if key in self.strings else None)

    def _on_memory(self, verb: bytes, key: bytes) -> bytes:
        return _reply(self.key_bytes if key in self.strings else None)

    # The pieces of large commands

    def _on_hset(self, key: bytes, field: bytes, value: bytes) -> bytes:
        new = field not in self.hashes.setdefault(key, {})
        self.hashes[key][field] = value
        return _number(new)

    def _on_hget(self, key: bytes, field: bytes) -> bytes:
        return _reply(self.hashes.get(key, {}).get(field))

    def _on_hdel(self, key: bytes, field: bytes) -> bytes:
        return _number(self.hashes.get(key, {}).pop(field, None) is not None)

    def _on_hgetall(self, key: bytes) -> bytes:
        return _reply([word for pair in self.hashes.get(key, {}).items() for word in pair])

    def _on_rpush(self, key: bytes, value: bytes) -> bytes:
        self.lists.setdefault(key, []).append(value)
        return self._on_llen(key)

    def _on_lpop(self, key: bytes) -> bytes:
        return _reply(self.lists[key].pop(0) if self.lists.get(key) else None)

    def _on_llen(self, key: bytes) -> bytes:
        return _number(len(self.lists.get(key, ())))

    # Streams

    def _run_on_stream(self, name: bytes, arguments: list[bytes]) -> bytes:
        if name == b"xreadgroup":
            _, group, consumer, _, count, _, key, _ = arguments
            rows = self.streams[key].xreadgroup(group, consumer, int(count))
            return _reply([[key, rows]]) if rows else resp.NO_ARRAY
        if name in (b"xgroup", b"xinfo"):
            name += b"_" + arguments.pop(0).lower()
        key, *words = arguments
        if name == b"xadd" or b"MKSTREAM" in words:
            self.streams.setdefault(key, MemoryStream())
        try:
            return _reply(getattr(self.streams.get(key, MemoryStream()), name.decode())(*words))
        except CommandError as error:
            return resp.error(error)


@functools.cache
def _handler(name: bytes) -> Callable[..., bytes]:
    handler: Callable[..., bytes] = getattr(MemoryRedis, f"_on_{name.decode().lower()}")
    return handler
