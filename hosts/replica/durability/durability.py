"""What a replica with a disk does at each step: it saves what changed, and commits its output."""

from collections import Counter
from typing import Final

from harmonia.cluster import Cluster
from harmonia.control import Config, DiskReport
from harmonia.hosts.disk.interface import Contents, HardState
from harmonia.hosts.protocols.interface import Protocol
from harmonia.hosts.protocols.log import Log
from harmonia.hosts.replica.apply.interface import Data
from harmonia.hosts.replica.durability import restart
from harmonia.hosts.replica.durability.checkpointer import Checkpointer
from harmonia.hosts.replica.durability.journal import Journal
from harmonia.hosts.replica.durability.output import Held
from harmonia.hosts.replica.effects import Effects
from harmonia.hosts.replica.peers.standing import Outgoing, Standing

STUCK: Final = 4
"""Lease times after which a sync that has not ended takes its replica out."""
_MESSAGE_BYTES: Final = 1024
"""Their entries are the log's, and a feed bounds those."""


class Durability:
    """Invariant: no message leaves before the state that it was made in, or a later, is synced.

    No packet leaves before the hard state is, with the log as far as it has committed or been
    answered for. So reads wait only at a replica that is the last to sync what they may show.
    """

    def __init__(
        self, cluster: Cluster, me: int, journal: Journal, log: Log, data: Data, marks: Counter[str]
    ) -> None:
        self._timing = cluster.timing
        self._journal = journal
        self._found = journal.contents
        self._log = log
        self._data = data
        self._checkpointer = Checkpointer(data, journal, cluster.checkpoint_bytes, marks)
        self._messages: Held[Outgoing] = Held()
        self._packets: Held[tuple[int, list[bytes]]] = Held()
        self._claim: tuple[object, int] = (None, 0)
        self._doubtful = False
        self._sync_wait = 0.0
        if (remains := restart.remains(journal, me)) is not None:
            data.restore(remains)

    @property
    def config(self) -> Config:
        """The controller's last word, as it is stored."""
        return self._journal.contents.hard.config

    @property
    def has_news(self) -> bool:
        return self._journal.has_news

    @property
    def slow(self) -> bool:
        return self._sync_wait > self._timing.beat

    @property
    def failure(self) -> str:
        """Why the replica cannot go on, if so."""
        stuck = self._sync_wait > STUCK * self._timing.lease
        return self._journal.halted or ("its disk does not finish a sync" if stuck else "")

    @property
    def trouble(self) -> str:
        problem = self._checkpointer.problem
        return problem and f"it cannot take a checkpoint: {problem}"

    @property
    def running(self) -> str:
        """The entries that the store is at work on."""
        return self._journal.tracker.running.text

    def check_progress(self, now: float) -> None:
        """Call it once a beat."""
        self._sync_wait = now - self._journal.syncing_since

    def resume(self, standing: Standing) -> Contents | None:
        """At a life's first word from the controller: what it has taken over, if anything."""
        found = self._found
        if not self._data.earlier_lives:
            return None
        standing.grow(len(found.hard.incarnations))
        for peer, incarnation in enumerate(found.hard.incarnations):
            standing.learn_incarnation(peer, incarnation)
        return found

    def save(
        self,
        standing: Standing,
        protocol: Protocol | None,
        config: Config,
        beat: bool,
        frozen: bool,
    ) -> None:
        """Note all that a step may have changed, unless it only served reads."""
        journal, kept = self._journal, self._data.kept
        if kept is None:
            if beat:
                self._checkpointer.advance(standing.now, self._log.commit, frozen)
            journal.collect()
        hard, matched = journal.contents.hard, journal.contents.matched
        lives, mine = self._data.earlier_lives, standing.incarnations[standing.me]
        since, aside = lives.start if lives else mine, None if kept is None else kept[:2]
        if protocol is not None:
            known, view = tuple(standing.incarnations), standing.term.view
            hard = HardState(
                config, standing.generation, view, known, since, aside, protocol.hard_state
            )
            matched = protocol.matched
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
        size = _MESSAGE_BYTES * len(effects.messages)
        self._messages.put(journal.sync_for_all, effects.messages, size)
        effects.messages = self._messages.take(done)
        packets = effects.packets
        if (sync := journal.sync_for(exposed)) > done:
            self._packets.put(sync, packets, sum(sum(map(len, each)) for _, each in packets))
            packets = []
        effects.packets = self._packets.take(done) + packets
        return self._doubtful and self._claim[1] <= done

    def confirms(self, claim: object) -> bool:
        """Whether the disk has all that there was when a claim to the controller first held."""
        if claim != self._claim[0]:
            self._claim = (claim, self._journal.sync_for_all)
        self._doubtful = self._claim[1] > self._journal.done
        return not self._doubtful

    def report(self, whole: bool) -> DiskReport:
        hard, lives = self._found.hard, self._data.earlier_lives
        if not lives:
            return DiskReport()
        return DiskReport((lives.start, lives.stop), hard.generation, hard.view, whole)
