"""The mutants of the disk and of reconfiguration."""

from harmonia.cluster import QUORUM_PROTOCOLS
from tests.mutants.mutant import Mutant

DURABILITY = "hosts/replica/durability/durability.py"
QUORUM = "hosts/protocols/quorum.py"

DURABLE = [
    Mutant(
        "messages leave before the sync",
        DURABILITY,
        "self._messages.put(journal.sync_for_all,",
        "self._messages.put(0,",
    ),
    Mutant(
        "replies leave before the sync",
        DURABILITY,
        "journal.sync_for(exposed)",
        "0",
        "sim/test_disks.py::test_the_last_replica_to_sync_is_waited_for",
    ),
    Mutant(
        "a write counts as synced once it is issued",
        "hosts/replica/durability/journal.py",
        "self._begun, self._begun_upto = self._begun + 1, self.contents.last",
        "self.done = self._begun = self._begun + 1\n"
        "            self._synced = self._begun_upto = self.contents.last",
        "sim/test_disks.py::test_nothing_is_acknowledged_or_shown_before_it_is_synced",
    ),
    Mutant(
        "a restart forgets the entries that may not have committed",
        "hosts/replica/apply/data.py",
        "log.append(entries)",
        "pass",
    ),
    Mutant(
        "a log that is no longer than the group's is taken to agree with it",
        "hosts/replica/peers/donor.py",
        " or differ(own, fetch.fingerprint)",
        "",
        "sim/test_conflicting_logs.py::test_a_log_that_conflicts_stays_out_and_whole",
    ),
    Mutant(
        "a leader that restarts begins its view again",
        QUORUM,
        "view + (normal_view == view and leader_of(view, voters) == self.host.me)",
        "view",
    ),
    Mutant(
        "any restarted member counts as back from its disk",
        "controlplane/groups/detector.py",
        "return disk.generation == generation and member.incarnation in range(*disk.lives)",
        "return True",
        "sim/test_disks.py::test_a_group_whose_disks_are_all_gone_says_that_it_is_lost",
        only=("chain", "pb", "craq"),
    ),
    Mutant(
        "new voters begin without the former ones",
        QUORUM,
        " and (begun or is_majority(offers, former))",
        "",
        "sim/test_reconfiguration.py::test_new_voters_do_not_begin_without_a_majority_of_the_former",
    ),
    Mutant(
        "a learner's acknowledgement counts",
        QUORUM,
        "[self.feeds[peer] for peer in self.voters if peer in self.feeds]",
        "list(self.feeds.values())",
        "sim/test_reconfiguration.py::test_learners_commit_nothing",
        only=QUORUM_PROTOCOLS,
    ),
]
