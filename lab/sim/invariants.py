"""What must hold at every step. A history shows a fault only if a client happened to meet it."""

import copy
import pickle
import re
from collections import Counter
from dataclasses import dataclass
from typing import Final

from harmonia.cluster import Group
from harmonia.controlplane.store.state import GroupState
from harmonia.hosts.disk.interface import Contents
from harmonia.hosts.protocols.interface import Protocol
from harmonia.hosts.replica.parts import Parts
from harmonia.hosts.replica.peers.lease import Beat, Lease, Term
from harmonia.hosts.replica.peers.standing import Standing
from harmonia.hosts.replica.requests.handler import VIEWS_ON_THE_WIRE
from harmonia.lab.sim.process import Process
from harmonia.lab.sim.world import Moment, World
from harmonia.wire import Form, Mode, Op
from harmonia.wire.codec import FORM, HEADER_SIZE, MODE, OP, REQUEST_ID, STAMP, reader

_PLACE: Final = reader("replica", "order", "index").unpack_from
_VALUES: Final = re.compile(rb"<\d+[.>]").findall
"""The workload writes each once."""
_REPLY: Final = Op.REPLY.value


@dataclass(slots=True)
class _Life:
    """A replica from one start to the next, as it was after its last step."""

    standing: Standing
    parts: Parts
    process: Process
    view_at_start: int
    """The latest that had a leader."""
    term: Term | None = None
    last: int = 0
    commit: int = 0
    leads: int | None = None
    """The last view that it led."""
    was_ready: bool = False
    guarded: object = None
    """The guard and the part of the log that it was last checked for."""

    def holds_lease_in(self, seconds: float) -> bool:
        return self.process.alive and self.standing.lease.held(self.process.clock_in(seconds))

    def would_be_free_in(self, seconds: float, but_for: int) -> bool:
        """Whether it could act by then in a new term, which all its peers but one have entered."""
        lease: Lease = pickle.loads(pickle.dumps(self.standing.lease))  # The quickest deep copy.
        now, size = self.process.clock, self.standing.size
        term = Term(lease.term.view, lease.term.epoch + 1)
        lease.enter(term, (), 1, now)
        for peer in set(range(size)) - {but_for}:
            lease.on_beat(peer, 0, term, Beat(0, (0,) * size), now)
        return lease.fenced(self.process.clock_in(seconds))


