"""Keeps what it takes to undo writes that run before they have committed."""

import contextlib
import math
from collections import deque
from dataclasses import dataclass, field
from typing import Final

from harmonia.hosts.replica.apply.state import Bookmark, ReplicatedState
from harmonia.hosts.replica.worker import AWAIT_COMMIT
from harmonia.hosts.store import resp
from harmonia.hosts.store.interface import Job, RepliesTooLarge, Store
from harmonia.wire import Op
from harmonia.wire.codec import OP

MAX_UNDO_BYTES: Final = 4 << 20
"""Past this, waiting for the commit is cheaper than a copy of the keys."""


@dataclass
class Undo:
    """How to go back from index `upto` to index `after`."""

    after: int
    upto: int
    stamp: bytes
    committed: bool = False
    abandoned: bool = False
    """The entries are to be undone, or not to run at all if they have not yet."""
    bookmark: Bookmark | None = None
    """It is there once all else is."""
    weight: int = 0
    dumps: dict[bytes, bytes] = field(default_factory=dict)
    deadlines: dict[bytes, bytes] = field(default_factory=dict)


def _restoring(undo: Undo, key: bytes) -> bytes:
    if undo.dumps[key] == resp.NIL:
        return resp.command(b"DEL", key)
    deadline = b"%d" % max(int(undo.deadlines.get(key, b":0")[1:]), 0)
    dump = resp.bulk_value(undo.dumps[key])
    return resp.command(b"RESTORE", key, deadline, dump, b"REPLACE", b"ABSTTL")


class Speculation:
    def __init__(self, store: Store, state: ReplicatedState) -> None:
        self._store = store
        self._state = state
        self._held: deque[Undo] = deque()
        self._weight = 0

    def prepare(self, undo: Undo, entries: list[bytes]) -> Job[bool]:
        """Fill in `undo`, or else wait for the commit. Return whether the entries are to run."""
        while self._held and (self._held[0].committed or self._held[0].abandoned):
            self._weight -= self._held.popleft().weight
        if not (undo.committed or undo.abandoned):
            with contextlib.suppress(RepliesTooLarge):
                yield from self._copy(undo, [e for e in entries if e and e[OP] == Op.WRITE])
        while not (undo.bookmark or undo.committed or undo.abandoned):
            yield AWAIT_COMMIT
        return not undo.abandoned

    def _copy(self, undo: Undo, writes: list[bytes]) -> Job[None]:
        keyspace, peek = self._state.keyspace, self._state.handler.parser.peek
        commands = [each for write in writes for each in peek(write).commands]
        if (keys := keyspace.reversible(commands)) is None:
            return
        if keys:
            undo.weight = yield from self._store.weigh(keys)
            if self._weight + undo.weight > MAX_UNDO_BYTES:
                return
            # Asking for the deadlines is needless while no key has one.
            names = [b"DUMP", b"PEXPIRETIME"][: 1 + (keyspace.deadlines.earliest < math.inf)]
            replies = yield from self._store.read([resp.command(n, k) for n in names for k in keys])
            undo.dumps = dict(zip(keys, replies, strict=False))
            undo.deadlines = dict(zip(keys, replies[len(keys) :], strict=False))
            self._held.append(undo)
            self._weight += undo.weight
        undo.bookmark = self._state.bookmark(writes)

    def revert(self, undo: Undo) -> Job[None]:
        if undo.bookmark is not None:
            commands = [_restoring(undo, key) for key in undo.dumps]
            yield from self._state.keyspace.put_back(commands, list(undo.deadlines))
            self._state.go_back(undo.bookmark, undo.after)
