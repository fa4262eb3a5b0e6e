"""Which copy `harmonia recover` starts a lost group from."""

import pytest

from harmonia.cluster import PROTOCOLS
from tests.sim.scene import Scene


def lose(scene, nodes):
    for node in nodes:
        node.crash()
    for node in nodes:
        node.start()
    scene.until(lambda: scene.status["state"] == "lost")
    scene.run(0.5)
    outcome = scene.controller.controller.recover(0, False, scene.controller.clock)
    scene.until(lambda: scene.status["state"] == "serving")
    return outcome


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_the_copy_that_a_failed_store_kept_is_better_than_none(protocol):
    scene = Scene(protocol)
    scene.call("set", "a", "1")
    scene.run(0.5)
    last = scene.replicas[2]
    scene.network.cuts.add(("controller", "r3"))
    last.store.failing = True
    scene.call("set", "b", "2")
    scene.until(lambda: last.replica.parts.data.kept)
    last.store.failing = False
    for node in scene.replicas[:2]:
        node.crash()
    scene.heal()
    assert "the out-of-date copy that r3 kept" in lose(scene, scene.replicas[:2])
    assert scene.call("get", "a") == b"1"


def test_a_replica_that_the_operator_removed_is_taken_back_for_its_copy():
    scene = Scene()
    scene.call("set", "a", "1")
    scene.run(0.5)
    scene.controller.controller.set_idle("r3", True, scene.controller.clock)
    scene.run(1)
    assert "the data of r3" in lose(scene, scene.replicas[:2])
    assert scene.controller.stored.groups[0].idle == ()
    assert scene.call("get", "a") == b"1"


def test_an_idle_replica_with_nothing_better_stays_out():
    scene = Scene()
    scene.controller.controller.set_idle("r1", True, scene.controller.clock)
    scene.run(1)
    scene.restart(scene.replicas[0])
    assert "EMPTY" in lose(scene, scene.replicas[1:])
    assert scene.controller.stored.groups[0].idle == (0,)