class Invariants:
    """Watches a group through what its hosts make public, and so fits any protocol.

    A run goes on after an invariant breaks, so that it also shows what the clients suffer. The
    watch ends at `harmonia recover`, which may give up committed writes.
    """

    def __init__(self, world: World, group: Group) -> None:
        self._world = world
        self._elects = group.elects
        self._watching = True
        self.broken: str | None = None
        """The first breach."""
        self._lives: dict[int, _Life] = {}
        self._in_one_term = True
        self._revision = 0
        self.commit = 0
        """The highest index that any replica has committed."""
        self._decided = 0
        """The same, before it is synced."""
        self._known: Counter[int] = Counter()
        """The same by replica, over all its lives."""
        self._commits: dict[int, int] = {}
        """By view: the highest index that was first committed in it."""
        self._entries: dict[int, bytes] = {}
        """By index: what some replica has committed there."""
        self._values: set[bytes] = set()
        """Those in these entries."""
        self._answered: dict[int, bytes] = {}
        """By index: the request ID of the write that a client was told stands there."""
        self._reached: Counter[tuple[int, int]] = Counter()
        """By view and replica: the longest log."""
        self._stored: dict[int, tuple[int, int]] = {}
        """By replica: the latest view that its disk has had, and the longest log in that."""
        self._voters: dict[int, tuple[int, ...]] = {}
        self._led: set[int] = set()
        self._view_at_start: dict[int, int] = {}

    def _breach(self, text: str) -> None:
        if self._watching:
            self._watching, self.broken = False, f"{text} (at {self._world.now:.5f} s)"
            self._world.note("INVARIANT", text)

    def on_start(self, replica: int) -> None:
        self._view_at_start[replica] = max(self._led, default=0)

    def after_step(
        self, standing: Standing, protocol: Protocol, process: Process, parts: Parts
    ) -> list[Moment]:
        """Check what the step changed, and return the moments that it brought.

        With a disk, a commit or a leader counts once it is synced, as none hears of it before.
        """
        journal, commit = parts.journal, parts.archive.safe(parts.log.commit)
        synced = journal is None or journal.done >= journal.sync_for(0)
        me, log, term, moments = standing.me, parts.log, standing.lease.term, []
        if standing.generation > 1:
            self._watching = False
        life = self._lives.get(me)
        if life is None or life.standing is not standing:
            life = self._lives[me] = _Life(standing, parts, process, self._view_at_start[me])
            moments.append(Moment.RESTART)
        if life.term and life.term.view < term.view and self._elects and not protocol.leads:
            self._check_undone(life)
        if term != life.term:
            life.term = term
            self._in_one_term = all(each.term == term for each in self._lives.values())
            if me in standing.lease.voters:
                self._voters[term.view] = tuple(standing.lease.voters)
            moments.append(Moment.TERM)
        life.last = log.last
        if log.last > self._reached[term.view, me]:
            self._reached[term.view, me] = log.last
        if not life.was_ready and protocol.ready:
            life.was_ready = True
            if not parts.data.earlier_lives:
                self._check_return(life, term.view)
            moments.append(Moment.READY)
        if life.leads != term.view and protocol.leads and synced:
            life.leads = term.view
            self._check_new_leader(life, term.view)
            moments.append(Moment.LEAD)
        if log.commit > self._decided:
            self._decided = log.commit
            if not self._replicated(term.view, log.commit):
                self._breach(
                    f"{process.name} committed entry {log.commit}, which too few replicas had"
                )
        if commit > self.commit:
            moments.append(Moment.COMMIT if term.view in self._commits else Moment.FIRST_COMMIT)
        if commit != life.commit:
            self._check_commit(life, term.view, commit)
        if not self._in_one_term:
            self._check_leases(term)
        return moments

    def check_guard(self, me: int, parts: Parts) -> None:
        """At a replica that may read: each write applied ahead of its commit is known as such.

        Writes that the switch does not track have no stamps of their own, and meet no fast read.
        """
        life, log, guard = self._lives[me], parts.log, parts.executor.guard
        if life.guarded == (guarded := (guard, log.commit, parts.executor.applied)):
            return
        life.guarded = guarded
        entries = log.between(log.commit, parts.executor.applied)
        writes = [e for e in entries if e and e[OP] == Op.WRITE and e[MODE] & Mode.TRACKED]
        if any(write[FORM] & Form.WIDE for write in writes):
            # A guard parses these only when it is asked, which must be left to the reads.
            guard = copy.deepcopy(guard, {id(parts.handler): parts.handler})
        unseen = (write for write in writes if guard.sees(write) < write[STAMP])
        keyless = set[int]()  # As a PUBLISH is.
        if any(not w[FORM] & Form.WIDE or parts.handler.touched(w) != keyless for w in unseen):
            name = life.process.name
            self._breach(f"{name}'s guard has forgotten a write that has not committed")

    def on_answer(self, reply: bytes) -> None:
        """An entry that a client takes for done is held by enough replicas, and keeps its place."""
        replica, short, index = _PLACE(reply)
        view = next((v for v in self._voters if v % VIEWS_ON_THE_WIRE == short), short)
        if index > self.commit and not self._replicated(view, index):
            self._breach(f"a client was answered for entry {index}, which too few replicas had")
        self._check_stored(view, index, "a client was answered for")
        self._answered[index] = reply[REQUEST_ID]
        self._check_answer(index)
        if self._elects and index > self.commit:
            self._check_prefix(replica, view, index, (len(self._voters[view]) - 1) // 2)

    def on_disk(self, replica: int, contents: Contents) -> None:
        """What a disk has synced, whatever its replica believes."""
        stored = (contents.hard.view, contents.last)
        self._stored[replica] = max(stored, self._stored.get(replica, stored))

    def on_sent(self, packet: bytes) -> None:
        """A reply is judged as it leaves, since it may be lost or be late."""
        if packet[OP] == _REPLY and not _PLACE(packet)[2]:
            self.on_read(packet[HEADER_SIZE:])

    def on_read(self, result: bytes) -> None:
        """A read that has no place in the log sees only committed writes."""
        seen_all = len(self._entries) == self.commit  # One step may commit an entry and trim it.
        for value in _VALUES(result) if seen_all else ():
            if value not in self._values:
                self._breach(f"a read was given {value!r} before that was committed")

    def on_normal_read(self, replica: int, committed: int) -> None:
        """Whatever the key, the normal path leads to one that knew what had `committed` before."""
        if self._known[replica] < committed:
            name = self._lives[replica].process.name
            self._breach(f"{name} served a normal read, unaware that entry {committed} committed")

    def on_stored(self, state: GroupState) -> None:
        """The controller counts on some member for the data, and each of those has it all."""
        if state.revision < self._revision:
            self._breach(f"the controller acted on revision {state.revision} of its state, too old")
        self._revision = state.revision
        synced = [member for member in state.members if member.synced]
        if self._elects or state.generation != 1:
            return
        if not synced:
            self._breach(f"view {state.view} has no member that holds the data")
        for replica, incarnation, _ in synced:
            life = self._lives.get(replica)
            if life is None or life.standing.incarnations[replica] != incarnation:
                continue
            if life.last < self.commit:
                self._breach(f"{life.process.name} counts as a copy without entry {self.commit}")

    def _check_prefix(self, leader: int, view: int, index: int, spare: int) -> None:
        """An answer rests on the entries before it, so no majority may differ on those."""
        logs = {
            replica: life.parts.log
            for replica, life in self._lives.items()
            if life.standing.lease.term.view == view and replica in self._voters[view]
        }
        for at in range(self.commit + 1, index):
            held = {replica: log[at] for replica, log in logs.items() if log.base < at <= log.last}
            if leader in held and sum(entry != held[leader] for entry in held.values()) > spare:
                self._breach(f"a client was answered for entry {index}, with {at} in dispute")

    def _check_answer(self, index: int) -> None:
        entry, request = self._entries.get(index), self._answered.get(index)
        if entry is not None and request is not None and entry[REQUEST_ID] != request:
            self._breach(f"a client was answered for entry {index}, but another committed there")

    def _check_stored(self, view: int, index: int, what: str) -> None:
        """A disk that has gone on to a later view had the entry, or speaks for it no more."""
        if self._stored and (voters := self._voters.get(view)):
            holders = sum(self._stored.get(voter, (-1, 0)) >= (view, index) for voter in voters)
            if holders < self._needed(len(voters)):
                self._breach(f"{what} entry {index}, which too few disks had")

    def _replicated(self, view: int, index: int) -> bool:
        voters = self._voters.get(view, ())
        holders = sum(self._reached[view, voter] >= index for voter in voters)
        return holders >= self._needed(len(voters) or 1)

    def _needed(self, voters: int) -> int:
        return voters // 2 + 1 if self._elects else voters

    def _check_new_leader(self, life: _Life, view: int) -> None:
        """A view has one leader, which holds all that earlier views committed."""
        name, log = life.process.name, life.parts.log
        if view in self._led:
            self._breach(f"{name} is the second leader of view {view}")
        self._led.add(view)
        owed = max((index for v, index in self._commits.items() if v < view), default=0)
        for index in range(max(log.commit, log.base) + 1, owed + 1):
            if index > log.last or self._entries.get(index, log[index]) != log[index]:
                self._breach(f"{name} leads view {view} without the committed entry {index}")

    def _check_commit(self, life: _Life, view: int, commit: int) -> None:
        """A committed entry is the same at all."""
        name, log = life.process.name, life.parts.log
        if commit > self.commit:
            self.commit = self._commits[view] = commit
        for index in range(max(life.commit, log.base) + 1, commit + 1):
            entry = log[index]
            if index not in self._entries:
                self._entries[index] = entry
                self._values.update(_VALUES(entry, HEADER_SIZE))
            elif self._entries[index] != entry:
                self._breach(f"{name} committed an entry {index} that differs from another's")
            self._check_answer(index)
        life.commit = commit
        self._known[life.standing.me] = max(self._known[life.standing.me], commit)

    def _check_undone(self, life: _Life) -> None:
        """An elected view may drop any entry that has not committed, so none may stay applied."""
        if life.parts.executor.applied > life.parts.log.commit:
            self._breach(f"{life.process.name} left its view with uncommitted entries applied")

    def _check_return(self, life: _Life, view: int) -> None:
        """A replica that has forgotten its promises comes back in no view that was over by then."""
        if self._elects and view < life.view_at_start:
            self._breach(f"{life.process.name} recovered into view {view}, which was over")

    def _check_leases(self, term: Term) -> None:
        """While a lease holds, so few of its voters are free in a later term that none commits."""
        for holder in self._lives.values():
            if _later(term, holder.standing.lease.term) and holder.holds_lease_in(0):
                free = [
                    life
                    for life in self._other_voters(holder)
                    if _later(life.standing.lease.term, holder.standing.lease.term)
                    and life.standing.lease.fenced(life.process.clock)
                ]
                self._check_voters(holder, free, "outlasts")

    def suppose_deserted(self, replica: int) -> None:
        """Ask the same of a lease's last instant, had all the others left its term just now.

        Few terms end while a lease of theirs holds, so this tries it on copies of the voters.
        """
        holder = self._lives.get(replica)
        if holder is None or not holder.holds_lease_in(0):
            return
        left, step = 0.0, holder.standing.timing.lease
        for _ in range(10):
            left += step * holder.holds_lease_in(left + step)
            step /= 2
        voters = self._other_voters(holder)
        free = [life for life in voters if life.would_be_free_in(left, but_for=replica)]
        self._check_voters(holder, free, "would outlast")

    def _other_voters(self, holder: _Life) -> list[_Life]:
        lives = (self._lives.get(voter) for voter in holder.standing.lease.voters)
        return [life for life in lives if life and life is not holder and life.process.alive]

    def _check_voters(self, holder: _Life, free: list[_Life], verb: str) -> None:
        voters = len(holder.standing.lease.voters)
        if voters - len(free) < self._needed(voters):
            names = ", ".join(life.process.name for life in free)
            self._breach(f"{holder.process.name}'s lease {verb} the wait of {names}")


def _later(term: Term, than: Term) -> bool:
    return term.view > than.view or term.epoch > than.epoch
