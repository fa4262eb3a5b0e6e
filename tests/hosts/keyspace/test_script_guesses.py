"""A script that runs ahead on guessed replies does what it does in Redis, in fewer round trips."""

import pytest

from harmonia.hosts.keyspace import script_guesses
from harmonia.hosts.replica.apply.verification import Verification
from tests.hosts.keyspace.conftest import finish

LOOP = """local call, seen = redis.call, {}
for i = 1, 600 do seen[i] = (function() %s end)() or false end
return seen"""
FILL = LOOP % "call('set', 'k' .. i, i * 7 % 600 + 1) call('hset', 'h', i * 100, i)"
DATA = """local names, all = redis.call('keys', '*'), {}
table.sort(names)
for i, name in ipairs(names) do all[i] = {name, redis.pcall('get', name)} end
return {all, redis.call('hlen', 'h'), redis.call('lrange', 'l', 0, -1)}"""
REGULAR = [
    "return call('incr', 'n')",
    "return {call('rpush', 'l', i), call('set', 'a' .. i, i)}",
    "return call('get', 'k' .. i)",
    "call('set', 'n', 2 * i) return call('get', 'n')",
    "return call('hmget', 'h', i)",
]
SURPRISING = [
    "return call('hset', 'h', i, 'x')",
    "if call('hsetnx', 'h', i, 'x') == 0 then return call('rpush', 'l', i) end",
    "return call('incr', i == 300 and 'h' or 'n')",
    "return redis.pcall('incr', i % 290 == 0 and 'h' or 'n')",
    "return call('get', 'k' .. (seen[i - 1] or 1))",
    "local v = call('get', 'k' .. i) if i % 280 == 0 then return call('rpush', 'l', v) end",
    "return call('incrby', 'n', i == 400 and '9223372036854775000' or 1) / 2 ^ 20",
    "if i == 300 then call('select', 1) end return call('incr', 'n')",
    "if i == 300 then redis.setresp(3) end return call('hget', 'h', i)",
    "call('incr', 'n') if i == 500 then error('stop') end",
    "return call('incr', 'n') + call('exists', 'k' .. 2 * i)",
]


def _count_exchanges(space, monkeypatch):
    exchanges, exchange = [], space.store._exchange
    monkeypatch.setattr(space.store, "_exchange", lambda *a: exchanges.append(a) or exchange(*a))
    return exchanges


@pytest.mark.parametrize("body", REGULAR + SURPRISING)
def test_a_loop_answers_and_writes_as_in_redis(pair, plain, monkeypatch, body):
    monkeypatch.setattr(script_guesses, "MAX_AHEAD", 400)
    assert pair.call("EVAL", FILL, 0) == plain.call("EVAL", FILL, 0)
    exchanges = _count_exchanges(pair.spaces[0], monkeypatch)
    assert pair.call("EVAL", LOOP % body, 0) == plain.call("EVAL", LOOP % body, 0)
    assert len(exchanges) < 40 or body in SURPRISING
    assert pair.call("EVAL", DATA, 0) == plain.call("EVAL", DATA, 0)


def test_a_script_too_large_to_start_again_stops_guessing(pair, monkeypatch):
    monkeypatch.setattr(script_guesses, "MAX_KEPT_BYTES", 20_000)
    monkeypatch.setattr(script_guesses, "MAX_AHEAD", 300)
    pair.call("HSET h 290 x 500 x")
    replies = pair.value("EVAL", LOOP % "return call('hset', 'h', i, 'y')", 0)
    assert replies == [int(i not in (290, 500)) for i in range(1, 601)]


def test_watchers_indexes_and_a_verification_see_the_writes(pair):
    pair.call("EVAL", FILL, 0)
    pair.call("EVAL", LOOP % "call('sadd', 's', i)", 0)
    pair.transaction("SPOP s")
    watches = pair.watch("k500")
    space = pair.spaces[0]
    before, during = Verification(space, 1, 1), Verification(space, 1, 1)
    while not before.done:
        finish(space.store, before.advance())
    space.observe(during)
    pair.call("EVAL", LOOP % "call('set', 'k' .. i, 'new')", 0)
    pair.call("EVAL", LOOP % "call('srem', 's', i) call('sadd', 's', 'x' .. i)", 0)
    while not during.done:
        finish(space.store, during.advance())
    assert during.result == before.result
    assert pair.transaction("SET a 1", watches=watches) == b"*-1\r\n"
    assert pair.transaction("SPOP s 600").count(b"\r\nx") == 600


def test_a_script_that_may_not_write_does_not(pair):
    body = "return i < 100 and call('exists', 'n') or redis.pcall('set', 'n', 1)"
    assert b"not allowed" in pair.call("EVAL_RO", LOOP % body, 0)
    assert pair.value("DBSIZE") == 0
