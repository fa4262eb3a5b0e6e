"""A tick names the keys that it expires."""

from harmonia.hosts.store import request
from harmonia.wire import MAX_LISTED, Form, object_id
from harmonia.wire.codec import FORM, HEADER_SIZE
from harmonia.wire.key_list import LIST_SIZE, pack_list, unlist
from tests.hosts.requests.conftest import NOW, packet


def ticks(rig, time):
    ticker = rig.parts.ticker
    ticker.observe(1.0, 0, True, lambda: time)
    sent = ticker.tick(1.0, 1, 1, leads=True)
    rig.drain()
    return sent + ticker.tick(1.0, 1, 1, leads=True)


def test_a_tick_deletes_only_the_keys_that_it_names(rig):
    rig.write("SET a 1 PX 5", "SET b 1 PX 5", "SET renewed 1 PX 5", "SET renewed 1 PX 99")
    rig.write("SET a 1 PX 5", database=1)
    rig.commit(packet(request.tick(NOW + 6, [(0, b"a"), (0, b"renewed")])))
    assert rig.read("EXISTS a", "EXISTS b", "EXISTS renewed") == [b":0\r\n", b":1\r\n", b":1\r\n"]
    assert rig.store.wait(rig.keyspace.deadlines.due(NOW + 6, 9)) == [(0, b"b"), (1, b"a")]


def test_the_keys_that_are_due_are_listed(rig):
    keys = [f"k{n}" for n in range(MAX_LISTED + 1)]
    rig.write("SET later 1 PX 99", *(f"SET {key} 1 PX 5" for key in keys))
    sent = ticks(rig, NOW + 6)
    entries = [unlist(tick)[0] for tick in sent]
    named = [rig.handler.touched(entry) for entry in entries]
    assert set.union(*named) == {object_id(key.encode()) for key in keys}
    for tick, ids in zip(sent, named, strict=True):
        assert sorted(tick[HEADER_SIZE:][:LIST_SIZE]) == sorted(pack_list(ids))
    rig.commit(*entries)
    assert (rig.read("DBSIZE"), rig.keyspace.deadlines.earliest) == ([b":1\r\n"], NOW + 99)


def test_many_keys_expire_by_one_wide_tick(rig):
    for start in range(0, 200, 50):
        rig.write(*(f"SET k{n} 1 PX 5" for n in range(start, start + 50)))
    (tick,) = ticks(rig, NOW + 6)
    assert tick[FORM] == Form.WIDE
    rig.commit(tick)
    assert rig.read("DBSIZE") == [b":0\r\n"]


def test_a_key_too_long_for_a_datagram_expires_by_a_wide_tick(rig):
    rig.write(["SET", "k" * 2000, "1", "PX", "5"])
    assert [tick[FORM] for tick in ticks(rig, NOW + 6)] == [Form.WIDE]
