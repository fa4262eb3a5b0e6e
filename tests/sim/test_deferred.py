"""A replica that need not answer a write applies it late, but before any read."""

import pytest

from harmonia.cluster import PROTOCOLS
from harmonia.hosts.replica.apply.executor import MAX_DEFERRED
from harmonia.hosts.replica.worker import Worker
from tests.sim.scene import Scene


def stale_reads(protocol):
    scene = Scene(protocol)
    stale = 0
    for number in range(20):
        scene.call("set", "a", str(number))
        stale += scene.call("get", "a") != b"%d" % number
    return stale


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_read_finds_the_writes_that_were_deferred(protocol):
    assert stale_reads(protocol) == 0


@pytest.mark.parametrize("protocol", ["chain", "vr"])
def test_a_read_that_overtook_them_would_be_stale(protocol, monkeypatch):
    monkeypatch.setattr(Worker, "add", lambda worker, job: worker._jobs.append(job))
    assert stale_reads(protocol) > 0


def test_writes_gather_within_their_bound_and_are_all_applied_by_the_next_beat():
    scene = Scene("chain")
    client, middle, lags = scene.system.clients[0], scene.replicas[1], []
    for count in range(1, 3 * MAX_DEFERRED):
        client.call("incr", "n")
        scene.world.run_until(lambda: not client.busy, 1, step=0.0001)
        lags.append(count - int(middle.store.data.get(b"n", 0)))
    assert 10 < max(lags) <= MAX_DEFERRED
    scene.run(scene.timing.beat * 1.1)
    assert int(middle.store.data[b"n"]) == count
