"""Requests of several commands, over a real Redis."""

import msgpack
import pytest

from harmonia.errors import InputError
from harmonia.hosts.keyspace.keyspace import OUT_OF_MEMORY, Keyspace
from harmonia.hosts.replica.apply.memory import MemoryGauge
from harmonia.hosts.replica.apply.state import ReplicatedState
from harmonia.hosts.replica.requests import batches
from harmonia.hosts.replica.requests.handler import RequestHandler
from harmonia.hosts.store import batch, context, resp, routing
from harmonia.hosts.store.commands import Kind
from harmonia.hosts.store.interface import OVER_LIMIT
from harmonia.wire import Form, Op, Status, object_id
from harmonia.wire.codec import HEADER_SIZE, STATUS, encode
from tests.hosts.gateway.talk import MIB, pack, words

OK = b"+OK\r\n"
KINDS = {
    Kind.LOOKUP: "GET k;hget k f;EXISTS k;ZSCORE k m",
    Kind.READ: "HGETALL k;HMGET k f f;LRANGE k 0 1;ZLEXCOUNT k - +;COMMAND",
    Kind.WRITE: "set k v;SET k v NX;DEL k;INCR k;ZINCRBY k 1 m;HSET k f v;SETBIT k 9 1",
    Kind.TAKE: "SET k v get;LPOP k;GETDEL k;GETSET k v;ZPOPMIN k;RPOPLPUSH k k",
    Kind.SWELL: "SETRANGE k 99999 v;SETBIT k 999999 1;BITFIELD k SET u8 #99999 1",
}


def together(*commands):
    return batch.pack(list(map(pack, commands)))


def write(store, *payloads):
    return list(map(batch.unpack, store.wait(batches.write(store.table, payloads, store.write))))


def read(store, *payloads):
    return list(map(batch.unpack, store.wait(batches.read(Keyspace(store), payloads, False, 1000))))


def test_the_kinds_of_commands(store):
    for kind, commands in KINDS.items():
        for command in commands.split(";"):
            assert store.table.plan(words(command))[1] is kind, command
    with pytest.raises(InputError, match="wrong number"):
        store.table.plan(words("GET a b"))


def test_writes_stop_once_their_replies_are_large_and_the_next_request_goes_on(store):
    value = bytes(batches.ENOUGH // 2)
    write(store, together(["RPUSH", "l", *[value] * 4]))
    first = together("INCR n", "INCR l", "LPOP l", "LPOP l", "LPOP l", "INCR n")
    (count, error, *popped), *others = write(store, first, pack("INCR n"), pack("LLEN l"))
    assert (count, error[:10], popped) == (b":1\r\n", b"-WRONGTYPE", [resp.bulk(value)] * 2)
    assert others == [[b":2\r\n"], [b":2\r\n"]]


def test_a_reply_over_the_limit_spoils_no_other(store, monkeypatch):
    write(store, together(["SET", "big", bytes(MIB)], "SET small 1"))
    monkeypatch.setattr(batches, "MAX_REPLY", MIB)
    assert write(store, together("INCR n", "GETDEL big", "INCR n")) == [[b":1\r\n", OVER_LIMIT]]


def test_reads_are_answered_as_far_as_they_fit(store):
    write(store, together(["SET", "a", bytes(400)], ["SET", "big", bytes(MIB)]))
    a, big = resp.bulk(bytes(400)), resp.bulk(bytes(MIB))
    requests = together(*["GET a"] * 3), pack("GET no"), together("GET big", "GET a")
    assert read(store, *requests) == [[a, a], [resp.NIL], [big]]
    assert read(store, together("GET a", "MGET" + " big" * 70)) == [[a]]


def test_a_full_store_refuses_each_command_that_grows_and_a_retry_runs_nothing(store):
    handler = RequestHandler(store, 0, 0, 1, 1400)
    state = ReplicatedState(Keyspace(store), handler, None, MemoryGauge(store, 1 << 30))
    write(store, together("SET a 1", "RPUSH l x y"))
    state.keyspace.full = True
    payload = together("SET b 1", "DEL a", "GET b", "LPOP l", "INCR n")
    entry = encode(payload, op=Op.WRITE, form=Form.WIDE, request=1, session=1, index=1)
    store.wait(state.apply(1, [entry, entry], 0))
    expected = [OUT_OF_MEMORY, b":1\r\n", resp.NIL, resp.bulk(b"x"), OUT_OF_MEMORY]
    assert [batch.unpack(reply[HEADER_SIZE:]) for reply in handler.outbox] == [expected] * 2
    assert state.keyspace.reversible(batch.unpack(payload)) == [b"b", b"a", b"l", b"n"]


def test_a_bad_batch_is_refused_whole(store):
    handler = RequestHandler(store, 0, object_id(b"a") % 2, 2, 1400)
    cases = [
        (Op.READ, 0, together("GET a", "GET b"), "routed by another key"),
        (Op.READ, Form.WIDE, together("GET a", "GET d"), "another group"),
        (Op.READ, 0, together("GET a", "DEL a"), "must be sent as a write"),
        (Op.WRITE, 0, together("DEL a", "HGETALL a"), "must be sent as a read"),
        (Op.WRITE, 0, together("DEL a", "SPOP a"), "must be sent in a context"),
        (Op.WRITE, 0, together("DEL a", "XADD a * f v"), "refuses this XADD"),
        (Op.WRITE, 0, batch.pack([pack("DEL a") * 2]), "not one command"),
        (Op.READ, 0, together(*["GET a"] * 65), "1 to 64"),
    ]
    junk = [b"", b"\x92", b"\xdd\xff\xff\xff\xff", *map(msgpack.packb, ([], [1], {}, b"a", ["a"]))]
    cases += [(Op.WRITE, 0, batch.MARK + each, "1 to 64") for each in junk]
    for op, form, payload, reason in cases:
        assert handler.inspect(encode(payload, op=op, form=form, object_id=object_id(b"a"))) == b""
        (reply,) = handler.take_packets()
        assert reply[STATUS] == Status.INVALID
        assert reason in reply[HEADER_SIZE:].decode(), payload


@pytest.mark.parametrize(
    ("commands", "keys"),
    [
        (["MSET a 1 b 2"], "a b"),
        (["SET a 1", "RENAME {a}x c", "SORT d STORE e"], "a c d e"),
        (["SET a 1", "EVAL script 1 a"], None),
        (["SET a 1", "FLUSHDB"], None),
        (["SCRIPT FLUSH"], None),
        (["SORT a BY w* STORE b"], None),
        (["DEL " + " ".join(map(str, range(65)))], None),
    ],
)
def test_which_keys_a_wide_write_can_change(store, commands, keys):
    wanted = keys and {object_id(key.encode()) for key in keys.split()}
    packed = tuple(pack(each) for each in map(str.split, commands))
    transaction = context.Context(0, 0, 0, packed, ()).pack()
    for payload in batch.pack(packed), transaction:
        assert routing.touched(store.table, payload) == wanted
    assert routing.touched(store.table, context.tick(5)) is None
