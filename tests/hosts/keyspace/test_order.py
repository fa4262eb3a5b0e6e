"""Chance and order, on collections so large that each Redis orders them in its own way."""

import pytest

from harmonia.hosts.keyspace import keyspace
from harmonia.hosts.store import policy

NAMES = [b"m%d" % number for number in range(2500)]


@pytest.fixture
def pair(pair):
    pair.call("SADD", "set", *NAMES)
    pair.call("HSET", "hash", *(word for name in NAMES for word in (name, b"of " + name)))
    pair.call("ZADD", "zset", *(word for name in NAMES for word in (len(name), name)))
    pair.call("MSET", *(word for name in NAMES for word in (name, 1)))
    return pair


def test_hkeys_and_hvals_pair_up(pair):
    for _ in range(5):
        assert [b"of " + name for name in pair.value("HKEYS hash")] == pair.value("HVALS hash")


USES = [
    *["SMEMBERS set", "SUNION set none", "SINTER set set", "SDIFF set none", "HGETALL hash"],
    *["HKEYS hash", "HVALS hash", "KEYS m*", "RANDOMKEY", "SRANDMEMBER set", "SRANDMEMBER set -9"],
    *["HRANDFIELD hash 9 WITHVALUES", "ZRANDMEMBER zset 9 WITHSCORES", "SORT set BY none"],
    *["SCAN 0", "SSCAN set 0", "HSCAN hash 0", "ZSCAN zset 0", "TIME"],
]
STORE = "redis.call('set', 'out', cjson.encode(redis.call(unpack(ARGV))))"


def test_a_script_that_stores_what_it_saw_leaves_replicas_alike(pair):
    for use in USES:
        assert pair.value("EVAL", STORE, 0, *use.split()) is None, use
        assert len(pair.value("GETDEL out")) > 2


def test_without_the_rules_they_would_differ(pair, monkeypatch):
    monkeypatch.delitem(keyspace.RULES, b"smembers")
    pair.call("EVAL", STORE, 0, "SMEMBERS", "set")
    assert not pair.agree()


@pytest.mark.parametrize(
    "command",
    ["ZREMRANGEBYLEX zset - +", "ZRANGESTORE o zset - + BYLEX", "SORT set BY w* ALPHA STORE o"],
)
def test_what_redis_leaves_to_chance_is_refused(pair, command):
    assert b"to chance" in pair.call(command)


def test_a_command_with_a_rule_never_travels_plain():
    only_in_scripts = b"""hgetall smembers sinter sunion sdiff srandmember hrandfield zrandmember
        zrangebylex zrevrangebylex zlexcount zrange""".split()
    assert keyspace.RULES.keys() - {b"set", *only_in_scripts} == policy.RULED - {b"dbsize"}


def test_a_size_in_memory_never_reaches_the_data(pair):
    assert pair.value("MEMORY USAGE nothing") is None
    script = "return redis.call('set', 'size', redis.call('memory', 'usage', 'set'))"
    assert b"shows an encoding" in pair.call("EVAL", script, 0)
    assert b"administration" in pair.call("MEMORY PURGE")
