"""Busy is not dead: slow commands and large replies, from a Redis client."""

import contextlib
import socket

import pytest

from harmonia.hosts.store import resp
from harmonia.lab.chaos import own_redis
from tests.conftest import wait_until
from tests.hosts.gateway.talk import Line, pack
from tests.live.load import group, settle
from tests.live.real_use import fill, follower, runs, undisturbed

pytestmark = pytest.mark.in_turn("pb", "nopaxos")


@pytest.fixture(scope="module")
def bed(start_testbed, protocol):
    with start_testbed({"protocol": protocol, "spares": 0}, redis_port=0) as bed:
        yield bed


@pytest.fixture
def line(bed):
    settle(bed)
    with Line(bed.redis_port) as line:
        yield line


def test_a_slow_read_runs_once_and_changes_no_view(bed, line):
    line.call("SET", "text", b"x" * 11_500)
    before = runs(bed, "lcs")
    with undisturbed(bed):
        assert line.call("LCS text text LEN") == b":11500\r\n"
    assert runs(bed, "lcs") == before + 1


def test_a_large_reply_is_made_once(bed, line, full_size):
    count = 1_000_000 if full_size else 200_000
    fill(line, "RPUSH", "list", count)
    before = runs(bed, "lrange")
    with undisturbed(bed):
        reply = line.call("LRANGE list 0 -1")
    assert reply == b"*%d\r\n" % count + b"".join(resp.bulk(b"%d" % n) for n in range(count))
    assert runs(bed, "lrange") == before + 1
    line.call("DEL list")


def test_many_large_replies_at_once_are_all_sent(bed, line):
    value = bytes(range(250)) * 4000
    line.call("SET", "large", value)
    with undisturbed(bed), contextlib.ExitStack() as stack:
        lines = [stack.enter_context(Line(bed.redis_port)) for _ in range(200)]
        for each in lines:
            each.send(pack("GET large"))
        assert sum(each.receive() == [resp.bulk(value)] for each in lines) == len(lines)


def test_short_lived_clients_change_no_view(bed, line, full_size):
    count = 20_000 if full_size else 300
    with undisturbed(bed):
        for _ in range(count):
            with Line(bed.redis_port) as brief:
                brief.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, b"\1\0\0\0\0\0\0\0")
                last = brief.call("INCR visits")
    assert last == b":%d\r\n" % count


def test_a_slow_write_changes_no_view_even_for_a_replica_that_joins(bed, line, full_size):
    count = 3_000_000 if full_size else 300_000
    if full_size:
        with undisturbed(bed):
            fill(line, "SADD", "set", count)
            assert line.call("DEL set") == b":1\r\n"
    with undisturbed(bed):
        fill(line, "SADD", "set", count)
    victim = follower(bed)
    bed.kill(victim)
    bed.start(victim)
    assert line.call("DEL set") == b":1\r\n"
    with undisturbed(bed):
        assert line.call("SCARD set") == b":0\r\n"
    wait_until(lambda: own_redis.call(bed, victim, "EXISTS", "set") == 0)


def test_a_stopped_redis_is_left_behind(bed, line):
    victim = follower(bed)
    with own_redis.paused(bed, victim):
        assert line.call("SET while stopped") == b"+OK\r\n"
        wait_until(lambda: not status_of(bed, victim)["reader"])
        assert status_of(bed, victim)["hung"]
        assert line.pipeline(["GET while"] * 20) == [b"$7\r\nstopped\r\n"] * 20
    settle(bed)
    wait_until(lambda: own_redis.call(bed, victim, "GET", "while") == "stopped")


def status_of(bed, name):
    return next(replica for replica in group(bed)["replicas"] if replica["name"] == name)
