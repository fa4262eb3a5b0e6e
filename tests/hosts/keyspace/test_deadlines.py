"""Keys expire by the log's ticks, and by nothing else."""

import math

import pytest

from harmonia.hosts.store import request


def test_a_key_goes_at_the_first_tick_past_its_deadline(pair):
    pair.time = 1e9  # Long ago by Redis's own clock, which must not count.
    pair.call("SET a 1 PX 500")
    pair.tick(0.5)
    assert (pair.value("GET a"), pair.value("PTTL a")) == (b"1", 0)
    pair.tick(0.002)
    assert (pair.value("GET a"), pair.value("DBSIZE")) == (None, 0)
    assert [space.deadlines.earliest for space in pair.spaces] == [math.inf] * 2


def test_a_lifetime_counts_from_its_command_however_old_the_last_tick_is(pair):
    pair.tick(0)
    pair.time += 1000
    pair.call("SET a 1 EX 10")
    pair.tick(9)
    assert pair.value("TTL a") == 1


def test_time_never_goes_back(pair):
    pair.tick(100)
    pair.tick(-3600)
    pair.call("SET a 1 EX 10")
    pair.log(request.tick(int(pair.time + 3609) * 1000))
    assert pair.value("EXISTS a") == 1


@pytest.mark.parametrize(
    ("command", "database", "key"),
    [
        ("RENAME a b", 0, "b"),
        ("RENAMENX a b", 0, "b"),
        ("COPY a b", 0, "b"),
        ("COPY a b REPLACE DB 7", 7, "b"),
        ("MOVE a 7", 7, "a"),
        ("SWAPDB 0 7", 7, "a"),
        ("INCR a", 0, "a"),
        ("SET a 2 KEEPTTL", 0, "a"),
        ("EXPIRE a 99 NX", 0, "a"),
        ("SET a 2 NX EX 1", 0, "a"),
    ],
)
def test_a_deadline_follows_its_key_and_survives_a_snapshot(pair, command, database, key):
    pair.call("SET a 1 EX 10")
    pair.call(command)
    pair.copy()
    pair.database = database
    pair.tick(9)
    assert pair.value("TTL", key) == 1
    pair.tick(2)
    assert pair.value("DEL", key) == 0


@pytest.mark.parametrize("command", ["PERSIST a", "SET a 2", "EXPIRE a 99", "GETEX a PERSIST"])
def test_a_deadline_that_was_lifted_or_put_off_deletes_nothing(pair, command):
    pair.call("SET a 1 EX 10")
    pair.call(command)
    pair.tick(11)
    assert pair.value("EXISTS a") == 1
    pair.tick(100)
    assert pair.value("EXISTS a") == (command != "EXPIRE a 99")


def test_many_keys_expire_together(pair):
    pair.call("EVAL", "for i = 1, 1300 do redis.call('set', i, i, 'ex', 5 + i % 2 * 9) end", 0)
    pair.tick(6)
    assert pair.value("DBSIZE") == 650
    assert pair.agree()


def test_verification_sees_a_deadline_that_differs(pair):
    pair.call("SET a 1 EX 10")
    store = pair.spaces[0].store
    store.wait(store.write([b"*3\r\n$7\r\nPEXPIRE\r\n$1\r\na\r\n$6\r\n999999\r\n"]))
    assert not pair.agree()
