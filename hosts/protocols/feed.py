"""Streaming a log from one replica to another, over a network that loses and reorders."""

import math
from collections import deque
from collections.abc import Iterable
from typing import Final, NamedTuple

from harmonia.hosts.protocols.interface import RESEND, Host
from harmonia.messages import message

MAX_UNACKED_BYTES: Final = 8 << 20
_APPEND_COST: Final = 1024
LAZY_ENTRIES: Final = 256
"""News that can wait is sent once it covers this many entries."""
LAZY_SECONDS: Final = RESEND / 2
"""Or at the first step so long after the last news. So an idle group's does not wait at all."""


@message
class Append(NamedTuple):
    after: int
    entries: tuple[bytes, ...]
    commit: int
    base: int
    """The sender no longer has the entries up to here."""
    poll: bool
    """It wants an Ack even if there is nothing new to say."""


@message
class Ack(NamedTuple):
    have: int
    done: int
    """Up to here entries are known to be committed, and are applied: the commit-ack."""
    gap: bool


class Feed:
    """The sending end. It polls when acks stop, and goes back when the receiver reports a gap.

    Invariant: `done <= have <= sent <= log.last`, and `have` goes back only if the peer restarts.
    """

    def __init__(self, host: Host, peer: int, have: int) -> None:
        self._host = host
        self._peer = peer
        self.have = have
        self.done = 0
        self.sent = host.log.last
        self._told, self._told_at = host.log.commit, -math.inf
        self._unacked: deque[tuple[int, int]] = deque()
        """The last index and the cost of each Append."""
        self._unacked_bytes = 0
        self._heard = host.now
        self._rewound = -math.inf
        self._incarnation = host.incarnations[peer]

    def push(self, made: dict[int, tuple[Append, int]] | None = None) -> None:
        """Send new entries, and the commit point with them. `push_all` shares what is `made`."""
        host, log, made = self._host, self._host.log, {} if made is None else made
        while log.base <= self.sent < log.last and self._unacked_bytes < MAX_UNACKED_BYTES:
            if self.sent not in made:
                entries = tuple(log.batch(self.sent, log.last))
                append = Append(self.sent, entries, log.commit, log.base, False)
                made[self.sent] = append, sum(map(len, entries)) + _APPEND_COST
            append, size = made[self.sent]
            self._told, self._told_at = log.commit, host.now
            if self.have == self.sent:
                self._heard = self._told_at
            self.sent += len(append.entries)
            self._unacked.append((self.sent, size))
            self._unacked_bytes += size
            if self._unacked_bytes > MAX_UNACKED_BYTES // 2:
                append = append._replace(poll=True)
            host.send(self._peer, append)

    def tell_commit(self, lazily: bool = False) -> None:
        """Send the commit point alone, if no entries have carried it."""
        if self._told >= self._host.log.commit or self._unacked_bytes >= MAX_UNACKED_BYTES:
            return
        if not lazily or self._host.now - self._told_at >= LAZY_SECONDS:
            self._send_empty(poll=False)

    def tick(self) -> None:
        if (incarnation := self._host.incarnations[self._peer]) != self._incarnation:
            self._incarnation, self.have, self.done = incarnation, 0, 0
            self._heard = -math.inf
        if self.done < self._host.log.last and self._host.now - self._heard >= RESEND:
            self._heard = self._host.now
            self._send_empty(poll=True)

    def on_ack(self, ack: Ack) -> None:
        if ack.have > self.have or ack.done > self.done:
            self._heard = self._host.now
        self.have = max(self.have, ack.have)
        self.done = max(self.done, ack.done)
        self.sent = max(self.sent, self.have)
        if ack.gap and self._host.now - self._rewound >= RESEND / 2:
            self._rewound = self._host.now
            self.sent = self.have
            self._unacked.clear()
            self._unacked_bytes = 0
            self._host.mark("entries sent again")
        while self._unacked and self._unacked[0][0] <= self.have:
            self._unacked_bytes -= self._unacked.popleft()[1]

    def _send_empty(self, poll: bool) -> None:
        log = self._host.log
        self._told, self._told_at = log.commit, self._host.now
        after = max(self.sent, log.base)
        self._host.send(self._peer, Append(after, (), log.commit, log.base, poll))


def push_all(feeds: Iterable[Feed], last: int) -> None:
    """Those that are equally far send one message, which the host then packs only once."""
    made: dict[int, tuple[Append, int]] = {}
    for feed in feeds:
        if feed.sent < last:
            feed.push(made)


class Intake:
    """The receiving end.

    Invariant: `log.commit <= have <= log.last`, the log is the sender's up to `have`, and no Ack
    claims more.
    """

    def __init__(self, host: Host, peer: int, have: int | None = None) -> None:
        self._host = host
        self._peer = peer
        self._have = host.log.last if have is None else have
        self._commit = 0
        """The sender's. It tells that once, and the word may overtake the entries."""
        self._acked, self._done_at = (-1, -1), -math.inf
        self._gap = False
        self._owed = False
        self.sender_base = 0

    @property
    def have(self) -> int:
        """The index up to which the log is known to match the sender's."""
        return max(self._have, self._host.log.commit)

    def on_append(self, append: Append) -> None:
        log = self._host.log
        self.sender_base = max(self.sender_base, append.base)
        self._owed |= append.poll
        if append.after > self.have:
            self._gap = True
        else:
            log.write(append.after, append.entries)
            self._have = max(self._have, append.after + len(append.entries))
        self._commit = max(self._commit, append.commit)
        log.commit_to(min(self._commit, self.have))

    def acknowledge(self, lazily: bool = False) -> None:
        """Send an Ack if there is news. `lazily`, only for much news, or seldom for a commit."""
        host = self._host
        state = (self.have, min(host.log.commit, host.applied))
        done = state[1] - self._acked[1]
        news = max(state[0] - self._acked[0], done)
        if lazily and news < LAZY_ENTRIES:
            news = done > 0 and host.now - self._done_at >= LAZY_SECONDS
        if news > 0 or self._gap or self._owed:
            host.send(self._peer, Ack(*state, self._gap))
            self._acked, self._gap, self._owed = state, False, False
            if done > 0:
                self._done_at = host.now
