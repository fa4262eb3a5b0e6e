"""Runs reads that have passed their checks, each once however often its client asks."""

import itertools
from collections import deque
from collections.abc import Sequence
from typing import Final, NamedTuple, Protocol

from harmonia.hosts.keyspace import batches
from harmonia.hosts.keyspace.keyspace import Keyspace
from harmonia.hosts.replica.requests.handler import READ_NAME, Part, RequestHandler
from harmonia.hosts.replica.worker import Worker
from harmonia.hosts.store import resp
from harmonia.hosts.store.command import Command, Get
from harmonia.hosts.store.interface import OVER_LIMIT, Job, RepliesTooLarge
from harmonia.wire import Form, Notice, Path
from harmonia.wire.codec import FORM, HEADER_SIZE, PATH

MAX_QUEUED: Final = 4096
"""Reads that wait for the store. Any more are asked to retry."""
_KEY: Final = Form.KEY.value
_RESP3: Final = Form.RESP3.value
_FAST: Final = Path.FAST.value


class Hold(Protocol):
    """Takes the results that must wait for a commit."""

    def takes(self, read: bytes, payload: bytes) -> bool: ...

    def sift(
        self, gets: list[bytes], values: Sequence[bytes | None]
    ) -> tuple[list[bytes], list[bytes | None]]: ...


class _Read(NamedTuple):
    copies: list[bytes]
    commands: Sequence[Command]
    places: Sequence[int] | None
    resp3: bool


class Reader:
    """A `view` marks reads that stand in that view's log, as in NOPaxos."""

    def __init__(self, keyspace: Keyspace, worker: Worker, handler: RequestHandler) -> None:
        self._keyspace = keyspace
        self._worker = worker
        self._handler = handler
        self._room = handler.max_payload
        self._queue: deque[list[bytes]] = deque()
        self._queued = 0
        self._running: list[bytes] = []
        self._hold: Hold | None = None
        """For the reads that are running."""
        self.served = 0
        self.commands = self.fast_commands = 0
        """How many the reads that ran held, and how many of those came on the path FAST."""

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
        others = (
            []
            if len(gets) == len(reads)
            else self._parse([r for r in reads if r[FORM] != _KEY], view)
        )
        self.commands += len(gets)
        self.fast_commands += [get[PATH] for get in gets].count(_FAST)
        for read in others:
            self.commands += len(read.commands)
            self.fast_commands += len(read.commands) * (read.copies[0][PATH] == _FAST)
        others = yield from self._get(gets, others, view)
        for _, run in itertools.groupby(others, key=lambda read: read.resp3):
            yield from self._read(list(run), view)
        self._running = []

    def _parse(self, packets: list[bytes], view: int | None) -> list[_Read]:
        reads: dict[bytes, _Read] = {}
        for packet in packets:
            resp3 = packet[FORM] & _RESP3 != 0
            if isinstance(packet, Part) and packet.places:  # A copy may be divided otherwise.
                reads[packet] = _Read([packet], packet.commands, packet.places, resp3)
            elif (read := reads.get(name := packet[READ_NAME] + packet[HEADER_SIZE:])) is not None:
                read.copies.append(packet)
            elif commands := self._commands(packet, view):
                reads[name] = _Read([packet], commands, None, resp3)
        return list(reads.values())

    def _commands(self, read: bytes, view: int | None) -> Sequence[Command]:
        if isinstance(read, Part):
            return read.commands
        if view is not None:  # It was checked as it entered the log.
            return self._handler.parser.take(read).commands
        return request.commands if (request := self._handler.accept(read)) else ()

    def _get(self, gets: list[bytes], reads: list[_Read], view: int | None) -> Job[list[_Read]]:
        """Answer the bare GETs, and the reads that are all GETs, by one MGET. Return the rest."""
        keys, simple, others = [get[HEADER_SIZE:] for get in gets], [], []
        for read in reads:
            own = [c.keys[0] for c in read.commands if type(c) is Get and not c.database]
            if len(own) == len(read.commands):
                keys += own
                simple.append(read)
            else:
                others.append(read)
        if not keys or (values := (yield from self._keyspace.store.get(keys))) is None:
            return self._parse(gets, view) + reads
        end = len(gets)
        if gets:
            self._answer_gets(gets, values[:end], view)
        for read in simple:
            start, end = end, end + len(read.commands)
            null = resp.NULL if read.resp3 else resp.NIL
            replies = [
                null if v is None else b"$%d\r\n%b\r\n" % (len(v), v) for v in values[start:end]
            ]
            self._answer(read, replies, view)
        return others

    def _answer_gets(
        self, gets: list[bytes], values: Sequence[bytes | None], view: int | None
    ) -> None:
        if self._hold is not None:
            gets, values = self._hold.sift(gets, values)
        if missing := self._handler.answer_gets(gets, values, view):
            for read in self._parse(missing, view):
                self._deliver(read, resp.NIL, view)

    def _read(self, reads: list[_Read], view: int | None) -> Job[None]:
        commands = [command for read in reads for command in read.commands]
        try:
            replies = yield from self._keyspace.read(commands, reads[0].resp3)
        except RepliesTooLarge:
            yield from self._read_less(reads, view)
            return
        end = 0
        for read in reads:
            start, end = end, end + len(read.commands)
            self._answer(read, replies[start:end], view)

    def _read_less(self, reads: list[_Read], view: int | None) -> Job[None]:
        """One read at a time, and of one read its first command."""
        if len(reads) > 1:
            for place, read in enumerate(reads):
                self._running = [each.copies[0] for each in reads[place:]]
                if self._handler.crowded:
                    self._handler.notify(read.copies, Notice.WAIT)
                else:
                    yield from self._read([read], view)
        elif len(commands := reads[0].commands) > 1:
            yield from self._read([reads[0]._replace(commands=commands[:1])], view)
        else:
            self._answer(reads[0], [OVER_LIMIT], view)

    def _answer(self, read: _Read, replies: list[bytes], view: int | None) -> None:
        bare = read.copies[0][FORM] == _KEY and len(replies[0]) < 2 * self._room
        if bare and isinstance(value := resp.parse_reply(replies[0]), bytes):
            self._answer_gets(read.copies, [value] * len(read.copies), view)
        else:
            self._deliver(read, batches.fitting(replies, read.places, self._room), view)

    def _deliver(self, read: _Read, result: bytes, view: int | None) -> None:
        for copy in read.copies:
            if self._hold is None or not self._hold.takes(copy, result):
                self._handler.answer_read(copy, result, view, self._worker.overran)
