"""A transaction runs only if its watched keys have not changed."""

import pytest

from harmonia.hosts.keyspace import watches
from harmonia.hosts.store import resp

CHANGES = ["SET a 1", "DEL a", "EXPIRE a 99", "RENAME other a", "FLUSHDB", "FLUSHALL", "SWAPDB 0 1"]
NO_CHANGES = ["GET a", "SETNX a 2", "LPUSH a 1", "DEL b", "COPY a c", "PERSIST a", "SWAPDB 2 3"]


@pytest.mark.parametrize("how", ["alone", "script"])
def test_a_watch_sees_what_redis_sees(pair, plain, how):
    for command in [*CHANGES, *NO_CHANGES, "BLPOP b 0.001", "MOVE a 1", "SADD b x"]:
        sent = ["EVAL", "return redis.pcall(unpack(ARGV))", 0, *command.split()]
        sent = sent if how == "script" else command
        for each in ("FLUSHALL", "SET a 1", "SET other 1"):
            pair.call(each)
            plain.call(each)
        watched = pair.watch("a") + pair.watch("b")
        pair.call(sent)
        theirs = plain.pipeline(["WATCH a b", sent, "MULTI", "PING", "EXEC"])[-1]
        assert pair.transaction("PING", watches=watched) == theirs, command


def test_a_change_is_seen_though_another_client_watches_after_it(pair):
    first = pair.watch("a")
    pair.call("INCR a")
    second = pair.watch("a")
    pair.copy()
    assert pair.transaction("INCR a", watches=first) == resp.NO_ARRAY
    assert pair.transaction("INCR a", watches=second) == b"*1\r\n:2\r\n"


def test_expiry_is_a_change(pair):
    pair.call("SET a 1 EX 1")
    watched = pair.watch("a")
    pair.tick(2)
    assert pair.transaction("SET a 2", watches=watched) == resp.NO_ARRAY


def test_past_the_bound_the_oldest_watch_fails(pair, monkeypatch):
    monkeypatch.setattr(watches, "MAX_KEYS", 2)
    old, *new = (pair.watch(key) for key in "abc")
    assert pair.transaction("PING", watches=old) == resp.NO_ARRAY
    assert pair.transaction("PING", watches=new[0] + new[1]) == b"*1\r\n+PONG\r\n"


def test_a_watch_sees_a_trim_during_which_redis_hung_up(pair, monkeypatch):
    for number in range(1, 102):
        pair.call("XADD", "s", number, "f", bytes(2000))
    watches = pair.watch("s")
    monkeypatch.setattr("harmonia.hosts.store.redis_store.MAX_REPLY", 100_000)
    assert pair.value("XTRIM s MINID ~ 500") == 101
    assert pair.transaction("XLEN s", watches=watches) == b"*-1\r\n"
