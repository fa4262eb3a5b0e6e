"""What a write costs in messages between replicas, and that saving them delays no lone write."""

from collections import Counter

import pytest

from harmonia.hosts.replica.peers.lease import Beat
from tests.sim.scene import Scene

FOLLOWERS, WRITES = 4, 40


def listen(scene):
    heard = Counter()
    for node in scene.replicas:

        def on_peer(envelope, message, hear=node.on_peer):
            heard[type(message).__name__] += not isinstance(message, Beat)
            hear(envelope, message)

        node.on_peer = on_peer
    return heard


@pytest.mark.parametrize(("protocol", "each"), [("chain", 1), ("pb", 2), ("craq", 2), ("vr", 2)])
def test_one_write_after_another_costs_each_follower_so_many_messages(protocol, each):
    scene = Scene(protocol, replicas=FOLLOWERS + 1)
    scene.call("set", "a", "0")
    heard = listen(scene)
    for _ in range(WRITES):
        scene.system.clients[0].call("set", "a", "1")
        assert scene.world.run_until(lambda: not scene.system.clients[0].busy, 1, step=0.002)
    scene.run(0.002)  # The last acknowledgement may still be on its way.
    assert each <= heard.total() / (WRITES * FOLLOWERS) < each + 0.3, heard


@pytest.mark.parametrize("protocol", ["chain", "craq", "vr"])
def test_all_hear_of_a_lone_writes_commit_without_waiting_for_a_timer(protocol):
    scene = Scene(protocol)
    scene.call("set", "a", "0")
    for _ in range(5):
        scene.run(0.23)
        scene.system.clients[0].call("set", "a", "1")
        scene.run(scene.timing.tick / 2)
        assert (
            len({(n.replica.host.log.commit, n.replica.host.log.last) for n in scene.replicas}) == 1
        )
