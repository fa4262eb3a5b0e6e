"""Checks and runs requests that hold several commands, among those that hold one."""

from collections.abc import Callable, Sequence
from typing import Final

from harmonia.errors import InputError
from harmonia.hosts.keyspace.keyspace import Keyspace
from harmonia.hosts.store import batch, routing
from harmonia.hosts.store.commands import SETS, CommandTable, Kind
from harmonia.hosts.store.interface import OVER_LIMIT, Job, RepliesTooLarge
from harmonia.wire import MAX_REPLY

ENOUGH: Final = 64 << 10
"""Bytes of replies, past which the rest of a batch of writes is left for another request."""
_IN_READS: Final = frozenset({Kind.LOOKUP, Kind.READ})
_IN_WRITES: Final = frozenset({Kind.LOOKUP, Kind.WRITE, Kind.TAKE, Kind.SWELL})
_WITH_DATA: Final = (Kind.LOOKUP, Kind.TAKE, Kind.SWELL)

Execute = Callable[[list[bytes]], Job[list[bytes]]]


def check(table: CommandTable, payload: bytes, write: bool, groups: int) -> set[bytes]:
    """The keys of a batch. InputError unless all of it may run."""
    keys, allowed = set(), _IN_WRITES if write else _IN_READS
    for command in batch.parse(payload):
        key, kind = routing.inspect(table, command, groups)
        if kind not in allowed:
            proper = "read" if write else "write"
            raise InputError(f"a command of this batch must be sent as a {proper}")
        keys.add(key)
    return keys


def read(keyspace: Keyspace, payloads: Sequence[bytes], resp3: bool, room: int) -> Job[list[bytes]]:
    """One result for each payload. That of a batch has as many replies as fit in `room` bytes."""
    requests = list(map(batch.unpack, payloads))
    try:
        replies = yield from keyspace.read(
            [each for request in requests for each in request], resp3
        )
    except RepliesTooLarge:
        if len(requests) > 1 or len(requests[0]) == 1:
            raise
        return (yield from keyspace.read(requests[0][:1], resp3))
    if len(replies) == len(requests):
        return replies
    results, end = [], 0
    for request in requests:
        start, end = end, end + len(request)
        results.append(_fitting(replies[start:end], room))
    return results


def _fitting(replies: list[bytes], room: int) -> bytes:
    room -= batch.FRAMING
    if sum(map(len, replies)) + batch.ITEM_FRAMING * len(replies) > room:
        for count, reply in enumerate(replies):
            if (room := room - len(reply) - batch.ITEM_FRAMING) < 0:
                replies = replies[: count or 1]
                break
    return batch.pack(replies) if len(replies) > 1 else replies[0]


def write(table: CommandTable, payloads: Sequence[bytes], execute: Execute) -> Job[list[bytes]]:
    """One result for each payload. Where a batch stops follows from the log, so replicas agree."""
    replies: list[bytes] = []
    waiting: list[bytes] = []
    spans = []
    for payload in payloads:
        start = len(replies) + len(waiting)
        commands = batch.unpack(payload)
        for command in commands[:-1]:
            waiting.append(command)
            if not command.startswith(SETS) and _returns_data(table, command):
                replies += yield from execute(waiting)
                waiting = []
                if sum(map(len, replies[start:])) > ENOUGH:
                    break
        else:
            waiting.append(commands[-1])
        spans.append(slice(start, len(replies) + len(waiting)))
    if waiting:
        replies += yield from execute(waiting)
    return [_joined(replies[span]) for span in spans]


def _returns_data(table: CommandTable, command: bytes) -> bool:
    return routing.inspect(table, command, 1)[1] in _WITH_DATA


def _joined(replies: list[bytes]) -> bytes:
    if len(replies[-1]) > MAX_REPLY:
        replies[-1] = OVER_LIMIT
    return batch.pack(replies) if len(replies) > 1 else replies[0]
