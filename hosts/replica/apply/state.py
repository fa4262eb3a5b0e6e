"""The replicated state machine: the key space and the client table.

All that changes it is a job, and so happens in the order of the log.
"""

import itertools
import operator
from collections.abc import Callable, Iterable
from typing import BinaryIO, Final, NamedTuple, TypeVar

import msgpack

from harmonia.errors import HarmoniaError, InputError
from harmonia.hosts.keyspace import batches, channels
from harmonia.hosts.keyspace.keyspace import Keyspace
from harmonia.hosts.replica.apply.client_table import ClientTable, Record, Verdict
from harmonia.hosts.replica.apply.memory import MemoryGauge
from harmonia.hosts.replica.apply.verification import Verification
from harmonia.hosts.replica.directive import Directive
from harmonia.hosts.replica.requests.handler import RequestHandler, placed
from harmonia.hosts.replica.worker import PAUSE
from harmonia.hosts.store.interface import Job
from harmonia.hosts.store.request import Request
from harmonia.wire import Form, Op, Status
from harmonia.wire.codec import FORM, HEADER_SIZE, OP, reader

_IDENTITY: Final = reader("request", "session", "index").unpack_from
_OP_OF: Final = operator.itemgetter(slice(OP, OP + 1))
"""Empty for an empty entry."""
_WRITE: Final = Op.WRITE.to_bytes()
_NOOP: Final = Op.NOOP.to_bytes()
_COUNT_OF: Final = operator.attrgetter("count")
_RESP3: Final = Form.RESP3.value
_SLICE: Final = 4096
"""The records of the client table that are worth a pause."""
_MAX_SHARD_BYTES: Final = 256 << 20

RunReads = Callable[[list[bytes], int], Job[None]]
"""Runs reads that stand in a view's log."""
_T = TypeVar("_T")


class Bookmark(NamedTuple):
    """What some writes can change besides their keys, as it was before them."""

    records: dict[int, Record | None]
    full: bool


def _kept(items: Iterable[_T], wanted: list[bool]) -> list[_T]:
    return list(itertools.compress(items, wanted))


def _understood(parse: Callable[[bytes], _T], after: int, entries: list[bytes]) -> list[_T]:
    """Every entry was checked as it entered the log. To skip one would lose its write."""
    parsed: list[_T] = []
    try:
        parsed += map(parse, entries)
    except InputError as error:
        raise HarmoniaError(
            f"log entry {after + len(parsed) + 1} is damaged, or a later release wrote it: {error}"
        ) from error
    return parsed


