"""A replica's dealings with clients: it checks their requests and words the replies."""

import struct
from collections.abc import Collection, Iterable, Set
from typing import Final, NamedTuple

from harmonia.errors import InputError
from harmonia.hosts.replica.directive import Directive
from harmonia.hosts.replica.requests.parser import Listed, Parser, Part, can_wait
from harmonia.hosts.replica.requests.staging import Staging
from harmonia.hosts.store import batch, resp
from harmonia.hosts.store.command import Tick
from harmonia.hosts.store.fault import Fault
from harmonia.hosts.store.interface import OVER_LIMIT, Store
from harmonia.hosts.store.request import Request
from harmonia.wire import MAX_REPLY, Form, Mode, Notice, Op, Path, Status
from harmonia.wire.codec import (
    FORM,
    HEADER_SIZE,
    MODE,
    OFFSETS,
    OP,
    PATH,
    REQUEST_ID,
    encode,
    rewrite,
    span,
)

__all__ = ["READ_NAME", "Part", "RequestHandler", "placed"]

MAX_ARGUMENTS: Final = 50_000
"""Of large commands that one step parses, past which others wait. Beats wait for the step."""

VIEWS_ON_THE_WIRE: Final = 1 << 24
"""A reply has a view only to match it with others, and the switch reads the field's high byte."""

READ_NAME: Final = span("object_id", "session")
"""What the copies of one read share."""

# A reply is a new start, up to `path`, and then the request's own header.
_ECHO: Final = slice(OFFSETS["path"], HEADER_SIZE)
_AFTER_INDEX: Final = slice(span("index", "index").stop, HEADER_SIZE)
_BEFORE_ORDER: Final = slice(_ECHO.start, OFFSETS["order"])
_PLACED: Final = struct.Struct(
    f"!{_ECHO.start}s{_BEFORE_ORDER.stop - _ECHO.start}sI"
    f"{READ_NAME.stop - READ_NAME.start}sQ{HEADER_SIZE - _AFTER_INDEX.start}s"
).pack
_RESULT_NAME: Final = span("request", "index")
_BULK: Final = Form.BULK.value
_WIDE: Final = Form.WIDE.value
_WRITE: Final = Op.WRITE.value
_NOOP: Final = Op.NOOP.value
_SEQUENCED: Final = Mode.SEQUENCED.value
_TRACKED: Final = Mode.TRACKED.value
_MAX_UPLOADED: Final = 128 << 20


class _Result(NamedTuple):
    payload: bytes
    view: int | None
    """The view whose log the read ran in, if it was logged. It may be wrong in any other."""


def placed(entry: bytes, view: int, index: int) -> bytes:
    """An entry's header, saying where in which view's log it stands."""
    view %= VIEWS_ON_THE_WIRE
    return _PLACED(entry, entry[_BEFORE_ORDER], view, entry[READ_NAME], index, entry[_AFTER_INDEX])


