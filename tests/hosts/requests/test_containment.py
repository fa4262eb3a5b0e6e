"""No command stops a replica, or holds up the writes behind it."""

import itertools

import pytest

from harmonia.hosts.keyspace import keyspace
from harmonia.hosts.store import fault, resp
from harmonia.hosts.store.interface import StoreFailed
from tests.hosts.gateway.talk import pack, words
from tests.hosts.requests.conftest import OK, packet

FAULT = b"-ERR Harmonia failed on this command (IndexError); see its log\r\n"


def failing_at_once(execution, arguments):
    return arguments[9]


def failing_later(execution, arguments):
    yield from execution.write(b"INCR", b"before")
    return arguments[9]


@pytest.mark.parametrize("rule", [failing_at_once, failing_later])
def test_a_mistake_in_a_rule_is_that_commands_error(rig, monkeypatch, caplog, rule):
    monkeypatch.setattr(fault, "_numbers", itertools.count(1))
    monkeypatch.setitem(keyspace.RULES, b"spop", rule)
    monkeypatch.setitem(keyspace.RULES, b"ttl", failing_at_once)
    assert rig.write("INCR n", "SPOP s", "INCR n") == [b":1\r\n", FAULT, b":2\r\n"]
    transaction = rig.table.transaction([words("SPOP s"), words("INCR n")], [])
    assert rig.write(transaction) == [b"*2\r\n" + FAULT + b":3\r\n"]
    assert rig.write(["EVAL", "return redis.pcall('SPOP', 's')", "0"]) == [FAULT]
    assert rig.write("WATCH s", "SPOP s")[1] == FAULT
    assert rig.read("TTL n", "GET n") == [FAULT, resp.bulk(b"3")]
    assert rig.keyspace.faults == 5
    assert "arguments[9]" in caplog.text


@pytest.mark.parametrize("local", [StoreFailed, MemoryError, OSError])
def test_what_other_replicas_need_not_meet_is_no_reply(rig, monkeypatch, local):
    def rule(execution, arguments):
        yield from ()
        raise local

    monkeypatch.setitem(keyspace.RULES, b"spop", rule)
    with pytest.raises(local):
        rig.write("SPOP s")


def test_a_mistake_in_parsing_is_that_commands_error(rig, monkeypatch):
    monkeypatch.setattr(rig.table, "judge", lambda arguments: arguments[9])
    write = packet(rig.payload("SET a 1", "DEL n", "SET b 1"))
    assert "Harmonia failed on this command (IndexError)" in rig.objection(write)
    assert rig.commit(write) == [[OK, FAULT, OK]]
    assert (rig.handler.faults, rig.keyspace.faults) == (1, 1)


def test_a_value_that_looks_like_an_option_gets_its_reply(rig):
    rig.write("SET a old")
    look_alike = pack(["SET", "a", "$4\r\nPXAT\r\n$16", "GET", "GET"])
    replies = rig.commit(packet(look_alike), packet(pack("SET b 1")))
    assert replies == [[resp.bulk(b"old")], [OK]]


def test_replies_that_were_promised_to_be_brief_may_have_any_shape(store):
    commands = ["RPUSH l a b", "LRANGE l 0 -1", "INCRBYFLOAT f 1.5", "GET no", "INCR l"]
    replies = store.wait(store.write(list(map(pack, commands)), brief=True))
    assert replies[:4] == [b":2\r\n", b"*2\r\n$1\r\na\r\n$1\r\nb\r\n", b"$3\r\n1.5\r\n", resp.NIL]
    assert replies[4].startswith(b"-WRONGTYPE")


class TestDuringVerification:
    KEYS = 3000

    @pytest.fixture(autouse=True)
    def _data(self, rig):
        rig.write(["MSET", *(f"k{n // 2}" for n in range(2 * self.KEYS))])
        rig.write("SET small 1", "SET k1 other", database=1)

    def digest(self, rig, number, *meanwhile, database=0):
        """With the pages that the writes had to wait for."""
        rig.direct(verify=number)
        rig.parts.upkeep.advance()
        rig.drain()
        rig.sent_to_redis()
        for command in meanwhile:
            assert not rig.write(command, database=database)[0].startswith(b"-")
        pages = rig.sent_to_redis().get("scan", 0)
        while rig.parts.upkeep.pending:
            rig.parts.upkeep.advance()
            rig.drain()
        return rig.parts.upkeep.report(rig.parts.log.commit).digest[1:], pages

    @pytest.mark.parametrize(
        "writes",
        [
            ["COPY k2 new", "COPY k3 k1 DB 1 REPLACE", "COPY k3 k4 REPLACE"],
            ["MOVE k2 1", "MOVE k3 15", "MOVE k4 2"],
            ["SWAPDB 0 1", "SET small 2", "SWAPDB 1 5", "SWAPDB 5 0", "DEL k7", "SET new 1"],
        ],
        ids=["copy", "move", "swapdb"],
    )
    def test_a_write_to_another_database_waits_for_no_scan(self, rig, writes):
        (_, *quiet), _ = self.digest(rig, 1)
        (_, *busy), pages = self.digest(rig, 2, *writes)
        assert (busy, pages, quiet[0]) == (quiet, 0, self.KEYS + 2)

    def test_a_flush_of_little_waits_only_for_that(self, rig):
        (_, *quiet), _ = self.digest(rig, 1)
        (_, *busy), pages = self.digest(rig, 2, "FLUSHDB", database=1)
        assert (busy, pages) == (quiet, 1)

    def test_after_a_flush_of_much_it_begins_again(self, rig):
        (index, *busy), pages = self.digest(rig, 1, "FLUSHDB")
        assert (index, pages) == (rig.parts.log.last, 4)
        assert busy == list(self.digest(rig, 2)[0][1:])
        assert busy[0] == 2
