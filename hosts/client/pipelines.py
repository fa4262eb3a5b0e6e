"""Gathers the commands of pipelines into requests, with no I/O.

A pipeline has one request out at a time, which is what keeps its order: two reads in flight at once
could reach different replicas, and show a later write without an earlier one. That request takes
the pipeline's next commands for as long as they are of one group and can travel together. Commands
of other pipelines may share it, since no order holds among them.

A request costs a replica a step, however few commands it has, and a write costs every replica one.
So a shared request that has room waits while others like it are out, as in a database's group
commit. In an idle group nothing waits.

A shared request ends where its key list is full, so that no read waits for a write of another key.
While nobody writes to a group, a list gains nothing, and pipelined reads go on to fill the request.
"""

import functools
import itertools
import logging
import math
import operator
import random
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Final, Protocol

from harmonia.cluster import Cluster
from harmonia.errors import CommandError, HarmoniaError, Unavailable, UnknownOutcome
from harmonia.hosts.client.calls import Done, Reply, Request
from harmonia.hosts.client.steps import Packer, Step, replies_in
from harmonia.hosts.store import request
from harmonia.hosts.store.batch import ITEM_FRAMING
from harmonia.hosts.store.command import MAX_COMMANDS, READING, Kind
from harmonia.wire import MAX_LISTED, Mode, Path
from harmonia.wire.codec import HEADER_SIZE, MODE, PATH, STAMP
from harmonia.wire.key_list import LIST_SIZE

MAX_RIDERS: Final = 4
"""So many lookups between two writes go into the log with them. More are worth a read."""
CROWD: Final = 8
"""With so many pipelines in shared reads that are out, fewer wait for company."""
UNWRITTEN: Final = 256
"""So many replies in a row with one stamp show that nobody, at any gateway, is writing."""
READ_LINGER: Final = 0.002
WRITE_LINGER: Final = 0.05
"""The most seconds that commands wait for company."""
_APART: Final = 4096
"""Offers that share nothing, after a switch has shown that it checks no key lists."""

_LOOKUP, _WRITE, _SWELL = Kind.LOOKUP, Kind.WRITE, Kind.SWELL
_IDS: Final = operator.attrgetter("ids")
_FAST: Final = Path.FAST.value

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


class Observer(Protocol):
    """Hears of the commands that each packet has answered, or that have failed."""

    def now(self) -> float: ...

    def on_request(self, steps: Sequence[Step], replies: Sequence[bytes], began: float) -> None: ...


class _Lane:
    """The shared requests of one group that all write or all read, in one version of RESP."""

    __slots__ = ("open", "out", "same", "stamp")

    def __init__(self) -> None:
        self.open: _Batch | None = None
        """The one that takes further pipelines."""
        self.out = 0
        """The pipelines that await replies."""
        self.stamp = b""
        self.same = 0
        """The reads that have been answered since their stamp last changed."""

    def on_read(self, stamp: bytes) -> None:
        self.same = self.same + 1 if stamp == self.stamp else 0
        self.stamp = stamp


class _Batch:
    __slots__ = (
        "began",
        "due",
        "expected",
        "ids",
        "lane",
        "members",
        "resp3",
        "size",
        "steps",
        "writes",
    )

    def __init__(self, lane: _Lane, writes: bool, resp3: bool) -> None:
        self.lane, self.writes, self.resp3 = lane, writes, resp3
        self.steps: list[Step] = []
        self.ids: set[int] = set()
        self.members: list[tuple[Pipeline, int, int, bool]] = []
        """Those not yet answered, each with its part of `steps` and whether it gets data."""
        self.size = self.expected = 0
        self.due = math.inf
        self.began = 0.0

    @property
    def may_wait(self) -> bool:
        lane = self.lane
        crowd = lane.out > 0 if self.writes else len(self.members) < lane.out >= CROWD
        roomy = len(self.steps) < MAX_COMMANDS and len(self.ids) < MAX_LISTED
        return crowd and roomy and lane.open is self


