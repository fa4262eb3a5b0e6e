"""The mutants. Each is a slip that a maintainer could make, and breaks a promise of the product.

One that the random runs find only rarely also names a test, since any change to the simulator
changes what each seed does.
"""

from harmonia.cluster import QUORUM_PROTOCOLS
from tests.mutants.deliveries import DELIVERIES, EVICTION
from tests.mutants.durability import DURABLE
from tests.mutants.keyspace import KEYSPACE
from tests.mutants.mutant import Mutant
from tests.mutants.waits import SYNCS, WAITING, WIDE

LEASE = "hosts/replica/peers/lease.py"
GUARD = "hosts/replica/reads/guard.py"
TABLE = "hosts/replica/apply/client_table.py"
CALLS = "hosts/client/calls.py"
FEED = "hosts/protocols/feed.py"
LOG = "hosts/protocols/log.py"
MANAGED = "hosts/protocols/managed.py"
CHAIN = "hosts/protocols/chain.py"
CRAQ = "hosts/protocols/craq.py"
PB = "hosts/protocols/primary_backup.py"
QUORUM = "hosts/protocols/quorum.py"
VR = "hosts/protocols/viewstamped.py"
NOPAXOS = "hosts/protocols/nopaxos.py"
STATE = "hosts/replica/apply/state.py"
CONTROLLER = "controlplane/controller.py"
GROUP = "controlplane/groups/group.py"
CONFIRMATION = "controlplane/groups/confirmation.py"
MEMBERS = "controlplane/groups/managed.py"

LEASES = [
    Mutant(
        "a lease is counted from receipt",
        LEASE,
        "self._granted[peer] = sent + self._life",
        "self._granted[peer] = now + self._life",
        "hosts/replica/test_lease.py::test_when_a_lease_ends",
    ),
    Mutant(
        "a restarted replica does not wait",
        LEASE,
        "self._quarantine = now + self._promise_life",
        "self._quarantine = now",
        "hosts/replica/test_lease.py::test_a_restarted_replica_waits_out_the_promises_that_it_forgot",
    ),
    Mutant(
        "a promise allows for no drift",
        LEASE,
        "timing.lease * (1 + timing.drift)",
        "timing.lease",
        "hosts/replica/test_lease.py::test_how_long_a_new_term_waits",
    ),
    Mutant(
        "a late beat of an earlier term releases a promise",
        LEASE,
        "(term.view > promised[0].view or term.epoch > promised[0].epoch)",
        "term != promised[0]",
        "hosts/replica/test_lease.py::test_how_long_a_new_term_waits",
    ),
    Mutant(
        "a lease takes one promise too few",
        LEASE,
        "ends[self.needed - 1]",
        "ends[max(self.needed - 2, 0)]",
        "hosts/replica/test_lease.py::test_when_a_lease_ends",
    ),
    Mutant(
        "a new term waits only for the first promise to end",
        LEASE,
        "max(older, default=-math.inf)",
        "min(older, default=-math.inf)",
        "hosts/replica/test_lease.py::test_how_long_a_new_term_waits",
    ),
]

