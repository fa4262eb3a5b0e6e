"""Disks that forget what they have synced, so that two replicas' logs come to conflict."""

import pytest

from harmonia.cluster import PROTOCOLS, QUORUM_PROTOCOLS
from harmonia.hosts.protocols.quorum import Quorum
from harmonia.hosts.replica.peers.donor import Donor
from tests.sim.test_disks import cut_power, durable

LOST = 5


def fork(protocol, keeper, later_writes, **settings):
    """All but the keeper forget some writes, and go on without it. Then it comes back."""
    scene = durable(protocol, **settings)
    scene.call("set", "a", "first")
    scene.run(0.5)
    keeper = scene.replicas[keeper]
    copies = [node.disk.copy() for node in scene.replicas if node is not keeper]
    if protocol in QUORUM_PROTOCOLS:  # So the others will begin this view a second time.
        scene.change_view(scene.replicas[1], 1)
        scene.run(1)
    for _ in range(LOST):
        scene.call("incr", "lost")
    scene.run(0.5)
    cut_power(scene, *scene.replicas)
    for put_back in copies:
        put_back()
    for node in scene.replicas:
        if node is not keeper:
            node.start()
    scene.until(lambda: scene.status["state"] == "serving")
    for _ in range(later_writes):
        scene.call("set", "b", "later")
    keeper.start()
    scene.run(3)
    return scene, keeper


@pytest.mark.parametrize("later_writes", [0, 3 * LOST], ids=["longer", "shorter"])
@pytest.mark.parametrize("keeper", [0, 2])
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_log_that_conflicts_stays_out_and_whole(protocol, keeper, later_writes):
    scene, node = fork(protocol, keeper, later_writes, kept_entries=0)
    shown = scene.status["replicas"][keeper]
    assert "conflicts with its group's" in shown["trouble"]
    assert not shown["reader"]
    assert [scene.call("get", "lost") for _ in range(9)] == [None] * 9

    scene.restart(node)
    scene.run(3)
    assert node.store.data == {b"a": b"first", b"lost": b"%d" % LOST}
    assert not scene.status["replicas"][keeper]["reader"]

    node.crash()
    node.disk.erase("")
    node.start()
    scene.settle()
    scene.until(lambda: node.store.data == scene.replicas[1].store.data)
    assert b"lost" not in node.store.data


@pytest.mark.parametrize("protocol", QUORUM_PROTOCOLS)
def test_it_is_found_with_harmonia_off_where_stamps_are_all_alike(protocol):
    scene, _ = fork(protocol, 2, 3 * LOST, harmonia=False)
    assert "conflicts" in scene.status["replicas"][2]["trouble"]


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_without_the_comparison_replicas_serve_different_data(protocol, monkeypatch):
    monkeypatch.setattr(Donor, "conflicts", lambda *_: False)
    monkeypatch.setattr(Quorum, "_departs_from", lambda *_: False)
    scene, _ = fork(protocol, 2, 3 * LOST)
    assert {scene.call("get", "lost") for _ in range(40)} == {None, b"%d" % LOST}


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_one_disk_that_forgets_only_catches_up(protocol):
    scene = durable(protocol)
    scene.run(0.5)
    node = scene.replicas[2]
    put_back = node.disk.copy()
    for _ in range(LOST):
        scene.call("incr", "n")
    scene.run(0.5)
    node.crash()
    put_back()
    node.start()
    scene.until(lambda: node.store.data.get(b"n") == b"%d" % LOST)
    scene.settle()
