"""A client's retry logic as a state machine: calls, packets and the time go in, packets come out.

A call goes to the switch that last served its group. A retry goes to every switch, since a standby
only bounces it, and the one that brings an answer is used from then on.
"""

import heapq
import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Final, NamedTuple

from harmonia.cluster import Cluster
from harmonia.errors import CommandError, HarmoniaError, InputError, Unavailable, UnknownOutcome
from harmonia.wire import (
    ANY_REPLICA,
    VERSION,
    Form,
    Mode,
    Notice,
    Op,
    Status,
    group_of,
    object_id,
)
from harmonia.wire.codec import HEADER_SIZE, reader, rewrite

MAX_CALLS: Final = 16384
"""Outstanding at once."""
MIN_RETRY: Final = 0.02
MAX_RETRY: Final = 0.5
OUTAGE_RETRY: Final = 0.1
"""Backing off stops here, so that a client soon notices when service returns."""
BULKY_RETRY: Final = 0.2
"""A retry of a large write can put another copy in the log, so it is given longer."""
BULK_WAIT: Final = 2.0
SLOW_RETRY: Final = 0.1
"""A read other than GET may be slow, and a replica takes some time to say that it is running."""
MAX_WAIT: Final = 120.0
"""No call lasts longer by patience, whatever the replicas say."""
INDEX_LIFE: Final = 2.0
"""For how long a committed log index is recent enough for the replicas' client table."""
_GET: Final = Form.KEY.value
_BULK: Final = Form.BULK.value
_SEQUENCED: Final = Mode.SEQUENCED.value
_OPS: Final = (Op.READ.value, Op.WRITE.value)
_IS_REPLY: Final = (VERSION, Op.REPLY.value)
_LAST_REQUEST: Final = 2**32 - 1

_REPLY: Final = reader(
    "version", "op", "status", "replica", "path", "mode", "order", "request", "session", "index"
).unpack_from
_REQUEST: Final = reader(
    "version", "op", "form", "group", "object_id", "request", "session", "index", "groups"
).pack
_RESULTS: Final = frozenset({Status.OK, Status.VALUE})
_ANSWERS: Final = _RESULTS | {Status.LOGGED, Status.TOO_BIG, Status.EXPIRED}
_REFUSALS: Final = {
    Status.STANDBY: "no switch serves the group",
    Status.MOVED: "the switch that answers is of an old epoch",
    Status.FULL: "the switch's dirty set is full",
    Status.LATE: "the write keeps arriving out of order",
    Status.BUSY: "the replicas are not serving; see `harmonia status`",
    Status.DOWN: "the group has no replica to serve it; see `harmonia status`",
}


class Request(NamedTuple):
    key: bytes
    payload: bytes
    write: bool
    form: int
    listed: bytes = b""
    """Its key list, if its form says that it has one."""
    on_part: Callable[[bytes], None] | None = None
    """Gets each packet that answers some commands of a read ahead of the others."""
    then: "Callable[[bytes], tuple[Request, float] | HarmoniaError] | None" = None
    """If this write only prepares another: from its result, the next and the seconds to wait."""
    sequel: bool = False
    """Another part of its command has taken effect, so it never ends as "not applied"."""


class Reply(NamedTuple):
    packet: bytes
    switch: int
    attempts: int


class Bulk(NamedTuple):
    """A packet for a replica's bulk port, in a switch's network. Its answer goes to `receive`."""

    switch: int
    group: int
    replica: int
    packet: bytes


Done = Callable[[Reply | HarmoniaError], None]


@dataclass(slots=True)
class _Call:
    request: Request
    done: Done
    object_id: int
    group: int
    bulky: bool
    session: int
    number: int
    started: float
    deadline: float
    packet: bytes = b""
    since: int = 0
    """A write with 0 here never takes effect. It only fetches an index."""
    attempts: int = 0
    sent_to: int | None = None
    """The switch, or None for all of them."""
    retry_at: float = math.inf
    held_until: float = -math.inf
    """A replica has said that it holds the request."""
    trouble: str = "no reply came"
    votes: dict[tuple[int, int], dict[int, bytes]] = field(default_factory=dict)
    """By view and index, then by replica. Each attempt adds at most a few."""
    fetching: bool = False
    uploads: set[int] = field(default_factory=set)
    """The replicas that the body is on its way to."""


