"""Bounded memory, and replicas that stay alike, from a Redis client."""

import os
from pathlib import Path

import pytest

from harmonia.controlplane import admin
from harmonia.hosts.store import resp
from harmonia.hosts.store.interface import OVER_LIMIT
from harmonia.lab.chaos import own_redis
from harmonia.wire import MAX_REPLY
from tests.conftest import harmonia, wait_until
from tests.hosts.gateway.talk import Line
from tests.live.load import group, settle
from tests.live.real_use import MIB, REPLICAS, follower, undisturbed

pytestmark = pytest.mark.in_turn("chain", "vr")

OK = b"+OK\r\n"
OOM = b"-OOM command not allowed when used memory > 'maxmemory'.\r\n"


@pytest.fixture(scope="module")
def bed(start_testbed, protocol):
    settings = {"protocol": protocol, "spares": 0, "max_memory": "48mb"}
    with start_testbed(settings, redis_port=0) as bed:
        yield bed


@pytest.fixture
def line(bed):
    settle(bed)
    with Line(bed.redis_port) as line:
        yield line


def peak(pid):
    """The most memory that a process has held, in bytes."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) << 10


def reset_peak(pid):
    Path(f"/proc/{pid}/clear_refs").write_text("5")
    return peak(pid)


def test_a_reply_over_the_limit_is_never_built(bed, line):
    line.call("SET", "large", b"x" * MIB)
    with undisturbed(bed):
        assert line.call("MGET", *["large"] * 300) == OVER_LIMIT
    most = 2 * MAX_REPLY + 22 * MIB  # Redis's bound on a client's output, and Redis itself.
    assert max(peak(pid) for name in REPLICAS for pid in bed.pids(name)) < most
    line.call("DEL large")


def test_a_full_group_refuses_growth_and_serves_the_rest(bed, line):
    value = b"v" * MIB
    with undisturbed(bed):
        kept = next(n for n in range(200) if line.call("SET", f"full:{n}", value) != OK)
        assert 20 < kept < 70
        assert line.call("SET one more") == OOM
        assert line.call("GET full:0") == resp.bulk(value)
        wait_until(lambda: group(bed)["memory"]["full"])
        assert admin.verify(bed.cluster)["agree"]
        assert line.pipeline([f"DEL full:{n}" for n in range(kept + 1)]) == [
            *[b":1\r\n"] * kept,
            b":0\r\n",
        ]
        wait_until(lambda: line.call("SET one more") == OK)


def test_a_redis_that_fails_a_write_is_replaced(bed, line):
    line.call("SET a old")
    victim = follower(bed)
    with own_redis.failing(bed, victim):
        assert line.call("SET a new") == OK
        assert {line.call("GET a") for _ in range(100)} == {b"$3\r\nnew\r\n"}
        wait_until(lambda: "Redis refused a command" in bed.log(victim).read_text())
    # Until its next report the controller still counts it as serving, so settling is not enough.
    wait_until(lambda: "the trouble is over" in bed.log(victim).read_text().split("refused")[-1])
    settle(bed)
    assert own_redis.call(bed, victim, "GET", "a") == "new"


def test_a_read_does_not_make_replicas_differ(bed, line):
    line.pipeline(["ZADD z 1 a", "SORT_RO z ALPHA", "ZADD z -0 b"])
    assert len({line.call("ZSCORE z b") for _ in range(60)}) == 1
    assert admin.verify(bed.cluster)["agree"]


def test_verify_names_the_replica_that_differs(bed, line):
    own_redis.call(bed, "r3", "SET", "stray", "1")
    done = harmonia("verify", bed=bed)
    own_redis.call(bed, "r3", "DEL", "stray")
    assert done.returncode == 1
    assert "the data DIFFERS on r3 (" in done.stdout


@pytest.mark.in_turn("chain")
def test_whatever_the_group_accepts_it_can_copy(start_testbed, protocol, full_size):
    count = 2200 if full_size else 150
    settings = {"protocol": protocol, "spares": 0, "max_memory": "4gb"}
    with start_testbed(settings, redis_port=0) as bed, Line(bed.redis_port) as line:
        for number in range(count):
            assert line.call("SET", number, os.urandom(1000) * 1000) == OK
        victim = follower(bed)
        bed.kill(victim)
        held = {name: reset_peak(bed.pids(name)[0]) for name in REPLICAS if name != victim}
        bed.start(victim)
        held[victim] = reset_peak(bed.pids(victim)[0])
        assert line.call("SET during copying") == OK
        # A quorum serves at once, while the controller may still have the victim's old report.
        wait_until(lambda: len({each["applied"] for each in group(bed)["replicas"]}) == 1, 120)
        admin.wait_serving(bed.cluster, 120)
        assert own_redis.call(bed, victim, "DBSIZE") == count + 1
        assert admin.verify(bed.cluster, timeout=120)["agree"]
        for name in REPLICAS:
            agent, redis, *_ = bed.pids(name)
            assert peak(redis) < count * 1.1 * MIB + 30 * MIB
            assert peak(agent) < held[name] + 50 * MIB
