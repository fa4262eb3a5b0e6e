"""Streaming a log from one replica to another, over a network that loses and reorders."""

import math
from collections import deque
from typing import Final, NamedTuple

from harmonia.hosts.protocols.interface import RESEND, Host
from harmonia.messages import message

MAX_UNACKED_BYTES: Final = 8 << 20
_APPEND_COST: Final = 1024
LAZY_ENTRIES: Final = 256
"""What waits for a tick is sent earlier once it covers this many entries."""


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
        self._told = host.log.commit
        self._unacked: deque[tuple[int, int]] = deque()
        """The last index and the cost of each Append."""
        self._unacked_bytes = 0
        self._heard = host.now
        self._rewound = -math.inf
        self._incarnation = host.incarnations[peer]

    @property
    def idle(self) -> bool:
        return self.done >= self._host.log.last or not self._host.in_touch(self._peer)

    def push(self) -> None:
        """Send new entries, and the commit point with them."""
        log = self._host.log
        while log.base <= self.sent < log.last and self._unacked_bytes < MAX_UNACKED_BYTES:
            entries = tuple(log.batch(self.sent, log.last))
            if self.have == self.sent:
                self._heard = self._host.now
            self._send(entries)
            self.sent += len(entries)
            size = sum(map(len, entries)) + _APPEND_COST
            self._unacked.append((self.sent, size))
            self._unacked_bytes += size

    def tell_commit(self) -> None:
        """Send the commit point alone, if no entries have carried it."""
        if self._told < self._host.log.commit and self._unacked_bytes < MAX_UNACKED_BYTES:
            self._send(())

    def tick(self) -> None:
        if (incarnation := self._host.incarnations[self._peer]) != self._incarnation:
            self._incarnation, self.have, self.done = incarnation, 0, 0
            self._heard = -math.inf
        if self.done < self._host.log.last and self._host.now - self._heard >= RESEND:
            self._heard = self._host.now
            self._send((), poll=True)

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

    def _send(self, entries: tuple[bytes, ...], poll: bool = False) -> None:
        log = self._host.log
        self._told = log.commit
        after = max(self.sent, log.base)
        self._host.send(self._peer, Append(after, entries, log.commit, log.base, poll))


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
        self._acked = (-1, -1)
        self._gap = False
        self._owed = False
        self.sender_base = 0

    @property
    def have(self) -> int:
        """The index up to which the log is known to match the sender's."""
        return max(self._have, self._host.log.commit)

    @property
    def idle(self) -> bool:
        return self._acked == (self._host.log.last,) * 2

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
        """Send an Ack if there is news. `lazily`, only if there is much or it is asked for."""
        state = (self.have, min(self._host.log.commit, self._host.applied))
        news = max(state[0] - self._acked[0], state[1] - self._acked[1])
        if self._gap or self._owed or news >= (LAZY_ENTRIES if lazily else 1):
            self._host.send(self._peer, Ack(*state, self._gap))
            self._acked, self._gap, self._owed = state, False, False