SHARED_RULES = [
    Mutant(
        "a read overtakes the deferred writes",
        "hosts/replica/worker.py",
        "        self.release()\n        self._jobs.append(job)",
        "        self._jobs.append(job)",
    ),
    Mutant(
        "the guard ignores the keys of a wide read",
        GUARD,
        "pending.keys() & ids",
        "()",
        "hosts/replica/test_guard.py::test_a_wide_read_is_held_for_its_own_keys_only",
        only=("chain", "pb", "nopaxos"),
    ),
    Mutant(
        "the guard lets a lagging replica read within an epoch",
        GUARD,
        "if stamp > applied:",
        "if stamp[:4] > applied[:4]:",
    ),
    Mutant(
        "a commit makes the guard forget a later write to the key",
        GUARD,
        "if self.pending.get(object_id) is stamp:",
        "if object_id in self.pending:",
        "hosts/replica/test_guard.py::test_a_read_must_not_see_a_write_that_may_be_uncommitted",
        only=("chain", "pb", "nopaxos"),
    ),
    Mutant(
        "a late copy of a session's earlier write runs again",
        TABLE,
        "record[0] >= request and",
        "record[0] == request and",
    ),
    Mutant(
        "a write that was undone stays in the client table",
        TABLE,
        "self.shards[session % SHARDS].pop(session, None)",
        "pass",
        only=("nopaxos",),
    ),
    Mutant(
        "a client takes a reply to its session's last call",
        CALLS,
        "call is None or call.number != number or",
        "call is None or",
    ),
    Mutant(
        "a client needs one vote too few",
        CALLS,
        "if len(votes) < max(",
        "if len(votes) + 1 < max(",
        only=("nopaxos",),
    ),
    Mutant(
        "a follower commits entries that it has not matched",
        FEED,
        "log.commit_to(min(self._commit, self.have))",
        "log.commit_to(min(self._commit, log.last))",
        only=("nopaxos",),
    ),
    Mutant(
        "a follower acknowledges entries that it has not matched",
        FEED,
        "state = (self.have, min(",
        "state = (self._host.log.last, min(",
        only=("nopaxos",),
    ),
    Mutant(
        "a feed does not go back after a gap",
        FEED,
        "            self.sent = self.have\n",
        "",
    ),
    Mutant(
        "a new view's log leaves the old one's tail",
        LOG,
        "        del self._entries[self.commit - self.base :]\n",
        "",
        only=QUORUM_PROTOCOLS,
    ),
]

PROTOCOLS = [
    Mutant(
        "a view begins without hearing every member",
        MANAGED,
        "self._lengths.get(member) == last",
        "self._lengths.get(member, last) == last",
    ),
    Mutant(
        "a removed member builds on its old log",
        MANAGED,
        "if not self._member and config.lineage != self._lineage:",
        "if not self._member and self._lineage is None:",
    ),
    Mutant(
        "a member takes messages of an earlier view",
        MANAGED,
        "if view != self.view or not self._member:",
        "if view > self.view or not self._member:",
    ),
    Mutant(
        "a restarted replica takes its old place",
        MANAGED,
        "(host.me, host.incarnations[host.me]) in config.members",
        "host.me in dict(config.members)",
    ),
    Mutant(
        "a chain commits what the next member has",
        CHAIN,
        "self.log.commit_to(successor.done)",
        "self.log.commit_to(successor.have)",
    ),
    Mutant(
        "any member of a chain serves normal reads",
        CHAIN,
        "if self.is_tail:\n            self.host.serve",
        "if self.serving:\n            self.host.serve",
        "sim/test_view_changes.py::test_a_normal_read_that_reaches_the_head_does_not_see_its_uncommitted_write",
    ),
    Mutant(
        "craq takes a key for clean when an earlier version commits",
        CRAQ,
        "if dirty.get(entry[OBJECT]) == index:",
        "if entry[OBJECT] in dirty:",
    ),
    Mutant(
        "craq ignores the version that the tail names",
        CRAQ,
        "                self.log.commit_to(message.commit)\n",
        "",
    ),
    Mutant(
        "a primary commits what any backup has",
        PB,
        "min((backup.have",
        "max((backup.have",
    ),
    Mutant(
        "a primary answers before its backups have the write",
        PB,
        "self.host.apply(log.commit, answer=True)",
        "self.host.apply(log.last, answer=True)",
    ),
    Mutant(
        "a view change ignores normal_view",
        QUORUM,
        "[offer for offer in offers.values() if offer.normal_view == latest]",
        "list(offers.values())",
        "sim/test_view_changes.py::test_a_later_views_log_wins_over_a_longer_one",
    ),
    Mutant(
        "a view change takes one offer too few",
        QUORUM,
        "return is_majority(offers, self.voters) and",
        "return len(offers) >= self.majority - 1 and",
    ),
    Mutant(
        "a view change counts an offer from an earlier life",
        QUORUM,
        "self.current(self._offers) |",
        "self._offers |",
        "sim/test_vr_bugs.py::test_an_offer_from_a_replicas_earlier_life_is_not_counted",
    ),
    Mutant(
        "a view change keeps what was speculated",
        QUORUM,
        "        self.host.roll_back()\n",
        "",
        "sim/test_scenarios.py::test_a_deposed_nopaxos_leader_takes_back_what_it_speculated",
    ),
    Mutant(
        "a view change lets a request win over its no-op",
        QUORUM,
        "        log.write(best.commit, best.entries[: best.matched - best.commit])\n",
        "",
        "sim/test_view_changes.py::test_an_agreed_no_op_wins_over_the_request_that_it_replaced",
    ),
    Mutant(
        "recovery takes one leader's word",
        QUORUM,
        "self._founder or is_majority(responses, voters)",
        "voters",
        "sim/test_view_changes.py::test_a_replica_does_not_recover_on_a_deposed_leaders_word",
    ),
    Mutant(
        "vr reads before commit >= start",
        VR,
        "if self.leads and self.log.commit >= self.start:",
        "if self.leads:",
        "sim/test_view_changes.py::test_a_new_vr_leader_reads_nothing_until_its_log_has_committed",
    ),
    Mutant(
        "a vr follower applies what has not committed",
        VR,
        "self.host.apply(self.log.commit)\n",
        "self.host.apply(self.log.last)\n",
    ),
    Mutant(
        "a nopaxos leader goes on before its no-op is agreed",
        NOPAXOS,
        "if self._agreeing <= (self.view, log.commit):",
        "if True:",
        "sim/test_scenarios.py::test_a_nopaxos_leader_goes_no_further_until_its_no_op_is_agreed",
    ),
    Mutant(
        "nopaxos keeps waiting requests when the numbering changes",
        NOPAXOS,
        "self._waiting, self._votes, self._gap = {}, [], None",
        "self._waiting_in, self._votes, self._gap = self.numbering, [], None",
    ),
]

