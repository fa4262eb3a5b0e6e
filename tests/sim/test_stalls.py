"""Faults that stop the log while every replica still beats and reports."""

import pytest

from harmonia.cluster import PROTOCOLS, QUORUM_PROTOCOLS
from harmonia.controlplane.groups import stall
from harmonia.hosts.replica.peers import prober
from tests.sim.scene import Scene

EVERY_PROTOCOL = pytest.mark.parametrize("protocol", PROTOCOLS)
EVERY_VICTIM = pytest.mark.parametrize("victim", ["r1", "r2", "r3"])
LARGE = "x" * 40


def readers(scene):
    return [replica["name"] for replica in scene.status["replicas"] if replica["reader"]]


def block(scene, victim, inbound=True):
    others = [node.name for node in scene.replicas if node.name != victim]
    scene.network.blocked = {(name, victim) if inbound else (victim, name) for name in others}


def write(scene, value=LARGE):
    """Try until it is taken, as an application would."""
    deadline = scene.world.now + 6
    while scene.call("set", "a", value) != b"OK":
        assert scene.world.now < deadline, scene.status


@EVERY_PROTOCOL
def test_a_narrow_link_moves_the_group_to_the_standby_for_good(protocol):
    scene = Scene(protocol)
    scene.network.narrow = {("r2", 0)}
    scene.until(lambda: scene.status["switch"] == "s2", limit=2)
    write(scene)
    scene.settle()
    epoch = scene.status["epoch"]
    scene.heal()
    scene.run(2)
    assert (scene.status["switch"], scene.status["epoch"]) == ("s2", epoch)
    assert scene.status["last_action"]["text"].startswith("moved to s2: full-size packets do not")


@EVERY_PROTOCOL
@EVERY_VICTIM
def test_with_no_better_switch_the_narrow_replica_stays_out_until_mended(protocol, victim):
    scene = Scene(protocol)
    scene.network.narrow = {(victim, 0), (victim, 1)}
    scene.until(lambda: victim not in readers(scene) and scene.status["state"] == "serving", 2)
    write(scene)
    view = scene.status["view"]
    scene.run(3)
    assert (scene.status["view"], scene.status["cause"]) == (view, "narrow_link")
    assert victim in scene.status["detail"] and victim not in readers(scene)
    scene.heal()
    scene.settle()


@EVERY_PROTOCOL
def test_when_every_link_is_narrow_nobody_is_blamed(protocol):
    scene = Scene(protocol)
    view = scene.status["view"]
    scene.network.narrow = {(node.name, k) for node in scene.replicas for k in (0, 1)}
    scene.run(3)
    assert (scene.status["view"], scene.status["cause"]) == (view, "narrow_link")


@EVERY_PROTOCOL
@EVERY_VICTIM
@pytest.mark.parametrize("inbound", [True, False])
def test_a_blocked_port_is_got_round(protocol, victim, inbound):
    scene = Scene(protocol)
    scene.call("set", "a", "1")
    block(scene, victim, inbound)
    scene.system.clients[1].call("set", "b", "2")
    if protocol not in QUORUM_PROTOCOLS or victim == "r1":
        scene.until(lambda: scene.status["last_action"], limit=2)
        assert scene.status["last_action"]["cause"] == "stalled"
    write(scene)
    if inbound or protocol not in QUORUM_PROTOCOLS:
        scene.until(lambda: victim not in readers(scene), limit=4)
    write(scene, "3")
    assert scene.call("get", "a") == b"3"
    scene.heal()
    scene.settle()


@pytest.mark.parametrize(
    ("module", "limit", "fault"),
    [
        (stall, "PATIENCE", lambda scene: block(scene, "r2")),
        (prober, "NARROW_AFTER", lambda scene: scene.network.narrow.add(("r2", 0))),
    ],
)
def test_unnoticed_these_faults_stop_all_writes(module, limit, fault, monkeypatch):
    monkeypatch.setattr(module, limit, 10**6)
    monkeypatch.setattr(stall, "PATIENCE", 10**6)
    scene = Scene()
    fault(scene)
    with pytest.raises(AssertionError, match="serving"):
        write(scene)


def tamper(scene, name, **store):
    """One replica's reports say this of its Redis."""
    node, hear = scene.controller, type(scene.controller).on_report

    def on_report(report):
        if scene.replicas[report.replica].name == name:
            report = report._replace(store=report.store._replace(**store))
        hear(node, report)

    node.on_report = on_report


@pytest.mark.parametrize("protocol", ["chain", "vr"])
def test_a_log_that_waits_for_a_slow_redis_is_no_stall(protocol):
    scene = Scene(protocol)
    view = scene.status["view"]
    tamper(scene, "r1", slow=True)
    block(scene, "r1", inbound=False)
    scene.system.clients[0].call("set", "a", "1")
    scene.run(4)
    assert (scene.status["view"], scene.status["last_action"]) == (view, None)
    assert scene.status["replicas"][0]["slow"]


def test_a_hung_redis_counts_as_silence_and_is_shown():
    scene = Scene()
    tamper(scene, "r2", hung=True, trouble="stopped")
    scene.until(lambda: readers(scene) == ["r1", "r3"], limit=0.7)
    shown = scene.status["replicas"][1]
    assert (shown["role"], shown["hung"], shown["trouble"]) == ("down", True, "stopped")
    assert scene.status["last_action"]["cause"] == "hung"


def test_random_loss_is_not_taken_for_a_narrow_link():
    scene = Scene("vr")
    scene.network.weather.loss = 0.1
    reports = scene.controller.controller.group(0).detector.reports
    assert not scene.world.run_until(lambda: any(r.links.narrow for r in reports.values()), 15)
