"""The beats that a replica sends and hears, and what they tell beside the lease."""

import math

from harmonia.hosts.replica.peers.clock import GroupClock
from harmonia.hosts.replica.peers.lease import Beat, Term
from harmonia.hosts.replica.peers.standing import Envelope, Outgoing, Standing
from harmonia.hosts.replica.position import Measurement


class Heartbeat:
    def __init__(self, standing: Standing) -> None:
        self._standing = standing
        self._clock = GroupClock(standing.me, standing.timing.drift)
        self._newcomers: set[int] = set()
        self._announced = (standing.term, False)
        """The term, and whether the store was slow, in the last beat to all."""
        self._latest: dict[int, tuple[tuple[int, int, int], Beat]] = {}
        """By peer, each with its order. A delayed beat must not bring back what has changed."""
        self.slow_until = -math.inf
        """Until when the store of some peer counts as slow."""

    def least_memory(self, own: int) -> int:
        """The lowest `max_memory` among the voters."""
        return min([own, *(beat.max_memory or own for beat in self._of_voters().values())])

    def measurements(self) -> dict[int, Measurement]:
        """The last of each other voter."""
        return {voter: beat.measured for voter, beat in self._of_voters().items()}

    def _of_voters(self) -> dict[int, Beat]:
        return {v: self._latest[v][1] for v in self._standing.lease.voters if v in self._latest}

    def time_of_day(self, wall: float) -> int:
        """The group's, in milliseconds since 1970. `wall` is this replica's own, in seconds."""
        return self._clock.read(self._standing.lease.voters, wall, self._standing.now)

    def on_beat(self, envelope: Envelope, beat: Beat) -> bool:
        """Return whether a beat of this replica's own is now due."""
        lease, now = self._standing.lease, self._standing.now
        peer, term = envelope.sender, Term(envelope.view, envelope.epoch)
        if lease.on_beat(peer, envelope.incarnation, term, beat, now):
            self._newcomers.add(peer)
        order = (envelope.generation, envelope.incarnation, beat.number)
        if peer not in self._latest or order > self._latest[peer][0]:
            self._latest[peer] = order, beat
            self._clock.hear(peer, beat.wall, now)
            if beat.slow and peer in lease.voters:
                self.slow_until = now + 2 * self._standing.timing.beat
        return bool(self._newcomers) or lease.term != self._announced[0]

    def beats(
        self, due: bool, slow: bool, max_memory: int, measured: Measurement, wall: float
    ) -> list[Outgoing]:
        """To all voters if one is due or there is news, and else to those new in this term."""
        standing, lease = self._standing, self._standing.lease
        everyone = due or lease.term != self._announced[0] or slow > self._announced[1]
        if not (everyone or self._newcomers):
            return []
        audience = lease.voters if everyone else sorted(self._newcomers)
        peers = tuple(peer for peer in audience if peer != standing.me)
        self._announced = (lease.term, slow)
        self._newcomers.clear()
        if not peers:
            return []
        number, echoes, *_ = lease.beat(standing.now)
        beat = Beat(number, echoes, slow, max_memory, wall, measured)
        return [(peers, standing.envelope(), beat)]
