"""The applications pass in every protocol, and each of their checks can fail."""

import re

import pytest

from harmonia.cluster import PROTOCOLS
from harmonia.hosts.protocols.feed import Append
from harmonia.hosts.replica.reads.guard import Guard
from harmonia.lab.applications.bank import Bank
from harmonia.lab.applications.counter import WatchedCounter
from harmonia.lab.applications.lock import Lock
from harmonia.lab.applications.routines import Anomaly
from harmonia.lab.sim.run import simulate
from tests.mutants import deliveries
from tests.mutants import keyspace as mutants
from tests.sim import breakages
from tests.sim.scene import Scene

pytestmark = pytest.mark.slow

MAX_SEEDS = 300
DONE = {
    "transactions": {"transfer", "audit", "increment", "watch failed", "command in pieces"}
    | {"lock renewed", "lock released", "lock left to expire"}
    | {"outage past a deadline", "writes held for a tick"},
    "deliveries": {"post delivered", "recipient resumed", "job done", "job claimed and done"},
    "evictions": {"key evicted", "cache hit", "cache missed", "writes held for eviction"},
}


@pytest.mark.parametrize("applications", DONE)
def test_they_pass_and_do_all_that_they_can(applications):
    """It takes more seeds only until all has been done."""
    missing = set(DONE[applications])
    for seed in range(20):
        results = [simulate(each, seed, applications=applications) for each in PROTOCOLS]
        assert [(r.protocol, r.seed, r.problem) for r in results if r.problem] == []
        missing.difference_update(*(+result.marks for result in results))
        if seed >= 3 and not missing:
            break
    assert not missing


def first_finding(protocol, faults, finding, applications="transactions"):
    runs = (
        simulate(protocol, s, faults=faults, applications=applications) for s in range(MAX_SEEDS)
    )
    return next(result for result in runs if re.search(finding, result.problem or ""))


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
    assert simulate(protocol, caught.seed, faults=[], applications="transactions").problem is None


@pytest.mark.parametrize(
    ("mutant", "applications", "finding"),
    [
        (deliveries.SKIPPED_POST, "deliveries", "was missed"),
        (deliveries.REPEATED_POST, "deliveries", "came twice"),
        (deliveries.SILENT_CLAIM, "deliveries", "neither done nor pending"),
        (deliveries.OWN_EVICTION, "evictions", "came back|replicas differ"),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_fault_in_deliveries_or_eviction_is_caught(mutant, applications, finding):
    with mutant.applied():
        caught = first_finding("chain", [], finding, applications)
    assert simulate("chain", caught.seed, faults=[], applications=applications).problem is None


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
