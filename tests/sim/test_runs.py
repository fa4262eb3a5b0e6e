"""Seeded runs with every kind of fault."""

import json
from collections import Counter

import pytest

from harmonia.cluster import PROTOCOLS
from harmonia.lab.sim.run import _settles, simulate
from harmonia.lab.sim.soak import cases, soak
from harmonia.lab.sim.world import Moment
from tests.conftest import harmonia
from tests.sim.scene import Scene

pytestmark = pytest.mark.slow

MIN_SEEDS, MAX_SEEDS = 24, 60
SHARED = {"snapshot installed", "entries fetched", "entries sent again", "bulk exchange"}
SHARED |= {"listed read", "listed write", "read of every key", "write of every key"}
SHARED |= {f"aimed at: {Moment.SYNC.value}"}
HARMONIA = {"read: FAST", "read: DIRTY", "read: CLOSED", "laps", "served without a controller"}
HARMONIA |= {"read: WAIT", "wide read", "wide write", "waiting read handed back: NO_LEASE"}
HARMONIA |= {"listed read answered in parts"}
AHEAD = HARMONIA | {f"aimed at: {m.value}" for m in (Moment.HOLD, Moment.AHEAD, Moment.WIDE)}
RARE = {
    "chain": AHEAD | {"log reconciled", "late write refused", "fast read rejected: AHEAD"},
    "pb": AHEAD | {"log reconciled", "late write refused", "fast read rejected: AHEAD"},
    "craq": {"log reconciled", "version queried", "copy of a large write dropped"},
    "vr": HARMONIA | {"view change", "recovery", "fast read rejected: BEHIND"},
    "nopaxos": AHEAD | {"recovery", "gap agreement", "sequencer change", "speculation undone"},
}
for lagging in ("vr", "nopaxos"):  # The others' replicas have each write before it commits.
    RARE[lagging] |= {f"aimed at: {Moment.WAIT.value}"}


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_seeds_pass_and_reach_the_rare_branches(protocol):
    """It takes more seeds only until all are reached. `make soak` begins with the same seeds."""
    work = cases([protocol], range(MAX_SEEDS), None)
    results = list(soak(work[:MIN_SEEDS], jobs=2))
    for case in work[MIN_SEEDS:]:
        if (SHARED | RARE[protocol]).difference(*(+result.marks for result in results)):
            results.append(simulate(*case))
    assert [(r.seed, r.replicas, r.problem) for r in results if r.problem] == []
    reached = sum((result.marks for result in results), Counter())
    assert SHARED | RARE[protocol] <= reached.keys()


@pytest.mark.parametrize("replicas", [1, 2])
def test_the_shortest_chains_pass(replicas):
    assert [simulate("chain", seed, replicas).problem for seed in range(10)] == [None] * 10


@pytest.mark.parametrize("protocol", ["vr", "nopaxos"])
def test_copies_are_compared_only_once_slow_stores_have_caught_up(protocol):
    scene = Scene(protocol)
    slow = scene.replicas[2]
    slow.store.slow_write = 1.0
    assert scene.call("set", "a", "1") == b"OK"
    scene.until(lambda: len({node.replica.host.applied for node in scene.replicas}) == 1)
    assert not slow.store.data
    assert _settles(scene.system, 5)
    assert slow.store.data == {b"a": b"1"}


@pytest.mark.parametrize("every_key", [False, True])
def test_an_ambushs_write_takes_effect(every_key):
    scene = Scene()
    scene.system.clients[1].send_once(0, ("SET", "a", "1"), False, every_key)
    scene.run(0.01)
    assert scene.call("get", "a") == b"1"


def test_a_seed_replays_exactly_in_another_process():
    arguments = ("sim", "--protocol", "nopaxos", "--seed", 7, "--trace")
    first, second = (harmonia(*arguments, env={"PYTHONHASHSEED": salt}) for salt in "12")
    assert first.returncode == 0
    assert first.stdout == second.stdout
    assert all(word in first.stdout for word in ("FAULT", "INVOKE get", "WRITE stamp", "StartView"))


def test_tracing_does_not_change_a_run():
    assert simulate("vr", 3, tracing=True).history == simulate("vr", 3).history


def test_a_runs_history_can_be_saved_and_checked(tmp_path):
    path = tmp_path / "history.jsonl"
    summary = json.loads(harmonia("sim", "--seed", 2, "--history", path, "--json").stdout)
    assert (summary["runs"], summary["failures"]) == (1, [])
    assert harmonia("check", path).returncode == 0


@pytest.mark.parametrize(
    "arguments", [("--runs", 0), ("--protocol", "vr", "--replicas", 2), ("--runs", 2, "--trace")]
)
def test_bad_arguments_are_refused(arguments):
    result = harmonia("sim", *arguments)
    assert result.returncode == 2
    assert "--" in result.stderr


@pytest.mark.parametrize("case", [("pb", 4172, 3), ("vr", 8726, 3)])
def test_an_ending_waits_for_the_restarts_that_earlier_faults_have_planned(case):
    assert simulate(*case).problem is None


def test_a_replica_is_not_unseated_into_a_configuration_that_it_has_yet_to_hear_of():
    assert simulate("nopaxos", 6355, 5).problem is None
