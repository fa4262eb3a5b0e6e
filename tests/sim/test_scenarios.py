"""Failures that random runs avoid or seldom reach."""

import dataclasses
import itertools
import math

import pytest

from harmonia.cluster import PROTOCOLS
from harmonia.controlplane.controller import Controller
from harmonia.errors import HarmoniaError, InputError, Unavailable, UnknownOutcome
from harmonia.hosts.protocols.feed import Append
from harmonia.hosts.replica.apply import snapshot
from harmonia.hosts.replica.peers.transfer import Entries, Fetch
from tests.sim.scene import Scene

EVERY_PROTOCOL = pytest.mark.parametrize("protocol", PROTOCOLS)
QUORUMS = pytest.mark.parametrize("protocol", ["vr", "nopaxos"])


def recover(scene, force=False):
    return scene.controller.controller.group(0).recover(force, scene.controller.clock)


@EVERY_PROTOCOL
def test_a_group_that_lost_every_copy_waits_for_the_operator(protocol):
    scene = Scene(protocol)
    scene.call("set", "a", "1")
    for node in scene.replicas:
        node.crash()
    scene.run(1)
    assert scene.status["state"] == "unavailable"
    for node in scene.replicas:
        node.start()
    scene.run(3)
    assert scene.status["state"] == "lost"
    assert "harmonia recover" in scene.status["detail"]
    assert isinstance(scene.call("get", "a"), Unavailable)

    assert "EMPTY" in recover(scene)
    scene.settle()
    assert scene.call("get", "a") is None
    assert scene.call("set", "a", "2") == b"OK"


@QUORUMS
def test_without_a_majority_the_group_refuses_and_loses_nothing(protocol):
    scene = Scene(protocol)
    scene.call("set", "a", "1")
    for node in scene.replicas[1:]:
        node.paused = True
    scene.run(3)
    assert scene.status["state"] == "unavailable"
    assert isinstance(scene.call("get", "a"), Unavailable)
    assert isinstance(scene.call("set", "b", "2"), Unavailable)
    for node in scene.replicas[1:]:
        node.resume()
    scene.settle()
    assert (scene.call("get", "a"), scene.call("get", "b")) == (b"1", None)


@QUORUMS
def test_when_a_majority_restarts_the_operator_can_keep_the_survivors_data(protocol):
    scene = Scene(protocol, kept_entries=0)
    scene.call("set", "a", "1")
    scene.settle()
    for node in scene.replicas[:2]:
        scene.restart(node)
    scene.run(3)
    assert scene.status["state"] == "lost"
    assert isinstance(scene.call("get", "a"), Unavailable)
    assert "from the data of r3" in recover(scene)
    scene.settle()
    assert [node.store.data for node in scene.replicas] == [{b"a": b"1"}] * 3


def test_recovery_is_refused_while_a_copy_may_only_be_silent():
    scene = Scene()
    with pytest.raises(InputError, match="is serving, not lost"):
        recover(scene, force=True)
    for node in scene.replicas:
        node.paused = True
    scene.run(1)
    scene.restart(scene.replicas[0])
    scene.run(1)
    with pytest.raises(InputError, match="--force"):
        recover(scene)
    for node in scene.replicas:
        node.resume()
    scene.settle()


def test_the_last_copy_cannot_be_removed():
    scene = Scene()
    group, now = scene.controller.controller.group(0), scene.controller.clock
    group.set_idle(0, True, now)
    group.set_idle(1, True, now)
    with pytest.raises(InputError, match="r3 holds the group's last copy"):
        group.set_idle(2, True, now)
    scene.run(1)
    assert scene.call("set", "a", "1") == b"OK"
    assert [each["role"] for each in scene.status["replicas"]] == ["removed", "removed", "head"]


@EVERY_PROTOCOL
@pytest.mark.parametrize("effects", range(7))
def test_a_controller_killed_within_a_failover_finishes_it(protocol, effects):
    scene = Scene(protocol)
    scene.call("set", "a", "1")
    scene.controller.fuse = 1 + effects  # The first effect stores the decision.
    scene.controller.controller.failover("s2", None)
    scene.run(0.5)
    scene.controller.crash()
    scene.controller.start()
    scene.settle()
    assert scene.status["switch"] == "s2"
    assert scene.call("get", "a") == b"1"


