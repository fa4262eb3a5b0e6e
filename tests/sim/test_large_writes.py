"""A write that is too large for a datagram enters the log once, however often its client asks."""

import pytest

from harmonia.cluster import PROTOCOLS
from harmonia.hosts.client.calls import BULKY_RETRY
from harmonia.hosts.protocols.feed import Append
from tests.sim import breakages as b
from tests.sim.scene import Scene

WITH_A_CHOICE = pytest.mark.parametrize("protocol", sorted(set(PROTOCOLS) - {"nopaxos"}))
"""A NOPaxos replica must log whatever the switch has numbered."""


def the_commit_is_late(scene):
    for node in scene.replicas:
        scene.deafen(node, Append)
    scene.world.after(1.5 * BULKY_RETRY, scene.heal)


def each_attempt_comes_twice_in_one_step(scene):
    for node in scene.replicas:
        add = node.replica.parts.arrivals.add
        node.replica.parts.arrivals.add = lambda switch, packets, add=add: add(switch, packets * 2)


def copies_logged(protocol, trouble):
    scene = Scene(protocol, harmonia=False)
    assert scene.call("set", "a", "small") == b"OK"
    value = "x" * scene.system.cluster.datagram
    trouble(scene)
    assert scene.call("set", "a", value) == b"OK"
    log = next(node for node in scene.replicas if node.leads).replica.parts.log
    return sum(value.encode() in entry for entry in log.between(log.base, log.last))


@WITH_A_CHOICE
@pytest.mark.parametrize("trouble", [the_commit_is_late, each_attempt_comes_twice_in_one_step])
def test_a_large_write_is_logged_once(protocol, trouble, monkeypatch):
    assert copies_logged(protocol, trouble) == 1
    b.copies_of_large_writes_are_logged(monkeypatch)
    assert copies_logged(protocol, trouble) > 1
