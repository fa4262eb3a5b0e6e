"""Each application notices data that was changed behind the cluster's back, and fails the run."""

import itertools
import random
import re

import pytest

from harmonia.hosts import Client
from harmonia.hosts.client.subscribers import Subscribers
from harmonia.lab.applications.routines import Anomaly
from harmonia.lab.chaos import own_redis, run
from harmonia.lab.chaos.applications import Applications
from tests.conftest import require_testbed, wait_until

pytestmark = pytest.mark.root


@pytest.fixture(scope="module")
def bed(start_testbed):
    require_testbed()
    with start_testbed() as bed:
        yield bed


def tamper(bed, *command):
    for replica in bed.cluster.replicas:
        if not replica.spare:
            own_redis.call(bed, replica.name, *command)


@pytest.mark.parametrize(
    ("which", "command", "finding"),
    [
        (0, "INCR {}", "bank: the balances"),
        (1, "SET {} 0", "counter: "),
        (2, "DEL {}", "before its deadline"),
        # The forged token may be seen first, or the loss of the one that it replaced.
        (2, "SET {} t0", "lock: t0 |before its deadline"),
        (3, "XGROUP SETID {} g 0", "given out as new twice|after it was done|done twice"),
        (3, "XGROUP SETID {} g $", "neither done nor pending"),
    ],
)
def test_each_check_can_fail(bed, which, command, finding):
    def noticed():
        tamper(bed, *command.format(key).split())
        return errors

    errors = []
    with Applications(bed.cluster, 1, 0.002, errors) as applications:
        key = applications.groups[0][which].keys[-1]
        wait_until(lambda: applications.done["increment"] and applications.done["lock released"])
        wait_until(lambda: applications.done["job done"])
        assert errors == []
        wait_until(noticed, timeout=30)
    assert re.search(finding, errors[0])


@pytest.mark.parametrize(("copies", "finding"), [(0, "was missed"), (2, "came twice")])
def test_a_subscriber_notices_a_post_that_is_lost_or_repeated(bed, monkeypatch, copies, finding):
    def deliver(subscribers, *arguments):
        for _ in range(next(counts)):
            true(subscribers, *arguments)

    true, errors = Subscribers._deliver, []
    counts = itertools.chain([1, 1, copies], itertools.repeat(1))
    monkeypatch.setattr(Subscribers, "_deliver", deliver)
    with Applications(bed.cluster, 1, 0.002, errors):
        wait_until(lambda: errors, timeout=30)
    assert finding in errors[0]


def test_a_write_that_is_lost_at_the_end_is_noticed(bed):
    applications = Applications(bed.cluster, 1, 0, [])
    bank = applications.groups[0][0]
    with Client(bed.cluster) as client:
        applications.follow(client, bank.write(random.Random(0)))
        applications.conclude(client)
        applications.delete_keys(client)
        with pytest.raises(Anomaly, match="0 transfers show, of 1 done"):
            applications.conclude(client)


def test_an_anomaly_fails_the_run(bed, tmp_path, monkeypatch):
    class Robbed(Applications):
        def __enter__(self):
            tamper(bed, "INCR", self.groups[0][0].keys[-1])
            super().__enter__()
            wait_until(lambda: self._errors)
            return self

    monkeypatch.setattr(run, "Applications", Robbed)
    report = run.run(bed, 1, 1, tmp_path, ["failover"])
    assert "bank: the balances" in report.problems[0]
    assert (report.rounds, report.as_json()["converged"]) == ([], False)
