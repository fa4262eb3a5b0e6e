"""A controller that restarts from its current state file, an older copy, or a rebuilt one."""

import pytest

from harmonia.cluster import PROTOCOLS
from harmonia.controlplane import controller
from harmonia.controlplane.store.rebuild import Witness, reconstruct
from harmonia.errors import HarmoniaError
from tests.sim.scene import Scene


def read_under_an_older_copy():
    """r3 is removed while cut off, and then is all that a controller with the old file hears."""
    scene = Scene()
    scene.call("set", "a", "old")
    scene.settle()
    old = scene.controller.stored
    scene.split(scene.replicas[:2])
    scene.network.cuts.add(("controller", "r3"))
    scene.until(lambda: len(scene.controller.stored.groups[0].members) == 2)
    assert scene.call("set", "a", "new") == b"OK"
    scene.network.cuts.discard(("controller", "r3"))
    scene.network.cuts |= {("controller", "r1"), ("controller", "r2")}
    scene.controller.restart_from(old, unheard=(0, 1))
    scene.run(3)
    return scene, scene.call("get", "a")


def test_an_older_copy_changes_nothing():
    scene, value = read_under_an_older_copy()
    assert value == b"new"
    assert (scene.status["state"], scene.status["cause"]) == ("starting", "unconfirmed")
    assert "the file is an older copy" in scene.status["detail"]
    with pytest.raises(HarmoniaError, match="changes nothing yet"):
        scene.controller.controller.failover(None, None)
    with pytest.raises(HarmoniaError, match="the file is an older copy"):
        scene.controller.controller.recover(0, True, scene.controller.clock)


def test_believing_an_older_copy_gives_a_stale_read(monkeypatch):
    monkeypatch.setattr(controller, "doubt", lambda *_: None)
    assert read_under_an_older_copy()[1] == b"old"


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_restarted_controller_gets_over_a_dead_replica_by_itself(protocol):
    scene = Scene(protocol)
    scene.call("set", "a", "1")
    scene.replicas[0].crash()
    scene.restart(scene.controller)
    scene.until(lambda: scene.status["state"] == "serving", limit=3)
    assert scene.call("get", "a") == b"1"


@pytest.mark.parametrize("witness", ["down", "rebooted"])
def test_with_a_replica_and_a_witness_gone_it_waits_for_the_operator(witness):
    scene = Scene()
    scene.call("set", "a", "1")
    scene.replicas[1].crash()
    if witness == "down":
        scene.network.switches[0].alive = False
    else:
        scene.network.switches[0].boot()
    before = scene.controller.stored
    scene.restart(scene.controller)
    scene.run(3)
    assert scene.controller.stored == before
    assert scene.status["detail"].startswith("waiting for r2")
    scene.controller.controller.recover(0, True, scene.controller.clock)
    scene.until(lambda: scene.status["state"] == "serving")
    assert scene.call("get", "a") == b"1"


def witnesses(scene):
    reports = scene.controller.controller.group(0).detector.reports
    return {
        (0, index): Witness(node.replica.config, reports[index])
        for index, node in enumerate(scene.replicas)
        if node.alive
    }


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_rebuilt_state_keeps_the_data_and_needs_force_for_a_silent_replica(protocol):
    scene = Scene(protocol)
    scene.call("set", "a", "1")
    scene.settle()
    scene.controller.crash()
    scene.replicas[0].crash()
    with pytest.raises(HarmoniaError, match="no answer from r1"):
        reconstruct(scene.system.cluster, witnesses(scene), force=False)
    scene.controller.stored = reconstruct(scene.system.cluster, witnesses(scene), force=True)
    scene.controller.start()
    scene.replicas[0].start()
    scene.settle()
    assert scene.call("get", "a") == b"1"
    assert scene.call("set", "a", "2") == b"OK"


def test_a_rebuilt_state_repeats_no_view_that_only_a_silent_joiner_has_heard_of():
    scene = Scene()
    scene.replicas[2].crash()
    scene.until(lambda: len(scene.controller.stored.groups[0].members) == 2)
    scene.run(0.5)
    unheard = scene.controller.stored.groups[0].view + 1
    rebuilt = reconstruct(scene.system.cluster, witnesses(scene), force=False)
    assert rebuilt.groups[0].view > unheard
