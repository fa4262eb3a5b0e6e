"""Bad links, replicas that differ, and lost or outdated state, on the live testbed."""

import contextlib
import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harmonia.controlplane import admin
from harmonia.errors import UnknownOutcome
from harmonia.hosts import Client
from harmonia.lab.chaos import firewall
from harmonia.netns import inside
from harmonia.topologies.plan import redis_socket
from harmonia.wire import PEER_PORT, group_of, object_id
from tests.conftest import harmonia, wait_until
from tests.live.load import PATIENCE, Counters, settle


@pytest.fixture(scope="module")
def shared(start_testbed, in_turn):
    """One group for each protocol."""
    groups = [{"protocol": protocol, "replicas": 3} for protocol in in_turn("pb", "vr")]
    with start_testbed({"groups": groups, "spares": 0}) as bed:
        yield bed


@pytest.fixture
def bed(shared):
    shared.start("s2")
    wait_until(lambda: all(switch["up"] for switch in admin.status(shared.cluster)["switches"]))
    admin.failover(shared.cluster, "s1")
    settle(shared)
    return shared


def groups(bed):
    return admin.status(bed.cluster)["groups"]


def keys(bed):
    """One in each group."""
    count = len(bed.cluster.groups)
    return [
        next(f"k{n}" for n in range(100) if group_of(object_id(b"k%d" % n), count) == number)
        for number in range(count)
    ]


def victims(bed):
    """The second member of each managed group, and the leader of each that elects."""
    wanted = ("middle", "backup", "leader")
    return [next(r["name"] for r in g["replicas"] if r["role"] in wanted) for g in groups(bed)]


def set_mtu(bed, names, mtu):
    for replica in bed.cluster.replicas:
        if replica.name in names:
            interface = bed.interfaces("s1")[replica.links[0].port]
            bed.run("s1", "ip", "link", "set", interface, "mtu", str(mtu))


def behind_the_agent(bed, name, *command):
    bed.run(name, "redis-cli", "-s", str(redis_socket(bed.cluster, name)), *command)


def read_everywhere(bed):
    with Client(bed.cluster, timeout=PATIENCE) as client:
        return {client.get(key) for key in keys(bed)}


def write_everywhere(bed, value):
    with Client(bed.cluster, timeout=PATIENCE) as client:
        for key in keys(bed):
            client.set(key, value)
        assert [client.get(key) for key in keys(bed)] == [value] * len(keys(bed))


def acted(bed, cause, since):
    """Whether the controller has acted in every group. A write can get through before it does."""
    actions = [group["last_action"] or {} for group in groups(bed)]
    return all(
        action.get("cause") == cause and action["seconds_ago"] <= time.monotonic() - since + 0.1
        for action in actions
    )


@pytest.mark.parametrize("standby", [True, False])
def test_writes_get_round_a_small_mtu(bed, standby):
    if not standby:
        bed.kill("s2")
    narrow, began = victims(bed), time.monotonic()
    try:
        set_mtu(bed, narrow, 1500)
        write_everywhere(bed, b"%d" % standby * 4000)
        wait_until(lambda: acted(bed, "narrow_link", began))
        for group, name in zip(groups(bed), narrow, strict=True):
            action = group["last_action"]
            assert action["cause"] == "narrow_link" and name in action["text"]
            assert group["switch"] == ("s2" if standby else "s1")
        assert "full-size packets do not pass" in harmonia("status", bed=bed).stdout
    finally:
        set_mtu(bed, narrow, bed.cluster.mtu)


def test_writes_get_round_a_blocked_port(bed):
    blocked = victims(bed)
    matches = dict.fromkeys(blocked, f"tcp dport {PEER_PORT}")
    with firewall.dropping(bed, firewall.REPLICA, matches):
        began = time.monotonic()
        write_everywhere(bed, b"blocked")
        wait_until(lambda: acted(bed, "stalled", began))


def test_a_lost_state_file_is_rebuilt_from_the_replicas(bed):
    write_everywhere(bed, b"kept")
    assert "already running" in harmonia("recover", "--rebuild-state", bed=bed).stderr
    bed.kill("controller")
    bed.cluster.state_file.unlink()
    done = harmonia("recover", "--rebuild-state", "--json", bed=bed)
    assert "Start the controller" in json.loads(done.stdout)["outcome"], done.stderr
    bed.start("controller")
    settle(bed)
    assert read_everywhere(bed) == {b"kept"}
    write_everywhere(bed, b"later")


def test_a_controller_stops_on_an_older_copy_of_its_state_file(bed):
    file = bed.cluster.state_file
    old = file.read_bytes()
    admin.failover(bed.cluster)
    bed.kill("controller")
    current = file.read_bytes()
    file.write_bytes(old)
    done = harmonia("run", "controller", bed.file, bed=bed)
    assert done.returncode == 1 and "--rebuild-state" in done.stderr
    assert file.read_bytes() == old
    write_everywhere(bed, b"meanwhile")
    file.write_bytes(current)
    bed.start("controller")


def test_verify_names_a_replica_that_differs(bed):
    with Counters(bed.cluster, keys(bed)):
        assert admin.verify(bed.cluster)["agree"]
    odd = victims(bed)
    for name in odd:
        behind_the_agent(bed, name, "set", "stray", "1")
    done = harmonia("verify", bed=bed)
    for name in odd:
        behind_the_agent(bed, name, "del", "stray")
    assert done.returncode == 1
    for name, line in zip(odd, done.stdout.splitlines(), strict=True):
        assert f"DIFFERS on {name} (" in line


@pytest.mark.parametrize(("role", "node"), [("switch", "s2"), ("replica", "r1")])
def test_a_role_refuses_to_start_on_too_small_an_mtu(bed, role, node):
    interface = bed.interfaces(node)[1]
    bed.run(node, "ip", "link", "set", interface, "mtu", "1500")
    try:
        with inside(bed.netns(node)):
            done = harmonia("run", role, bed.file, node, bed=bed)
    finally:
        bed.run(node, "ip", "link", "set", interface, "mtu", str(bed.cluster.mtu))
    assert done.returncode == 2
    assert "has an MTU of 1500, and the cluster sends packets of 9000 bytes" in done.stderr


def test_recover_uses_the_copy_that_a_removed_replica_kept(bed):
    write_everywhere(bed, b"precious")
    admin.verify(bed.cluster)  # So that every replica has applied it.
    keepers = victims(bed)
    others = [replica.name for replica in bed.cluster.replicas if replica.name not in keepers]
    bed.kill("controller")  # So that they cannot copy afresh.
    for name in keepers:
        behind_the_agent(bed, name, "config", "set", "maxmemory", "1")
    with Client(bed.cluster, timeout=0.5) as client:
        for key in keys(bed):
            with contextlib.suppress(UnknownOutcome):
                client.write("APPEND", key, "")
    for name in others:
        bed.kill(name)
    for name in keepers:
        behind_the_agent(bed, name, "config", "set", "maxmemory", "0")
    with ThreadPoolExecutor(len(others)) as pool:
        list(pool.map(bed.start, others))
    bed.start("controller")
    wait_until(
        lambda: all(
            group["state"] == "lost" and all(r["role"] != "down" for r in group["replicas"])
            for group in groups(bed)
        )
    )
    for number, name in enumerate(keepers):
        assert f"the out-of-date copy that {name} kept" in admin.recover(bed.cluster, number)
    settle(bed)
    assert read_everywhere(bed) == {b"precious"}
