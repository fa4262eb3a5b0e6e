"""Reads that wait and wide requests: what they do, and the harm when a rule of theirs is broken."""

from collections import Counter

import pytest

from harmonia.hosts.client import requests
from harmonia.hosts.protocols.interface import Protocol
from harmonia.hosts.replica.reads import waits
from harmonia.hosts.replica.reads.guard import Guard
from harmonia.hosts.replica.requests.handler import RequestHandler
from harmonia.lab.checker.check import check
from harmonia.wire import Form, Path
from harmonia.wire.codec import FORM, STAMP, decode
from tests.sim.breakages import SCHEDULER, after_each_packet
from tests.sim.scene import Scene

pytestmark = pytest.mark.slow

TRACKED = ["chain", "pb", "vr", "nopaxos"]


def warm(protocol="chain", **settings):
    """A scene in which the next write of clients 0 and 2 goes out at once."""
    scene = Scene(protocol, **settings)
    scene.system.clients[2].call("del", "b")
    scene.call("set", "a", "old")
    scene.run(0.2)
    return scene, *scene.system.clients[:2]


def finish(scene, client, limit=2):
    """The path, the replica and the value of a client's reply."""
    assert scene.world.run_until(lambda: not client.busy, limit, step=0.0005)
    header = decode(client.last.packet)
    return Path(header["path"]), header["replica"], requests.value(client.last)


def read_at(scene, reader, index, wide=False):
    """Start a read that only this replica can be chosen for, and that is never retried."""
    group = scene.controller.controller.groups[0]
    switch = scene.network.switches[group.state.switch]
    table = SCHEDULER + "replicas"
    entries = [switch.tables.entries[table, (0, each)] for each in range(len(scene.replicas))]
    for choice in range(len(entries)):
        switch.engine.set_entry(table, (0, choice), *entries[index])
    calls = reader._calls
    calls.tick = lambda now: calls._timers.clear() or calls._timers.append((now + 60, 0))
    reader.call("get", "a", wide=wide)


