"""A replica that need not answer a write applies it late, but before any read."""

import itertools

import pytest

from harmonia.cluster import PROTOCOLS
from harmonia.hosts.replica.apply import executor
from harmonia.hosts.replica.apply.executor import MAX_DEFERRED
from harmonia.hosts.replica.worker import Worker
from harmonia.lab.sim.run import simulate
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


def test_a_gathered_batch_is_applied_once_its_last_write_has_been_passed_on(monkeypatch):
    monkeypatch.setattr(executor, "MAX_DEFERRED", 1)
    scene = Scene("chain")
    scene.call("set", "other", "1")  # A client's first write goes twice.
    middle, steps = scene.replicas[1], []
    flush = middle.replica.flush

    def watched(now, wall):
        effects = flush(now, wall)
        passed = any(getattr(message, "entries", ()) for *_, message in effects.messages)
        steps.append((now, passed, b"a" in middle.store.data))
        return effects

    monkeypatch.setattr(middle.replica, "flush", watched)
    scene.call("set", "a", "1")
    first, second = next(pair for pair in itertools.pairwise(steps) if pair[0][1])
    assert (first[2], second[2]) == (False, True)
    assert second[0] - first[0] < scene.timing.tick / 100


@pytest.mark.slow
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_batches_that_gather_quickly_do_no_harm_under_faults(protocol, monkeypatch):
    monkeypatch.setattr(executor, "MAX_DEFERRED", 2)
    assert [simulate(protocol, seed).problem for seed in range(6)] == [None] * 6