def test_a_restarted_controller_leaves_a_healthy_group_alone():
    scene = Scene()
    before = scene.controller.stored
    scene.restart(scene.controller)
    scene.run(2)
    assert scene.controller.stored == before
    assert scene.system.healthy()


@pytest.mark.parametrize("store", ["none", "old"])
def test_a_controller_with_another_store_stops_before_it_acts(store):
    scene = Scene()
    old = scene.controller.stored
    scene.controller.controller.failover(None, None)
    scene.run(1)
    report = scene.controller.controller.group(0).detector.reports[0]

    second = Controller(scene.system.cluster, old if store == "old" else None, 99, 0.0)
    assert second.step(100.0).store is None
    assert not second.may_touch_switches
    with pytest.raises(HarmoniaError, match="cannot split the group"):
        second.on_report(report, 100.0)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda groups: groups * 2, "sharded over 1 groups, and the cluster file now has 2"),
        (lambda groups: (dataclasses.replace(groups[0], protocol="vr"),), "now says vr"),
    ],
)
def test_a_cluster_file_that_would_strand_data_is_refused(change, complaint):
    scene = Scene()
    cluster = dataclasses.replace(scene.system.cluster, groups=change(scene.system.cluster.groups))
    with pytest.raises(InputError, match=complaint):
        Controller(cluster, scene.controller.stored, 1, 0.0)


def test_a_write_that_got_no_answer_has_an_unknown_outcome():
    scene = Scene()
    scene.call("incr", "n")
    scene.network.cuts = {("s1", "c1"), ("s2", "c1")}
    error = scene.call("incr", "n")
    assert isinstance(error, UnknownOutcome)
    assert "may or may not have taken effect" in str(error)
    scene.heal()
    assert scene.call("get", "n") == b"2"


def test_two_members_that_cannot_hear_each_other_do_not_stall_the_chain():
    scene = Scene()
    scene.network.cuts = {("r1", "r2")}
    scene.until(lambda: len(scene.controller.stored.groups[0].members) == 2, limit=2)
    assert scene.call("set", "a", "1") == b"OK"


@EVERY_PROTOCOL
def test_a_snapshot_of_many_chunks_arrives_whole_through_loss(protocol, monkeypatch):
    monkeypatch.setattr(snapshot, "BATCH_BYTES", 16)
    scene = Scene(protocol, kept_entries=0)
    for key in "abcdefgh":
        scene.call("set", key, key * 20)
    scene.settle()
    scene.restart(scene.replicas[1])
    scene.network.weather.loss = scene.network.weather.duplication = 0.05
    scene.until(lambda: scene.world.marks["snapshot installed"])
    scene.until(lambda: not scene.replicas[1].replica.parts.executor.loads)
    assert scene.replicas[1].store.data == {key.encode(): key.encode() * 20 for key in "abcdefgh"}


@pytest.mark.parametrize("protocol", ["chain", "vr"])
def test_a_replica_rejoins_though_the_clock_went_back_and_the_controller_restarted(protocol):
    scene = Scene(protocol)
    scene.call("set", "a", "1")
    node = scene.replicas[2]
    node.wall_offset -= 3600
    scene.controller.crash()
    scene.restart(node)
    scene.controller.start()
    scene.until(lambda: node.store.data == {b"a": b"1"})
    scene.settle()


def test_a_deposed_nopaxos_leader_takes_back_what_it_speculated():
    scene = Scene("nopaxos")
    leader, *followers = scene.replicas
    scene.call("set", "a", "kept")
    scene.settle()
    scene.split(followers)
    scene.network.cuts |= {(switch, node.name) for switch in ("s1", "s2") for node in followers}
    client = scene.system.clients[0]
    client.call("set", "a", "speculated")
    scene.run(0.01)
    assert leader.store.data == {b"a": b"speculated"}
    client.crash()
    client._calls.abandon()

    scene.split(followers)
    scene.until(lambda: any(node.replica.protocol.leads for node in followers))
    scene.heal()
    scene.run(1)
    scene.settle()
    assert [node.store.data for node in scene.replicas] == [{b"a": b"kept"}] * 3


