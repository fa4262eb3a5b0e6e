"""Where a replica stands among its peers: their incarnations, the term and the lease."""

from collections.abc import Collection
from typing import NamedTuple

from harmonia.cluster import Timing
from harmonia.hosts.replica.peers.lease import Lease, Term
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
"""Addressees, envelope and message."""


class Standing:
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
        self.latest_view = -1
        """The latest that a peer was heard in."""
        self.lease = Lease(me, size, nonce, timing, now)
        self.incarnations = [0] * size
        self._messages: list[Outgoing] = []

    @property
    def term(self) -> Term:
        return self.lease.term

    @property
    def leased(self) -> bool:
        return self.lease.held(self.now)

    @property
    def misses(self) -> tuple[int, ...]:
        return tuple(peer for peer in self.lease.voters if not self.in_touch(peer))

    def in_touch(self, peer: int) -> bool:
        return self.lease.in_touch(peer, self.now)

    def grow(self, size: int) -> None:
        """The cluster file has more replicas. A place that it gives up is only left empty."""
        if size > self.size:
            self.incarnations += [0] * (size - self.size)
            self.size = size
            self.lease.grow(size)

    def learn_incarnation(self, peer: int, incarnation: int) -> None:
        self.incarnations[peer] = max(self.incarnations[peer], incarnation)

    def on_envelope(self, envelope: Envelope, now: float) -> None:
        """Learn what a current one tells."""
        self.now = now
        self.learn_incarnation(envelope.sender, envelope.incarnation)
        self.enter_epoch(envelope.epoch, envelope.switch)
        if envelope.view > self.latest_view:
            self.latest_view = envelope.view

    def advance(self, now: float) -> None:
        self.now = now

    def enter_generation(self, generation: int) -> None:
        if self.generation:  # Whoever holds a lease of the last generation must lose it first.
            self.lease = Lease(self.me, self.size, self.nonce, self.timing, self.now)
        self.generation, self.latest_view = generation, -1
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
            and envelope.incarnation >= self.incarnations[envelope.sender]
        )

    def envelope(self) -> Envelope:
        view, incarnation = self.lease.term.view, self.incarnations[self.me]
        return Envelope(self.me, incarnation, self.generation, self.epoch, self.switch, view)

    def send(self, peer: int, message: Message) -> None:
        """The same message for one peer after another is packed only once."""
        messages = self._messages
        if messages and messages[-1][2] is message:
            messages[-1] = ((*messages[-1][0], peer), messages[-1][1], message)
        else:
            messages.append(((peer,), self.envelope(), message))

    def take_messages(self) -> list[Outgoing]:
        messages, self._messages = self._messages, []
        return messages
