"""The mutants of reads that wait, of wide requests, and of what must wait for a sync."""

from tests.mutants.mutant import Mutant

GUARD = "hosts/replica/reads/guard.py"
WAITS = "hosts/replica/reads/waits.py"
HOST = "hosts/replica/host.py"
JOURNAL = "hosts/replica/durability/journal.py"
AHEAD = ("chain", "pb", "nopaxos")
"""The protocols that apply writes before they commit."""

WAITING = [
    Mutant(
        "waits outlive a term",
        WAITS,
        "if (term, guard) != self._era:",
        "if self._era is None:",
        "sim/test_waiting.py::test_held_replies_must_be_given_up_with_their_view",
        only=("nopaxos",),
    ),
    Mutant(
        "a held result leaves once its write is applied",
        WAITS,
        "self.held.reach(guard.certain)",
        "self.held.reach(guard.stamp)",
        only=AHEAD,
    ),
    Mutant(
        "a wait ends at the next step",
        WAITS,
        "ready = self.behind.reach(guard.stamp)",
        "ready = self.behind.expire(self._now)",
    ),
    Mutant(
        "only a bare GET's result is held",
        WAITS,
        "if (stamp := self._doubts.get(read)) is not None:\n"
        "            self._waits.keep(self._room, stamp, _Result(read, payload, False))\n"
        "        return stamp is not None",
        "return False",
        only=AHEAD,
    ),
    Mutant(
        "a replica that has applied its own commit point needs no wait",
        "hosts/replica/machine.py",
        "executor.applied >= self.protocol.horizon",
        "executor.applied >= parts.log.commit",
    ),
]

WIDE = [
    Mutant(
        "a fast read ignores a pending write to every key",
        GUARD,
        "latest = pending.get(EVERY_KEY, NO_STAMP)",
        "latest = NO_STAMP",
        only=AHEAD,
    ),
    Mutant(
        "a read of every key ignores the pending writes",
        GUARD,
        "return self._newest if self._batches else NO_STAMP",
        "return latest",
        only=AHEAD,
    ),
    Mutant(
        "an unread write is forgotten one entry before its commit",
        GUARD,
        "self._unread[0][0] <= index:",
        "self._unread[0][0] <= index + 1:",
        only=AHEAD,
    ),
    Mutant(
        "a listed read's dirty keys count as clean",
        "hosts/replica/requests/key_lists.py",
        "if keys.dirty >> place & 1}",
        "if keys.dirty >> place + 1 & 1}",
    ),
]

SYNCS = [
    Mutant(
        "a vote leaves before its sync",
        HOST,
        "self._life.order.vouch(self.log.last)",
        "pass",
        only=("nopaxos",),
    ),
    Mutant(
        "a leader's speculative answer leaves before its sync",
        HOST,
        "self._life.order.vouch(upto)",
        "pass",
        only=("nopaxos",),
    ),
    Mutant(
        "a reply waits only for the sync that is under way",
        JOURNAL,
        "self._begun if index <= self._begun_upto else self.sync_for_all",
        "self._begun",
    ),
    Mutant(
        "a sync covers the entries that came while it ran",
        JOURNAL,
        "self.done, self._synced = self._begun, self._begun_upto",
        "self.done, self._synced = self._begun, self.contents.last",
    ),
]
