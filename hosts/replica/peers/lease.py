"""Read leases, which replicas grant each other (rules 5, 8 and 9).

A term is a view and an epoch. Replicas in one term exchange beats. Echoing a beat promises its
sender to take no part in a later term for one lease time, unless the sender leaves the term first.
A replica reads only while enough promises stand that no later term can commit without one of them.
"""

import math
from collections.abc import Collection
from typing import Final, NamedTuple

from harmonia.cluster import Timing
from harmonia.messages import message

NO_VIEW: Final = -1
_REMEMBERED_BEATS: Final = 64


@message
class Beat(NamedTuple):
    number: int
    echoes: tuple[int, ...]
    """By replica index: the latest beat heard from it in this term, or 0."""
    slow: bool = False
    """The sender's store is at work on a long command."""
    max_memory: int = 0
    """The sender's. The least in the group holds for all."""
    wall: float = 0.0
    """The sender's wall clock, in seconds since 1970."""
    measured: tuple[int, int] = (0, 0)
    """A log index, and the bytes that the sender's store used there. A cache evicts by the most."""


class Term(NamedTuple):
    view: int
    epoch: int


class Lease:
    """One replica's promises, given and received.

    Invariant: while `held` is true here, `needed` voters are either in this term still or not yet
    `fenced`. A promise runs from a beat's receipt, and the lease that rests on it from its sending.
    """

    def __init__(self, me: int, size: int, nonce: int, timing: Timing, now: float) -> None:
        self._me = me
        self._size = size
        self._life = timing.lease
        self._promise_life = timing.lease * (1 + timing.drift)
        self._number = nonce  # So that no echo meant for an earlier life matches.
        self._promises: dict[int, tuple[Term, float]] = {}
        # An earlier life of this replica may have made promises that this one cannot know.
        self._quarantine = now + self._promise_life
        self.enter(Term(NO_VIEW, 0), (), 1, now)

    def enter(self, term: Term, voters: Collection[int], needed: int, now: float) -> None:
        """Begin a term in which reading takes the promises of `needed` voters, this one counted."""
        self.term = term
        self.voters = voters
        self.needed = needed
        self._since = now
        self._sent: dict[int, float] = {}
        self._heard = [(0, 0)] * self._size
        """By replica index: the incarnation and number of its latest beat in this term."""
        self._granted = dict.fromkeys(voters, -math.inf)
        if self._me in voters:
            self._granted[self._me] = math.inf
        self._update_expiry()
        self._update_fence()

    def grow(self, size: int) -> None:
        self._heard += [(0, 0)] * (size - self._size)
        self._size = size

    def held(self, now: float) -> bool:
        """Whether reads may be served. `now` must be taken after they arrived."""
        return now < self._expiry

    def fenced(self, now: float) -> bool:
        """Whether every promise made in an earlier term has ended."""
        return now >= self._fence

    def in_touch(self, peer: int, now: float) -> bool:
        """Whether beats go both ways, giving a new term the benefit of the doubt."""
        return now < max(self._granted.get(peer, -math.inf), self._since + self._life)

    def beat(self, now: float) -> Beat:
        self._number += 1
        self._sent[self._number] = now
        self._sent.pop(self._number - _REMEMBERED_BEATS, None)
        return Beat(self._number, tuple(number for _, number in self._heard))

    def on_beat(self, peer: int, incarnation: int, term: Term, beat: Beat, now: float) -> bool:
        """Return whether the peer is new in this term, and so should be answered at once."""
        promised = self._promises.get(peer)
        if promised and (term.view > promised[0].view or term.epoch > promised[0].epoch):
            del self._promises[peer]
            self._update_fence()
        if term != self.term or peer not in self.voters or self._me not in self.voters:
            return False

        first = self._heard[peer] == (0, 0)
        if (incarnation, beat.number) > self._heard[peer]:
            self._heard[peer] = (incarnation, beat.number)
            self._promises[peer] = (term, now + self._promise_life)
        sent = self._sent.get(beat.echoes[self._me])
        if sent is not None and sent + self._life > self._granted[peer]:
            self._granted[peer] = sent + self._life
            self._update_expiry()
        return first

    def _update_expiry(self) -> None:
        ends = sorted(self._granted.values(), reverse=True)
        self._expiry = ends[self.needed - 1] if self._me in self.voters else -math.inf

    def _update_fence(self) -> None:
        older = (end for term, end in self._promises.values() if term != self.term)
        self._fence = max(self._quarantine, max(older, default=-math.inf))
