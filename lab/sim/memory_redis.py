"""The little of Redis that the simulator's clients and the real `Keyspace` use."""

import functools
from collections.abc import Callable
from typing import Any, Final

from harmonia.hosts.store import resp
from harmonia.hosts.store.commands import CommandTable

_END_WATCH: Final = resp.within_multi()


def _row(name: str, arity: int, flags: str, key_flags: str = "", last_key: int = 0) -> list[Any]:
    """As in the reply to COMMAND, with no more than `CommandTable` reads."""
    begin = [b"type", b"index", b"spec", [b"index", 1]]
    find = [b"type", b"range", b"spec", [b"lastkey", last_key, b"keystep", 1]]
    spec = [b"flags", key_flags.encode().split(), b"begin_search", begin, b"find_keys", find]
    return [name.encode(), arity, flags.encode().split(), 0, 0, 0, [b"@string"], [], [spec], []]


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
        [*_row("dbsize", 1, "readonly fast")[:8], [], []],
    ]
)
"""What a simulated client may send."""


def _array(items: list[bytes]) -> bytes:
    return b"*%d\r\n" % len(items) + b"".join(items)


def _number(number: int) -> bytes:
    return b":%d\r\n" % number


class MemoryRedis:
    """Strings and sorted sets, in RESP2. It has no clock, so a deadline is only kept."""

    def __init__(self) -> None:
        self.strings: dict[bytes, bytes] = {}
        self.deadlines: dict[bytes, int] = {}
        self.sorted_sets: dict[bytes, dict[bytes, int]] = {}
        self._watched: set[bytes] = set()
        self._touched = False

    @property
    def contents(self) -> tuple[Any, ...]:
        return self.strings, self.deadlines, self.sorted_sets

    def restore(self, contents: Any) -> None:
        self.strings, self.deadlines, self.sorted_sets = contents

    def run(self, command: bytes) -> bytes:
        if command == _END_WATCH:
            touched, self._touched, self._watched = self._touched, False, set()
            return resp.OK + (resp.NO_ARRAY if touched else _array([]))
        name, *arguments = resp.parse_command(command)
        return _handler(name)(self, *arguments)

    def _put(self, key: bytes, value: bytes) -> None:
        self.strings[key] = value
        self._touched |= key in self._watched

    def _on_watch(self, key: bytes) -> bytes:
        self._watched.add(key)
        return resp.OK

    def _on_get(self, key: bytes) -> bytes:
        return resp.bulk(self.strings[key]) if key in self.strings else resp.NIL

    _on_dump = _on_get

    def _on_mget(self, *keys: bytes) -> bytes:
        return _array(list(map(self._on_get, keys)))

    def _on_dbsize(self) -> bytes:
        return _number(len(self.strings) + len(self.sorted_sets))

    def _on_set(self, key: bytes, value: bytes, *options: bytes) -> bytes:
        if b"NX" in options and key in self.strings:
            return resp.NIL
        self._put(key, value)
        self.deadlines.pop(key, None)
        if b"PXAT" in options:
            self.deadlines[key] = int(options[options.index(b"PXAT") + 1])
        return resp.OK

    def _on_restore(self, key: bytes, deadline: bytes, dump: bytes, *options: bytes) -> bytes:
        assert options == (b"REPLACE", b"ABSTTL")
        return self._on_set(key, dump, *(b"PXAT", deadline) * (deadline != b"0"))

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
        return _number(len(found))

    _on_unlink = _on_del

    def _on_pexpireat(self, key: bytes, deadline: bytes) -> bytes:
        if key in self.strings:
            self._on_set(key, self.strings[key], b"PXAT", deadline)
        return _number(key in self.strings)

    def _on_pexpiretime(self, key: bytes) -> bytes:
        return _number(self.deadlines.get(key, -1) if key in self.strings else -2)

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


@functools.cache
def _handler(name: bytes) -> Callable[..., bytes]:
    handler: Callable[..., bytes] = getattr(MemoryRedis, f"_on_{name.decode().lower()}")
    return handler
