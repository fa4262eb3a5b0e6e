"""The applications pass in every protocol, and each of their checks can fail."""

from collections import Counter

import pytest

from harmonia.cluster import PROTOCOLS
from harmonia.lab.sim.run import simulate
from tests.mutants import keyspace as mutants
from tests.sim import breakages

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


@pytest.mark.parametrize("finding", ["transfers show", "went back", "came back"])
def test_stale_reads_are_caught(finding):
    with pytest.MonkeyPatch.context() as patch:
        breakages.a_deposed_replica_serves(patch)
        caught = first_finding("chain", ["isolate_replica"], finding)
    assert not simulate("chain", caught.seed, faults=["isolate_replica"], applications=True).problem
