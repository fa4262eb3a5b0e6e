"""Commands of several keys, and of none, over five groups."""

import pytest

from harmonia.cluster import PROTOCOLS
from harmonia.hosts.store import resp
from tests.hosts.gateway.talk import OK, key_on, tag_on


def test_a_command_that_spans_groups_changes_nothing(line):
    a, b = key_on("chain", "span"), key_on("vr", "span")
    line.call("SET", a, "before")
    for command in [
        ["MSET", a, 1, b, 2],
        ["MGET", a, b],
        ["DEL", a, b],
        ["RENAME", a, b],
        ["COPY", a, b],
        ["BLPOP", a, b, 0],
        ["WATCH", a, b],
        ["EVAL", "redis.call('del', KEYS[1])", 2, a, b],
        ["EVAL", "redis.call('set', ARGV[1], 1)", 1, a, b],
        ["SORT", a, "BY", "weight:*"],
        ["SWAPDB", 0, 1],
    ]:
        assert line.call(command).startswith(b"-CROSSSLOT"), command
    for commands in ([["DEL", a], ["SET", b, 1]], [["DEL", a], "FLUSHDB"]):
        assert line.pipeline(["MULTI", *commands, "EXEC"])[-1].startswith(b"-CROSSSLOT")
    assert line.pipeline([["GET", a], ["GET", b]]) == [resp.bulk(b"before"), resp.NIL]


def test_keys_of_one_group_need_no_tag(line):
    a, b = key_on("pb", "one"), key_on("pb", "other")
    assert line.call("MSET", a, 1, b, 2) == OK
    assert line.ask("MGET", a, b) == [b"1", b"2"]


def scan(line, *command):
    cursor, found, pages = b"0", [], 0
    while pages == 0 or cursor != b"0":
        cursor, page = line.ask([cursor if word is ... else word for word in command])
        found += page
        pages += 1
    return found, pages


def test_the_key_space_is_that_of_all_groups_without_the_bookkeeping(line):
    keys = sorted(b"key:%d" % number for number in range(60))
    assert line.pipeline(["FLUSHALL", "SET elsewhere 1", "SELECT 5"]) == [OK] * 3
    assert line.pipeline(["RANDOMKEY", "DBSIZE"]) == [resp.NIL, b":0\r\n"]
    line.pipeline([["SET", key, 1, "EX", 1000] for key in keys])
    line.call("SCRIPT", "LOAD", "return 1")
    assert line.ask("DBSIZE") == len(keys)
    assert sorted(line.ask("KEYS *")) == sorted(scan(line, "SCAN", ...)[0]) == keys
    assert scan(line, "SCAN", ..., "MATCH", "key:7")[0] == [b"key:7"]
    assert line.ask("RANDOMKEY") in keys
    assert line.pipeline(["FLUSHDB", "DBSIZE", "SELECT 0"]) == [OK, b":0\r\n", OK]
    assert line.ask("KEYS *") == [b"elsewhere"]


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_cursors_and_the_order_of_a_hash_hold_across_replicas(line, protocol):
    key = tag_on(protocol, "paged")
    fields = [b"%d" % number for number in range(2500)]
    line.call("HSET", key, *(word for field in fields for word in (field, field)))
    found, pages = scan(line, "HSCAN", key, ..., "COUNT", 100)
    assert sorted(found[::2]) == sorted(fields) and 24 <= pages <= 26
    assert len({line.call(name, key) for name in ("HKEYS", "HVALS") * 4}) == 1