STORES = [
    Mutant(
        "a replica's own memory decides whether it is full",
        STATE,
        "self.keyspace.set_full(directive.full)",
        "self.keyspace.set_full(self._memory.over)",
    ),
    Mutant(
        "a snapshot leaves out the client table",
        STATE,
        "self.table.restore(part)",
        "pass",
    ),
    Mutant(
        "a digest takes in writes after its index",
        STATE,
        "self.keyspace.observe(verifying)",
        "self.keyspace.observe(None)",
    ),
]

CONTROL = [
    Mutant(
        "a rebooted switch is given its old epoch",
        GROUP,
        "if target != state.switch or not underway or",
        "self._placed = self._placed and self._placed._replace(connection=active.connection)\n"
        "        if target != state.switch or not self._placed or",
    ),
    Mutant(
        "a new epoch counts only from what the switches hold",
        GROUP,
        "epoch = max(self.state.epoch, *seen) + 1",
        "epoch = max(seen) + 1",
    ),
    Mutant(
        "two lives of a replica get one incarnation",
        GROUP,
        "if self._offers.get(replica, (0, 0))[0] != nonce:",
        "self._offers[replica] = (nonce, self._offers.get(replica, (0, 0))[1])\n"
        "            if not self._offers[replica][1]:",
    ),
    Mutant(
        "a lost config is not sent again",
        CONTROLLER,
        "del self._configs[report.group, report.replica]",
        "pass",
    ),
    Mutant(
        "a switch's later epoch casts no doubt on the state file",
        CONFIRMATION,
        "if epoch is not None and epoch > state.epoch:",
        "if False:",
        "sim/test_state_file.py::test_an_older_copy_changes_nothing",
    ),
    Mutant(
        "a joiner counts as a copy at once",
        MEMBERS,
        "Member(i, incarnation, synced=False)",
        "Member(i, incarnation, synced=True)",
    ),
    Mutant(
        "the last copy is removed while a joiner lives",
        MEMBERS,
        "any(member.synced and member.replica in live for",
        "any(member.replica in live for",
        "sim/test_view_changes.py::test_silent_copies_are_not_given_up_for_a_joiner_that_has_not_begun_the_view",
    ),
    Mutant(
        "a removal keeps the lineage",
        MEMBERS,
        "view=view, lineage=view, members=kept",
        "view=view, members=kept",
    ),
    Mutant(
        "a replica joins without a new view",
        MEMBERS,
        "view=state.view + 1, members=(*members",
        "members=(*members",
    ),
]

MUTANTS = LEASES + SHARED_RULES + PROTOCOLS + STORES + KEYSPACE + CONTROL + DURABLE
MUTANTS += WAITING + WIDE + SYNCS + DELIVERIES + EVICTION
