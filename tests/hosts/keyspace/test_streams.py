"""Streams answer as in Redis, and are alike at two replicas whatever their clocks and layouts."""

import random

import pytest

from harmonia.hosts.keyspace.streams.consumers import HIDDEN
from harmonia.hosts.keyspace.streams.pending import MAX_DELIVERIES
from harmonia.hosts.store import resp
from harmonia.hosts.store.key_specs import pairs
from tests.differential.oracle import Reply, timeless
from tests.hosts.gateway.talk import words
from tests.hosts.keyspace.conftest import finish

_WORK = [
    *["XADD K N-* f v"] * 6,
    *["XREADGROUP GROUP G C COUNT 3 STREAMS K >", "XREADGROUP GROUP G C STREAMS K K > 0"] * 2,
    *["XREADGROUP GROUP G C NOACK COUNT 1 STREAMS K >", "XREADGROUP GROUP G C STREAMS K I"],
    *["XCLAIM K G C L I I I", "XCLAIM K G C L I I FORCE JUSTID", "XCLAIM K G C 0 I I IDLE 9000000"],
    *["XCLAIM K G C L I FORCE RETRYCOUNT 7 TIME 5", "XCLAIM K G C L I I FORCE LASTID I"],
    *[
        "XAUTOCLAIM K G C L I COUNT 1",
        "XAUTOCLAIM K G C L - COUNT 3 JUSTID",
        "XAUTOCLAIM K G C L (I",
    ],
    *["XPENDING K G", "XPENDING K G - + 9", "XPENDING K G IDLE L (I + 2 C", "XACK K G I I"],
    *["XDEL K I", "XTRIM K MAXLEN 20", "XREAD COUNT 2 STREAMS K K I $"],
    *["XGROUP CREATE K G 0 MKSTREAM"] * 2,
    *["XGROUP SETID K G I", "XGROUP CREATECONSUMER K G C", "XGROUP DELCONSUMER K G C"],
    *["XINFO STREAM K", "XINFO STREAM K FULL", "XINFO GROUPS K", "XINFO CONSUMERS K G"],
]


def _commands(rng, count):
    for number in range(count):
        now = number // 25
        pools = {
            "K": ["a", "b"],
            "G": ["g", "h"],
            "C": "xyz",
            "L": ["0", "5000000"],
            "N-*": [f"{now}-*"],
        }
        ids = [f"{time}-{n}" for time in range(max(now - 3, 0), now + 1) for n in range(2)]
        pools |= {"I": ids, "(I": ["(" + each for each in ids]}
        rare = ["XGROUP DESTROY K G", "COPY K K REPLACE"]
        form = rng.choice(rare if rng.random() < 0.01 else _WORK)
        yield words([rng.choice(pools.get(word, [word])) for word in form.split()])


def _direct(space, *command):
    """Behind the back of the log."""
    return finish(space.store, space.store.write([resp.command(*words(command))]))[0]


@pytest.mark.parametrize("version", [2, 3])
def test_a_busy_stream_answers_as_in_redis(pair, plain, version):
    plain.call("HELLO", version)
    pair.resp3 = version == 3
    for number, command in enumerate(_commands(random.Random(version), 1500)):
        ours, theirs = (Reply.parse(server.call(command)) for server in (pair, plain))
        assert timeless(command, ours) == timeless(command, theirs), (number, command)
        if number == 700:
            pair.copy()
    assert pair.agree()


@pytest.mark.parametrize("start", [5, 4_102_444_800])
def test_times_are_the_requests_however_far_from_redis_clock(pair, start):
    pair.time = start
    assert [pair.value("XADD a * f v") for _ in "12"] == [b"%d000-%d" % (start, n) for n in (0, 1)]
    pair.time -= 1
    assert pair.value("XADD a * f v") == b"%d000-2" % start
    pair.time += 1
    pair.call("XGROUP CREATE a g 0")
    pair.call("XREADGROUP GROUP g x COUNT 2 BLOCK 0 STREAMS a >")
    pair.time += 2
    pair.call("XREADGROUP GROUP g y STREAMS a >")
    pair.copy()
    pair.call("RENAME a b")
    pair.time += 3
    rows = pair.value("XPENDING b g - + 9")
    assert [row[1:] for row in rows] == [[b"x", 5000, 1], [b"x", 5000, 1], [b"y", 3000, 1]]
    assert [pairs(row)[b"idle"] for row in pair.value("XINFO CONSUMERS b g")] == [5000, 3000]
    assert pair.value("XPENDING b g IDLE 3001 - + 9") == rows[:2]
    assert pair.value("XCLAIM", "b", "g", "z", 5001, rows[0][0]) == []
    assert pair.value("XAUTOCLAIM b g z 5000 0 JUSTID") == [b"0-0", [rows[0][0], rows[1][0]], []]
    assert [row[1:3] for row in pair.value("XPENDING b g - + 1")] == [[b"z", 0]]
    script = "return redis.call('xinfo', 'stream', 'b', 'full')"
    (group,) = map(pairs, pairs(pair.value("EVAL", script, 0))[b"groups"])
    assert [row[2] for row in group[b"pending"]] == [(start + n) * 1000 for n in (5, 5, 2)]
    assert pair.agree()


def test_an_id_follows_the_last_number_of_its_millisecond(pair):
    last = (1 << 64) - 1
    pair.call(f"XADD a {last - 1}-{last} f v")
    assert pair.value("XADD a * f v") == b"%d-0" % last
    pair.call(f"XSETID a {last}-{last}")
    assert b"exhausted" in pair.call("XADD a * f v")


