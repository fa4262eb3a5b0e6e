"""What a replica with a disk does at each step: it saves what changed, and commits its output."""

from typing import Final

from harmonia.control import Config, DiskReport
from harmonia.hosts.disk.interface import HardState
from harmonia.hosts.protocols.interface import Protocol
from harmonia.hosts.replica.durability.checkpointer import Checkpointer
from harmonia.hosts.replica.durability.journal import Journal
from harmonia.hosts.replica.durability.output import Held
from harmonia.hosts.replica.effects import Effects
from harmonia.hosts.replica.host import ReplicaHost
from harmonia.hosts.replica.peers.peer_state import Outgoing
from harmonia.hosts.replica.storage import Storage

_MESSAGE_BYTES: Final = 1024
"""Their entries are the log's, and a feed bounds those."""


class Durability:
    """Invariant: no message leaves before the state that it was made in, or a later, is synced.

    No packet leaves before the hard state is, with the log as far as it has committed or been
    answered for. So reads wait only at a replica that is the last to sync what they may show.
    """

    def __init__(self, storage: Storage, journal: Journal, checkpoint_bytes: int) -> None:
        self._storage = storage
        self._journal = journal
        self._checkpointer = Checkpointer(storage, journal, checkpoint_bytes)
        self._messages: Held[Outgoing] = Held()
        self._packets: Held[tuple[int, list[bytes]]] = Held()
        self._claim: tuple[object, int] = (None, 0)
        self._doubtful = False

    def resume(self, host: ReplicaHost, generation: int) -> bool:
        """At a life's first word from the controller. Return whether its protocol goes on too."""
        hard = self._journal.disk.found.hard
        if not self._storage.earlier_lives:
            return False
        host.grow(len(hard.incarnations))
        for peer, incarnation in enumerate(hard.incarnations):
            host.learn_incarnation(peer, incarnation)
        host.resume(hard.generation, hard.view, current=hard.generation == generation)
        return hard.generation == generation

    def save(
        self, host: ReplicaHost, protocol: Protocol | None, config: Config, beat: bool
    ) -> None:
        """Note all that a step may have changed, unless it only served reads."""
        journal, kept = self._journal, self._storage.kept
        if kept is None:
            if beat:
                self._checkpointer.advance(host.now)
            journal.collect()
        hard, matched = journal.contents.hard, journal.contents.matched
        lives, mine = self._storage.earlier_lives, host.incarnations[host.me]
        since, aside = lives.start if lives else mine, None if kept is None else kept[:2]
        if protocol is not None:
            known, view, matched = tuple(host.incarnations), host.term.view, protocol.matched
            hard = HardState(
                config, host.generation, view, known, since, aside, protocol.hard_state
            )
        elif not lives:
            hard = hard._replace(since=0, kept=aside, protocol=())
        journal.note(hard, matched)
        if kept is None:
            journal.note_commit(alone=beat)

    def commit_output(self, effects: Effects, exposed: int, now: float) -> bool:
        """Hold back what must wait, and add what need not any longer.

        Return whether `confirms` has something new to say.
        """
        journal = self._journal
        journal.advance(now)
        done = journal.done
        self._messages.put(journal.ticket, effects.messages, _MESSAGE_BYTES * len(effects.messages))
        effects.messages = self._messages.take(done)
        packets = effects.packets
        if (ticket := journal.ticket_for(exposed)) > done:
            self._packets.put(ticket, packets, sum(sum(map(len, each)) for _, each in packets))
            packets = []
        effects.packets = self._packets.take(done) + packets
        return self._doubtful and self._claim[1] <= done

    def confirms(self, claim: object) -> bool:
        """Whether the disk has all that there was when a claim to the controller first held."""
        if claim != self._claim[0]:
            self._claim = (claim, self._journal.ticket)
        self._doubtful = self._claim[1] > self._journal.done
        return not self._doubtful

    def report(self, host: ReplicaHost, confirmed: bool) -> DiskReport:
        hard, lives = self._journal.disk.found.hard, self._storage.earlier_lives
        if not lives:
            return DiskReport()
        whole = confirmed and host.generation > 0 and not self._storage.loading
        return DiskReport((lives.start, lives.stop), hard.generation, hard.view, whole)
