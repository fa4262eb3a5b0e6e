"""Whom the leader evicts, and what every replica then does."""

import dataclasses
import itertools

import pytest

from harmonia.hosts.store import request, resp
from harmonia.lab.sim.system import base_cluster
from harmonia.wire.key_list import unlist
from tests.hosts.requests.conftest import NOW, OK, packet

VALUE = "v" * 1000


def fill(rig, stem, count, *options, database=0):
    for start in range(0, count, 50):
        sets = (["SET", f"{stem}{n}", VALUE, *options] for n in range(start, start + 50))
        assert rig.write(*sets, database=database) == [OK] * 50


def limit(rig, policy, excess):
    """Put the limit so many bytes below what is in use."""
    upkeep = rig.parts.upkeep
    upkeep.configure(dataclasses.replace(base_cluster("chain", 3), eviction=policy))
    rig.store.wait(rig.keyspace.deadlines.save())
    most = rig.store.wait(rig.store.memory()) - excess
    for each in (1 << 40, 1 << 40, most):
        upkeep.on_beat(each, in_use=True)
        rig.drain()
    return most


def evict(rig):
    """Run the leader's rounds until it sends no more. Return whether it then refuses to grow."""
    for now in itertools.count():
        rig.parts.ticker.observe(now, 0, True, lambda: NOW)
        rig.parts.evictor.advance(now)
        rig.drain()
        if not (sent := rig.parts.ticker.tick(now, 1, 1, leads=True)):
            return rig.parts.upkeep.take_directive(True).full
        assert max(map(len, sent)) <= 1472
        rig.commit(*(rig.handler.inspect(unlist(each)[0]) for each in sent))


def left(rig, stem, database=0):
    (reply,) = rig.store.wait(rig.store.read([resp.command(b"KEYS", stem + b"*")], False, database))
    return len(resp.parse_reply(reply))


@pytest.mark.parametrize("policy", ["allkeys-lru", "allkeys-random"])
def test_any_key_of_any_database_may_go_until_there_is_room(rig, policy):
    fill(rig, "k" * 100, 500)
    fill(rig, "k", 500, "EX", 100, database=3)
    most = limit(rig, policy, 400_000)
    assert not evict(rig)
    assert most - 150_000 < rig.store.wait(rig.store.memory()) <= most + 30_000
    counts = left(rig, b"k"), left(rig, b"k", 3)
    assert max(counts) < 450
    assert rig.keyspace.figures.evicted == 1000 - sum(counts)


def test_lru_keeps_the_keys_that_were_used_last(rig):
    fill(rig, "hot", 200)
    fill(rig, "cold", 800)
    dumps = rig.store.wait(rig.store.read([resp.command(b"DUMP", b"cold0")]))
    options = b"0", resp.bulk_value(dumps[0]), b"REPLACE", b"IDLETIME", b"60"
    aged = [resp.command(b"RESTORE", b"cold%d" % n, *options) for n in range(800)]
    assert set(rig.store.wait(rig.store.write(aged))) == {OK}
    limit(rig, "allkeys-lru", 400_000)
    evict(rig)
    assert left(rig, b"hot") == 200
    assert left(rig, b"cold") < 550


def test_ttl_takes_the_nearest_deadlines(rig):
    fill(rig, "late", 300, "EX", 9000)
    fill(rig, "soon", 700, "EX", 100)
    rig.write(*(f"EXPIRE soon{n} 99999" for n in range(50)))
    limit(rig, "volatile-ttl", 200_000)
    evict(rig)
    assert left(rig, b"late") == 300
    assert left(rig, b"soon") < 600
    assert rig.read(["EXISTS", *(f"soon{n}" for n in range(50))]) == [b":50\r\n"]


@pytest.mark.parametrize("policy", ["volatile-lru", "volatile-random", "volatile-ttl"])
def test_a_volatile_policy_spares_other_keys_and_is_then_full(rig, policy):
    fill(rig, "kept", 500, "EX", 100)
    fill(rig, "kept", 500)
    fill(rig, "cached", 100, "EX", 100)
    limit(rig, policy, 450_000)
    while not evict(rig):  # A sample of the index may hold only keys that have lost their deadline.
        pass
    assert (left(rig, b"kept"), left(rig, b"cached")) == (500, 0)


def test_no_policy_evicts_nothing(rig):
    fill(rig, "k", 100, "EX", 100)
    limit(rig, "none", 50_000)
    assert evict(rig)
    assert left(rig, b"k") == 100


def test_keys_too_long_to_name_leave_it_full(rig):
    fill(rig, "k" * 1500, 50)
    limit(rig, "allkeys-lru", 50_000)
    assert evict(rig)


def test_a_victim_that_has_lost_its_deadline_meanwhile_stays(rig):
    rig.write("SET a 1 EX 9", "SET b 1 EX 9", "PERSIST b")
    rig.commit(packet(request.eviction([(0, b"a"), (0, b"b"), (0, b"absent")], True)))
    assert rig.read("EXISTS a", "EXISTS b") == [b":0\r\n", b":1\r\n"]
    assert (rig.keyspace.figures.evicted, rig.keyspace.deadlines.time) == (1, 0)


def test_an_eviction_fails_a_transaction_that_watched_the_key(rig):
    rig.write("SET a 1")
    (version,) = resp.parse_reply(rig.write("WATCH a")[0])
    rig.commit(packet(request.eviction([(0, b"a")], False)))
    assert rig.write(rig.table.transaction([(b"SET", b"a", b"2")], [(0, b"a", version)])) == [
        resp.NO_ARRAY
    ]


def test_writes_wait_only_when_they_have_outrun_eviction(rig):
    fill(rig, "k", 1000)
    limit(rig, "allkeys-lru", 800_000)
    assert not rig.parts.evictor.behind
    fill(rig, "more", 400)
    assert rig.parts.evictor.behind
    evict(rig)
    assert not rig.parts.evictor.behind


def test_the_counts_are_part_of_a_snapshot(rig):
    rig.write("SET a 1 PX 5", "SET b 1", "SET c 1")
    rig.commit(packet(request.tick(NOW + 6)))
    rig.commit(packet(request.eviction([(0, b"b"), (0, b"c")], False)))
    description = rig.keyspace.describe()
    rig.store.wait(rig.keyspace.restore())
    rig.store.wait(rig.keyspace.restore(*description))
    (text,) = rig.read("INFO stats")
    assert b"expired_keys:1\r\nevicted_keys:2\r\n" in text


def test_a_write_sees_only_the_part_of_info_that_follows_from_the_log(rig):
    rig.write("SET a 1 EX 9", "SET b 1")
    (written,) = rig.write(["EVAL", "return redis.call('INFO', 'everything')", 0])
    assert resp.parse_reply(written).decode().split() == [
        *("#", "Server", "redis_version:7.0.0", "redis_mode:standalone"),
        *("#", "Persistence", "loading:0", "aof_enabled:0", "#", "Replication", "role:master"),
        *("#", "Cluster", "cluster_enabled:0", "#", "Keyspace", "db0:keys=2,expires=1,avg_ttl=0"),
    ]
    assert b"used_memory:" in rig.read("INFO")[0]
