"""No script stops half way, for want of memory or of another group's keys."""

import hashlib
import json
import random

import msgspec
import pytest

from harmonia.hosts.keyspace import script_cache, script_undo, scripts
from harmonia.hosts.keyspace.execution import OUT_OF_MEMORY
from harmonia.hosts.keyspace.script_inverses import INVERSES
from harmonia.hosts.store import resp
from harmonia.hosts.store.interface import BOOKKEEPING
from tests.hosts.gateway.talk import Line, pack
from tests.hosts.keyspace.conftest import finish

MOVE = "return redis.call('rpush', 'doing', redis.call('lpop', 'todo'))"
SHEBANGS = ["", "#!lua\n", "#!lua flags=allow-oom\n", "#!lua flags=no-writes\n"]
BODIES = [
    MOVE,
    "return redis.call('rpush', 'doing', 'x')",
    "redis.pcall('set', 'a', 1) return redis.pcall('set', 'a', 2)",
    "redis.call('del', 'missing') return redis.call('set', 'a', 1)",
    "redis.call('pfcount', 'missing') return redis.call('set', 'a', 1)",
    "return redis.call('llen', 'todo')",
]


def name_of(source):
    return hashlib.sha1(source.encode()).hexdigest()


def raw(space, database, *command):
    job = space.store.read([pack(command)], False, database)
    return resp.parse_reply(finish(space.store, job)[0])


def fill(pair, full=True):
    for space in pair.spaces:
        space.full = full


def test_full_memory_is_met_as_in_redis(pair, plain_redis):
    with Line(plain_redis) as plain:
        if b"redis_version:7.0." not in plain.call("INFO server"):
            pytest.skip("scripts are compared with Redis 7.0")
        plain.pipeline(["FLUSHALL", "SCRIPT FLUSH"])
        assert pair.call("RPUSH", "todo", *range(50)) == plain.call("RPUSH", "todo", *range(50))
        fill(pair)
        plain.call("CONFIG SET maxmemory 1")
        try:
            for source in (shebang + body for shebang in SHEBANGS for body in BODIES):
                for command in (
                    ["EVAL", source, 0],
                    ["SCRIPT", "EXISTS", name_of(source)],
                    ["SCRIPT", "LOAD", source],
                    ["EVALSHA", name_of(source), 0],
                    ["LRANGE", "doing", 0, -1],
                    ["LLEN", "todo"],
                ):
                    assert pair.call(command) == plain.call(command), command
        finally:
            plain.pipeline(["CONFIG SET maxmemory 0", "FLUSHALL"])


def test_a_transaction_with_a_script_is_refused_whole_on_full_memory(pair):
    pair.call("RPUSH todo job")
    fill(pair)
    reply = pair.transaction("LPOP todo", ["EVAL", "redis.call('rpush', 'doing', 'job')", 0])
    assert reply.startswith(b"-EXECABORT") and OUT_OF_MEMORY[1:] in reply
    assert pair.value("LLEN todo") == 1


def cached(pair, *sources):
    answers = [
        [raw(s, BOOKKEEPING, "HEXISTS", "scripts", name_of(x)) for x in sources]
        for s in pair.spaces
    ]
    assert answers[0] == answers[1]
    return answers[0]


def test_the_least_recently_used_script_leaves_every_replicas_cache(pair, monkeypatch):
    monkeypatch.setattr(scripts, "EVALUATED", script_cache.EVALUATED._replace(most=3))
    pair.call("SCRIPT", "LOAD", "return 'loaded'")
    pair.call("EVAL", "return 'loaded later'", 0)
    pair.call("SCRIPT", "LOAD", "return 'loaded later'")
    pair.call("EVAL", "return 'hot'", 0)
    for number in range(8):
        assert pair.value("EVAL", f"return {number}", 0) == number
        assert pair.value("EVALSHA", name_of("return 'hot'"), 0) == b"hot"
        if number == 4:
            pair.copy()
        pair.call("EVALSHA_RO", name_of(f"return {number - 1}"), 0)  # One replica runs this.
    assert cached(pair, *(f"return {number}" for number in range(8))) == [0] * 6 + [1] * 2
    assert cached(pair, "return 'loaded'", "return 'loaded later'") == [1, 1]
    pair.call("SCRIPT FLUSH")
    assert raw(pair.spaces[0], BOOKKEEPING, "KEYS", "script*") == []


@pytest.mark.parametrize("queue", ["EVALUATED", "LOADED"])
def test_the_bytes_of_the_cache_are_bounded(pair, monkeypatch, queue):
    monkeypatch.setattr(scripts, queue, getattr(scripts, queue)._replace(most_bytes=2500))
    sources = [f"return {number}".ljust(1000) for number in range(5)]
    for source in sources:
        pair.call(["EVAL", source, 0] if queue == "EVALUATED" else ["SCRIPT", "LOAD", source])
    assert cached(pair, *sources) == [0, 0, 0, 1, 1]


def test_eval_ro_caches_its_script_only_in_the_log(pair):
    assert pair.value("EVAL_RO", "return 1", 0) == 1
    assert cached(pair, "return 1") == [0]
    assert pair.transaction(["EVAL_RO", "return 1", 0]) == b"*1\r\n:1\r\n"
    assert cached(pair, "return 1") == [1]


@pytest.fixture
def one_of_two(pair):
    """A group that owns every key but `far`."""
    for space in pair.spaces:
        space.owns = lambda key: key != b"far"
    return pair