def test_a_nopaxos_leader_goes_no_further_until_its_no_op_is_agreed():
    scene = Scene("nopaxos")
    leader = scene.replicas[0]
    scene.call("set", "a", "1")
    scene.settle()
    for follower in scene.replicas[1:]:
        scene.deafen(follower, Append)
    scene.network.cuts = {("s1", "r1")}
    scene.system.clients[0].call("set", "a", "2")
    scene.run(0.005)
    scene.network.cuts = set()
    scene.run(0.2)
    assert scene.world.marks["gap agreement"] >= 1
    assert leader.store.data == {b"a": b"1"}
    scene.heal()
    scene.until(lambda: leader.store.data == {b"a": b"2"})


def test_the_sequencers_counter_wraps():
    scene = Scene("nopaxos")
    jump = 2**32 - 5 - scene.replicas[0].replica.host.log.last
    scene.network.switches[0].engine.registers["Ingress.scheduler.orderer.order"][0] += jump
    for node in scene.replicas:
        epoch, origin = node.replica.protocol.numbering
        node.replica.protocol.numbering = (epoch, origin - jump)
    assert [scene.call("incr", "n") for _ in range(10)] == list(range(1, 11))
    assert scene.network.switches[0].engine.registers["Ingress.scheduler.orderer.order"][0] < 20
    assert not scene.world.marks["gap agreement"]


def test_one_late_probe_causes_no_failover_but_a_dead_link_does():
    scene = Scene()
    scene.run(1)
    scene.restart(scene.replicas[1])
    scene.network.cuts = {("s1", "r2")}
    scene.run(0.05)
    scene.heal()
    scene.run(1)
    assert scene.status["switch"] == "s1"
    scene.network.cuts = {("s1", "r2")}
    scene.until(lambda: scene.status["switch"] == "s2", limit=1)


def test_brief_lapses_on_one_link_after_another_remove_nobody():
    scene = Scene(replicas=5)
    view, lease = scene.status["view"], scene.system.cluster.timing.lease
    lapses = 0
    for link in [("r1", "r2"), ("r3", "r4"), ("r5", "r1"), ("r2", "r3"), ("r4", "r5")] * 2:
        scene.network.cuts.add(link)
        scene.world.after(lease, scene.network.cuts.discard, link)
        scene.run(lease / 4)
        lapses += scene.status["state"] == "reconfiguring"
    scene.settle()
    assert lapses >= 6
    assert scene.status["view"] == view


@pytest.mark.parametrize("protocol", ["chain", "craq"])
def test_a_late_fetch_cannot_carry_a_write_past_the_middle_of_the_chain(protocol):
    scene = Scene(protocol)
    head, middle, tail = scene.replicas
    scene.call("set", "a", "1")
    scene.settle()
    log = tail.replica.host.log
    before = log.last
    scene.deafen(middle, Append)
    scene.system.clients[0].call("set", "a", "2")
    scene.run(0.01)

    tail.replica.host.catch_up(0, before)
    head.deliver(head.on_peer, tail.replica.standing.envelope(), Fetch(before))
    answer = Entries(before, (head.replica.host.log[before + 1],), before, before + 1)
    tail.deliver(tail.on_peer, head.replica.standing.envelope(), answer)
    scene.run(0.05)
    assert (log.last, tail.store.data) == (before, {b"a": b"1"})


@pytest.fixture(
    params=list(itertools.product(["chain", "pb", "craq", "vr"], [False, True])), ids=str
)
def calm(request):
    """An idle group that holds one key, for each protocol whose reads need no place in the log."""
    protocol, harmonia = request.param
    scene = Scene(protocol, harmonia=harmonia)
    scene.call("set", "a", "1")
    scene.run(1)
    return scene


def test_a_read_in_calm_weather_takes_no_step_of_the_protocol(calm):
    steps = []
    for node in calm.replicas:
        node.replica.protocol.flush = lambda: steps.append(calm.world.now)
    calm.run(1)
    idle = len(steps)
    steps.clear()
    began = calm.world.now
    assert [calm.call("get", "a") for _ in range(60)] == [b"1"] * 60
    calm.run(1 - (calm.world.now - began))
    assert len(steps) <= idle + len(calm.replicas)


def test_a_lease_that_ends_between_two_steps_stops_the_reads(calm):
    calm.controller.paused = True
    calm.split()
    calm.run(0.01)
    for node in calm.replicas:
        node.replica._due = math.inf
    assert calm.call("get", "a") == b"1"
    calm.run(calm.system.cluster.timing.lease)
    assert isinstance(calm.call("get", "a"), Unavailable)
    assert all(node.replica.deadline == math.inf for node in calm.replicas)
