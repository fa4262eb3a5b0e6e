"""Where a replica stands among its peers: their incarnations, the term, the lease and the beats."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from harmonia.cluster import Timing
from harmonia.hosts.replica.apply.clock import GroupClock
from harmonia.hosts.replica.peers.lease import Beat, Lease, Term
from harmonia.messages import Message, message


@message
class Envelope(NamedTuple):
    """Goes before each message between replicas."""

    sender: int
    incarnation: int
    generation: int
    epoch: int
    switch: int
    view: int


Outgoing = tuple[tuple[int, ...], Envelope, Message]
"""Recipients, envelope and message."""


class PeerState:
    """The generation, the epoch and each incarnation only ever grow."""

    def __init__(self, timing: Timing, size: int, me: int, nonce: int, now: float) -> None:
        self.me = me
        self.nonce = nonce
        self.size = size
        self.timing = timing
        self.now = now
        self.generation = 0
        self.epoch = 0
        self.switch = 0
        self.lease = Lease(me, size, nonce, timing, now)
        self._incarnations = [0] * size
        self._messages: list[Outgoing] = []
        self._newcomers: set[int] = set()
        self._announced = (self.lease.term, False)
        """The term, and whether the store was slow, in the last beat to all."""
        self._slow_until = -math.inf
        self._max_memory: dict[int, int] = {}
        self.clock = GroupClock(me, timing.drift)

    @property
    def incarnations(self) -> Sequence[int]:
        return self._incarnations

    @property
    def term(self) -> Term:
        return self.lease.term

    @property
    def leased(self) -> bool:
        return self.lease.held(self.now)

    @property
    def fenced(self) -> bool:
        return self.lease.fenced(self.now)

    @property
    def misses(self) -> tuple[int, ...]:
        return tuple(peer for peer in self.lease.voters if not self.in_touch(peer))

    @property
    def peer_is_slow(self) -> bool:
        return self.now < self._slow_until

    def least_memory(self, own: int) -> int:
        """The lowest `max_memory` among the voters."""
        return min(own, *(self._max_memory.get(peer, own) for peer in self.lease.voters), own)

    def in_touch(self, peer: int) -> bool:
        return self.lease.in_touch(peer, self.now)

    def grow(self, size: int) -> None:
        """The cluster file has more replicas. A place that it gives up is only left empty."""
        if size > self.size:
            self._incarnations += [0] * (size - self.size)
            self.size = size
            self.lease.grow(size)

    def learn_incarnation(self, peer: int, incarnation: int) -> None:
        self._incarnations[peer] = max(self._incarnations[peer], incarnation)

    def enter_generation(self, generation: int) -> None:
        if self.generation:  # Whoever holds a lease of the last generation must lose it first.
            self.lease = Lease(self.me, self.size, self.nonce, self.timing, self.now)
        self.generation = generation
        self._messages.clear()

    def enter_epoch(self, epoch: int, switch: int) -> None:
        if epoch > self.epoch:
            self.epoch, self.switch = epoch, switch
            self.enter_view(self.lease.term.view, self.lease.voters, self.lease.needed)

    def enter_view(self, view: int, voters: Collection[int], needed: int) -> None:
        self.lease.enter(Term(view, self.epoch), voters, needed, self.now)

    def is_current(self, envelope: Envelope) -> bool:
        """Whether it is of this generation, and from the latest life of its sender."""
        return (
            envelope.generation == self.generation
            and envelope.sender < self.size
            and envelope.incarnation >= self._incarnations[envelope.sender]
        )

    def envelope(self) -> Envelope:
        view, incarnation = self.lease.term.view, self._incarnations[self.me]
        return Envelope(self.me, incarnation, self.generation, self.epoch, self.switch, view)

    def send(self, peer: int, message: Message) -> None:
        self._messages.append(((peer,), self.envelope(), message))

    def take_messages(self) -> list[Outgoing]:
        messages, self._messages = self._messages, []
        return messages

    def on_beat(self, envelope: Envelope, beat: Beat) -> bool:
        """Return whether a beat of this replica's own is now due."""
        peer, term = envelope.sender, Term(envelope.view, envelope.epoch)
        if self.lease.on_beat(peer, envelope.incarnation, term, beat, self.now):
            self._newcomers.add(peer)
        order = (envelope.generation, envelope.incarnation, beat.number)
        self.clock.hear(peer, order, beat.wall, self.now)
        if beat.max_memory:
            self._max_memory[peer] = beat.max_memory
        if beat.slow and peer in self.lease.voters:
            self._slow_until = self.now + 2 * self.timing.beat
        return bool(self._newcomers) or self.lease.term != self._announced[0]

    def beats(self, due: bool, slow: bool, max_memory: int) -> list[Outgoing]:
        """To all voters if one is due or there is news, and else to those new in this term."""
        news = (self.lease.term, slow)
        everyone = due or news[0] != self._announced[0] or news[1] > self._announced[1]
        if not (everyone or self._newcomers):
            return []
        audience = self.lease.voters if everyone else sorted(self._newcomers)
        peers = tuple(peer for peer in audience if peer != self.me)
        self._announced = news
        self._newcomers.clear()
        if not peers:
            return []
        beat = self.lease.beat(self.now)._replace(
            slow=slow, max_memory=max_memory, wall=self.clock.own
        )
        return [(peers, self.envelope(), beat)]
