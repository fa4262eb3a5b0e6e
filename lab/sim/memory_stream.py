"""The little of a Redis stream that a consumer group and the real rules for streams use."""

from typing import Any

import msgspec

from harmonia.errors import CommandError
from harmonia.hosts.keyspace.streams.ids import LARGEST, Id, parse


class _Group(msgspec.Struct):
    position: Id
    pending: dict[Id, tuple[bytes, int]] = {}
    """By entry: its consumer, and the count of its deliveries."""


def _id(word: bytes) -> Id:
    if word.startswith(b"("):
        return _id(word[1:]).successor
    found = {b"-": Id(0, 0), b"+": Id(LARGEST, LARGEST)}.get(word) or parse(word)
    assert found is not None
    return found


class MemoryStream(msgspec.Struct):
    """Each method is the command of its name, without the key. No entry is ever idle or deleted."""

    entries: dict[Id, tuple[bytes, ...]] = {}
    groups: dict[bytes, _Group] = {}

    @property
    def _last(self) -> Id:
        return next(reversed(self.entries), Id(0, 0))

    def _row(self, name: Id) -> list[Any]:
        return [bytes(name), list(self.entries[name])]

    def xadd(self, word: bytes, *fields: bytes) -> bytes:
        name = _id(word.removesuffix(b"-*"))
        if word.endswith(b"*") and name.time == self._last.time:
            name = self._last.successor
        if name <= self._last:
            raise CommandError(
                "ERR The ID specified in XADD is equal or smaller than the target stream top item"
            )
        self.entries[name] = fields
        return bytes(name)

    def xlen(self) -> int:
        return len(self.entries)

    def xinfo_stream(self) -> list[bytes]:
        return [b"last-generated-id", bytes(self._last)]

    def xinfo_groups(self) -> list[Any]:
        return [
            [b"name", name, b"pending", len(its.pending), b"last-delivered-id", bytes(its.position)]
            for name, its in sorted(self.groups.items())
        ]

    def xgroup_create(self, group: bytes, position: bytes, *options: bytes) -> str:
        if group in self.groups:
            raise CommandError("BUSYGROUP Consumer Group name already exists")
        self.groups[group] = _Group(_id(position))
        return "OK"

    def xgroup_setid(self, group: bytes, position: bytes) -> str:
        if group not in self.groups:
            raise CommandError("NOGROUP No such consumer group")
        self.groups[group].position = _id(position)
        return "OK"

    def xreadgroup(self, name: bytes, consumer: bytes, count: int) -> list[Any]:
        group = self.groups[name]
        new = [entry for entry in self.entries if entry > group.position][:count]
        for entry in new:
            group.position, group.pending[entry] = entry, (consumer, 1)
        return list(map(self._row, new))

    def xack(self, group: bytes, word: bytes) -> int:
        return int(self.groups[group].pending.pop(_id(word), None) is not None)

    def xpending(self, group: bytes, start: bytes, end: bytes, count: bytes) -> list[Any]:
        pending, first, last = self.groups[group].pending, _id(start), _id(end)
        names = sorted(name for name in pending if first <= name <= last)[: int(count)]
        return [[bytes(name), pending[name][0], 0, pending[name][1]] for name in names]

    def xclaim(self, group: bytes, consumer: bytes, least: bytes, *words: bytes) -> list[Any]:
        if int(least):
            return []
        pending, place = self.groups[group].pending, words.index(b"RETRYCOUNT")
        names = [name for name in map(_id, words[:place]) if name in pending]
        pending.update(dict.fromkeys(names, (consumer, int(words[place + 1]))))
        return [bytes(name) if b"JUSTID" in words else self._row(name) for name in names]

    def xautoclaim(self, group: bytes, consumer: bytes, least: bytes, *words: bytes) -> list[Any]:
        assert int(least) and words[0] == b"+"
        return [b"0-0", [], []]
