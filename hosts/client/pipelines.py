"""Gathers the commands of pipelines into requests, with no I/O.

A pipeline has one request out at a time, which is what keeps its order: two reads in flight at once
could reach different replicas, and show a later write without an earlier one. That request takes
the pipeline's next commands for as long as they are of one group and can travel together. Commands
of other pipelines that are ready at the same moment may share it, since no order holds among them.
"""

import functools
import logging
from collections import Counter
from collections.abc import Callable
from typing import Final

from harmonia.cluster import Cluster
from harmonia.errors import CommandError, HarmoniaError, Unavailable, UnknownOutcome
from harmonia.hosts.client import requests
from harmonia.hosts.client.calls import Done, Reply, Request
from harmonia.hosts.store import batch, resp
from harmonia.hosts.store.batch import ITEM_FRAMING, MAX_COMMANDS
from harmonia.hosts.store.commands import Kind
from harmonia.wire import Form, Status, group_of, object_id
from harmonia.wire.codec import HEADER_SIZE, STATUS

MAX_RIDERS: Final = 4
"""So many lookups between two writes go into the log with them. More are worth a read."""
CROWD: Final = 8
"""With so many pipelines in shared requests that are out, fewer may wait for company."""

_LOOKUP, _READ, _WRITE, _SWELL = Kind.LOOKUP, Kind.READ, Kind.WRITE, Kind.SWELL
_WIDE_READ = Kind.WIDE_READ
_GET: Final = b"*2\r\n$3\r\nGET\r\n"
_VALUE: Final = Status.VALUE.value
_RESP3: Final = Form.RESP3.value
_WIDE: Final = Form.WIDE.value

Step = tuple[bytes, Kind, bytes]
"""A command's key, its kind, and the command in RESP."""

log = logging.getLogger(__name__)


class Pipeline:
    """Its owner adds to `steps`, and offers it to a `Batcher` whenever it has no request out.

    Each offer ends in one callback, with the outcomes of the first steps, which are then gone.
    There are no outcomes if the request came back before it had reached them.
    """

    __slots__ = ("on_errors", "on_replies", "reply_size", "resp3", "steps")

    def __init__(
        self,
        on_replies: Callable[[list[bytes]], None],
        on_errors: Callable[[list[HarmoniaError]], None],
    ) -> None:
        self.steps: list[Step] = []
        self.resp3 = False
        self.on_replies = on_replies
        self.on_errors = on_errors
        self.reply_size = 0
        """What to expect of a reply that holds data, so that a request's replies fit a datagram."""


class _Batch:
    __slots__ = ("expected", "lane", "members", "shared", "size", "steps")

    def __init__(self, lane: tuple[int, bool, bool], shared: bool) -> None:
        self.shared = shared
        self.lane = lane
        """Its group, whether it writes, and whether it speaks RESP3."""
        self.steps: list[Step] = []
        self.members: list[tuple[Pipeline, int, bool]] = []
        """Each with its number of steps, and whether their replies may hold data."""
        self.size = self.expected = 0


