"""The choice of replica follows load, and comes back to even after each kind of upset."""

from collections import Counter

import pytest

from harmonia.cluster import Timing
from harmonia.hosts.client.calls import Reply
from harmonia.wire.codec import decode
from tests.sim.scene import Scene

pytestmark = pytest.mark.slow


def read(scene, count):
    """Of so many reads in turn: those that each replica answered, and the number retried."""
    served, retried, client = Counter(), 0, scene.system.clients[0]
    for _ in range(count):
        client.call("get", "a")
        assert scene.world.run_until(lambda: not client.busy, 2, step=0.0005)
        if answered := isinstance(client.last, Reply):
            served[decode(client.last.packet)["replica"]] += 1
        retried += not answered or client.last.attempts > 1
    return served, retried


def is_even(scene):
    read(scene, 500)
    served, _ = read(scene, 240)
    return all(50 < served[index] < 110 for index in range(3))


@pytest.mark.parametrize(("choice", "least", "most"), [("load", 1, 2), ("uniform", 5, 30)])
def test_a_silent_replica_stops_drawing_reads_within_its_lease(choice, least, most):
    scene = Scene(choice=choice)
    view = scene.status["view"]
    scene.replicas[1].replica.on_packets = lambda *_: None
    assert least <= read(scene, 40)[1] <= most
    assert scene.status["view"] == view
    del scene.replicas[1].replica.on_packets
    assert is_even(scene)


def test_lost_packets_do_not_skew_the_choice_for_good():
    scene = Scene()
    scene.network.weather.loss = 0.05
    read(scene, 100)
    scene.network.weather.loss = 0
    scene.settle()
    assert is_even(scene)


def test_a_change_of_epoch_and_readers_does_not_skew_the_choice_for_good():
    scene = Scene()
    epoch = scene.status["epoch"]
    scene.replicas[1].crash()
    read(scene, 20)
    scene.until(lambda: scene.status["epoch"] > epoch)
    read(scene, 20)
    scene.replicas[1].start()
    scene.settle()
    assert is_even(scene)


def test_weights_spare_a_paused_replica_before_its_lease_ends():
    scene = Scene(choice="weights", timing=Timing(tick=0.025, beat=0.1, lease=2.0))
    view = scene.status["view"]
    scene.replicas[1].paused = True
    scene.run(0.5)
    served, retried = read(scene, 40)
    assert (set(served), retried, scene.status["view"]) == ({0, 2}, 0, view)
    scene.replicas[1].resume()
    scene.run(0.5)
    assert is_even(scene)
