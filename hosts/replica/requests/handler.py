"""A replica's dealings with clients: it checks their requests and words the replies."""

import re
from collections.abc import Iterable
from typing import Final, NamedTuple

from harmonia.errors import CommandError, InputError
from harmonia.hosts.replica.requests import batches
from harmonia.hosts.replica.requests.staging import Staging
from harmonia.hosts.store import batch, resp, routing
from harmonia.hosts.store.commands import READING, Kind
from harmonia.hosts.store.interface import OVER_LIMIT, Store
from harmonia.wire import MAX_REPLY, Form, Mode, Notice, Op, Path, Status, group_of, object_id
from harmonia.wire.codec import (
    FORM,
    HEADER_SIZE,
    MODE,
    OBJECT,
    OFFSETS,
    OP,
    TICKET,
    encode,
    rewrite,
    span,
)

Outcome = tuple[bytes, int, Status, bytes]
"""An entry, its index, and the status and payload of its reply."""

MAX_LINES: Final = 100_000
"""Of large commands that one step parses, past which others wait. Beats wait for the step."""

VIEWS_ON_THE_WIRE: Final = 1 << 24
"""A reply has a view only to match it with others, and the switch reads the field's high byte."""

READ_NAME: Final = span("object_id", "session")
"""What the copies of one read share."""

# A reply is a new start, up to `path`, and then the request's own header.
_ECHO: Final = slice(OFFSETS["path"], HEADER_SIZE)
_BEFORE_ORDER: Final = slice(0, OFFSETS["order"])
_AFTER_INDEX: Final = slice(span("index", "index").stop, HEADER_SIZE)
_RESULT_NAME: Final = span("request", "index")
_KEY: Final = Form.KEY.value
_BULK: Final = Form.BULK.value
_WIDE: Final = Form.WIDE.value
_COMMAND: Final = re.compile(rb"\*\d+\r\n\$7\r\ncommand\r\n", re.IGNORECASE)
_WRITE: Final = Op.WRITE.value
_NOOP: Final = Op.NOOP.value
_SEQUENCED: Final = Mode.SEQUENCED.value
_WIDE_KINDS: Final = frozenset({Kind.WIDE_READ, Kind.WIDE_WRITE})
_MAX_UPLOADED: Final = 128 << 20


class _Result(NamedTuple):
    payload: bytes
    view: int | None
    """The view whose log the read ran in, if it was logged. It may be wrong in any other."""


def placed(entry: bytes, view: int, index: int) -> bytes:
    """An entry's header, saying where in which view's log it stands."""
    place = (view % VIEWS_ON_THE_WIRE).to_bytes(4) + entry[READ_NAME] + index.to_bytes(8)
    return entry[_BEFORE_ORDER] + place + entry[_AFTER_INDEX]


def _asks_for_table(request: bytes) -> bool:
    """Any group answers COMMAND."""
    return not request[FORM] & _KEY and _COMMAND.match(request, HEADER_SIZE) is not None