class Calls:
    """After `start`, `receive` or `tick`, send what `datagrams` and `bulks` hold and clear them.

    Invariant: a session has one call at a time, which ends exactly once and only on replies to its
    own number. All copies of a write that can take effect are alike, and once one has been sent
    the call never ends as `Unavailable`. The writes that prepare one have no effect of their own.
    """

    def __init__(
        self, cluster: Cluster, timeout: float, rng: random.Random, patient: bool = False
    ) -> None:
        """If `patient`, the timeout counts from the last sign that the group is at work."""
        self._timeout = timeout
        self._longest = max(timeout, MAX_WAIT) if patient else timeout
        self._hold = cluster.timing.lease
        self._bulk_moved = -math.inf
        self._rng = rng
        self._groups = len(cluster.groups)
        self.switches = len(cluster.schedulers)
        self.retries = 0
        """How often a call has gone to every switch."""
        self._max_payload = cluster.datagram - HEADER_SIZE
        self._active = [cluster.home(group) for group in range(self._groups)]
        self._indices = [(0, -math.inf)] * self._groups
        self._calls: dict[int, _Call] = {}
        """By session. A session has one call at a time."""
        self._free: list[tuple[int, int]] = []
        self._timers: list[tuple[float, int]] = []
        self._mean, self._spread, self._patience = 0.0, MIN_RETRY / 2, 2 * MIN_RETRY
        self.datagrams: list[tuple[int, bytes]] = []
        self.bulks: list[Bulk] = []

    @property
    def deadline(self) -> float:
        """When `tick` is next due."""
        return self._timers[0][0] if self._calls else math.inf

    @property
    def outstanding(self) -> int:
        return len(self._calls)

    def start(self, request: Request, done: Done, now: float) -> None:
        """Begin a call. `done` is called once, with the reply or with the error."""
        if len(self._calls) >= MAX_CALLS:
            done(Unavailable(f"{MAX_CALLS:,} requests are already outstanding; nothing was sent"))
            return
        if not self._calls:
            self._timers.clear()
        session, number = self._free.pop() if self._free else (self._rng.getrandbits(64), 0)
        name = object_id(request.key)
        group = group_of(name, self._groups)
        bulky = len(request.listed) + len(request.payload) > self._max_payload
        call = _Call(request, done, name, group, bulky, session, number, now, now + self._timeout)
        self._calls[session] = call
        index, learned = self._indices[group]
        self._prepare(call, index if request.write and now - learned < INDEX_LIFE else 0)
        self._send(call, self._active[group], now)

    def learn_index(self, group: int, index: int, now: float) -> None:
        """This log index has just committed, so the next write need not ask for one."""
        self._indices[group] = (index, now)

    def abandon(self) -> None:
        """End every call with the error that its timeout would bring."""
        for call in list(self._calls.values()):
            call.trouble = "the client stopped waiting"
            self._give_up(call)

    def _prepare(self, call: _Call, since: int) -> None:
        request = call.request
        call.number += 1
        call.since, call.attempts, call.votes = since, 0, {}
        header = _REQUEST(
            VERSION,
            _OPS[request.write],
            request.form | _BULK if call.bulky else request.form,
            call.group,
            call.object_id,
            call.number,
            call.session,
            since,
            self._groups,
        )
        call.packet = header + request.listed + (b"" if call.bulky else request.payload)

    def _send(self, call: _Call, switch: int | None, now: float) -> None:
        if switch is None:
            self.datagrams += [(target, call.packet) for target in range(self.switches)]
            self.retries += 1
        else:
            self.datagrams.append((switch, call.packet))
        call.sent_to, call.fetching, call.held_until = switch, False, -math.inf
        call.uploads.clear()
        request, patience = call.request, self._patience
        if call.bulky:
            patience = max(patience, BULKY_RETRY)
        elif not request.write and request.form != _GET:
            patience = max(patience, SLOW_RETRY)
        if call.attempts:
            patience = _backoff(patience, call.attempts, max(patience, OUTAGE_RETRY))
        self._retry_after(call, patience, now)
        call.attempts += 1

    def _retry_after(self, call: _Call, wait: float, now: float) -> None:
        call.retry_at = min(now + wait, call.deadline)
        heapq.heappush(self._timers, (call.retry_at, call.session))

    def tick(self, now: float) -> None:
        while self._timers and self._timers[0][0] <= now:
            due, session = heapq.heappop(self._timers)
            call = self._calls.get(session)
            if call is None or call.retry_at != due:
                continue
            moving = (call.fetching or call.uploads) and now - self._bulk_moved < BULK_WAIT
            if moving:
                self._extend(call, now)
            if now >= call.deadline:
                self._give_up(call)
            elif moving:  # It may only be waiting for its turn.
                self._retry_after(call, BULK_WAIT, now)
            else:
                self._send(call, None, now)

    def _extend(self, call: _Call, now: float) -> None:
        call.deadline = min(now + self._timeout, call.started + self._longest)

    def _give_up(self, call: _Call) -> None:
        if (call.since and call.request.then is None) or call.request.sequel:
            self._finish(call, _unknown(call.trouble))
        else:
            what = "the write was not applied" if call.request.write else "the read failed"
            self._finish(call, Unavailable(f"{what}: {call.trouble}"))

    def _finish(self, call: _Call, outcome: Reply | HarmoniaError) -> None:
        del self._calls[call.session]
        if call.number < _LAST_REQUEST - 1:
            self._free.append((call.session, call.number))
        call.done(outcome)

    def receive(self, switch: int, packet: bytes, now: float, bulk: bool = False) -> None:
        if len(packet) < HEADER_SIZE:
            return
        version, op, status, replica, path, mode, view, number, session, index = _REPLY(packet)
        call = self._calls.get(session)
        if call is None or call.number != number or (version, op) != _IS_REPLY:
            return
        if bulk:
            self._on_bulk(call, switch, packet, now)
        elif status in _ANSWERS:
            if self._active[call.group] != switch:
                self._follow(call, switch, now)
            if mode & _SEQUENCED and path not in ANY_REPLICA:
                votes = call.votes.setdefault((view, index), {})
                votes[replica] = packet
                decided = self._decided(votes)
                if decided is None:
                    call.trouble = "no majority with the leader answered"
                    return
                packet = decided
            self._on_answer(call, switch, packet, now)
        elif status == Status.PARTIAL:
            if call.request.on_part is not None:
                call.request.on_part(packet)
        else:
            self._on_refusal(call, switch, status, replica, packet, now)

    def _decided(self, votes: dict[int, bytes]) -> bytes | None:
        """The leader's reply, once a majority has logged the request in one place.

        Each follower's vote says how many that takes in its view.
        """
        logged = (vote[HEADER_SIZE:] for vote in votes.values() if _REPLY(vote)[2] == Status.LOGGED)
        if len(votes) < max((int.from_bytes(needed) for needed in logged), default=math.inf):
            return None
        return next((vote for vote in votes.values() if _REPLY(vote)[2] != Status.LOGGED), None)

    def _follow(self, answered: _Call, switch: int, now: float) -> None:
        self._active[answered.group] = switch
        for call in self._calls.values():
            if call.group == answered.group and call.sent_to not in (None, switch):
                self._send(call, switch, now)

    def _on_answer(self, call: _Call, switch: int, packet: bytes, now: float) -> None:
        _, _, status, replica, _, _, _, _, _, index = _REPLY(packet)
        if call.request.write:
            self._indices[call.group] = (index, now)
        if status in _RESULTS:
            if call.request.then is None:
                self._measure(now - call.started)
                self._finish(call, Reply(packet, switch, call.attempts))
            else:
                self._go_on(call, call.request.then(packet[HEADER_SIZE:]), index, now)
        elif status == Status.TOO_BIG:
            if not call.fetching:
                self._extend(call, now)
                self._go_bulk(call, switch, replica, rewrite(packet, op=Op.DOWNLOAD), now)
                call.fetching = True
        elif status != Status.EXPIRED:
            return  # A vote, where none is counted.
        elif call.since:
            call.trouble = "it is too old for the replicas to remember"
            self._give_up(call)
        else:
            self._prepare(call, index)
            self._send(call, switch, now)

    def _go_on(
        self, call: _Call, following: tuple[Request, float] | HarmoniaError, since: int, now: float
    ) -> None:
        if isinstance(following, HarmoniaError):
            self._finish(call, following)
            return
        request, wait = following
        call.request = request._replace(sequel=call.request.sequel)
        call.bulky = len(request.payload) > self._max_payload
        self._extend(call, now)
        self._prepare(call, since)
        if wait:
            call.trouble = "the group has no room for another large command"
            self._retry_after(call, wait, now)
        else:
            call.trouble = "no reply came"
            self._send(call, self._active[call.group], now)

    def _measure(self, elapsed: float) -> None:
        """Smooth the round trip as TCP does. An outage counts only as a moderately slow one."""
        elapsed = min(elapsed, 2 * self._patience)
        self._spread += (abs(elapsed - self._mean) - self._spread) / 4
        self._mean += (elapsed - self._mean) / 8
        self._patience = min(max(self._mean + 4 * self._spread, MIN_RETRY), MAX_RETRY)

    def _on_refusal(
        self, call: _Call, switch: int, status: int, replica: int, packet: bytes, now: float
    ) -> None:
        if status == Status.INVALID:
            reason = packet[HEADER_SIZE:].decode(errors="replace")
            self._finish(call, CommandError(f"ERR {reason}"))
        elif status == Status.WRONG_GROUPS:
            problem = f"the cluster does not have {self._groups} groups; use its own cluster file"
            self._finish(call, InputError(problem))
        elif status == Status.NEED_BODY:
            if replica not in call.uploads:
                call.uploads.add(replica)
                form = call.request.form & ~Form.LISTED | _BULK
                upload = rewrite(call.packet, call.request.payload, op=Op.UPLOAD, form=form)
                self._go_bulk(call, switch, replica, upload, now)
        elif status in (Status.STANDBY, Status.MOVED):
            if call.sent_to == switch:
                call.trouble = _REFUSALS[Status(status)]
                self._send(call, None, now)
        elif status in _REFUSALS and not call.fetching:
            self._on_delay(
                call, status, packet[HEADER_SIZE:] if status == Status.BUSY else b"", now
            )

    def _on_delay(self, call: _Call, status: int, notice: bytes, now: float) -> None:
        if notice:
            call.trouble = "the replicas are still at work on a long command"
            self._extend(call, now)
        else:
            call.trouble = _REFUSALS[Status(status)]
        if notice == Notice.RUNNING:
            if not call.uploads:
                call.held_until = now + self._hold
                self._retry_after(call, self._hold, now)
        elif call.request.write or now >= call.held_until:  # Else another replica has this read.
            # A late write is sent again at once. The rest are given a moment to clear.
            wait = 0.0 if status == Status.LATE else _backoff(0.001, call.attempts, MIN_RETRY)
            if notice:
                wait = max(wait, min((now - call.started) / 8, OUTAGE_RETRY))
            if now + wait < call.retry_at:
                self._retry_after(call, wait, now)

    def _go_bulk(self, call: _Call, switch: int, replica: int, packet: bytes, now: float) -> None:
        self.bulks.append(Bulk(switch, call.group, replica, packet))
        call.trouble = "a replica's bulk port did not answer"
        self._retry_after(call, BULK_WAIT, now)

    def _on_bulk(self, call: _Call, switch: int, packet: bytes, now: float) -> None:
        _, _, status, replica, *_ = _REPLY(packet)
        call.uploads.discard(replica)
        if status == Status.OK:
            self._finish(call, Reply(packet, switch, call.attempts))
        elif not call.uploads:
            self._send(call, switch, now)

    def on_bulk_progress(self, now: float) -> None:
        """Some exchange has moved on. While they do, each must end in `receive` or in a failure."""
        self._bulk_moved = now

    def on_bulk_failure(self, bulk: Bulk, now: float) -> None:
        if (call := self._call_of(bulk)) is not None:
            call.fetching = False
            call.uploads.discard(bulk.replica)
            self._retry_after(call, MIN_RETRY, now)

    def awaits(self, bulk: Bulk) -> bool:
        return self._call_of(bulk) is not None

    def _call_of(self, bulk: Bulk) -> _Call | None:
        *_, number, session, _ = _REPLY(bulk.packet)
        call = self._calls.get(session)
        return call if call is not None and call.number == number else None


def _backoff(first: float, attempts: int, longest: float) -> float:
    return min(first * (1 << min(attempts, 16)), longest)


def _unknown(cause: str) -> UnknownOutcome:
    return UnknownOutcome(f"the write may or may not have taken effect: {cause}")
