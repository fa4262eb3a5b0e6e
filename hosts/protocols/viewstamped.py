"""Viewstamped Replication's normal operation. `quorum` has view change and recovery.

An Append is a batch of Prepares and carries the commit number. An Ack is the PrepareOk and carries
the commit-ack. Replicas apply only what has committed, and the leader reads under its lease.
A Commit goes alone only after a lone write, in a pause between writes, or to a follower that asks.
"""

import math

from harmonia.hosts.protocols.feed import Intake, push_all
from harmonia.hosts.protocols.interface import Host
from harmonia.hosts.protocols.quorum import Quorum


class Viewstamped(Quorum):
    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._arrivals = (-math.inf, -math.inf)
        """When the last two batches of writes came."""

    def on_writes(self, writes: list[bytes]) -> None:
        if self.leads and self.host.leased:
            self.host.admit(writes)
            self._arrivals = (self._arrivals[1], self.host.now)
        else:
            self.host.refuse(writes)

    def on_reads(self, reads: list[bytes]) -> None:
        # What an earlier view committed may be among the entries that this one began with.
        if self.leads and self.log.commit >= self.start:
            self.host.serve(reads)
        else:
            self.host.refuse(reads)

    def lead(self) -> None:
        self.commit_and_complete()
        push_all(self.feeds.values(), self.log.last)
        self.tell_commit(more_to_come=self.host.now - self._arrivals[0] < self.host.timing.tick)
        self.host.apply(self.log.commit, answer=True)

    def follow(self, intake: Intake) -> None:
        self.host.apply(self.log.commit)
        intake.acknowledge()
