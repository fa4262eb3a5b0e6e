"""The two kinds of membership, and recovery and verification, on made-up reports."""

import random

import pytest

from harmonia.control import LinkReport, LogReport, Report, StoreReport
from harmonia.controlplane.groups import recovery, verification
from harmonia.controlplane.groups.detector import FailureDetector
from harmonia.controlplane.groups.health import Cause, Health, Role
from harmonia.controlplane.groups.managed import BANS, ManagedMembership
from harmonia.controlplane.groups.quorum import QuorumMembership
from harmonia.controlplane.groups.stall import PATIENCE
from harmonia.controlplane.store.state import GroupState, Member
from harmonia.errors import InputError
from harmonia.lab.sim.system import base_cluster

NARROW = {"links": LinkReport(reaches=(0,), narrow=(0,))}
HUNG = {"store": StoreReport(hung=True)}
SLOW = {"store": StoreReport(slow=True)}
AHEAD = {"log": LogReport(last=9, commit=5, applied=5)}


class Rig:
    """Three replicas that report at each beat. In `says`, None is silence."""

    def __init__(self, protocol="chain"):
        cluster = base_cluster(protocol, 3)
        self.timing, group = cluster.timing, cluster.groups[0]
        self.detector = FailureDetector(self.timing, 0)
        kind = QuorumMembership if group.elects else ManagedMembership
        self.membership = kind(group, self.timing, self.detector)
        members = tuple(Member(index, 1, True) for index in range(3))
        founded = {"generation": 1, "members": members, "voters": (0, 1, 2) * group.elects}
        self.state = GroupState(protocol, ("r1", "r2", "r3"), 0, (), **founded)
        self.says = [{}, {}, {}]
        self.beats, self.causes = 0, []
        self.run(1)

    @property
    def now(self):
        return self.beats * self.timing.beat

    def beat(self, steady=True):
        self.beats += 1
        for index, differences in enumerate(self.says):
            usual = Report(0, index, 7, 1, self.beats, generation=1, view=self.state.view)._replace(
                ready=True, leads=index == 0, links=LinkReport((0,)), log=LogReport(5, 5, 5)
            )
            if differences is not None:
                self.detector.add(usual._replace(**differences), self.now)
        self.state, cause, _ = self.membership.step(self.state, steady, self.now)
        self.causes += [cause] * bool(cause)

    def run(self, leases, steady=True):
        for _ in range(round(leases * self.timing.lease / self.timing.beat)):
            self.beat(steady)

    @property
    def members(self):
        return [member.replica for member in self.state.members]

    @property
    def status(self):
        return self.membership.status(self.state, self.now)


@pytest.mark.parametrize(
    ("says", "cause"),
    [
        (None, Cause.SILENT),
        (HUNG, Cause.HUNG),
        ({"incarnation": 2, "generation": 0}, Cause.RESTARTED),
        (NARROW, Cause.NARROW_LINK),
    ],
)
def test_a_failed_member_is_removed_in_a_new_view_and_lineage(says, cause):
    rig = Rig()
    rig.says[1] = says
    rig.run(1.4)
    assert (rig.members, rig.causes) == ([0, 2], [cause])
    assert rig.state.view == rig.state.lineage == 1


def test_silence_shorter_than_a_lease_changes_nothing():
    rig = Rig()
    rig.says[1] = None
    rig.run(0.8)
    assert (rig.state.view, rig.status.health) == (0, Health.SERVING)


@pytest.mark.parametrize(
    ("says", "health"), [(None, Health.UNAVAILABLE), ({"incarnation": 2}, Health.LOST)]
)
def test_the_last_copies_are_never_removed(says, health):
    rig = Rig()
    rig.says = [says] * 3
    rig.run(4)
    assert (rig.members, rig.status.health) == ([0, 1, 2], health)


def test_a_joiner_goes_last_and_gets_reads_only_once_it_has_begun_the_view():
    rig = Rig()
    rig.says[0] = {"incarnation": 2, "ready": False}
    rig.run(1)
    assert rig.members == [1, 2]
    rig.says[0] = {"incarnation": 2}
    rig.beat()
    assert (rig.members, rig.status.readers) == ([1, 2, 0], (1, 2))
    assert (rig.state.view, rig.state.lineage) == (2, 1)
    rig.beat()
    assert rig.status.readers == (1, 2, 0)
    assert rig.status.roles == {1: Role.HEAD, 2: Role.MIDDLE, 0: Role.TAIL}


def test_nobody_joins_a_view_that_has_not_begun():
    rig = Rig()
    rig.says = [{"incarnation": 2}, {"ready": False}, {}]
    rig.run(1)
    assert rig.members == [1, 2]


def test_a_stall_removes_the_member_that_the_log_does_not_reach_and_bans_it():
    rig = Rig()
    rig.says[0] = AHEAD
    rig.run(PATIENCE - 0.4)
    assert rig.causes == []
    rig.run(1)
    assert (rig.members, rig.causes) == ([0, 2], [Cause.STALLED])
    rig.says = [{"log": LogReport(9, 9, 9)}] * 3
    rig.run(BANS[0] - 1)
    assert rig.members == [0, 2]
    rig.run(1.4)
    assert rig.members == [0, 2, 1]


