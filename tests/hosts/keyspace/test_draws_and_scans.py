"""Draws and scans: alike at every replica, true to Redis, and with no pass over the collection."""

import collections
import random
import re

import pytest

from harmonia.hosts.client import procedures
from harmonia.hosts.keyspace import order_index, scan_glob
from harmonia.hosts.keyspace.execution import Execution
from harmonia.hosts.store import resp
from tests.hosts.gateway.talk import words
from tests.hosts.keyspace.conftest import finish

NAMES = [b"m%d" % number for number in range(600)]
CALL = "return redis.call(unpack(ARGV))"
SCANS = [("SCAN", 1), ("SSCAN set", 1), ("HSCAN hash", 2), ("ZSCAN zset", 2)]


@pytest.fixture
def pair(pair):
    pair.call("SADD", "set", *NAMES)
    pair.call("HSET", "hash", *(word for name in NAMES for word in (name, b"of " + name)))
    pair.call("ZADD", "zset", *(word for name in NAMES for word in (len(name), name)))
    pair.call("MSET", *(word for name in NAMES for word in (name, 1)))
    return pair


def scripted(pair, *command):
    """Through the log, which also checks that both replicas reply alike."""
    return pair.value("EVAL", CALL, 0, *command)


def alone(pair, *command, between=lambda: None):
    """As a client sends it."""
    arguments = words(command)
    procedure = procedures.by_name(1)[arguments[0].lower()](pair.planner, 0, arguments)
    try:
        step = next(procedure)
        while True:
            reply = pair.take(step)
            between()
            step = procedure.send(reply)
    except StopIteration as end:
        return resp.parse_reply(end.value)


def only(pair, number):
    """From now on this replica serves the reads."""
    pair.rng.choice = lambda spaces: spaces[number]


def pages(send, scan, *options, cursor=b"0"):
    while True:
        cursor, page = send(*scan.split(), cursor, *options)
        assert int(cursor) < 1 << 53
        yield page
        if cursor == b"0":
            return


@pytest.fixture
def builds(monkeypatch):
    seen, build = [], order_index._build
    monkeypatch.setattr(order_index, "_build", lambda *given: seen.append(1) or build(*given))
    return seen


@pytest.mark.parametrize(("scan", "width"), SCANS)
def test_a_scan_alone_follows_count_and_needs_no_index(pair, builds, scan, width):
    only(pair, 0)
    found = [page[::width] for page in pages(lambda *c: alone(pair, *c), scan, "COUNT", 50)]
    assert sorted(name for page in found for name in page if name in NAMES) == sorted(NAMES)
    assert max(map(len, found)) < 60 and not builds


@pytest.mark.parametrize("change", ["another replica", "a new Redis", "a script"])
def test_a_scan_that_loses_its_replica_misses_nothing(pair, change):
    only(pair, 1)
    cursor, found = alone(pair, "SSCAN", "set", 0, "COUNT", 300)
    if change == "another replica":
        only(pair, 0)
    elif change == "a new Redis":
        pair.copy()
    send = scripted if change == "a script" else alone
    for page in pages(lambda *c: send(pair, *c), "SSCAN set", "COUNT", 100, cursor=cursor):
        found += page
    assert set(found) == set(NAMES)


@pytest.mark.parametrize(("scan", "width"), SCANS)
def test_a_scan_in_scripts_sorts_once_and_holds_through_writes(pair, builds, scan, width):
    found = []
    for page in pages(lambda *c: scripted(pair, *c), scan, "MATCH", "m*", "COUNT", 50):
        assert len(page) <= 50 * width
        found += page[::width]
        new = b"new%d" % len(found)
        for command in (["SADD", "set"], ["HSET", "hash", new], ["ZADD", "zset", 1], ["INCR"]):
            pair.call(*command, new)
    assert sorted(found) == sorted(NAMES)
    assert len(builds) == len(pair.spaces)


def test_a_scan_in_a_script_has_values_types_and_errors(pair):
    assert scripted(pair, "HSCAN", "hash", 0, "MATCH", "m7", "COUNT", 999)[1] == [b"m7", b"of m7"]
    assert scripted(pair, "ZSCAN", "zset", 0, "COUNT", 999, "MATCH", "m7")[1] == [b"m7", b"2"]
    assert scripted(pair, "SCAN", 0, "TYPE", "ZSET", "COUNT", 999) == [b"0", [b"zset"]]
    assert scripted(pair, "SSCAN", "none", 0) == [b"0", []]
    for command, error in [
        ("SSCAN hash 0", "WRONGTYPE"),
        ("SSCAN set @0", "invalid cursor"),
        ("SSCAN set 0 COUNT 0", "syntax"),
        ("SSCAN set 0 COUNT", "syntax"),
        ("SSCAN set 0 NOVALUES", "syntax"),
        ("SSCAN set 0 MATCH " + "?" * 2000, "1,024 bytes"),
    ]:
        assert error in str(scripted(pair, *command.split())), command


def test_patterns_match_as_in_redis(pair):
    rng = random.Random(1)

    def text(letters, most):
        return bytes(rng.choices(letters, k=rng.randint(1, most)))

    names = {text(b"ab-]^\\*[\n", 4) for _ in range(300)}
    pair.call("SADD", "odd", *names)
    store = pair.spaces[0].store
    for pattern in (text(b"ab-]^\\**?[[", 7) for _ in range(1500)):
        scan = resp.command(b"SSCAN", b"odd", b"0", b"MATCH", pattern, b"COUNT", b"9999")
        _, expected = resp.parse_reply(finish(store, store.read([scan]))[0])
        assert set(filter(scan_glob.matcher(pattern), names)) == set(expected), pattern