@pytest.mark.parametrize(
    "stray",
    [
        *["'rpush', 'far', 1", "'get', 'far'", "'keys', '*'", "'scan', 0", "'dbsize'"],
        *["'randomkey'", "'flushdb'", "'flushall'", "'swapdb', 0, 1", "'sort', 'todo', 'by', '*'"],
    ],
)
def test_a_script_that_needs_another_group_changes_nothing(one_of_two, stray):
    pair = one_of_two
    pair.call("RPUSH todo job")
    call = f"pcall(redis.pcall, {stray}) return 1"
    for command, first in (("EVAL", "redis.call('lpop', KEYS[1]) "), ("EVAL_RO", "")):
        assert pair.call(command, first + call, 1, "todo").startswith(b"-CROSSSLOT")
    assert pair.value("LRANGE todo 0 -1") == [b"job"]
    assert pair.value("EVAL", MOVE, 0) == 1


WRITES = """
hset H m m m m, hmset H m n, hsetnx H m n, hincrby H m n, hincrbyfloat H m n, hdel H m m m
sadd S m m, srem S m m m, smove S S m, spop S, spop S n, sunionstore S S S, sdiffstore S S S
zadd Z n m n m, zadd Z xx incr n m, zincrby Z 0.1 m, zrem Z m m m, geoadd Z n n m, zpopmin Z
zpopmin Z n, zpopmax Z n, zremrangebyrank Z n n, zremrangebyscore Z n n, zrangestore Z Z n n
lpush L m m, lpushx L m, rpush L m m, rpushx L m, lpop L, lpop L n, rpop L, rpop L n, ltrim L n n
lset L n m, rpoplpush L L, lmove L L e e, lrem L n m, linsert L before m m, lmpop 2 L L e
set K m, set K m ex 9, incr K, append K m, del K K, rename K K, move K 1, copy K K db 1 replace
expire K n, pexpire K n, expireat K n, pexpireat K 99999999999999, persist K, sort L store K
select 1, select 0, sadd K m, lpop K, hset K m m, zpopmin K
"""
SHAPES = [each.split() for each in WRITES.strip().replace("\n", ",").split(",")]
EACH = "for _, command in ipairs(cjson.decode(ARGV[1])) do redis.pcall(unpack(command)) end "


def some_write(rng):
    choices = {kind: [kind + "1", kind + "2"] for kind in "HSZL"}
    choices["K"] = ["K1", *(key for keys in choices.values() for key in keys)]
    choices |= {"m": "abc12", "n": [str(n) for n in range(-3, 5)], "e": ["left", "right"]}
    return [rng.choice(choices.get(word, [word])) for word in rng.choice(SHAPES)]


def everything(space):
    places = [(db, key) for db in (0, 1) for key in sorted(raw(space, db, "KEYS", "*"))]
    asked = (["DEBUG", "DIGEST-VALUE"], ["PEXPIRETIME"])
    return {(db, key): [raw(space, db, *each, key) for each in asked] for db, key in places}


@pytest.mark.parametrize("noted", [script_undo.MAX_NOTED, 300])
def test_any_writes_are_undone_exactly(one_of_two, monkeypatch, noted):
    assert set(INVERSES) <= {shape[0].encode() for shape in SHAPES}
    monkeypatch.setattr(script_undo, "MAX_NOTED", noted)
    pair, rng = one_of_two, random.Random(noted)
    start = [["del", *(kind + n for kind in "HSZL" for n in "12")]]
    for n in "12":
        start += [
            ["hset", "H" + n, *"a1b2"],
            ["sadd", "S" + n, *"abc"],
            ["rpush", "L" + n, *"12abc"],
        ]
        start += [["zadd", "Z" + n, *"1a2b2c"]]
    start += [["expire", kind + "1", "500"] for kind in "HSZL"]
    for _ in range(25):
        kept = start + [some_write(rng) for _ in range(3)]
        assert pair.call("EVAL", EACH, 0, json.dumps(kept)) == resp.NIL
        before, undone = everything(pair.spaces[0]), [some_write(rng) for _ in range(12)]
        reply = pair.call("EVAL", EACH + "redis.call('get', 'far')", 0, json.dumps(undone))
        assert reply.startswith(b"-CROSSSLOT")
        assert everything(pair.spaces[0]) == before, (kept, undone)
    assert pair.agree()
    assert raw(pair.spaces[0], BOOKKEEPING, "KEYS", "undo*") == []
    pair.tick(1000)
    assert not any(0 <= pair.value("TTL", key) < 1000 for key in pair.value("KEYS *"))


def test_a_pop_and_a_push_copy_no_list(one_of_two):
    one_of_two.call("RPUSH todo job")
    assert one_of_two.value("EVAL", MOVE, 0) == 1
    assert b"cmdstat_copy" not in raw(one_of_two.spaces[0], 0, "INFO", "commandstats")


def test_a_script_of_version_1_meets_the_limit_on_replies_that_it_met_then(pair, monkeypatch):
    monkeypatch.setattr("harmonia.hosts.keyspace.scripts._FORMER_REPLY", 100)
    pair.call("SET", "k", bytes(200))
    source = b"return type(redis.pcall('GET', 'k'))"
    context = [0, int(pair.time * 1000), 1, [resp.command(b"EVAL", source, b"0")], None]
    assert pair.log(b"\1" + msgspec.msgpack.encode(context)) == resp.bulk(b"table")
    assert pair.value("EVAL", source, 0) == b"string"