@pytest.mark.parametrize("protocol", ["chain", "vr"])
@pytest.mark.parametrize(("says", "steady"), [(SLOW, True), ({}, False)])
def test_a_busy_store_or_a_change_of_switch_is_no_stall(protocol, says, steady):
    rig = Rig(protocol)
    rig.says[:2] = AHEAD, says
    rig.run(3 * PATIENCE, steady)
    assert rig.causes == []


def test_the_operator_cannot_remove_the_last_live_copy():
    rig = Rig()
    for replica in (0, 1):
        rig.state = rig.membership.set_idle(rig.state, replica, True, rig.now)
    with pytest.raises(InputError, match="last copy"):
        rig.membership.set_idle(rig.state, 2, True, rig.now)
    rig.run(2)
    assert rig.members == [2]


@pytest.mark.parametrize("protocol", ["chain", "pb", "vr"])
@pytest.mark.parametrize("seed", range(8))
def test_the_invariants_hold_whatever_is_reported(protocol, seed):
    rig, rng, lives = Rig(protocol), random.Random(seed), [1, 1, 1]
    cut_off = {"links": LinkReport((0,), misses=(1,))}
    moods = (None, HUNG, NARROW, AHEAD, cut_off, {"ready": False}, {}, {}, {})
    for _ in range(500):
        if rng.random() < 0.2:
            index, mood = rng.randrange(3), rng.choice(moods)
            lives[index] += rng.random() < 0.03
            rig.says[index] = None if mood is None else mood | {"incarnation": lives[index]}
        old = rig.state
        rig.beat()
        new = rig.state
        before, after = ({member[:2] for member in state.members} for state in (old, new))
        if protocol == "vr":
            assert new == old
        assert any(member.synced for member in new.members)
        assert new.view == old.view + (before != after)
        assert new.lineage == (new.view if before - after else old.lineage)
        assert not any(member.synced for member in new.members if member[:2] not in before)
        if before - after:
            assert any(m.synced and not rig.detector.failed(m, rig.now) for m in new.members)


@pytest.mark.parametrize(("says", "cause"), [(NARROW, Cause.NARROW_LINK), (AHEAD, Cause.STALLED)])
def test_a_leader_that_cannot_work_is_unseated_for_another(says, cause):
    rig = Rig("vr")
    rig.says[0] = says
    rig.run(PATIENCE + 1)
    assert rig.causes == [cause]
    assert (rig.membership.unseat + 1) % 3 == 1


def test_a_follower_that_the_log_does_not_reach_gets_no_reads():
    rig = Rig("vr")
    rig.says[2] = {"log": LogReport(2, 2, 2)}
    rig.run(PATIENCE + 1)
    assert (rig.status.readers, rig.status.cause, rig.causes) == ((0, 1), Cause.STALLED, [])


@pytest.mark.parametrize(
    ("says", "health"), [(None, Health.UNAVAILABLE), ({"incarnation": 2, "view": -1}, Health.LOST)]
)
def test_a_group_that_elects_needs_a_majority(says, health):
    rig = Rig("vr")
    rig.says[1] = says
    rig.run(2)
    assert rig.status.health is Health.SERVING
    rig.says[2] = says
    rig.run(2)
    assert rig.status.health is health


def holding(view=0, commit=0, ready=False, kept=(0, 0, 0)):
    log, store = LogReport(commit, commit), StoreReport(kept=kept)
    return Report(0, 0, 7, generation=2, view=view, ready=ready, log=log, store=store)


@pytest.mark.parametrize(
    ("better", "worse"),
    [
        (holding(kept=(2, 3, 10)), holding(9)),
        (holding(kept=(2, 3, 10)), holding(9, commit=4)),
        (holding(kept=(2, 3, 10)), holding(kept=(2, 9, 0))),
        (holding(kept=(2, 4, 10)), holding(kept=(2, 3, 99))),
        (holding(5, commit=10, ready=True), holding(kept=(2, 3, 99))),
        (holding(3, commit=10), holding(kept=(2, 3, 10))),
        (holding(commit=1), holding(kept=(1, 9, 99))),
    ],
)
def test_recovery_prefers_the_copy_with_the_latest_writes(better, worse):
    assert recovery.rank([better, worse])[0][0] == recovery.rank([worse, better])[0][0] == better


@pytest.mark.parametrize(
    ("digests", "differing"), [("aaa", []), ("aba", ["r2"]), ("ab", ["r1", "r2"]), ("a", [])]
)
def test_verification_names_those_outside_the_majority(digests, differing):
    taken = {f"r{n}": (5, 1, digest.encode()) for n, digest in enumerate(digests, 1)}
    result = verification.compare(taken)
    assert (result["agree"], result["differing"]) == (not differing, differing)
