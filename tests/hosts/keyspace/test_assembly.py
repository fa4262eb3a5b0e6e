"""Large commands, in pieces of a few bytes, on two key spaces that must stay alike."""

import random
import tracemalloc

import msgspec
import pytest

from harmonia.errors import InputError
from harmonia.hosts.keyspace import assembly
from harmonia.hosts.replica.worker import PAUSE
from harmonia.hosts.store import connection, pieces, request, resp
from harmonia.hosts.store.commands import CommandTable
from harmonia.hosts.store.interface import BOOKKEEPING
from tests.hosts.gateway.talk import words
from tests.hosts.keyspace.conftest import finish

OK = resp.OK


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 7)


def stages(pair, *queue, name=b"n", database=0, watches=(), scripts=None):
    table = pair.planner.table
    parsed = table.transaction([*map(words, queue)], watches)
    command = parsed if len(queue) > 1 else table.parse(words(queue[0]))
    command.database = database
    scripts = pieces.has_scripts(command) if scripts is None else scripts
    return list(pieces.stages(name, pieces.stream(command), scripts))


def log(pair, some):
    return [pair.log(request.join([stage], int(pair.time * 1000), 1)) for stage in some]


def leftovers(pair):
    store = pair.spaces[0].store
    keys = finish(store, store.read([resp.command(b"KEYS", b"pieces*")], False, BOOKKEEPING))
    return resp.parse_reply(keys[0])


def test_only_the_last_write_has_an_effect_and_a_snapshot_carries_the_others(pair):
    *first, last = stages(pair, "SET a 1 EX 100", "INCR a", "SELECT 3", "GET a", database=2)
    pair.database = 2
    assert set(log(pair, first[:3])) == {OK}
    pair.copy()
    assert set(log(pair, first[3:])) == {OK}
    assert pair.value("GET a") is None
    assert log(pair, [last]) == [b"*4\r\n+OK\r\n:2\r\n+OK\r\n$-1\r\n"]
    assert (pair.value("TTL a"), leftovers(pair), pair.agree()) == (100, [], True)


def test_watches_hold_until_the_last_write(pair):
    *first, last = stages(pair, "SET a 1", "SET b 1", watches=pair.watch("a"))
    log(pair, first)
    pair.call("SET a 0")
    assert (log(pair, [last]), pair.value("GET b")) == ([resp.NO_ARRAY], None)


def test_a_full_store_takes_pieces_and_judges_the_command(pair):
    pair.call("SET a 1")
    for space in pair.spaces:
        space.set_full(True)
    assert log(pair, stages(pair, "SET b 1"))[-1].startswith(b"-OOM")
    assert log(pair, stages(pair, "DEL a b"))[-1] == b":1\r\n"


def test_room_is_bounded_and_what_was_abandoned_gives_way(pair, monkeypatch):
    slow, other = stages(pair, "SET a slow"), stages(pair, "SET a else", name=b"other")
    monkeypatch.setattr(assembly, "MAX_PIECES", len(slow) - 2)
    assert log(pair, [*slow[:2], other[0]]) == [OK, OK, pieces.NO_ROOM]
    pair.time += assembly.LIFE / 1000 + 1
    assert set(log(pair, other)) == {OK}
    assert set(log(pair, slow[2:])) == {assembly.LOST}
    assert (pair.value("GET a"), leftovers(pair)) == (b"else", [])


def test_a_script_cannot_hide_in_pieces(pair):
    script = ["EVAL", "return redis.call('SET', 'a', 1)", 0]
    assert b"scripts = false" in log(pair, stages(pair, script, scripts=False))[-1]
    assert pair.value("GET a") is None
    (run,) = pair.parse(request.join(stages(pair, script)[-1:], 0, 0))
    with pytest.raises(InputError, match="scripts = false"):
        CommandTable([], scripts=False).admit(run)
    assert log(pair, stages(pair, script))[-1] == OK


def test_pieces_that_are_no_command_get_an_error_and_leave_nothing(pair):
    rng, encode = random.Random(0), msgspec.msgpack.encode
    head, command = encode((0, None)), encode([b"SET", b"a", b"1"])
    streams = [head, head + command[:-1], head + command * 2, encode((16, None)) + command]
    streams += [head + encode(each) for each in ([], [1], {"a": 1}, [b"SHUTDOWN"], [[b"GET"]])]
    streams += [head + b"\x91" * 300, head + b"\xdd\xff\xff\xff\xff", head + command + b"\x92"]
    for stream in [*streams, *(head + rng.randbytes(30) for _ in range(30))]:
        assert log(pair, pieces.stages(b"n", stream, False))[-1].startswith(b"-ERR"), stream
    whole = stages(pair, "SET a 1")
    assert b"that were reserved" in log(pair, [*whole[:-2], whole[-1]])[-1]
    assert (pair.value("DBSIZE"), leftovers(pair), pair.spaces[0].faults) == (0, [], 0)


def test_flushall_drops_the_pieces_that_were_abandoned_and_no_others(pair):
    log(pair, stages(pair, "SET a abandoned")[:2])
    pair.time += assembly.LIFE / 1000 - 1
    *first, last = stages(pair, "SET b moving", name=b"other")
    log(pair, first)
    pair.time += 2
    assert pair.call("FLUSHALL") == OK
    assert sorted(leftovers(pair)) == [b"pieces", b"pieces:other"]
    assert log(pair, [last]) == [OK]


@pytest.mark.parametrize("rest", [[], ["EX", 100]])
@pytest.mark.parametrize("others", [[], ["INCR n"]])
def test_no_step_copies_a_large_value_twice(pair, monkeypatch, rest, others):
    """An agent sends no beat during a step, and fresh memory is slow to touch."""
    monkeypatch.setattr(pieces, "PIECE_BYTES", 1 << 20)
    value, space = bytes(8 << 20), pair.spaces[0]
    *first, last = stages(pair, ["SET", "k", value, *rest], *others)
    log(pair, first)
    job = space.write(pair.parse(request.join([last], int(pair.time * 1000), 1)))
    copied = property(lambda _: tracemalloc.get_traced_memory()[1] > len(value))
    monkeypatch.setattr(connection.Turn, "over", copied)  # As where one copy takes a whole turn.
    while next(job) != PAUSE:  # Until the pieces are joined.
        pass
    peaks = []
    tracemalloc.start()
    try:
        for _ in job:
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.clear_traces()
    finally:
        tracemalloc.stop()
    assert len(value) < max(peaks) < 1.5 * len(value)
    strlen = space.store.read([resp.command(b"STRLEN", b"k")])
    assert finish(space.store, strlen) == [b":%d\r\n" % len(value)]
