"""How far a request of several commands is answered. Its client sends the rest again."""

from collections.abc import Sequence
from typing import Final

from harmonia.hosts.keyspace.keyspace import Keyspace
from harmonia.hosts.store import batch
from harmonia.hosts.store.command import Command, Kind, Sets
from harmonia.hosts.store.interface import OVER_LIMIT, Job
from harmonia.hosts.store.request import Request
from harmonia.wire import MAX_REPLY

ENOUGH: Final = 64 << 10
"""Bytes of replies, past which the rest of a batch of writes is left for another request."""
_WRITE: Final = Kind.WRITE


def fitting(replies: list[bytes], places: Sequence[int] | None, room: int) -> bytes:
    """The result of a read: as many replies as fit in `room` bytes, and at least the first."""
    room -= batch.FRAMING + (places[-1] if places else 0)
    if sum(map(len, replies)) + batch.ITEM_FRAMING * len(replies) > room:
        for count, reply in enumerate(replies):
            if (room := room - len(reply) - batch.ITEM_FRAMING) < 0:
                replies = replies[: count or 1]
                break
    if places is None:
        return batch.pack(replies) if len(replies) > 1 else replies[0]
    items: list[bytes | None] = [None] * (places[len(replies) - 1] + 1)
    for place, reply in zip(places, replies, strict=False):
        items[place] = reply
    return batch.pack(items)


def write(requests: Sequence[Request], resp3: bool, keyspace: Keyspace) -> Job[list[bytes]]:
    """One result for each request. Where one stops follows from the log, so replicas agree."""
    if len(lone := [each for request in requests for each in request.commands]) == len(requests):
        if (mset := keyspace.set_together(lone, resp3)) is not None:
            reply = yield from mset
            return [batch.pack(reply * len(c.keys)) if type(c) is Sets else reply[0] for c in lone]
        if Sets not in map(type, lone):
            results = yield from keyspace.write(lone, resp3)
            return [each if len(each) <= MAX_REPLY else OVER_LIMIT for each in results]
    replies: list[bytes] = []
    waiting: list[Command] = []
    spans = []
    for request in requests:
        first = request.commands[0]
        commands = first.parts if type(first) is Sets else request.commands
        start = len(replies) + len(waiting)
        for command in commands[:-1]:
            waiting.append(command)
            if command.kind is not _WRITE:
                replies += yield from keyspace.write(waiting, resp3)
                waiting = []
                if sum(map(len, replies[start:])) > ENOUGH:
                    break
        else:
            waiting.append(commands[-1])
        spans.append(slice(start, len(replies) + len(waiting)))
    if waiting:
        replies += yield from keyspace.write(waiting, resp3)
    return [_joined(replies[span]) for span in spans]


def _joined(replies: list[bytes]) -> bytes:
    if len(replies[-1]) > MAX_REPLY:
        replies[-1] = OVER_LIMIT
    return batch.pack(replies) if len(replies) > 1 else replies[0]