class Batcher:
    """Call `flush` after a round of offers."""

    def __init__(self, cluster: Cluster, submit: Callable[[Request, Done], None]) -> None:
        self._submit = submit
        self._groups = len(cluster.groups)
        self._room = cluster.datagram - HEADER_SIZE - batch.FRAMING
        # Under the paper's policy a wide request sends reads to the normal path.
        self._sharing = cluster.reads == "wait"
        self._longest = MAX_COMMANDS
        self._open: dict[tuple[int, bool, bool], _Batch] = {}
        self._ready: list[_Batch] = []
        self._out: Counter[tuple[int, bool, bool]] = Counter()
        """By lane: the pipelines in shared requests that are out."""

    def offer(self, pipeline: Pipeline) -> None:
        run = pipeline.steps
        key, kind, packed = run[0]
        group = group_of(object_id(key), self._groups) if self._groups > 1 else 0
        writes = kind is not _LOOKUP and kind is not _READ and kind is not _WIDE_READ
        size = len(packed) + ITEM_FRAMING
        # A command that may be slow or have a large reply does not hold up other pipelines.
        plain = kind is _WRITE or kind is _LOOKUP
        if len(run) > 1:
            run = run[: self._reach(pipeline, group, writes)]
            _, kinds, commands = zip(*run, strict=True)
            size = sum(map(len, commands)) + ITEM_FRAMING * len(run)
            plain = plain and kinds.count(kind) == len(run)
        count, data = len(run), not (plain and writes)
        expected = count * pipeline.reply_size if data else 0
        lane, shared = (group, writes, pipeline.resp3), plain and self._sharing
        into = self._open.get(lane) if shared else None
        if (
            into is None
            or len(into.steps) + count > MAX_COMMANDS
            or into.size + size > self._room
            or into.expected + expected > self._room
        ):
            self._ready.append(into := _Batch(lane, shared))
            if shared:
                self._open[lane] = into
        into.steps += run
        into.members.append((pipeline, count, data))
        into.size += size
        into.expected += expected

    def _reach(self, pipeline: Pipeline, group: int, writes: bool) -> int:
        """How many of its first steps can travel together."""
        room = replies = self._room
        groups, reply_size, reach = self._groups, pipeline.reply_size, 1
        for count, (key, kind, packed) in enumerate(pipeline.steps[: self._longest], 1):
            room -= len(packed) + ITEM_FRAMING
            if kind is not _WRITE:
                replies -= reply_size
            if room < 0 or replies < 0 or kind >= _WIDE_READ:
                break
            if groups > 1 and group_of(object_id(key), groups) != group:
                break
            if writes == (kind is not _LOOKUP and kind is not _READ):
                reach = count
                if kind is _SWELL:  # The replicas must have time to find that they are full.
                    break
            elif kind is not _LOOKUP or count - reach > MAX_RIDERS:
                break
        return reach

    def flush(self, patient: bool = False) -> bool:
        """Send what was offered, and return whether any is left for another flush.

        A request costs a replica a step, however few commands it has. So if `patient`, one
        that has room waits while a larger crowd is out, as in a database's group commit.
        """
        ready, self._ready = self._ready, []
        gathering, self._open = self._open, {}
        for each in ready:
            if each.shared:
                out, count = self._out[each.lane], len(each.members)
                if patient and count < out >= CROWD and gathering[each.lane] is each:
                    self._ready.append(each)
                    self._open[each.lane] = each
                    continue
                self._out[each.lane] += count
            self._submit(_request(each), functools.partial(self._on_outcome, each))
        return bool(self._ready)

    def _on_outcome(self, sent: _Batch, outcome: Reply | HarmoniaError) -> None:
        if sent.shared:
            self._out[sent.lane] -= len(sent.members)
        if isinstance(outcome, Reply):
            self._share_out(sent, replies_in(outcome.packet, sent.lane[2]))
        elif isinstance(outcome, CommandError) and len(sent.steps) > 1:
            log.warning("commands will travel alone, since a batch was refused: %s", outcome)
            self._sharing, self._longest = False, 1
            self._share_out(sent, [])
        else:
            for pipeline, count, _ in sent.members:
                errors = [_error_for(kind, outcome) for _, kind, _ in pipeline.steps[:count]]
                del pipeline.steps[:count]
                pipeline.on_errors(errors)

    def _share_out(self, sent: _Batch, replies: list[bytes]) -> None:
        end = 0
        for pipeline, count, data in sent.members:
            start, end = end, end + count
            own = replies[start:end]
            if len(own) < count:  # It goes alone next, with no more than were answered.
                pipeline.reply_size = self._room // (len(own) or 1)
            elif data:
                size = sum(map(len, own)) * 9 // (8 * count) + ITEM_FRAMING
                fading = min(pipeline.reply_size, self._room) // 2
                pipeline.reply_size = size if size > fading else fading
            del pipeline.steps[: len(own)]
            pipeline.on_replies(own)


def request_for(step: Step, resp3: bool) -> Request:
    """For a step that travels alone."""
    key, kind, packed = step
    if kind is _LOOKUP and packed[: len(_GET)].upper() == _GET:
        return requests.get(key)
    form = _RESP3 if resp3 else 0
    return Request(key, packed, kind.writes, form | _WIDE if kind >= _WIDE_READ else form)


def _request(sent: _Batch) -> Request:
    _, writes, resp3 = sent.lane
    if len(sent.steps) == 1:
        return request_for(sent.steps[0], resp3)
    key, form = sent.steps[0][0], _RESP3 if resp3 else 0
    keys, _, commands = zip(*sent.steps, strict=True)
    wide = keys.count(key) < len(keys)
    return Request(key, batch.pack(commands), writes, form | _WIDE if wide else form)


def replies_in(packet: bytes, resp3: bool) -> list[bytes]:
    """Redis's own, but for a lone GET, which travels in a shorter form that knows no RESP3."""
    payload = packet[HEADER_SIZE:]
    if packet[STATUS] == _VALUE:
        return [resp.bulk(payload)]
    return [resp.NULL] if resp3 and payload == resp.NIL else batch.unpack(payload)


def _error_for(kind: Kind, error: HarmoniaError) -> HarmoniaError:
    if kind is _LOOKUP and isinstance(error, UnknownOutcome):
        return Unavailable("the read failed: the writes that it travelled with got no answer")
    return error
