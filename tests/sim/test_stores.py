"""Stores that are slow, hung, failing, full or wrong. Each scenario runs again with its mechanism
broken, and must then show the harm.
"""

import dataclasses
from collections import Counter

import pytest

from harmonia.cluster import PROTOCOLS, QUORUM_PROTOCOLS
from harmonia.controlplane.groups import verification
from harmonia.errors import CommandError, HarmoniaError
from harmonia.hosts.client import requests
from harmonia.hosts.client.calls import SLOW_RETRY
from harmonia.hosts.replica.peers.lease import Beat
from tests.mutants.deliveries import OLD_LIMIT, OWN_MEMORY
from tests.sim import breakages as b
from tests.sim.scene import Scene

EVERY_PROTOCOL = pytest.mark.parametrize("protocol", PROTOCOLS)
MANAGED = pytest.mark.parametrize("protocol", sorted(set(PROTOCOLS) - set(QUORUM_PROTOCOLS)))
SLOW_COMMANDS = pytest.mark.parametrize(
    ("command", "answer"),
    [(("get", "a"), b"old"), (("append", "a", "er"), 5)],
    ids=["get", "append"],
)


def holding_a(protocol, **settings):
    scene = Scene(protocol, **settings)
    assert scene.call("set", "a", "old") == b"OK"
    scene.run(0.3)
    scene.settle()
    return scene


def copies(scene):
    """Once the last write has reached every store."""
    scene.run(scene.timing.beat)
    return [node.store.data for node in scene.replicas]


def a_command_takes_five_leases(protocol, command):
    """Its outcome, and whether the view changed."""
    scene = holding_a(protocol)
    view, began, seconds = scene.status["view"], scene.world.now, 5 * scene.timing.lease
    for node in scene.replicas:
        setattr(node.store, "slow_read" if command[0] == "get" else "slow_write", seconds)
    outcome = scene.call(*command)
    assert isinstance(outcome, HarmoniaError) or scene.world.now - began >= seconds
    scene.run(seconds)  # Some replicas begin a write only once it has committed.
    return outcome, scene.status["view"] != view


@EVERY_PROTOCOL
@SLOW_COMMANDS
def test_a_slow_command_changes_no_view_and_is_answered(protocol, command, answer):
    assert a_command_takes_five_leases(protocol, command) == (answer, False)


@EVERY_PROTOCOL
def test_if_busy_were_dead_a_slow_read_would_change_the_view(protocol, monkeypatch):
    b.busy_is_dead(monkeypatch)
    scene = holding_a(protocol, harmonia=False)
    view = scene.status["view"]
    for node in scene.replicas:
        node.store.slow_read = 5 * scene.timing.lease
    scene.call("get", "a")
    scene.until(lambda: scene.status["view"] != view, limit=2)


@EVERY_PROTOCOL
def test_a_client_that_is_not_told_to_wait_gives_up(protocol, monkeypatch):
    b.clients_are_not_told_to_wait(monkeypatch)
    outcome, _ = a_command_takes_five_leases(protocol, ("append", "a", "er"))
    assert isinstance(outcome, HarmoniaError)


def most_runs_of_a_retried_read(protocol):
    """The client hears nothing while its read runs, nor for a while after, and so retries."""
    scene, runs = holding_a(protocol, harmonia=False), Counter()
    for node in scene.replicas:

        def counted(keys, node=node, get=node.store.get):
            runs[node.name] += len(keys)
            return get(keys)

        node.store.get, node.store.slow_read = counted, 0.15
    client, replies = scene.system.clients[0], []
    scene.network.cuts = {("s1", client.name)}
    scene.world.after(0.55, scene.heal)
    # As a command, since a bare GET is taken to be too cheap to remember.
    client._calls.start(requests.command(False, "GET", "a"), replies.append, client.clock)
    client.step()
    scene.until(lambda: replies)
    assert (requests.value(replies[0]), replies[0].attempts > 4) == (b"old", True)
    return max(runs.values())


@EVERY_PROTOCOL
def test_a_retry_does_not_run_a_slow_read_again(protocol, monkeypatch):
    assert most_runs_of_a_retried_read(protocol) == 1
    b.results_of_reads_are_forgotten(monkeypatch)
    assert most_runs_of_a_retried_read(protocol) > 1


def runs_of_a_slow_read_on_a_busy_machine(protocol):
    """An agent's second step on the read comes later than its client would retry."""
    scene = holding_a(protocol)
    for node in scene.replicas:
        node.store.slow_read, node.step_seconds = 0.4, 1.5 * SLOW_RETRY
    client, replies = scene.system.clients[0], []
    scene.until(lambda: all(node.clock >= node._busy_until for node in scene.replicas))
    client._calls.start(requests.command(False, "GET", "a"), replies.append, client.clock)
    client.step()
    scene.until(lambda: replies)
    assert requests.value(replies[0]) == b"old"
    return sum(node.store.slow_read == 0 for node in scene.replicas)