class ReplicatedState:
    def __init__(
        self, keyspace: Keyspace, handler: RequestHandler, run_reads: RunReads, memory: MemoryGauge
    ) -> None:
        self.keyspace = keyspace
        self._store = keyspace.store
        self._events = keyspace.events
        self.handler = handler
        self._run_reads = run_reads
        self._memory = memory
        self.table = ClientTable()
        self.verification: Verification | None = None
        self.commands = 0
        """How many the writes that have run here held."""

    def apply(self, after: int, entries: list[bytes], view: int | None) -> Job[None]:
        """Run the entries that follow an index. With a view, run its reads too, and reply."""
        for op, group in itertools.groupby(entries, _OP_OF):
            run = list(group)
            if op == _WRITE:
                yield from self._write(after, run, view)
            elif op == _NOOP:
                for index, directive in enumerate(_understood(Directive.of, after, run), after + 1):
                    self._obey(directive, index)
            elif op and view is not None:
                numbered = enumerate(run, after + 1)
                reads = [placed(read, view, index) + read[HEADER_SIZE:] for index, read in numbered]
                yield from self._run_reads(reads, view)
            after += len(run)

    def _obey(self, directive: Directive, index: int) -> None:
        self.keyspace.set_full(directive.full)
        if directive.verify not in (0, self.verification and self.verification.number):
            self.verification = Verification(self.keyspace, directive.verify, index)

    def forget_verification(self) -> None:
        self.verification = None

    def _write(self, after: int, entries: list[bytes], view: int | None) -> Job[None]:
        last = after + len(entries)
        requests = _understood(self.handler.parser.take, after, entries)
        identities = list(map(_IDENTITY, entries))
        indexes = list(range(after + 1, last + 1))
        writes = entries
        if refused := self.table.judge(identities, indexes):
            new = [index not in refused for index in indexes]
            writes, requests = _kept(entries, new), _kept(requests, new)
            identities, indexes = _kept(identities, new), _kept(indexes, new)

        verifying = self.verification if self.verification and not self.verification.done else None
        self.keyspace.observe(verifying)
        published = self._events.published
        results: list[bytes] = []
        for resp3, run in itertools.groupby([write[FORM] & _RESP3 for write in writes]):
            alike = requests[len(results) : len(results) + len(list(run))]
            results += yield from batches.write(alike, resp3 != 0, self.keyspace)
        self._events.seal(last)
        self.table.remember(identities, indexes, results)
        self.commands += sum(map(_COUNT_OF, requests))
        if verifying and verifying.spoiled:
            self.verification = Verification(self.keyspace, verifying.number, last)
        if self._memory.grow(self.keyspace.take_growth(), last):
            yield from self._memory.measure()
        if view is not None:
            if self._events.published > published:
                results = list(map(self._with_receivers, requests, results))
            self.handler.answer(zip(writes, indexes, results, strict=True), Status.OK, view)
            for index, verdict in refused.items():
                self._explain(entries[index - after - 1], index, verdict, view)

    def _with_receivers(self, request: Request, result: bytes) -> bytes:
        return channels.with_receivers(self._events.audience, request.commands, result)

    def bookmark(self, writes: Iterable[bytes]) -> Bookmark:
        sessions = (_IDENTITY(write)[1] for write in writes)
        return Bookmark({each: self.table.record(each) for each in sessions}, self.keyspace.full)

    def go_back(self, bookmark: Bookmark, index: int) -> None:
        """The entries after this index have been undone in the store."""
        self.table.restore(bookmark.records)
        self.keyspace.set_full(bookmark.full)
        self._events.go_back(index)
        if self.verification is not None and self.verification.index > index:
            self.verification = None

    def _explain(self, entry: bytes, index: int, verdict: Verdict, view: int) -> None:
        request, session, _ = _IDENTITY(entry)
        result = self.table.result(session, request) if verdict is Verdict.REPEAT else None
        if result is not None:
            result = self._with_receivers(self.handler.parser.take(entry), result)
            self.handler.answer([(entry, index, result)], Status.OK, view)
        elif verdict is not Verdict.SUPERSEDED:
            self.handler.answer([(entry, index, b"")], Status.EXPIRED, view)

    def describe(self, file: BinaryIO) -> Job[None]:
        """Write all that a snapshot needs beside the store's data."""
        file.write(msgpack.packb(self.keyspace.describe()))
        file.write(msgpack.packb(self._events.published))
        for shard in filter(None, self.table.shards):
            file.write(msgpack.packb(shard))
            if len(shard) * len(self.table.shards) > _SLICE:
                yield PAUSE
        file.flush()

    def replace(self, snapshot: BinaryIO | None, description: int = 0) -> Job[None]:
        """Take over a snapshot whose description begins at that offset, or start empty."""
        old, self.table, self.verification = self.table, ClientTable(), None
        self._events.restore(0)
        self._memory.restart()
        while old.shards:
            if len(old.shards[-1]) * len(old.shards) > _SLICE:
                yield PAUSE
            old.shards.pop().clear()
        yield from self._store.load(snapshot)
        if snapshot is None:
            yield from self.keyspace.restore()
        else:
            snapshot.seek(description)
            parts = msgpack.Unpacker(
                snapshot, use_list=False, strict_map_key=False, max_buffer_size=_MAX_SHARD_BYTES
            )
            yield from self.keyspace.restore(*next(parts))
            for part in parts:
                if isinstance(part, int):  # The count of messages, which an older snapshot lacks.
                    self._events.restore(part)
                    continue
                self.table.restore(part)
                if len(part) * len(self.table.shards) > _SLICE:
                    yield PAUSE
        yield from self._memory.measure()
