"""Requests of several commands: how they are checked, how far they run, and what they cost."""

import pytest

from harmonia.hosts.keyspace import batches
from harmonia.hosts.keyspace.execution import OUT_OF_MEMORY
from harmonia.hosts.replica.requests.handler import RequestHandler
from harmonia.hosts.store import request, resp
from harmonia.hosts.store.interface import OVER_LIMIT
from harmonia.wire import Form, Op, object_id
from tests.hosts.gateway.talk import MIB, pack, words
from tests.hosts.requests.conftest import OK, packet


def test_writes_stop_once_their_replies_are_large_and_the_next_request_goes_on(rig):
    value = bytes(batches.ENOUGH // 2)
    rig.handler.max_payload = MIB
    rig.write(["RPUSH", "l", *[value] * 4])
    first = rig.payload("INCR n", "INCR l", "LPOP l", "LPOP l", "LPOP l", "INCR n")
    requests = first, pack("INCR n"), rig.payload("LPUSH l x")
    (count, error, *popped), *others = rig.commit(*map(packet, requests))
    assert (count, error[:10], popped) == (b":1\r\n", b"-WRONGTYPE", [resp.bulk(value)] * 2)
    assert others == [[b":2\r\n"], [b":3\r\n"]]


def test_a_reply_over_the_limit_spoils_no_other(rig, monkeypatch):
    rig.write(["SET", "big", bytes(MIB)])
    monkeypatch.setattr(batches, "MAX_REPLY", MIB)
    assert rig.write("INCR n", "GETDEL big", "INCR n") == [b":1\r\n", OVER_LIMIT]


def test_reads_are_answered_as_far_as_they_fit(rig):
    rig.write(["SET", "a", bytes(600)], ["SET", "big", bytes(MIB)])
    a = resp.bulk(bytes(600))
    assert rig.read(*["GET a"] * 3) == [a, a]
    assert rig.read("GET a", "GET big", "GET a") == [a]
    assert rig.read("GET a", "MGET" + " big" * 70) == [a]


@pytest.mark.parametrize("form", [Form.WIDE, Form.WIDE | Form.RESP3])
@pytest.mark.parametrize("keys", ["a b", "a no a no", "no list a", "list", "a a"])
def test_gets_by_one_mget_are_answered_as_each_would_be(rig, form, keys):
    rig.write("SET a 1", ["SET", "b", ""], "RPUSH list x")
    gets = [f"GET {key}" for key in keys.split()]
    for _ in range(2):  # After a miss it asks otherwise.
        assert rig.read(*gets, form=form) == rig.read(*gets, "STRLEN a", form=form)[:-1]


def test_a_full_store_refuses_each_command_that_grows_and_a_retry_runs_nothing(rig):
    rig.write("SET a 1", "RPUSH l x y")
    rig.direct(full=True)
    payload = rig.payload("SET b 1", "DEL a", "GET b", "LPOP l", "INCR n", "SET b 1 EX 9")
    expected = [OUT_OF_MEMORY, b":1\r\n", resp.NIL, resp.bulk(b"x"), OUT_OF_MEMORY, OUT_OF_MEMORY]
    assert rig.commit(*[packet(payload)] * 2) == [expected] * 2
    commands = request.parse(rig.table, payload).commands
    assert rig.keyspace.reversible(commands) == [b"b", b"a", b"l", b"n"]


def test_a_bad_batch_is_refused_whole(rig):
    rig.handler = RequestHandler(rig.store, 0, object_id(b"a") % 2, 2, 1400)
    for op, form, commands, reason in [
        (Op.READ, 0, ["GET a", "GET b"], "routed by another key"),
        (Op.READ, Form.WIDE, ["GET a", "GET d"], "another group"),
        (Op.WRITE, 0, ["SET a 1", "SET b 1"], "routed by another key"),
        (Op.WRITE, Form.WIDE, ["SET a 1", "SET d 1"], "another group"),
        (Op.READ, 0, ["SET a 1", "SET a 2"], "must be sent as a write"),
        (Op.READ, 0, ["GET a", "DEL a"], "must be sent as a write"),
        (Op.WRITE, 0, ["DEL a", "HGETALL a"], "must be sent as a read"),
        (Op.WRITE, 0, ["DEL a", "EVAL script 1 a"], "must be sent as a wide request"),
        (Op.WRITE, 0, ["DEL a", "DUMP a"], "refuses this DUMP"),
    ]:
        refused = packet(rig.payload(*commands), op, form, object_id=object_id(b"a"))
        assert reason in rig.objection(refused)


def test_which_keys_a_wide_request_can_touch(rig):
    for commands, keys in [
        (["MSET a 1 b 2"], "a b"),
        (["SET a 1", "SET b 2"], "a b"),
        (["SET a 1", "RENAME {a}x c", "SORT d STORE e"], "a c d e"),
        (["SET a 1", "EVAL script 1 a"], None),
        (["SET a 1", "FLUSHDB"], None),
        (["SCRIPT FLUSH"], None),
        (["SORT a BY w* STORE b"], None),
        (["DEL " + " ".join(map(str, range(129)))], None),
    ]:
        wanted = keys and {object_id(key.encode()) for key in keys.split()}
        transaction = rig.table.transaction(list(map(words, commands)), [])
        for payload in rig.payload(*commands), rig.payload(transaction):
            assert rig.handler.touched(packet(payload)) == wanted
    assert rig.handler.touched(packet(request.tick(5))) is None
    assert rig.handler.touched(packet(request.tick(5, [(1, b"a")]))) == {object_id(b"a")}


def test_a_write_is_parsed_once_from_its_arrival_to_its_reply(rig, monkeypatch):
    parsed, parse = [], request.parse
    monkeypatch.setattr(request, "parse", lambda *given: parsed.append(1) or parse(*given))
    entry = rig.handler.inspect(packet(rig.payload("SET a 1", "INCR n")))
    rig.handler.touched(entry)
    assert (rig.commit(entry), parsed) == ([[OK, b":1\r\n"]], [1])


def test_ordinary_commands_cost_redis_nothing_besides_themselves(rig):
    rig.write("SET a 1", "WATCH unused")
    rig.read("GET a")
    rig.sent_to_redis()
    for _ in range(50):
        rig.write("INCR n", "HSET h f 1", "SET s 1 EX 9", "ZINCRBY z 1 m")
        rig.read("GET a", "GET n", "GET s")
    assert rig.sent_to_redis() == dict.fromkeys(("incr", "hset", "set", "zincrby", "mget"), 50)


def test_a_transactions_plain_writes_share_a_round_trip_and_keep_their_place(rig, monkeypatch):
    trips, write = [], rig.store.write
    monkeypatch.setattr(rig.store, "write", lambda *given: trips.append(1) or write(*given))
    queue = ["INCR n", "INCR n", "SET a 1", "GET n", "SELECT 1", "INCR n"]
    (reply,) = rig.write(rig.table.transaction(list(map(words, queue)), []))
    assert (resp.parse_reply(reply), len(trips)) == ([1, 2, b"OK", b"2", b"OK", 1], 2)


def test_memory_is_measured_after_a_copy_and_not_after_each_script(rig):
    rig.write("SET a 1")
    rig.sent_to_redis()
    rig.write(["EVAL", "return redis.call('INCR', 'n')", "0"])
    assert rig.sent_to_redis().get("info", 0) == 0
    rig.write(["EVAL", "return redis.call('COPY', 'a', 'b')", "0"])
    assert rig.sent_to_redis()["info"] == 1