@EVERY_PROTOCOL
def test_a_slow_read_runs_at_one_replica_although_its_agent_is_late(protocol, monkeypatch):
    assert runs_of_a_slow_read_on_a_busy_machine(protocol) == 1
    b.readers_are_told_only_after_a_second_turn(monkeypatch)
    assert runs_of_a_slow_read_on_a_busy_machine(protocol) > 1


def a_store_hangs(protocol, victim):
    """The scene, a lease and four beats later: two to see no progress, two to pass the word."""
    scene = holding_a(protocol)
    scene.replicas[victim].store.stopped = True
    scene.run(scene.timing.lease + 4 * scene.timing.beat)
    return scene


@EVERY_PROTOCOL
@pytest.mark.parametrize("victim", [0, 2])
def test_a_hung_store_is_out_in_about_a_lease_and_returns_when_it_wakes(protocol, victim):
    scene = a_store_hangs(protocol, victim)
    shown = scene.status["replicas"][victim]
    assert (shown["hung"], shown["reader"]) == (True, False)
    assert scene.call("set", "a", "new") == b"OK"
    scene.replicas[victim].store.mend()
    scene.settle()
    assert copies(scene) == [{b"a": b"new"}] * 3


@EVERY_PROTOCOL
def test_a_hang_that_goes_unnoticed_stops_the_writes(protocol, monkeypatch):
    b.a_hung_store_seems_busy(monkeypatch)
    scene = a_store_hangs(protocol, 2 if protocol in ("chain", "craq") else 0)
    client = scene.system.clients[0]
    client.call("set", "a", "new")
    scene.run(3)
    assert client.busy


def reads_after_a_store_fails_a_write(protocol):
    scene = holding_a(protocol)
    scene.replicas[1].store.failing = True
    assert scene.call("set", "a", "new") == b"OK"
    scene.run(0.1)
    return scene, {scene.call("get", "a") for _ in range(20)}


@EVERY_PROTOCOL
def test_a_store_that_fails_a_write_serves_nothing_until_it_has_copied_afresh(protocol):
    scene, values = reads_after_a_store_fails_a_write(protocol)
    assert values == {b"new"}
    scene.settle()
    assert copies(scene) == [{b"a": b"new"}] * 3
    assert (scene.world.marks["store failed"], scene.world.marks["snapshot installed"]) == (1, 1)


@EVERY_PROTOCOL
def test_going_on_after_a_failed_write_gives_stale_reads(protocol, monkeypatch):
    b.a_failed_write_is_skipped(monkeypatch)
    assert b"old" in reads_after_a_store_fails_a_write(protocol)[1]


def the_others_die_before_a_removed_head_has_copied(protocol):
    """It has a write that never committed, so it cannot build on its log."""
    scene = holding_a(protocol)
    others = scene.replicas[1:]
    scene.split(others)
    scene.give_up_on("set", "b", "doomed", after=0.05)
    scene.until(lambda: scene.world.marks["data set aside"])
    scene.run(1)
    for node in others:
        scene.restart(node)
    scene.heal()
    scene.until(lambda: scene.status["state"] == "lost")
    scene.controller.controller.recover(0, False, scene.controller.clock)
    scene.settle()
    return scene.call("get", "a")


@MANAGED
def test_a_removed_replica_keeps_its_data_until_it_has_the_replacement(protocol, monkeypatch):
    assert the_others_die_before_a_removed_head_has_copied(protocol) == b"old"
    b.a_removed_replica_wipes_itself(monkeypatch)
    assert the_others_die_before_a_removed_head_has_copied(protocol) is None


def a_write_meets_one_full_store(protocol, full):
    """Stores with the same data use different amounts of memory."""
    scene = holding_a(protocol, max_memory=1 << 20)
    scene.replicas[full].store.ballast = 2 << 20
    scene.run(3 * scene.timing.beat)
    outcome = scene.call("set", "b", "more")
    scene.settle()
    return scene, outcome


@EVERY_PROTOCOL
def test_past_max_memory_all_replicas_refuse_growth_and_nothing_else(protocol):
    scene, outcome = a_write_meets_one_full_store(protocol, full=0)
    assert isinstance(outcome, CommandError) and "OOM" in str(outcome)
    assert copies(scene) == [{b"a": b"old"}] * 3
    assert scene.status["memory"]["full"]
    assert (scene.call("get", "a"), scene.call("del", "a")) == (b"old", 1)
    scene.replicas[0].store.mend()
    scene.run(3 * scene.timing.beat)
    assert scene.call("set", "b", "more") == b"OK"
    scene.settle()
    assert copies(scene) == [{b"b": b"more"}] * 3