class RequestHandler:
    def __init__(self, store: Store, me: int, group: int, groups: int, datagram: int) -> None:
        self.parser = Parser(store.table, group, groups)
        self.max_payload = datagram - HEADER_SIZE
        self._starts = {
            status: encode(op=Op.REPLY, status=status, replica=me)[: _ECHO.start]
            for status in Status
        }
        self._uploads: Staging[bytes] = Staging(_MAX_UPLOADED)
        self._downloads: Staging[bytes] = Staging()
        self._results: Staging[_Result] = Staging()
        """Of the reads that were slow or large, so that a retry does not run them again."""
        self._outbox: list[bytes] = []
        """Packets for the active switch."""
        self.delayed = False
        """The group is at work on a long command, so a refused client should not give up."""
        self.rejected = 0
        self.faults = 0
        """How many requests were refused for a `Fault`."""
        self.pressing = False
        """This step has met a write that a leader must apply at once, to act on what it does."""
        self._arguments = 0

    def take_packets(self) -> list[bytes]:
        """Ends a step."""
        packets, self._outbox, self._arguments = self._outbox, [], 0
        self.pressing = False
        return packets

    def set_delayed(self, delayed: bool) -> None:
        self.delayed = delayed

    def tick(self, now: float) -> None:
        for staging in (self._uploads, self._downloads, self._results):
            staging.tick(now)

    def reply_to(self, request: bytes, status: Status, payload: bytes = b"") -> bytes:
        return self._starts[status] + request[_ECHO] + payload

    def refuse(self, requests: Iterable[bytes], status: Status = Status.BUSY) -> None:
        """Ask for a retry. A sequenced request went to every replica, and others may serve it."""
        notice = Notice.WAIT if self.delayed and status is Status.BUSY else b""
        self._outbox += [
            self.reply_to(request, status, notice)
            for request in requests
            if not request[MODE] & _SEQUENCED and request[OP] != _NOOP
        ]

    def notify(self, requests: Iterable[bytes], notice: bytes) -> None:
        self._outbox += [self.reply_to(r, Status.BUSY, notice) for r in requests if r[OP] != _NOOP]

    def hand_back(self, read: bytes, reason: Path) -> None:
        """Send a read that came to any replica to the switch, for the normal path."""
        self.rejected += 1
        self._outbox.append(rewrite(read, op=Op.REREAD, path=reason))

    def inspect(self, request: bytes) -> bytes | None:
        """The request with its whole body, if it may run. Otherwise the client is told.

        An invalid request gives b"", at every replica alike. One that must come again gives None.
        """
        ids = request.ids if isinstance(request, Listed) else None
        op, form = request[OP], request[FORM]
        entry = request if ids is None else bytes(request)
        if bulk := form & _BULK and op != _NOOP:
            if (upload := self._uploads.get(request[REQUEST_ID])) is None:
                self._outbox.append(self.reply_to(request, Status.NEED_BODY))
                return None
            if self._arguments > MAX_ARGUMENTS:
                self.notify([request], Notice.WAIT)
                return None
            entry = request[:HEADER_SIZE] + upload
        try:
            if op == _NOOP:
                Directive.of(entry)
                self.pressing = True
                return entry
            if ids is None and form & _WIDE and self.evades_the_switch(entry):
                raise InputError("the switch's P4 program does not support writes to several keys")
            commands = self.parser.peek(entry).commands
            if bulk:
                self._arguments += sum(len(p.arguments) for each in commands for p in each.parts)
            self.parser.check(entry, commands, ids)
        except InputError as error:
            self._reject(entry, error)
            return b""
        if op == _WRITE and (bulk or not can_wait(commands)):
            self.pressing = True
        return entry

    @staticmethod
    def evades_the_switch(wide: bytes) -> bool:
        """Whether it is a write for which an edited P4 program has made only one key dirty."""
        return wide[OP] == _WRITE and wide[PATH] != Path.WIDE and wide[MODE] & _TRACKED != 0

    def touched(self, wide: bytes) -> Collection[int] | None:
        return self.parser.touched(wide)

    def is_own(self, write: bytes) -> bool:
        """Whether it is a no-op or a tick, which replicas send."""
        try:
            return write[OP] == _NOOP or isinstance(self.parser.peek(write).commands[0], Tick)
        except InputError:
            return False

    def accept(self, read: bytes, ids: Set[int] | None = None) -> Request | None:
        """`inspect` for a read that is about to run, which gives its commands."""
        if read[FORM] & _BULK:
            entry = self.inspect(read)
            return self.parser.take(entry) if entry else None
        try:
            request = self.parser.take(read)
            self.parser.check(read, request.commands, ids)
        except InputError as error:
            self._reject(read, error)
            return None
        return request

    def _reject(self, request: bytes, error: InputError) -> None:
        self.faults += isinstance(error, Fault)
        reason = str(error).encode()[: self.max_payload]
        self._outbox.append(self.reply_to(request, Status.INVALID, reason))

    def answer(
        self, results: Iterable[tuple[bytes, int, bytes]], status: Status, view: int
    ) -> None:
        """Reply to log entries, each given with its index and its reply's payload."""
        start, limit, send = self._starts[status], self.max_payload, self._outbox.append
        view %= VIEWS_ON_THE_WIRE
        for entry, index, payload in results:
            if len(payload) <= limit:
                name, rest = entry[READ_NAME], entry[_AFTER_INDEX]
                send(_PLACED(start, entry[_BEFORE_ORDER], view, name, index, rest) + payload)
            else:
                self._deliver(placed(entry, view, index), status, payload)

    def answer_gets(
        self, gets: list[bytes], values: Iterable[bytes | None], view: int | None
    ) -> list[bytes]:
        """Reply with bare values. Return the reads that found no string."""
        start, limit, send = self._starts[Status.VALUE], self.max_payload, self._outbox.append
        others = []
        for get, value in zip(gets, values, strict=True):
            if value is None:
                others.append(get)
            elif len(value) <= limit:
                send(start + get[_ECHO] + value)
            else:
                self.answer_read(get, resp.bulk(value), view, slow=False)
        return others

    def answer_read(self, read: bytes, payload: bytes, view: int | None, slow: bool) -> None:
        if isinstance(read, Part) and read.early:
            if len(payload) <= self.max_payload:  # Or else the client asks for it again.
                self._outbox.append(self.reply_to(read, Status.PARTIAL, payload))
            return
        large = len(payload) > self.max_payload
        if large and not self._downloads.fits(len(payload)):
            self.notify([read], Notice.WAIT)  # Or replies would push each other out for ever.
            return
        if large or slow:
            self._results.put(read[READ_NAME], _Result(payload, view), len(payload))
        self._deliver(read, Status.OK, payload)

    @property
    def crowded(self) -> bool:
        """Whether the replies that wait to be fetched may leave no room for another."""
        return not self._downloads.fits(MAX_REPLY)

    def answer_repeats(self, reads: list[bytes], view: int | None) -> list[bytes]:
        """Reply to the reads whose result is known, and return the others."""
        if not self._results:
            return reads
        others = []
        for read in reads:
            result = self._results.get(read[READ_NAME])
            if result is None or result.view not in (None, view):
                others.append(read)
            else:
                self._deliver(read, Status.OK, result.payload)
        return others

    def _deliver(self, request: bytes, status: Status, payload: bytes) -> None:
        if len(payload) > MAX_REPLY and not payload.startswith(batch.MARK):
            payload = OVER_LIMIT
        if len(payload) <= self.max_payload:
            self._outbox.append(self._starts[status] + request[_ECHO] + payload)
        else:
            self._downloads.put(request[_RESULT_NAME], payload, len(payload))
            self._outbox.append(self.reply_to(request, Status.TOO_BIG))

    def on_bulk(self, packet: bytes) -> bytes:
        """Answer an UPLOAD or a DOWNLOAD. BUSY tells the client to send its request again."""
        if packet[OP] == Op.UPLOAD:
            self._uploads.put(packet[REQUEST_ID], packet[HEADER_SIZE:], len(packet) - HEADER_SIZE)
        elif (result := self._downloads.take(packet[_RESULT_NAME])) is not None:
            self._results.take(packet[READ_NAME])
            return self.reply_to(packet, Status.OK, result)
        return self.reply_to(packet, Status.BUSY)