class RequestHandler:
    def __init__(self, store: Store, me: int, group: int, groups: int, datagram: int) -> None:
        self._table = store.table
        self._group = group
        self._groups = groups
        self.max_payload = datagram - HEADER_SIZE
        self._starts = {
            status: encode(op=Op.REPLY, status=status, replica=me)[: _ECHO.start]
            for status in Status
        }
        self._uploads: Staging[bytes] = Staging(_MAX_UPLOADED)
        self._downloads: Staging[bytes] = Staging()
        self._results: Staging[_Result] = Staging()
        """Of the reads that were slow or large, so that a retry does not run them again."""
        self.outbox: list[bytes] = []
        """Packets for the active switch."""
        self.delayed = False
        """The group is at work on a long command, so a refused client should not give up."""
        self.rejected = 0
        self._lines = 0

    def take_packets(self) -> list[bytes]:
        """Ends a step."""
        packets, self.outbox, self._lines = self.outbox, [], 0
        return packets

    def tick(self, now: float) -> None:
        for staging in (self._uploads, self._downloads, self._results):
            staging.tick(now)

    def reply_to(self, request: bytes, status: Status, payload: bytes = b"") -> bytes:
        return self._starts[status] + request[_ECHO] + payload

    def refuse(self, requests: Iterable[bytes], status: Status = Status.BUSY) -> None:
        """Ask for a retry. A sequenced request went to every replica, and others may serve it."""
        notice = Notice.WAIT if self.delayed and status is Status.BUSY else b""
        self.outbox += [
            self.reply_to(request, status, notice)
            for request in requests
            if not request[MODE] & _SEQUENCED and request[OP] != _NOOP
        ]

    def notify(self, requests: Iterable[bytes], notice: bytes) -> None:
        self.outbox += [self.reply_to(r, Status.BUSY, notice) for r in requests if r[OP] != _NOOP]

    def hand_back(self, read: bytes, reason: Path) -> None:
        """Send a read that came to any replica to the switch, for the normal path."""
        self.rejected += 1
        self.outbox.append(rewrite(read, op=Op.REREAD, path=reason))

    def inspect(self, request: bytes) -> bytes | None:
        """The request with its whole body, if it may run. Otherwise the client is told.

        An invalid request gives b"", at every replica alike. One that must come again gives None.
        """
        op, form = request[OP], request[FORM]
        if op == _NOOP:
            return request
        if form & _BULK:
            body = self._uploads.get(request[TICKET])
            if body is None:
                self.outbox.append(self.reply_to(request, Status.NEED_BODY))
                return None
            if self._lines > MAX_LINES:
                self.notify([request], Notice.WAIT)
                return None
            self._lines += body.count(b"\n")
            request = request[:HEADER_SIZE] + body
        try:
            if form & _KEY:
                key, kind = request[HEADER_SIZE:], Kind.LOOKUP
            elif request.startswith(batch.MARK, HEADER_SIZE):
                payload, write = request[HEADER_SIZE:], op == _WRITE
                self._check_keys(request, batches.check(self._table, payload, write, self._groups))
                return request
            else:
                key, kind = routing.inspect(self._table, request[HEADER_SIZE:], self._groups)
            if (writes := kind not in READING) != (op == _WRITE):
                raise InputError(f"this command must be sent as a {'write' if writes else 'read'}")
            if kind in _WIDE_KINDS:  # Its keys' groups are checked as it runs.
                if not form & _WIDE:
                    raise InputError("this command must be sent as a wide request")
            elif key or not _asks_for_table(request):
                self._check_keys(request, [key])
        except (InputError, CommandError) as error:
            reason = str(error).encode()[: self.max_payload]
            self.outbox.append(self.reply_to(request, Status.INVALID, reason))
            return b""
        return request

    def touched(self, write: bytes) -> set[int] | None:
        """The object IDs that a wide write in the log can change, or None for all."""
        try:
            return routing.touched(self._table, write[HEADER_SIZE:])
        except (InputError, CommandError):
            return None

    def _check_keys(self, request: bytes, keys: Iterable[bytes]) -> None:
        """A request under another ID would evade the dirty set."""
        narrow = not request[FORM] & _WIDE
        if narrow or self._groups > 1:
            for key in keys:
                name = object_id(key)
                if narrow and name.to_bytes(4) != request[OBJECT]:
                    raise InputError(
                        "the request was routed by another key; the key must come first"
                    )
                if self._groups > 1 and group_of(name, self._groups) != self._group:
                    raise InputError("the key belongs to another group")

    def owns(self, key: bytes) -> bool:
        return group_of(object_id(key), self._groups) == self._group

    def answer(self, outcomes: Iterable[Outcome], view: int) -> None:
        """Reply to log entries."""
        for entry, index, status, payload in outcomes:
            self._deliver(placed(entry, view, index), status, payload)

    def answer_gets(
        self, gets: list[bytes], values: Iterable[bytes | None], view: int | None
    ) -> list[bytes]:
        """Reply with bare values. Return the reads that found no string."""
        start, limit, send = self._starts[Status.VALUE], self.max_payload, self.outbox.append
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
            self.outbox.append(self._starts[status] + request[_ECHO] + payload)
        else:
            self._downloads.put(request[_RESULT_NAME], payload, len(payload))
            self.outbox.append(self.reply_to(request, Status.TOO_BIG))

    def on_bulk(self, packet: bytes) -> bytes:
        """Answer an UPLOAD or a DOWNLOAD. BUSY tells the client to send its request again."""
        if packet[OP] == Op.UPLOAD:
            self._uploads.put(packet[TICKET], packet[HEADER_SIZE:], len(packet) - HEADER_SIZE)
        elif (result := self._downloads.take(packet[_RESULT_NAME])) is not None:
            self._results.take(packet[READ_NAME])
            return self.reply_to(packet, Status.OK, result)
        return self.reply_to(packet, Status.BUSY)