@pytest.mark.parametrize("dirty_set", ["table", "sketch"])
@pytest.mark.parametrize("protocol", TRACKED)
def test_every_replica_serves_a_hot_key_without_waiting_for_a_tick(protocol, dirty_set):
    scene, writer, reader = warm(protocol, dirty_set=dirty_set)
    served, waited = Counter(), []
    for number in range(30):
        writer.call("set", "a", f"v{number}")
        scene.run(0.0005)
        began = scene.world.now
        reader.call("get", "a")
        path, replica, value = finish(scene, reader)
        if path is Path.WAIT:
            # Under chain and pb, a read may come before a write that its replica lacks.
            earlier = b"v%d" % (number - 1) if number else b"old"
            assert value == b"v%d" % number or (protocol in ("chain", "pb") and value == earlier)
            served[replica] += 1
            waited.append(scene.world.now - began)
        finish(scene, writer)
    assert len(served) == 3
    assert check(scene.system.history).outcome == "ok"
    assert sorted(waited)[len(waited) * 9 // 10] < scene.system.cluster.timing.tick / 4


@pytest.mark.parametrize("protocol", TRACKED)
def test_under_the_papers_policy_no_read_waits(protocol):
    scene, writer, reader = warm(protocol, reads="paper")
    paths = set()
    for number in range(20):
        writer.call("set", "a", f"v{number}")
        scene.run(0.0005)
        reader.call("get", "a")
        paths.add(finish(scene, reader)[0])
        finish(scene, writer)
    assert Path.DIRTY in paths and Path.WAIT not in paths
    assert not scene.world.marks["reply held"] + scene.world.marks["fast read waited"]


def test_a_no_op_ends_the_wait_for_a_write_that_was_lost():
    scene, writer, reader = warm("vr")
    scene.network.cuts = {("s1", "r1")}
    writer.call("set", "a", "lost")
    writer.crash()
    scene.run(0.002)
    scene.heal()
    read_at(scene, reader, 1)
    assert finish(scene, reader) == (Path.WAIT, 1, b"old")


def stuck_before_the_tail(wide=False):
    """A write that the first two replicas have applied, and that cannot commit."""
    scene, writer, reader = warm()
    scene.network.blocked = {("r2", "r3")}
    writer.call("set", "a", "new", wide=wide)
    scene.run(0.005)
    return scene, reader


def stuck_at_the_leader():
    """A write that cannot commit, and that the followers wait for."""
    scene, writer, reader = warm("vr")
    scene.network.blocked = {("r1", "r2"), ("r1", "r3")}
    writer.call("set", "a", "new")
    scene.run(0.005)
    return scene, reader


EACH_WAIT = pytest.mark.parametrize(
    ("stuck", "index", "handed_back"),
    [(stuck_before_the_tail, 0, (Path.AHEAD, 2)), (stuck_at_the_leader, 2, (Path.BEHIND, 0))],
)


@EACH_WAIT
def test_each_wait_is_bounded_in_time(stuck, index, handed_back):
    scene, reader = stuck()
    timing = scene.system.cluster.timing
    read_at(scene, reader, index)
    scene.run(timing.lease * 0.9)
    assert reader.busy
    assert finish(scene, reader, timing.lease * 0.1 + 1.2 * timing.beat) == (*handed_back, b"old")


@pytest.mark.parametrize("limit", ["MAX_WAITING", "MAX_WAITING_BYTES"])
@EACH_WAIT
def test_each_wait_is_bounded_in_size(monkeypatch, stuck, index, handed_back, limit):
    scene, first = stuck()
    read_at(scene, first, index)
    scene.run(0.005)
    monkeypatch.setattr(waits, limit, 1 if limit == "MAX_WAITING" else 4)
    read_at(scene, second := scene.system.clients[2], index)
    assert finish(scene, second, 0.01) == (*handed_back, b"old")
    scene.heal()
    assert finish(scene, first) == (Path.WAIT, index, b"new")


def test_a_member_of_a_chain_does_not_wait_for_a_write_that_it_lacks():
    scene, reader = stuck_before_the_tail()
    read_at(scene, reader, 2)
    assert finish(scene, reader, 0.005) == (Path.WAIT, 2, b"old")


def test_a_wide_write_that_names_its_keys_holds_no_other_read():
    scene, reader = stuck_before_the_tail(wide=True)
    read_at(scene, reader, 0)
    (other := scene.system.clients[2]).call("get", "b")
    assert finish(scene, other, 0.005) == (Path.WAIT, 0, None)
    assert reader.busy


def test_a_reply_is_held_only_for_the_write_that_it_saw():
    scene, reader = stuck_before_the_tail()
    read_at(scene, reader, 0)
    scene.run(0.005)
    # A second write stays at the head, so the key is never clean.
    scene.network.blocked = {("r1", "r2")}
    scene.system.clients[2].call("set", "a", "newer")
    scene.run(0.005)
    assert finish(scene, reader) == (Path.WAIT, 0, b"new")
    assert scene.replicas[0].store.data[b"a"] == b"newer"


def a_held_reply_outlives_its_view():
    """The leader reads a write that it alone has, and that the next view does without."""
    scene, writer, reader = warm("nopaxos")
    leader = scene.replicas[0]
    scene.network.blocked = {("r1", "r2"), ("r1", "r3")}
    scene.network.cuts = {("s1", "r2"), ("s1", "r3")}
    writer.call("set", "a", "new")
    writer.crash()
    scene.run(0.002)
    read_at(scene, reader, 0)
    scene.run(0.002)
    assert leader.replica.life.gate.waiting
    scene.network.cuts = set()
    scene.change_view(scene.replicas[1], 1)
    scene.run(0.05)
    scene.heal()
    scene.run(0.1)
    scene.change_view(leader, 3)  # It leads again, and later stamps commit.
    scene.run(0.1)
    scene.system.clients[2].call("set", "b", "later")
    scene.run(0.2)
    scene.system.clients[3].call("get", "a")
    assert finish(scene, scene.system.clients[3])[2] == b"old"
    return check(scene.system.history).outcome


def test_held_replies_must_be_given_up_with_their_view(monkeypatch):
    assert a_held_reply_outlives_its_view() == "ok"
    monkeypatch.setattr(waits.Waits, "enter", lambda self, term, guard, now: None)
    assert a_held_reply_outlives_its_view() == "violation"


def no_wait_for_the_bound(patch):
    patch.setattr(Guard, "has_applied", lambda guard, bound: True)


def no_wait_for_the_commit(patch):
    patch.setattr(Guard, "doubts", lambda guard, reads: {})


def the_bound_is_taken_for_committed(patch):
    doubts = Guard.doubts

    def trusting(guard, reads):
        return {read: stamp for read, stamp in doubts(guard, reads).items() if stamp > read[STAMP]}

    patch.setattr(Guard, "doubts", trusting)


def the_switch_forgets_the_wide_seq(patch):
    after_each_packet(patch, lambda registers, _: registers[f"{SCHEDULER}wide.seq"].clear())


def a_wide_write_is_not_guarded(patch):
    patch.setattr(RequestHandler, "touched", lambda handler, write: set())


def every_replica_takes_itself_for_current(patch):
    patch.setattr(Protocol, "horizon", 0)


def a_wide_read_sees_one_key(patch):
    sees = Guard.sees

    def narrow(guard, read):
        return sees(guard, read[:FORM] + bytes([read[FORM] & ~Form.WIDE]) + read[FORM + 1 :])

    patch.setattr(Guard, "sees", narrow)


def an_uncommitted_write_is_within_reach(protocol, wide):
    """The head has a write that the tail lacks, and each is read in turn."""
    scene, writer, reader = warm(protocol)
    scene.network.blocked = {("r2", "r3")} if protocol == "chain" else {("r1", "r3")}
    writer.call("set", "a", "new", wide=wide == "write")
    scene.run(0.005)
    read_at(scene, reader, 1, wide=wide == "read")
    finish(scene, reader)
    read_at(scene, reader, 2)
    finish(scene, reader)
    return check(scene.system.history).outcome


def a_follower_lacks_a_committed_write(protocol, wide):
    """Its completion is lost, so the switch still takes it to be in flight."""
    scene, writer, reader = warm(protocol)
    scene.network.blocked = {("r1", "r3")}
    scene.replicas[0].replica.life.order.take_completion = list
    writer.call("set", "a", "new", wide=wide == "write")
    finish(scene, writer)
    read_at(scene, reader, 2, wide=wide == "read")
    finish(scene, reader)
    return check(scene.system.history).outcome


@pytest.mark.parametrize(
    ("breakage", "scenario", "protocol", "wide"),
    [
        (no_wait_for_the_bound, a_follower_lacks_a_committed_write, "vr", None),
        (no_wait_for_the_bound, a_follower_lacks_a_committed_write, "nopaxos", "read"),
        (every_replica_takes_itself_for_current, a_follower_lacks_a_committed_write, "vr", None),
        (the_switch_forgets_the_wide_seq, a_follower_lacks_a_committed_write, "vr", "write"),
        (no_wait_for_the_commit, an_uncommitted_write_is_within_reach, "chain", None),
        (the_bound_is_taken_for_committed, an_uncommitted_write_is_within_reach, "pb", None),
        (a_wide_write_is_not_guarded, an_uncommitted_write_is_within_reach, "chain", "write"),
        (a_wide_read_sees_one_key, an_uncommitted_write_is_within_reach, "chain", "read"),
    ],
)
def test_breaking_a_rule_does_harm(monkeypatch, breakage, scenario, protocol, wide):
    assert scenario(protocol, wide) == "ok"
    breakage(monkeypatch)
    assert scenario(protocol, wide) == "violation"