class Batcher:
    """Call `flush` after a round of offers."""

    def __init__(
        self,
        cluster: Cluster,
        submit: Callable[[Request, Done], None],
        packer: Packer | None = None,
        observer: Observer | None = None,
    ) -> None:
        self._observer = observer
        self._submit = submit
        self._packer = packer or Packer(time.time, random.Random())
        self._room = cluster.datagram - HEADER_SIZE - LIST_SIZE - request.FRAMING - MAX_COMMANDS
        self._needs_lists = cluster.reads != "wait"
        """Under the paper's policy a wide request sends reads to the normal path."""
        self._apart: float = 0
        self._longest = MAX_COMMANDS
        self._lanes = [[(_Lane(), _Lane()) for _ in range(2)] for _ in cluster.groups]
        """By group, by whether they write, and by whether they speak RESP3."""
        self._ready: list[_Batch] = []
        self.reads: Counter[int] = Counter()
        """The commands that reads have answered, by their path."""

    def offer(self, pipeline: Pipeline) -> None:
        run = pipeline.steps
        first = run[0]
        kind, ids = first.command.kind, first.ids or ()
        writes = kind not in READING
        # A command that may be slow or have a large reply does not hold up other pipelines.
        plain = kind is _LOOKUP or kind is _WRITE
        if len(run) == 1 or first.ids is None:
            count, size = 1, len(first.packed)
        else:
            count, size, ids, alike = self._reach(pipeline, writes)
            plain = plain and alike
        data = not (plain and writes)
        expected = count * pipeline.reply_size if data else 0
        if plain and first.ids is not None and not self._apart:
            lane = self._lanes[first.group][writes][pipeline.resp3]
        else:
            lane, self._apart = _Lane(), max(self._apart - 1, 0)
        into = lane.open
        if (
            into is None
            or (start := len(into.steps)) + count > MAX_COMMANDS
            or (len(into.ids) + len(ids) > MAX_LISTED and (count == 1 or lane.same < UNWRITTEN))
            or into.size + size > self._room
            or into.expected + expected > self._room
        ):
            lane.open = into = _Batch(lane, writes, pipeline.resp3)
            self._ready.append(into)
            if self._observer:
                into.began = self._observer.now()
            start = 0
        into.members.append((pipeline, start, start + count, data))
        into.steps += run if len(run) == count else run[:count]
        into.ids.update(ids)
        into.size += size
        into.expected += expected

    def _reach(self, pipeline: Pipeline, writes: bool) -> tuple[int, int, set[int], bool]:
        """How many first steps can travel together, their bytes and IDs, and if of one kind."""
        steps, reply_size, room = pipeline.steps, pipeline.reply_size, self._room
        group, usual = steps[0].group, steps[0].command.kind
        size = replies = 0
        reach, bytes_reached, unlike = 1, len(steps[0].packed), math.inf
        for count, step in enumerate(steps[: self._longest], 1):
            kind = step.command.kind
            size += len(step.packed)
            if kind is not _WRITE:
                replies += reply_size
            if size > room or replies > room or step.ids is None or step.group != group:
                break
            if kind is not usual:
                unlike = min(unlike, count)
            if kind is usual or writes == (kind not in READING):
                reach, bytes_reached = count, size
                if kind is _SWELL:  # The replicas must have time to find that they are full.
                    break
            elif kind is not _LOOKUP or count - reach > MAX_RIDERS:
                break
        ids = set(itertools.chain.from_iterable(map(_IDS, steps[:reach])))
        return reach, bytes_reached, ids, reach < unlike

    def flush(self, now: float | None = None) -> float:
        """Send what was offered. Given the time, some may wait: return until when at most.

        Whatever waits may go sooner, so flush again after each outcome.
        """
        ready, self._ready, due = self._ready, [], math.inf
        for each in ready:
            if now is not None and each.may_wait:
                each.due = min(each.due, now + (WRITE_LINGER if each.writes else READ_LINGER))
                if now < each.due:
                    self._ready.append(each)
                    due = min(due, each.due)
                    continue
            if each.lane.open is each:
                each.lane.open = None
            each.lane.out += len(each.members)
            self._submit(self._request(each), functools.partial(self._on_outcome, each))
        return due

    def _request(self, sent: _Batch) -> Request:
        if len(sent.steps) == 1:
            return self._packer.alone(sent.steps[0], sent.resp3)
        lengths = [end - start for _, start, end, _ in sent.members]
        on_part = functools.partial(self._on_part, sent)
        return self._packer.together(sent.steps, lengths, sent.ids, sent.resp3, on_part)

    def _on_part(self, sent: _Batch, packet: bytes) -> None:
        """The replies to clean commands. The others' follow."""
        self.reads[_FAST] += self._share_out(sent, replies_in(packet), last=False)

    def _on_outcome(self, sent: _Batch, outcome: Reply | HarmoniaError) -> None:
        if isinstance(outcome, Reply):
            packet = outcome.packet
            answered = self._share_out(sent, replies_in(packet, sent.resp3), last=True)
            if not sent.writes:
                self.reads[packet[PATH]] += answered
                if not self._needs_lists:
                    sent.lane.on_read(packet[STAMP])
                elif 1 < len(sent.ids) <= MAX_LISTED and _unchecked(packet):
                    self._apart = max(self._apart, _APART)
        elif isinstance(outcome, CommandError) and len(sent.steps) > 1:
            log.warning("commands will travel alone, since a batch was refused: %s", outcome)
            self._apart, self._longest = math.inf, 1
            self._share_out(sent, [], last=True)
        else:
            sent.lane.out -= len(sent.members)
            for pipeline, start, end, _ in sent.members:
                if self._observer:
                    self._observer.on_request(sent.steps[start:end], (), sent.began)
                del pipeline.steps[: end - start]
                pipeline.on_errors([_error_for(step, outcome) for step in sent.steps[start:end]])

    def _share_out(self, sent: _Batch, replies: list[bytes], last: bool) -> int:
        """A pipeline takes its replies from one packet, up to the first that is missing there."""
        members, sent.members = sent.members, []
        gaps = len(replies) < len(sent.steps) or not all(replies)
        taken: list[bytes] = []
        steps: list[Step] = []
        for pipeline, start, end, data in members:
            own, learns = replies[start:end], data
            if gaps:
                if last and len(own) < end - start:  # Next it goes alone, with no more than fitted.
                    pipeline.reply_size, learns = self._room // (len(own) or 1), False
                own = list(itertools.takewhile(bool, own))
                if not (own or last):
                    sent.members.append((pipeline, start, end, data))
                    continue
            count = len(own)
            if learns and count:
                size = len(own[0]) if count == 1 else sum(map(len, own)) // count
                size += size // 8 + ITEM_FRAMING
                if size != pipeline.reply_size:
                    pipeline.reply_size = max(size, min(pipeline.reply_size, self._room) // 2)
            taken += own
            steps += sent.steps[start : start + count]
            del pipeline.steps[:count]
            pipeline.on_replies(own)
        sent.lane.out -= len(members) - len(sent.members)
        if self._observer and taken:
            self._observer.on_request(steps, taken, sent.began)
        return len(taken)


def _unchecked(reply: bytes) -> bool:
    return reply[PATH] == Path.NORMAL and bool(reply[MODE] & Mode.TRACKED)


def _error_for(step: Step, error: HarmoniaError) -> HarmoniaError:
    if step.command.kind is _LOOKUP and isinstance(error, UnknownOutcome):
        return Unavailable("the read failed: the writes that it travelled with got no answer")
    if step.sequel and isinstance(error, Unavailable):
        return UnknownOutcome(f"the command took effect in some groups only: {error}")
    return error
