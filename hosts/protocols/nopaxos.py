"""NOPaxos (Li, Michael, Sharma, Szekeres and Ports, 2016). `quorum` has view change and recovery.

The switch numbers each request and sends it to all replicas, which log it at that place and tell
the client. Only the leader executes, speculatively. The client waits for a majority that includes
the leader. At each tick, or when reads wait, the leader synchronizes: it sends its log, and
followers apply what a majority has. That also fills a follower's gaps. The leader fills its own
with no-ops, and goes no further until a majority has those.
"""

from typing import Final

from harmonia.hosts.protocols.feed import LAZY_ENTRIES, Intake, push_all
from harmonia.hosts.protocols.hurry import Hurry
from harmonia.hosts.protocols.interface import Host
from harmonia.hosts.protocols.log import WINDOW
from harmonia.hosts.protocols.quorum import Quorum, Status
from harmonia.messages import Message
from harmonia.wire import Op
from harmonia.wire.codec import OP, TICKET, span

MAX_WAITING: Final = 2 * WINDOW
"""Requests kept behind a gap."""
_ORDER: Final = span("order", "order")
_ORDERS: Final = 1 << 32
_NOOP: Final = Op.NOOP.value


class NoPaxos(Quorum):
    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._waiting: dict[int, bytes] = {}
        """By log index, for the numbering `_waiting_in`."""
        self._waiting_in = self.numbering
        self._votes: list[tuple[int, bytes]] = []
        self._gap: tuple[int, float] | None = None
        """The index that is missing, and since when."""
        self._agreeing = (-1, 0)
        """The view and index of the leader's last no-op."""
        self._synchronized = 0
        self._sync_due = False

    @property
    def idle(self) -> bool:
        return super().idle and not self._waiting

    def on_writes(self, writes: list[bytes]) -> None:
        if self.status is not Status.NORMAL or self.numbering[0] != self.host.epoch:
            return
        if self.host.me not in self.voters:
            return
        if self._waiting_in != self.numbering:
            self._waiting, self._waiting_in = {}, self.numbering
        log, waiting, origin = self.log, self._waiting, self.numbering[1]
        # The switch's counter wraps, so a number means the nearest index that it can.
        lowest = log.last - _ORDERS // 2
        for request in writes:
            index = lowest + (origin + int.from_bytes(request[_ORDER]) - lowest) % _ORDERS
            if index <= log.last:
                self._vote_late(index, request)
            elif len(waiting) < MAX_WAITING and (entry := self.host.inspect(request)) is not None:
                waiting[index] = entry

    def on_reads(self, reads: list[bytes]) -> None:
        self.on_writes(reads)

    def _vote_late(self, index: int, request: bytes) -> None:
        """The leader's copy came first, but the client still needs this replica's word."""
        if not self.leads and index > self.log.base and self.log[index][TICKET] == request[TICKET]:
            self._votes.append((index, request))

    def on_message(self, peer: int, view: int, message: Message) -> None:
        if isinstance(message, Hurry):
            self._sync_due |= message.upto > self._synchronized
        super().on_message(peer, view, message)

    def hurry(self) -> None:
        super().hurry()
        if self.leads and self._synchronized <= self.log.commit:
            self._synchronize()

    def tick(self) -> None:
        super().tick()
        self._sync_due = True

    def flush(self) -> None:
        votes = self.host.me in self.voters
        if self.status is Status.NORMAL and self.host.epoch > self.numbering[0] and votes:
            self.host.mark("sequencer change")
            self.transition_to_view_change(self.view + len(self.voters))  # Under the same leader.
        if self.status is not Status.NORMAL or self._waiting_in != self.numbering:
            self._waiting, self._votes, self._gap = {}, [], None
        super().flush()

    def lead(self) -> None:
        log = self.log
        self.commit_and_complete()
        if self._agreeing <= (self.view, log.commit):
            self._log_in_order()
            self._agree_on_gap()
        self.host.apply(log.last, answer=True, speculative=True)
        if self._sync_due or log.last - self._synchronized >= LAZY_ENTRIES:
            self._synchronize()
        self.tell_commit(more_to_come=False)

    def _synchronize(self) -> None:
        self._synchronized, self._sync_due = self.log.last, False
        push_all(self.feeds.values(), self.log.last)

    def _agree_on_gap(self) -> None:
        log, now = self.log, self.host.now
        if not self._waiting or not log.room:
            self._gap = None
        elif self._gap is None or self._gap[0] != log.last + 1:
            self._gap = (log.last + 1, now)  # It may only have been overtaken.
        elif now - self._gap[1] >= self.host.timing.tick:
            log.append([b""] * min(min(self._waiting) - log.last - 1, log.room))
            self._agreeing, self._sync_due = (self.view, log.last), True
            self.host.mark("gap agreement")

    def follow(self, intake: Intake) -> None:
        log, waiting = self.log, self._waiting
        if waiting and min(waiting) <= log.last:
            self.host.mark("gap filled by the leader")
            for index in [index for index in waiting if index <= log.last]:
                self._vote_late(index, waiting.pop(index))
        first = log.last + 1
        self._votes += enumerate(self._log_in_order(), first)
        self.host.vote(vote for vote in self._votes if vote[1] and vote[1][OP] != _NOOP)
        self._votes = []
        self.host.apply(log.commit)
        intake.acknowledge()

    def _log_in_order(self) -> list[bytes]:
        """Append the waiting requests up to the first gap."""
        log, entries = self.log, []
        for index in range(log.last + 1, log.last + 1 + log.room):
            if (entry := self._waiting.pop(index, None)) is None:
                break
            entries.append(entry)
        log.append(entries)
        return entries
