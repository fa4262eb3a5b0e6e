"""The applications pass in every protocol, and each of their checks can fail."""

from collections import Counter

import pytest

from harmonia.cluster import PROTOCOLS
from harmonia.hosts.protocols.feed import Append
from harmonia.hosts.replica.reads.guard import Guard
from harmonia.lab.applications.bank import Bank
from harmonia.lab.applications.counter import WatchedCounter
from harmonia.lab.applications.lock import Lock
from harmonia.lab.applications.routines import Anomaly
from harmonia.lab.sim.run import simulate
from tests.mutants import keyspace as mutants
from tests.sim import breakages
from tests.sim.scene import Scene

pytestmark = pytest.mark.slow

MAX_SEEDS = 300
DONE = {"transfer", "audit", "increment", "watch failed", "lock renewed", "lock released"}
DONE |= {"lock left to expire", "outage past a deadline", "writes held for a tick"}


def test_they_pass_and_do_all_that_they_can():
    results = [simulate(p, seed, applications=True) for p in PROTOCOLS for seed in range(6)]
    assert [(r.protocol, r.seed, r.problem) for r in results if r.problem] == []
    assert sum((result.marks for result in results), Counter()).keys() >= DONE


def first_finding(protocol, faults, finding):
    runs = (simulate(protocol, s, faults=faults, applications=True) for s in range(MAX_SEEDS))
    return next(result for result in runs if finding in (result.problem or ""))


@pytest.mark.parametrize(
    ("mutant", "protocol", "finding"),
    [
        (mutants.HALF_A_TRANSACTION, "chain", "do not add up"),
        (mutants.BLIND_WATCH, "pb", "two increments both led"),
        (mutants.FASTEST_CLOCK, "vr", "before its deadline"),
        (mutants.RENEWAL_MISSED, "nopaxos", "before its deadline"),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_mutant_is_caught(mutant, protocol, finding):
    with mutant.applied():
        caught = first_finding(protocol, [], finding)
    assert simulate(protocol, caught.seed, faults=[], applications=True).problem is None


def test_a_key_that_outlasts_its_deadline_is_caught(monkeypatch):
    monkeypatch.setattr("harmonia.hosts.replica.apply.ticker.SPACING", 60)
    with mutants.NO_WAIT_FOR_A_TICK.applied():
        assert first_finding("craq", [], "after its deadline")


def read_at_a_lagging_replica(make):
    """One replica hears no more of the log, while the application goes on."""
    scene = Scene("vr", mtu=1500)
    application, rng = make(scene), scene.world.rng
    scene.play(application.write(rng))
    scene.run(0.03)
    scene.deafen(scene.replicas[2], Append)
    for _ in range(8):
        scene.play(application.write(rng))
        for _ in range(3):
            scene.play(application.read(rng))


@pytest.mark.parametrize(
    ("make", "finding"),
    [
        (lambda scene: Bank(["transfers", "x", "y"]), "transfers show"),
        (lambda scene: WatchedCounter("count"), "went back"),
        (lambda scene: Lock("lock", lambda: scene.world.now, [0.05], scene.timing), "came back"),
    ],
)
def test_stale_reads_are_caught(monkeypatch, make, finding):
    read_at_a_lagging_replica(make)
    breakages.no_guard_against_lag(monkeypatch)
    monkeypatch.setattr(Guard, "has_applied", lambda guard, bound: True)
    with pytest.raises(Anomaly, match=finding):
        read_at_a_lagging_replica(make)
