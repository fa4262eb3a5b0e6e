"""The replicated state machine: the key space and the client table.

All that changes it is a job, and so happens in the order of the log.
"""

import functools
import itertools
import operator
from typing import BinaryIO, Final

import msgpack

from harmonia.hosts.keyspace.keyspace import Keyspace
from harmonia.hosts.replica.apply.client_table import ClientTable, Verdict
from harmonia.hosts.replica.apply.directive import Directive
from harmonia.hosts.replica.apply.memory import MemoryGauge
from harmonia.hosts.replica.apply.verification import Verification
from harmonia.hosts.replica.reads.reader import Reader
from harmonia.hosts.replica.requests import batches
from harmonia.hosts.replica.requests.handler import Outcome, RequestHandler, placed
from harmonia.hosts.replica.worker import PAUSE
from harmonia.hosts.store import batch
from harmonia.hosts.store.interface import Job
from harmonia.wire import Form, Op, Status
from harmonia.wire.codec import FORM, HEADER_SIZE, OP, reader

IDENTITY: Final = reader("request", "session", "index").unpack_from
_WRITE: Final = Op.WRITE.value
_NOOP: Final = Op.NOOP.value
_RESP3: Final = Form.RESP3.value
_FORM: Final = operator.itemgetter(FORM)
_PAYLOAD: Final = operator.itemgetter(slice(HEADER_SIZE, None))
_SLICE: Final = 4096
"""The records of the client table that are worth a pause."""
_MAX_SHARD_BYTES: Final = 256 << 20


class ReplicatedState:
    def __init__(
        self, keyspace: Keyspace, handler: RequestHandler, reader: Reader, memory: MemoryGauge
    ) -> None:
        self.keyspace = keyspace
        self._store = keyspace.store
        self.handler = handler
        self._reader = reader
        self._memory = memory
        self.table = ClientTable()
        self.verification: Verification | None = None

    def apply(self, after: int, entries: list[bytes], view: int | None) -> Job[None]:
        """Run the entries that follow an index. With a view, run its reads too, and reply."""
        for op, group in itertools.groupby(entries, key=lambda entry: entry and entry[OP]):
            run = list(group)
            if op == _WRITE:
                yield from self._write(after, run, view)
            elif op == _NOOP:
                for index, noop in enumerate(run, after + 1):
                    self._obey(Directive.of(noop), index)
            elif op and view is not None:
                numbered = enumerate(run, after + 1)
                reads = [placed(read, view, index) + read[HEADER_SIZE:] for index, read in numbered]
                yield from self._reader.run(reads, view)
            after += len(run)

    def _obey(self, directive: Directive, index: int) -> None:
        self.keyspace.full = directive.full
        if directive.verify not in (0, self.verification and self.verification.number):
            self.verification = Verification(self.keyspace, directive.verify, index)

    def _write(self, after: int, entries: list[bytes], view: int | None) -> Job[None]:
        writes: list[bytes] = []
        tickets: list[tuple[int, int, int]] = []
        refused: list[tuple[bytes, int, Verdict]] = []
        judge, new = self.table.judge, Verdict.NEW
        for index, entry in enumerate(entries, after + 1):
            request, session, since = IDENTITY(entry)
            if (verdict := judge(session, request, since, index)) is new:
                writes.append(entry)
                tickets.append((session, request, index))
            else:
                refused.append((entry, index, verdict))

        results = yield from self._run(writes)
        remember = self.table.remember
        for (session, request, index), result in zip(tickets, results, strict=True):
            remember(session, request, index, result)
        if self._memory.may_be_over or self.keyspace.swollen:
            self.keyspace.swollen = False
            yield from self._memory.measure()
        if view is not None:
            ok = Status.OK
            done = [(e, t[2], ok, r) for e, t, r in zip(writes, tickets, results, strict=True)]
            self.handler.answer(done + self._explain(refused), view)

    def _run(self, writes: list[bytes]) -> Job[list[bytes]]:
        verifying = self.verification is not None and not self.verification.done
        self.keyspace.observer = self.verification if verifying else None
        results: list[bytes] = []
        for form, run in itertools.groupby(writes, key=_FORM):
            payloads = list(map(_PAYLOAD, run))
            execute = functools.partial(self._execute, bool(form & _RESP3))
            several = min(payloads).startswith(batch.MARK)  # It sorts before any command.
            job = (
                batches.write(self._store.table, payloads, execute)
                if several
                else execute(payloads)
            )
            results += yield from job
        return results

    def _execute(self, resp3: bool, commands: list[bytes]) -> Job[list[bytes]]:
        self._memory.count(commands)
        return self.keyspace.write(commands, resp3)

    def _explain(self, refused: list[tuple[bytes, int, Verdict]]) -> list[Outcome]:
        outcomes = []
        for entry, index, verdict in refused:
            request, session, _ = IDENTITY(entry)
            result = self.table.result(session, request) if verdict is Verdict.REPEAT else None
            if result is not None:
                outcomes.append((entry, index, Status.OK, result))
            elif verdict is not Verdict.SUPERSEDED:
                outcomes.append((entry, index, Status.EXPIRED, b""))
        return outcomes

    def describe(self, file: BinaryIO) -> Job[None]:
        """Write all that a snapshot needs beside the store's data."""
        file.write(msgpack.packb(self.keyspace.describe()))
        for shard in filter(None, self.table.shards):
            file.write(msgpack.packb(shard))
            if len(shard) * len(self.table.shards) > _SLICE:
                yield PAUSE
        file.flush()

    def replace(self, snapshot: BinaryIO | None, description: int = 0) -> Job[None]:
        """Take over a snapshot whose description begins at that offset, or start empty."""
        old, self.table, self.verification = self.table, ClientTable(), None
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
            for shard in parts:
                self.table.restore(shard)
                if len(shard) * len(self.table.shards) > _SLICE:
                    yield PAUSE
        yield from self._memory.measure()
