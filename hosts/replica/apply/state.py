"""The replicated state machine: the key space and the client table.

All that changes it is a job, and so happens in the order of the log.
"""

import itertools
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
from harmonia.hosts.replica.requests.handler import Outcome, RequestHandler, placed
from harmonia.hosts.replica.worker import PAUSE
from harmonia.hosts.store.command import Command
from harmonia.hosts.store.interface import Job
from harmonia.wire import Form, Op, Status
from harmonia.wire.codec import FORM, HEADER_SIZE, OP, reader

_IDENTITY: Final = reader("request", "session", "index").unpack_from
_WRITE: Final = Op.WRITE.value
_NOOP: Final = Op.NOOP.value
_NEW: Final = Verdict.NEW
_OK: Final = Status.OK
_RESP3: Final = Form.RESP3.value
_SLICE: Final = 4096
"""The records of the client table that are worth a pause."""
_MAX_SHARD_BYTES: Final = 256 << 20

RunReads = Callable[[list[bytes], int], Job[None]]
"""Runs reads that stand in a view's log."""
_Parsed = TypeVar("_Parsed")


class Bookmark(NamedTuple):
    """What some writes can change besides their keys, as it was before them."""

    records: dict[int, Record | None]
    full: bool


def _understood(
    parse: Callable[[bytes], _Parsed], after: int, entries: list[bytes]
) -> list[_Parsed]:
    """Every entry was checked as it entered the log. To skip one would lose its write."""
    parsed: list[_Parsed] = []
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
        for op, group in itertools.groupby(entries, key=lambda entry: entry and entry[OP]):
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
        runs: list[tuple[bool, list[list[Command]]]] = []
        """The commands of consecutive writes whose replies are in one version of RESP."""
        taken: list[tuple[bytes, int, int, int]] = []
        refused: list[tuple[bytes, int, Verdict]] = []
        judge, form = self.table.judge, -1
        contents = _understood(self.handler.parser.take, after, entries)
        for index, entry, content in zip(itertools.count(after + 1), entries, contents):
            request, session, since = _IDENTITY(entry)
            if (verdict := judge(session, request, since, index)) is not _NEW:
                refused.append((entry, index, verdict))
                continue
            if entry[FORM] & _RESP3 != form:
                form = entry[FORM] & _RESP3
                runs.append((form != 0, []))
            runs[-1][1].append(content.commands)
            self.commands += content.count
            taken.append((entry, index, session, request))

        verifying = self.verification if self.verification and not self.verification.done else None
        self.keyspace.observe(verifying)
        results: list[bytes] = []
        published = self._events.published
        for resp3, requests in runs:
            results += yield from batches.write(requests, resp3, self.keyspace)
        self._events.seal(after + len(entries))
        for (_, index, session, request), result in zip(taken, results, strict=True):
            self.table.remember(session, request, index, result)
        if verifying and verifying.spoiled:
            self.verification = Verification(self.keyspace, verifying.number, after + len(entries))
        if self._memory.grow(self.keyspace.take_growth(), after + len(entries)):
            yield from self._memory.measure()
        if view is not None:
            answered = zip(taken, results, strict=True)
            outcomes = [(entry, index, _OK, result) for (entry, index, _, _), result in answered]
            if self._events.published > published:
                parsed = (commands for _, requests in runs for commands in requests)
                outcomes = list(map(self._with_receivers, outcomes, parsed))
            self.handler.answer(outcomes + self._explain(refused) if refused else outcomes, view)

    def _with_receivers(self, outcome: Outcome, commands: list[Command]) -> Outcome:
        entry, index, _, result = outcome
        return entry, index, _OK, channels.with_receivers(self._events.audience, commands, result)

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

    def _explain(self, refused: list[tuple[bytes, int, Verdict]]) -> list[Outcome]:
        outcomes = []
        for entry, index, verdict in refused:
            request, session, _ = _IDENTITY(entry)
            result = self.table.result(session, request) if verdict is Verdict.REPEAT else None
            if result is not None:
                commands = self.handler.parser.take(entry).commands
                outcomes.append(self._with_receivers((entry, index, _OK, result), commands))
            elif verdict is not Verdict.SUPERSEDED:
                outcomes.append((entry, index, Status.EXPIRED, b""))
        return outcomes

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
