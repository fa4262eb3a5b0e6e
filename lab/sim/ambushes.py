"""Faults for the short moments in which a read waits, a write is pending, or a disk syncs.

A fault that is drawn at random seldom meets one of those, and is seldom the one that matters to it.
The clients are often busy then, so an ambush brings requests of its own. They are sent once, to a
key that the history leaves out, and the invariants judge their replies.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Final

from harmonia.cluster.configurations import next_view
from harmonia.lab.sim.disk_faults import DiskFaults
from harmonia.lab.sim.network import Link
from harmonia.lab.sim.replica_node import ReplicaNode
from harmonia.lab.sim.system import System
from harmonia.lab.sim.world import Moment

_KEY: Final = "bait"
_FIRST_VALUE: Final = 10**6
"""Past all of the workload's."""
_BRIEF: Final = 0.04
"""Seconds: long enough for a few requests, and too short for a failure detector."""


class Ambushes(DiskFaults):
    """Each acts on the `target`, which is the replica whose moment it is."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._values = itertools.count(_FIRST_VALUE)
        self.under_way = False
        """One of several steps has begun, and another ambush would spoil it."""
        self.by_moment: dict[Moment, tuple[Callable[[], None], ...]] = {
            Moment.WAIT: (self.starve, self.end_term),
            Moment.HOLD: (self.strand, self.end_term),
            Moment.AHEAD: (self.strand,),
            Moment.WIDE: (self.delay_commit, self.strand),
            Moment.SYNC: (self.slow_disk, self.slow_disk, self.restart_replica),
        }

    def _send(self, *words: str, wide: bool = False) -> None:
        every_key = self._rng.random() < 1 / 3
        wide = wide or self._rng.random() < 0.5
        self._system.clients[0].send_once(self._active(), words, wide, every_key)

    def _write(self, wide: bool = False) -> None:
        """A wide one needs no slot, and so is never refused for want of one."""
        self._send("SET", _KEY, f"<{next(self._values)}>", wide=wide)

    def _race(self, rounds: int = 1, wide: bool = False) -> float:
        """Write, and then read at about every replica. Return when that will have arrived."""
        trip = 2 * self._network.weather.latency
        self._write(wide)
        for _ in range(rounds * len(self._system.replicas) + 1):
            self._world.after(trip, self._send, "GET", _KEY)
        return 2 * trip

    def _peers(self, name: str) -> list[str]:
        return [node.name for node in self._system.replicas if node.name != name]

    def _impair(
        self, table: dict[Link, float], links: list[Link], value: float, seconds: float
    ) -> None:
        for link in links:
            if link not in table:
                table[link] = value
                self._world.after(seconds, table.pop, link, None)

    def starve(self) -> None:
        name = self._replica().name
        self._say("starved wait", f"the log is slow to reach {name}")
        self._impair(self._network.delays, [(p, name) for p in self._peers(name)], _BRIEF, _BRIEF)
        self._race()

    def delay_commit(self) -> None:
        name = self._replica().name
        self._say("delayed commit", f"what {name} has applied is slow to commit")
        self._impair(self._network.delays, [(name, p) for p in self._peers(name)], _BRIEF, _BRIEF)
        self._world.after(self._race(), self._race)

    def end_term(self) -> None:
        self._rng.choice((self.failover, self.depose, self.pause_replica))()

    def strand(self) -> None:
        """A leader shows a write to readers, loses it to the next view, and soon leads again."""
        cluster = self._system.cluster
        if cluster.groups[0].elects and cluster.reads == "wait":
            self.under_way = True
            self._play(self._strand(self._replica()))
        else:
            self.delay_commit()

    def _play(self, script: Iterator[float]) -> None:
        """A script yields the seconds until it goes on."""
        if (pause := next(script, None)) is None:
            self.under_way = False
        else:
            self._world.after(pause, self._play, script)

    def _until(self, done: Callable[[], object]) -> Iterator[float]:
        """Other faults may prevent it, so the wait is short."""
        end = self._world.now + 3 * _BRIEF
        while not done() and self._world.now < end:
            yield _BRIEF / 8

    def _strand(self, node: ReplicaNode) -> Iterator[float]:
        network, rivals = self._network, [r for r in self._system.replicas if r is not node]
        self._say("stranded write", f"a write reaches only {node.name}, which is then replaced")
        peers, switch = self._peers(node.name), network.switches[self._active()].name
        unheard = {(node.name, peer) for peer in peers} - network.blocked
        network.blocked.update(unheard)
        arrived = self._race(rounds=2, wide=True)
        self._impair(network.losses, [(switch, peer) for peer in peers], 1.0, arrived)
        yield arrived
        for rival in rivals:
            self._unseat(rival)
        yield from self._until(lambda: any(rival.leads for rival in rivals))
        network.blocked.difference_update(unheard)
        standing = node.replica.standing
        if standing.me in (voters := tuple(standing.lease.voters)):
            view = max(each.replica.standing.term.view for each in self._system.replicas)
            for each in self._system.replicas:
                self._unseat(each, next_view(view + 1, voters, standing.me) - 1)
            yield from self._until(lambda: node.leads and standing.term.view > view)
            for _ in range(3):
                self._write(wide=True)
                yield _BRIEF / 2