@EVERY_PROTOCOL
def test_replicas_that_each_judged_their_own_memory_would_differ(protocol, monkeypatch):
    scene, _ = a_write_meets_one_full_store(protocol, full=1)
    assert copies(scene) == [copies(scene)[0]] * 3
    b.each_replica_judges_its_own_memory(monkeypatch)
    scene, _ = a_write_meets_one_full_store(protocol, full=1)
    assert [b"b" in copy for copy in copies(scene)] == [True, False, True]


def a_cache_is_filled(protocol, ballast=0):
    """What each store then uses. A key takes 1,000, 1,100 and 1,200 bytes in them."""
    scene = Scene(protocol, max_memory=24_000, eviction="allkeys-random", mtu=1500)
    scene.replicas[1].store.ballast = ballast
    for number in range(40):
        assert scene.call("set", f"k{number}", "v") == b"OK"
    scene.run(20 * scene.timing.beat)
    assert scene.replicas[0].replica.protocol.leads
    stores = [node.store for node in scene.replicas]
    return [store.ballast + store.databases[0].key_bytes * len(store.data) for store in stores]


@EVERY_PROTOCOL
def test_a_cache_evicts_until_its_fullest_replica_is_within_the_limit(protocol):
    assert 22_000 < max(a_cache_is_filled(protocol)) <= 24_000


@EVERY_PROTOCOL
def test_a_leader_that_went_by_its_own_memory_would_leave_others_past_the_limit(protocol):
    with OWN_MEMORY.applied():
        assert max(a_cache_is_filled(protocol)) > 27_000


@EVERY_PROTOCOL
def test_one_bloated_replica_costs_a_cache_a_quarter_of_its_room_at_most(protocol):
    assert 17_000 <= a_cache_is_filled(protocol, ballast=1 << 20)[0] <= 18_000


def keys_left_after_an_old_beat(protocol):
    """The limit is raised, 20 keys take the new room, and a beat from before follows each later."""
    scene = Scene(protocol, max_memory=4_000, eviction="allkeys-random", mtu=1500)
    leader, old = scene.replicas[0].replica, []
    on_peer = leader.on_peer

    def echoing(envelope, message, now):
        on_peer(envelope, message, now)
        if not old and isinstance(message, Beat):
            old.extend((envelope, message))
        elif len(scene.replicas[0].store.data) == 20:
            on_peer(*old, now)

    leader.on_peer = echoing
    scene.until(lambda: old)
    for node in scene.replicas:
        node.replica.on_cluster(dataclasses.replace(scene.system.cluster, max_memory=40_000))
    scene.run(3 * scene.timing.beat)
    for number in range(20):
        assert scene.call("set", f"k{number}", "v") == b"OK"
    scene.run(10 * scene.timing.beat)
    return len(scene.replicas[0].store.data)


@EVERY_PROTOCOL
def test_a_raised_limit_holds_although_an_old_beat_comes_again(protocol):
    assert keys_left_after_an_old_beat(protocol) == 20


@EVERY_PROTOCOL
def test_a_leader_that_believed_an_old_beat_would_evict(protocol):
    with OLD_LIMIT.applied():
        assert keys_left_after_an_old_beat(protocol) < 20


def verify_while_writing(protocol, **changed_at_r2):
    """The replicas that verification names. Each key is overwritten while the scans run."""
    scene, keys = holding_a(protocol), [f"k{number}" for number in range(30)]
    for key in keys:
        scene.call("set", key, "1")
    scene.settle()
    scene.replicas[1].store.data.update({k.encode(): v for k, v in changed_at_r2.items()})
    for node in scene.replicas:
        node.checks_digests = False
        node.deliver(node.replica.on_verify, 7)
    for key in keys:
        scene.call("set", key, "2")

    def result():
        node = scene.controller
        return verification.poll(node.controller.group(0), 7, node.clock)["result"]

    scene.until(result)
    return result()["differing"]


@EVERY_PROTOCOL
@pytest.mark.parametrize(
    ("change", "named"),
    [({}, []), ({"k29": b"wrong"}, ["r2"]), ({"stray": b"1"}, ["r2"])],
    ids=["none", "a value", "a key"],
)
def test_verify_names_the_replica_that_differs(protocol, change, named):
    assert verify_while_writing(protocol, **change) == named


def test_a_digest_of_keys_alone_would_miss_a_wrong_value(monkeypatch):
    b.digests_leave_out_values(monkeypatch)
    assert verify_while_writing("chain", k29=b"wrong") == []


def test_a_digest_that_later_writes_reach_would_blame_sound_replicas(monkeypatch):
    b.digests_see_later_writes(monkeypatch)
    assert verify_while_writing("chain") != []
