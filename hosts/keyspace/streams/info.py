"""XINFO, and what `verify` compares of a stream besides its entries."""

import hashlib
from collections.abc import Sequence
from typing import Any, Final

from harmonia.hosts.keyspace.execution import Execution, Plan
from harmonia.hosts.keyspace.streams.consumers import ACTIVE, HIDDEN, SEEN, hidden_name
from harmonia.hosts.keyspace.streams.entries import BLOCK
from harmonia.hosts.keyspace.streams.pending import PAGE, untally
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import option
from harmonia.hosts.store.interface import Job, RepliesTooLarge, Store
from harmonia.hosts.store.key_specs import pairs

_Facts = dict[bytes, Any]
_NEVER: Final = -1
_COMPARED: Final = (b"last-generated-id", b"max-deleted-entry-id", b"entries-added")


class _Groups:
    """A stream's groups, from Redis's rows for them."""

    def __init__(self, rows: Sequence[Sequence[Any]]) -> None:
        every = list(map(pairs, rows))
        self.shown = [each for each in every if not each[b"name"].startswith(HIDDEN)]
        self._positions = {each[b"name"]: each[b"last-delivered-id"] for each in every}

    def time(self, what: bytes, group: bytes, consumer: bytes) -> int:
        position = self._positions.get(hidden_name(what, group, consumer))
        return _NEVER if position is None else int(position.partition(b"-")[2])


def show(execution: Execution, command: list[bytes]) -> Plan:
    return command if len(command) < 3 else _show(execution, command)


def _show(execution: Execution, command: list[bytes]) -> Job[bytes]:
    reply = yield from execution.ask(*command)
    if isinstance(reply, resp.Error):
        return (yield from execution.read(*command))
    verb = option(command[1])
    rows = (
        reply if verb == b"groups" else (yield from execution.ask(b"XINFO", b"GROUPS", command[2]))
    )
    groups = _Groups(rows)
    shown: Any = groups.shown
    if verb == b"consumers":
        shown = [_consumer(pairs(row), groups, command[3], execution.now) for row in reply]
    elif verb == b"stream":
        shown = _stream(pairs(reply), groups)
    return _encode(shown, execution)


def _consumer(facts: _Facts, groups: _Groups, group: bytes, now: int) -> _Facts:
    for field, what in ((b"idle", SEEN), (b"inactive", ACTIVE)):
        if field in facts:
            time = groups.time(what, group, facts[b"name"])
            facts[field] = _NEVER if time == _NEVER else max(now - time, 0)
    return facts


def _stream(facts: _Facts, groups: _Groups) -> _Facts:
    blocks = -(-facts[b"length"] // BLOCK)
    facts |= {b"radix-tree-keys": blocks, b"radix-tree-nodes": blocks + 1}
    if isinstance(facts[b"groups"], int):
        return facts | {b"groups": len(groups.shown)}
    facts[b"groups"] = _Groups(facts[b"groups"]).shown
    for group in facts[b"groups"]:
        group[b"consumers"] = list(map(pairs, group[b"consumers"]))
        for owner in (group, *group[b"consumers"]):
            owner[b"pending"] = [[*row[:-2], *untally(row[-1])] for row in owner[b"pending"]]
        for consumer in group[b"consumers"]:
            for field, what in ((b"seen-time", SEEN), (b"active-time", ACTIVE)):
                if field in consumer:
                    consumer[field] = groups.time(what, group[b"name"], consumer[b"name"])
    return facts


def _encode(value: Any, execution: Execution) -> bytes:
    if isinstance(value, bytes):
        return resp.bulk(value)
    if isinstance(value, int):
        return b":%d\r\n" % value
    if value is None:
        return execution.null
    header = b"*%d\r\n" % len(value)
    if isinstance(value, dict):
        header = b"%%%d\r\n" % len(value) if execution.resp3 else b"*%d\r\n" % (2 * len(value))
        value = [word for pair in value.items() for word in pair]
    return header + b"".join(_encode(each, execution) for each in value)


def fingerprints(store: Store, database: int, keys: Sequence[bytes]) -> Job[list[bytes]]:
    """For each key that is a stream, a hash of all that Redis's digest leaves out. Else b""."""
    kinds = yield from store.read([resp.command(b"TYPE", key) for key in keys], False, database)
    found = []
    for key, kind in zip(keys, kinds, strict=True):
        try:
            found.append(
                (yield from _hash(store, database, key)) if kind == b"+stream\r\n" else b""
            )
        except RepliesTooLarge:
            found.append(b"")
    return found


def _hash(store: Store, database: int, key: bytes) -> Job[bytes]:
    def ask(*command: bytes) -> Job[Any]:
        return resp.parse_reply(
            (yield from store.read([resp.command(*command)], False, database))[0]
        )

    facts = pairs((yield from ask(b"XINFO", b"STREAM", key)))
    rows = yield from ask(b"XINFO", b"GROUPS", key)
    digest = hashlib.blake2b(repr([*map(facts.get, _COMPARED), rows]).encode(), digest_size=16)
    for group in _Groups(rows).shown:
        start = b"-"
        for _ in range(0, group[b"pending"], PAGE):
            page = yield from ask(b"XPENDING", key, group[b"name"], start, b"+", b"%d" % PAGE)
            digest.update(repr([(name, owner, tally) for name, owner, _, tally in page]).encode())
            start = b"(" + page[-1][0]
    return digest.digest()
