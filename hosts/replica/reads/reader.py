"""Runs reads that have passed their checks, each once however often its client asks."""

import itertools
from collections import deque
from typing import Final

from harmonia.hosts.keyspace.keyspace import Keyspace
from harmonia.hosts.replica.reads.waits import Hold
from harmonia.hosts.replica.requests import batches
from harmonia.hosts.replica.requests.handler import READ_NAME, RequestHandler
from harmonia.hosts.replica.worker import Worker
from harmonia.hosts.store import resp
from harmonia.hosts.store.interface import OVER_LIMIT, Job, RepliesTooLarge
from harmonia.wire import Form, Notice
from harmonia.wire.codec import FORM, HEADER_SIZE

MAX_QUEUED: Final = 4096
"""Reads that wait for the store. Any more are asked to retry."""
_KEY: Final = Form.KEY.value
_RESP3: Final = Form.RESP3.value


class Reader:
    """A `view` marks reads that stand in that view's log, as in NOPaxos."""

    def __init__(self, keyspace: Keyspace, worker: Worker, handler: RequestHandler) -> None:
        self._keyspace = keyspace
        self._worker = worker
        self._handler = handler
        self._queue: deque[list[bytes]] = deque()
        self._queued = 0
        self._running: list[bytes] = []
        self._hold: Hold | None = None
        """For the reads that are running."""
        self.served = 0

    def clear(self) -> None:
        """The worker has dropped its jobs."""
        self._queue.clear()
        self._queued, self._running = 0, []

    def cancel(self) -> None:
        """Refuse the reads that have not begun. The writes that they were to follow may not run."""
        for reads in self._queue:
            self._handler.refuse(reads)
            reads.clear()
        self._queued = 0

    def serve(self, reads: list[bytes], hold: Hold | None = None) -> None:
        """Answer from the store as it will be after the jobs that are queued now."""
        if self._queued >= MAX_QUEUED:
            self.turn_away(reads)
        elif reads:
            self._queue.append(reads)
            self._queued += len(reads)
            self._worker.add(self._run_next(hold))

    def turn_away(self, reads: list[bytes]) -> None:
        """Another replica may be free for them, but those held here must not run there too."""
        held = {read[READ_NAME] for read in itertools.chain(self._running, *self._queue)}
        for read in self._handler.answer_repeats(reads, None):
            self._handler.notify([read], Notice.RUNNING if read[READ_NAME] in held else Notice.WAIT)

    def reassure(self) -> None:
        """Tell the clients of all reads that are held here not to retry."""
        self._handler.notify(itertools.chain(self._running, *self._queue), Notice.RUNNING)

    def _run_next(self, hold: Hold | None) -> Job[None]:
        reads = self._queue.popleft()
        self._queued -= len(reads)
        yield from self.run(reads, None, hold)

    def run(self, reads: list[bytes], view: int | None, hold: Hold | None = None) -> Job[None]:
        if self._keyspace.overdue:
            self._handler.refuse(reads)
            return
        self.served += len(reads)
        self._hold = hold
        self._running = reads = self._handler.answer_repeats(reads, view)
        gets = [read for read in reads if read[FORM] == _KEY]
        others = [] if len(gets) == len(reads) else [r for r in reads if r[FORM] != _KEY]
        if gets:
            # GET tells a missing key from one of another type, and fetches one value at a time.
            others += yield from self._get(gets, view)
        if others and view is None:  # The log's entries were inspected as they entered it.
            others = [read for read in map(self._handler.inspect, others) if read]
        for resp3, run in itertools.groupby(others, key=lambda read: read[FORM] & _RESP3):
            copies: dict[bytes, list[bytes]] = {}
            for read in run:
                copies.setdefault(read[READ_NAME] + read[HEADER_SIZE:], []).append(read)
            yield from self._read(list(copies.values()), bool(resp3), view)
        self._running = []

    def _get(self, gets: list[bytes], view: int | None) -> Job[list[bytes]]:
        try:
            values = yield from self._keyspace.store.get([get[HEADER_SIZE:] for get in gets])
        except RepliesTooLarge:
            return gets
        if self._hold is not None:
            gets, values = self._hold.sift(gets, values)
        return self._handler.answer_gets(gets, values, view)

    def _read(self, reads: list[list[bytes]], resp3: bool, view: int | None) -> Job[None]:
        """Each item holds the copies of one read."""
        payloads, room = [_command(each[0]) for each in reads], self._handler.max_payload
        try:
            results = yield from batches.read(self._keyspace, payloads, resp3, room)
        except RepliesTooLarge:
            if len(reads) > 1:
                yield from self._read_singly(reads, resp3, view)
                return
            results = [OVER_LIMIT]
        slow = self._worker.overran
        for copies, result in zip(reads, results, strict=True):
            for read in copies:
                if self._hold is None or not self._hold.takes(read, result):
                    self._handler.answer_read(read, result, view, slow)

    def _read_singly(self, reads: list[list[bytes]], resp3: bool, view: int | None) -> Job[None]:
        for place, copies in enumerate(reads):
            self._running = [each[0] for each in reads[place:]]
            if self._handler.crowded:
                self._handler.notify(copies, Notice.WAIT)
            else:
                yield from self._read([copies], resp3, view)


def _command(read: bytes) -> bytes:
    return resp.command(b"GET", read[HEADER_SIZE:]) if read[FORM] & _KEY else read[HEADER_SIZE:]