def test_spop_alone_needs_no_index(pair, builds):
    popped = [alone(pair, "SPOP", "set") for _ in range(5)] + alone(pair, "SPOP", "set", 20)
    assert len(set(popped)) == 25 and not builds
    assert sorted(popped + alone(pair, "SPOP", "set", 9999)) == sorted(NAMES)
    assert (alone(pair, "SPOP", "set"), alone(pair, "SPOP", "set", 1)) == (None, [])
    assert "WRONGTYPE" in str(alone(pair, "SPOP", "hash"))
    assert pair.agree()


def test_spop_never_returns_what_another_client_took(pair):
    taken, counts = [], [300]

    def rival():
        taken.extend(pair.value("SPOP", "set", counts.pop() if counts else 1))

    popped = alone(pair, "SPOP", "set", 40, between=rival)
    assert len(popped) == 40 and len(taken) > 302, "the first candidates were to be too few"
    assert sorted(popped + taken + pair.value("SMEMBERS set")) == sorted(NAMES)


def test_draws_are_even(pair):
    pair.call("SADD", "few", *"abcd")
    script = "local t = {} for i = 1, 240 do t[i] = redis.call(unpack(ARGV)) end return t"
    draws = collections.Counter(map(tuple, pair.value("EVAL", script, 0, "SRANDMEMBER", "few", 2)))
    assert len(draws) == 12 and max(draws.values()) < 40


WRITES = """SADD set n N; SREM set n; SMOVE set other n; SMOVE other set n; SPOP set 3
    ; HSET hash N 1; HDEL hash n; HINCRBY hash N 1; ZADD zset 1 N; ZINCRBY zset 1 N; ZPOPMIN zset;
    ZREM zset n; SUNIONSTORE set set other; SET N 1 PX 1500; DEL n; RENAME n N; COPY n N; tick"""
DRAWS = ["SRANDMEMBER set -9", "HRANDFIELD hash 9", "ZRANDMEMBER zset 9", "SCAN 0 COUNT 999"]


def differences(pair):
    """Only the first replica keeps its indexes."""
    rng = random.Random(2)
    for _ in range(15):
        for write in rng.choices(WRITES.split(";"), k=6):
            ranges = {"n": (0, 600), "N": (600, 9999)}
            command = [f"m{rng.randrange(*ranges[w])}" if w in ranges else w for w in write.split()]
            pair.tick(1) if command == ["tick"] else pair.call(*command)
        pair.spaces[1].indexes.clear()
        for draw in DRAWS:
            scripted(pair, *draw.split())


def test_a_kept_index_gives_what_a_new_one_does(pair):
    differences(pair)
    assert pair.agree()


def test_an_index_that_missed_writes_would_not(pair, monkeypatch):
    monkeypatch.setattr(order_index.Indexes, "note", lambda *_: None)
    with pytest.raises(AssertionError):
        differences(pair)


def test_an_index_that_is_not_used_goes(pair):
    scripted(pair, "SPOP", "set")
    indexes = pair.spaces[0].indexes
    assert indexes
    for _ in range(2000):
        indexes.note(0, [b"SET", b"k", b"v"], [b"k"])
    assert not indexes


@pytest.mark.parametrize(
    "command",
    [
        *["SRANDMEMBER one 1 WITHVALUES", "SRANDMEMBER one x y", "HRANDFIELD pair 1 WITHSCORES"],
        *["HRANDFIELD pair -2 WITHVALUES", "ZRANDMEMBER score 1 WITHSCORES", "SPOP one 1 1"],
        *["ZRANDMEMBER score 1 WITHSCORES x", "HRANDFIELD none 1 WITHVALUES", "SPOP one 1"],
        *["SRANDMEMBER pair", "ZSCAN score 0", "SRANDMEMBER none -1"],
    ],
)
def test_a_draw_in_a_script_replies_as_redis_does(pair, command):
    for each in ("SADD one a", "HSET pair f v", "ZADD score 1.5 m"):
        pair.call(each)
    store = pair.spaces[0].store
    for protocol in (2, 3):
        script = f"redis.setresp({protocol}) return redis.pcall(unpack(ARGV))"
        arguments = words(["EVAL", script, 0, *command.split()])
        ours = pair.call(*arguments)
        pair.call("SADD one a")
        (theirs,) = finish(store, store.write([resp.command(*arguments)]))
        finish(store, store.write([resp.command(b"SADD", b"one", b"a")]))
        assert ours == re.sub(rb" script: .*", b"\r", theirs)


def test_old_entries_draw_as_they_did(pair):
    """Release 0.1 pops these members with this seed."""
    space = pair.spaces[0]
    execution = Execution(space, 0, 0, 7, False, exact=True, version=1)

    def run(command):
        return finish(space.store, space.call(execution, words(command)))

    assert resp.parse_reply(run("SPOP set 3")) == [b"m17", b"m572", b"m381"]
    assert run("SRANDMEMBER set 1 WITHVALUES") == b"-ERR syntax error\r\n"
