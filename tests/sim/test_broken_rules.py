"""The simulator can fail: with any one rule broken, it finds the harm."""

import pytest

from harmonia.hosts.protocols.feed import Append
from harmonia.lab.checker.check import check
from harmonia.lab.sim.run import simulate
from tests.sim import breakages as b
from tests.sim.scene import Scene

pytestmark = pytest.mark.slow

MAX_SEEDS = 600
STALE = "history: "
UNCOMMITTED = "invariant: a client read"
WEATHER = ["weather"]

CASES = [
    ("1", b.late_writes_enter_the_log, "vr", WEATHER, STALE),
    ("2", b.a_completion_clears_by_id_alone, "vr", WEATHER, STALE),
    ("3", b.no_guard_against_lag, "vr", WEATHER, STALE),
    ("3", b.no_guard_against_uncommitted_writes, "chain", WEATHER, (STALE, UNCOMMITTED)),
    ("5", b.a_deposed_replica_serves, "chain", ["isolate_replica"], STALE),
    ("5", b.a_deposed_replica_serves, "vr", ["isolate_replica"], STALE),
    ("6", b.retries_run_again, "chain", WEATHER, STALE),
    ("7", b.a_view_begins_unreconciled, "pb", ["weather", "crash_replica"], (STALE, "replicas")),
    ("7", b.a_new_leader_keeps_its_own_log, "vr", ["weather", "isolate_replica"], STALE),
    ("7", b.speculation_survives, "nopaxos", ["weather", "isolate_replica"], (STALE, "replicas")),
    ("8", b.an_epoch_does_not_wait_for_leases, "vr", ["isolate_replica"], "invariant: "),
    ("8", b.old_stamps_are_served, "vr", ["orphan_switch", "weather"], STALE),
    ("8", b.a_rebooted_switch_keeps_its_epoch, "chain", ["crash_switch"], "epoch"),
    ("9", b.leases_come_from_the_controller, "chain", [], "stall: a healthy group"),
    ("10", b.seq_wraps_without_a_lap, "vr", WEATHER, STALE),
    ("11", b.every_port_is_trusted, "chain", ["forge"], STALE),
]


@pytest.mark.parametrize(
    ("breakage", "protocol", "faults", "finding"),
    [
        pytest.param(*case[1:], id=f"rule {case[0]}: {case[1].__name__}: {case[2]}")
        for case in CASES
    ],
)
def test_breaking_a_rule_is_caught(breakage, protocol, faults, finding):
    with pytest.MonkeyPatch.context() as patch:
        breakage(patch)
        results = (simulate(protocol, seed, faults=faults) for seed in range(MAX_SEEDS))
        caught = next((r for r in results if (r.problem or "").startswith(finding)), None)
    assert caught is not None
    assert simulate(protocol, caught.seed, faults=faults).problem is None


def hold_up_a_fast_read(scene, reader, node):
    """Return what lets it arrive."""
    held = []
    node.replica.on_packets = lambda *arrival: held.append(arrival)
    while not held:
        reader.call("get", "a")
        scene.run(0.005)
    del node.replica.on_packets
    return lambda: node.deliver(node.replica.on_packets, *held[0])


def a_slow_read_meets_a_speculative_write():
    """Random runs seldom line this up: the write must be read, and then be lost with its leader."""
    scene = Scene("nopaxos")
    leader, reader, writer = scene.replicas[0], *scene.system.clients[1:3]
    scene.call("set", "a", "old")
    scene.run(0.3)
    writer.call("del", "b")  # So that its next write goes out at once.
    scene.run(0.3)

    # A fast read is held up on its way to the leader.
    release = hold_up_a_fast_read(scene, reader, leader)

    # A write overtakes it, and reaches the leader alone.
    scene.split(scene.replicas[1:])
    scene.network.cuts |= {("s1", "r2"), ("s1", "r3")}
    writer.call("set", "a", "new")
    scene.run(0.002)
    writer.crash()
    release()
    scene.run(0.002)

    leader.crash()
    scene.heal()
    scene.run(2)
    assert scene.call("get", "a") == b"old"
    return check(scene.system.history).outcome


def test_rule_3_a_nopaxos_leader_needs_the_second_guard(monkeypatch):
    assert a_slow_read_meets_a_speculative_write() == "ok"
    b.no_guard_against_uncommitted_writes(monkeypatch)
    assert a_slow_read_meets_a_speculative_write() == "violation"


def a_slow_read_meets_a_delete():
    """The delete overtakes it, and gets no further than the head."""
    scene = Scene("chain", reads="paper")
    (head, middle, _), (reader, writer) = scene.replicas, scene.system.clients[1:3]
    scene.call("set", "a", "old")
    writer.call("del", "b")
    scene.run(0.3)
    release = hold_up_a_fast_read(scene, reader, head)
    scene.deafen(middle, Append)
    writer.call("del", "a")
    scene.run(0.002)
    release()
    scene.run(0.01)
    assert scene.call("get", "a") == b"old"
    return check(scene.system.history).outcome


@pytest.mark.parametrize(
    "breakage", [b.no_guard_against_uncommitted_writes, b.the_guard_forgets_deletes]
)
def test_rules_3_and_4_the_head_must_guard_an_uncommitted_delete(breakage, monkeypatch):
    assert a_slow_read_meets_a_delete() == "ok"
    breakage(monkeypatch)
    assert a_slow_read_meets_a_delete() == "violation"


def a_follower_is_left_behind_with_the_old_switch():
    scene = Scene("vr")
    scene.call("set", "a", "old")
    scene.run(0.3)

    # r3 and s1 hear nothing of a failover or of the next write, and the readers stay with s1.
    writer, *loyal = scene.system.clients
    scene.split(scene.replicas[:2])
    scene.network.cuts |= {("controller", "r3"), ("controller", "s1"), (writer.name, "s1")}
    scene.network.cuts |= {(client.name, "s2") for client in loyal}
    scene.controller.controller.failover(None, None)
    scene.controller.step()
    scene.until(lambda: all(node.replica.standing.switch == 1 for node in scene.replicas[:2]))
    assert scene.call("set", "a", "new") == b"OK"
    for client in loyal:
        client.call("get", "a")
    scene.run(0.3)
    return check(scene.system.history).outcome


def test_rule_8_a_new_epoch_must_wait_for_the_leases_of_the_old(monkeypatch):
    assert a_follower_is_left_behind_with_the_old_switch() == "ok"
    b.an_epoch_does_not_wait_for_leases(monkeypatch)
    assert a_follower_is_left_behind_with_the_old_switch() == "violation"