@pytest.mark.parametrize(
    ("command", "left"),
    [
        ("XTRIM a MAXLEN ~ 251", 350),
        ("XTRIM a MAXLEN ~ 20", 50),
        ("XTRIM a MAXLEN ~ 0", 0),
        ("XTRIM a MAXLEN ~ 0 LIMIT 299", 150),
        ("XTRIM a MINID ~ 201", 150),
        ("XTRIM a MINID ~ 200", 250),
        ("XTRIM a MINID ~ 999 LIMIT 0", 0),
        ("XADD a MAXLEN ~ 51 * f v", 51),
    ],
)
def test_a_rough_trim_ignores_the_layout(pair, command, left):
    _direct(pair.spaces[0], "CONFIG", "SET", "stream-node-max-entries", 7)
    pair.transaction(*(f"XADD a {number} f v" for number in range(1, 351)))
    assert not pair.call(command).startswith(b"-")
    assert pair.value("XLEN a") == left
    pair.transaction("XINFO STREAM a", "SET written 1")
    assert pair.agree()


def test_adding_with_a_rough_minid_keeps_the_stream_short(pair):
    pair.transaction(*(f"XADD a MINID ~ {max(n - 150, 0)} {n} f v" for n in range(1, 1000)))
    assert 150 <= pair.value("XLEN a") < 350


def test_many_pending_entries_are_paged(pair):
    pair.transaction(*(f"XADD a {number} f v" for number in range(1, 2501)), "XGROUP CREATE a g 0")
    pair.call("XREADGROUP GROUP g x STREAMS a >")
    pair.time += 1
    pair.call("XREADGROUP GROUP g x COUNT 2400 STREAMS a 0")
    assert [row[0] for row in pair.value("XPENDING a g IDLE 500 - + 2")] == [b"2401-0", b"2402-0"]
    assert pair.value("XAUTOCLAIM a g y 500 0 JUSTID") == [b"1001-0", [], []]
    assert len(pair.value("XAUTOCLAIM a g y 500 0 COUNT 99999999999999")[1]) == 100
    assert len(pair.value("XPENDING a g - + 9999 x")) == 2400
    assert pair.agree()


def test_the_count_of_deliveries_stops_and_leaves_the_time(pair):
    pair.transaction("XADD a 1 f v", "XGROUP CREATE a g 0")
    pair.call(f"XCLAIM a g x 0 1 FORCE RETRYCOUNT {1 << 62}")
    pair.call("XREADGROUP GROUP g x STREAMS a 0")
    assert pair.value("XPENDING a g - + 1") == [[b"1-0", b"x", 0, MAX_DELIVERIES]]


def test_hidden_groups_are_out_of_reach_and_go_with_their_consumers(pair):
    pair.transaction("XADD a 1 f v", "XGROUP CREATE a g 0", "XREADGROUP GROUP g x STREAMS a >")
    name = pairs(resp.parse_reply(_direct(pair.spaces[0], "XINFO", "GROUPS", "a"))[-1])[b"name"]
    assert name.startswith(HIDDEN)
    for form in (
        "XGROUP DESTROY a ?",
        "XREADGROUP GROUP ? x STREAMS a 0",
        "XCLAIM a ? x 0 1 FORCE",
    ):
        assert b"refuses" in pair.call([name if w == b"?" else w for w in words(form)])
    pair.transaction("XGROUP CREATECONSUMER a g y", "XGROUP DELCONSUMER a g y")
    pair.call("XGROUP DESTROY a g")
    assert _direct(pair.spaces[0], "XINFO", "GROUPS", "a") == b"*0\r\n"


@pytest.mark.parametrize(
    "change", ["XACK a g 1", "XGROUP SETID a g 0", "XSETID a 9", "XCLAIM a g x 0 1"]
)
def test_a_verification_shows_what_only_one_replica_did(pair, change):
    pair.transaction("XADD a 1 f v", "XGROUP CREATE a g 0", "XREADGROUP GROUP g x STREAMS a >")
    assert pair.agree()
    _direct(pair.spaces[0], *change.split())
    assert not pair.agree()


def test_a_full_store_still_lets_a_stream_be_drained(pair):
    pair.transaction("XADD a 1 f v", "XGROUP CREATE a g 0")
    for space in pair.spaces:
        space.set_full(True)
    for command in ("XADD a * f v", "XGROUP CREATE a h 0", "XGROUP CREATECONSUMER a g y"):
        assert pair.call(command).startswith(b"-OOM")
    for command in ("XREADGROUP GROUP g x STREAMS a >", "XACK a g 1", "XGROUP DESTROY a g"):
        assert not pair.call(command).startswith(b"-")


def test_blocks_are_counted_from_the_first_entry_ever(pair):
    pair.transaction(*(f"XADD a {number} f v" for number in range(1, 301)), "XTRIM a MAXLEN 255")
    assert [pair.value(f"XTRIM a MAXLEN ~ {length}") for length in (201, 144)] == [0, 55]


@pytest.mark.parametrize(
    "command",
    ["XADD a ACKED * f v", "XTRIM a MAXLEN 0 DELREF", "XREADGROUP GROUP g x CLAIM 1 STREAMS a >"],
)
def test_an_option_of_a_later_redis_is_refused_by_name(pair, command):
    assert b"only the stream options of Redis 7.0" in pair.call(command)
