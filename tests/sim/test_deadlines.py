"""Keys with a deadline, through outages, rejoins, changes of leader, undo and wrong clocks."""

import pytest

from harmonia.cluster import PROTOCOLS, QUORUM_PROTOCOLS
from harmonia.hosts.keyspace.deadlines import SHIFT
from harmonia.hosts.protocols.feed import Append
from harmonia.lab.applications.routines import Transaction
from tests.sim.scene import Scene

each_protocol = pytest.mark.parametrize("protocol", PROTOCOLS)


class TimedScene(Scene):
    def run_to(self, time):
        assert time > self.world.now
        self.run(time - self.world.now)

    def holding(self, key):
        self.apply_deferred()
        return [key in node.store.data for node in self.replicas if node.alive]

    def expires_at(self, deadline, key=b"a", late=0.05):
        self.run_to(deadline)
        assert all(self.holding(key))
        self.run(late)
        assert not any(self.holding(key))

    @property
    def leader(self):
        return next(node for node in self.replicas if node.alive and node.replica.protocol.leads)


@each_protocol
def test_a_key_set_after_a_long_idle_time_goes_just_after_its_deadline(protocol):
    scene = TimedScene(protocol)
    scene.run(3)
    for life in (10, 300):
        deadline = scene.world.now + life / 1000
        scene.do(f"SET a 1 PX {life}")
        scene.run_to(deadline)
        assert scene.leader.store.data == {b"a": b"1"}
        scene.run(0.02)
        assert scene.do("GET a") is None


@each_protocol
def test_a_deadline_survives_a_rejoin_by_snapshot_and_a_change_of_leader(protocol):
    scene = TimedScene(protocol, kept_entries=0)
    deadline = scene.world.now + 8
    scene.do("SET a 1 PX 8000")
    scene.run(0.3)
    for node in (*scene.replicas[1:], scene.replicas[0]):
        scene.restart(node)
        scene.run(1)
        scene.settle()
    assert scene.world.marks["snapshot installed"] >= 3
    scene.expires_at(deadline, late=0.08)


@each_protocol
@pytest.mark.parametrize("error", [3600, -3600])
@pytest.mark.parametrize("odd", [0, 2])
def test_one_wrong_wall_clock_moves_no_deadline(protocol, error, odd):
    scene = TimedScene(protocol)
    deadline = scene.world.now + 0.5
    scene.do("SET a 1 PX 500")
    scene.replicas[odd].wall_offset += error
    scene.expires_at(deadline, late=0.08)


def test_a_dead_voter_does_not_side_with_a_clock_that_is_ahead():
    """Its time is reckoned by the leader's steady clock, which here runs fast."""
    scene = TimedScene("vr")
    leader = scene.leader
    leader._offset, leader._rate = leader.clock - scene.world.now * 1.05, 1.05
    leader.wall_offset += 3600
    scene.replicas[2].crash()
    deadline = scene.world.now + 4
    scene.do("SET a 1 PX 4000")
    scene.expires_at(deadline, late=0.08)


@each_protocol
@pytest.mark.parametrize("wish, answer", [("GET a", None), ("PEXPIRE a 9000", 0)])
def test_a_key_is_not_served_after_an_outage_that_just_outlasted_it(protocol, wish, answer):
    scene = TimedScene(protocol)
    scene.do("SET a 1 PX 950")
    nodes = (*scene.replicas, scene.controller)
    for node in nodes:
        node.paused = True
    scene.run(1)
    early = [scene.begin(wish, client) for client in (1, 2, 3)]
    scene.run(0.005)
    for node in nodes:
        node.resume()
    assert scene.insist(wish) == answer
    assert all(each in ([], [answer]) for each in early)


@pytest.mark.parametrize("protocol", QUORUM_PROTOCOLS)
def test_a_new_leader_renews_no_key_whose_deadline_it_has_yet_to_apply(protocol):
    scene = TimedScene(protocol)
    scene.call("set", "b", "1")
    old, *others = scene.replicas
    scene.hide_commits(*others)
    assert scene.do("SET a 1 PX 100") == b"OK"
    scene.run(0.03)
    old.crash()
    scene.until(lambda: any(node.replica.protocol.leads for node in others))
    scene.deafen(next(node for node in others if node is not scene.leader), Append)
    renewal = scene.begin("PEXPIRE a 9000", client=1)
    scene.run(0.2)
    scene.heal()
    assert scene.insist("GET a") is None
    assert renewal in ([], [0])


def speculate_in_vain(scene, wish):
    """The leader runs a write that nobody else hears of, and is deposed."""
    old, *others = scene.replicas
    scene.run(0.2)
    before, client = old.replicated[0].copy(), scene.system.clients[0]
    scene.split(others)
    scene.network.cuts |= {(s.name, node.name) for s in scene.network.switches for node in others}
    scene.begin(wish)
    scene.run(0.02)
    assert old.store.data != before
    client._calls.abandon()
    client.busy = False
    scene.split(others)
    scene.until(lambda: any(node.replica.protocol.leads for node in others))
    scene.heal()
    scene.until(lambda: scene.world.marks["speculation undone"])
    scene.settle()
    return old


@pytest.mark.parametrize("wish", ["DEL a", "SET a 2", "SET a 2 PX 60000"])
def test_an_undo_brings_back_the_deadline(wish):
    scene = TimedScene("nopaxos")
    deadline = scene.world.now + 4
    scene.do("SET a 1 PX 4000")
    old = speculate_in_vain(scene, wish)
    assert old.store.databases[0].deadlines[b"a"] - SHIFT == int((1e9 + deadline) * 1000)
    scene.expires_at(deadline, late=0.08)


def test_a_replica_does_not_wait_for_ever_on_a_deadline_that_was_undone():
    scene = TimedScene("nopaxos")
    scene.call("set", "b", "1")
    old = speculate_in_vain(scene, "SET a 1 PX 2500")
    for _ in range(80):
        scene.run(0.05)
        assert not old.replica.parts.keyspace.overdue


def test_a_nopaxos_leader_does_not_leave_a_transaction_to_its_next_tick():
    scene = TimedScene("nopaxos", mtu=1500)  # The key list must fit a datagram.
    scene.call("set", "b", "1")
    began = scene.world.now
    for count in range(1, 11):
        assert scene.do(Transaction([("INCR", "x"), ("INCR", "y")])) == [count, count]
    assert scene.world.now - began < 4 * scene.timing.tick
