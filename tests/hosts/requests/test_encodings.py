"""Requests and directives of every version, and those of none."""

import itertools
import random
import struct

import msgpack
import pytest
from msgspec.structs import astuple

from harmonia.errors import HarmoniaError, InputError
from harmonia.hosts.client import procedures
from harmonia.hosts.gateway import client_connection
from harmonia.hosts.keyspace.execution import OUT_OF_MEMORY
from harmonia.hosts.replica.directive import Directive
from harmonia.hosts.store import request, resp
from harmonia.hosts.store.command import MAX_TIME, Get, Kind, Refused, TimedSet
from harmonia.wire import MAX_VALUE, Op
from harmonia.wire.codec import encode
from tests.hosts.gateway.talk import pack, words
from tests.hosts.requests.conftest import NOW, OK, packet

AWKWARD = [b"", b"k", b"\r\n", b"a\r\n$2\r\nEX\r\n", b"\1\xc1", b"%d%b", bytes(300)]
KINDS = {
    Kind.LOOKUP: "GET k;hget k f;EXISTS k;ZSCORE k m",
    Kind.READ: "HGETALL k;HMGET k f f;LRANGE k 0 1;ZLEXCOUNT k - +;COMMAND",
    Kind.WRITE: "set k v;SET k v NX;DEL k;INCR k;ZINCRBY k 1 m;HSET k f v;SETBIT k 9 1",
    Kind.TAKE: "SET k v get;LPOP k;GETDEL k;GETSET k v;ZPOPMIN k;RPOPLPUSH k k",
    Kind.SWELL: "SETRANGE k 99999 v;SETBIT k 999999 1;BITFIELD k SET u8 #99999 1",
}


def context(*commands, database=0, watches=None):
    return b"\1" + msgpack.packb([database, NOW, 5, list(map(pack, commands)), watches])


def timed(time=NOW, lifetime=1, key=b"k", value=b"v", length=None):
    length = len(key) if length is None else length
    return b"\1\xc1" + struct.pack(">QQI", time, lifetime, length) + key + value


def test_the_kinds_of_commands(store):
    for kind, commands in KINDS.items():
        for command in commands.split(";"):
            assert store.table.parse(words(command)).kind is kind, command
    assert "wrong number" in str(store.table.parse(words("GET a b")).error)


def test_the_usual_form_of_a_command_is_parsed_as_a_closer_look_would(table):
    usual = 0
    for name, count in itertools.product(table._usual, range(7)):
        arguments = [name, *[b"1"] * count]
        if not isinstance(parsed := table.parse(arguments), Refused | TimedSet):
            assert astuple(parsed) == astuple(table.judge(arguments)), arguments
            usual += 1
    assert usual > 200


def test_a_request_carries_each_commands_keys_time_and_database(rig):
    transaction = rig.table.transaction([words("INCR a"), words("GET b")], [(3, b"w", 9)])
    payload = rig.payload("GET g", "MSET a 1 b 2", "SPOP s", "SPOP s", transaction, database=3)
    get, mset, one, other, parsed = commands = request.parse(rig.table, payload).commands
    assert [list(each.keys) for each in (get, mset)] == [[b"g"], [b"a", b"b"]]
    assert (type(get), mset.plain, one.plain, one.time) == (Get, True, False, NOW)
    assert one.seed != other.seed
    assert (parsed.keys, parsed.watches) == ([b"w", b"a", b"b"], [(3, b"w", 9)])
    assert {(each.database, each.version) for each in commands} == {(3, 2)}


def test_the_encodings_of_version_1_run_by_its_rules(rig):
    items = [
        pack("SET a 1"),
        context("INCR n", database=2),
        timed(),
        context("INCR a", "GET a", watches=[]),
        context(),
    ]
    payload = b"\0" + msgpack.packb(items)
    assert {each.version for each in request.parse(rig.table, payload).commands} == {1}
    replies = rig.commit(rig.handler.inspect(packet(payload)))
    assert replies == [[OK, b":1\r\n", OK, b"*2\r\n:2\r\n$1\r\n2\r\n", OK]]
    assert rig.read("GET n", database=2) == [resp.bulk(b"1")]


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b"\3" + msgpack.packb([NOW, 0, [[b"DEL", b"a"]], []]), "nor a request of version 2"),
        (b"\2" + msgpack.packb([NOW, 0, [[b"DEL", b"a"]], [], 1]), "not a request of version 2"),
        (b"\2" + msgpack.packb([NOW, 0, [{"type": "later"}], []]), "not a request of version 2"),
        (b"\2" + msgpack.packb([NOW, 0, [{"type": "tick", "places": None, "x": 1}], []]), "`x`"),
        (b"\2" + msgpack.packb([NOW, 0, [[]], []]), "not a request"),
        (b"\2" + msgpack.packb([NOW, 0, [[b"DEL", b"a"]] * 65, []]), "not a request"),
        (b"\2" + msgpack.packb([NOW, 0, [[b"DEL", b"a"]], [2]]), "do not add up"),
        (b"\1" + msgpack.packb([0, NOW, 0, [], None, 2, 3]), "not a context"),
        (context("DEL a", database=16), "not a context"),
        (context("DEL a", "DEL b"), "not a context"),
        (b"\0" + msgpack.packb([pack("DEL a") * 2]), "not one command"),
        *((b"\0" + msgpack.packb(each), "1 to 64") for each in ([], [1], {}, ["a"], [b""] * 65)),
        (b"\0\xdd\xff\xff\xff\xff", "1 to 64"),
        (b"", "not one command"),
        *(
            (each, "not a SET with its time and lifetime")
            for each in (
                timed()[:20],
                timed(length=3),
                timed(lifetime=0),
                timed(lifetime=MAX_TIME),
                timed(time=MAX_TIME),
                timed(value=bytes(MAX_VALUE)),
            )
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_payload_of_no_known_version_or_shape_is_refused(table, payload, reason):
    with pytest.raises(InputError, match=reason):
        request.parse(table, payload)


def test_a_damaged_payload_is_refused_or_answered(rig):
    rng = random.Random(0)
    transaction = rig.table.transaction([words("INCR a")], [(0, b"w", 9)])
    sound = [
        rig.payload("SET a 1 EX 9", transaction),
        context("INCR a"),
        request.tick(5, [(0, b"a")]),
    ]
    for _ in range(600):
        damaged = bytearray(rng.choice(sound))
        damaged[rng.randrange(len(damaged))] = rng.randrange(256)
        if entry := rig.handler.inspect(packet(bytes(damaged))):
            assert len(rig.commit(entry)) == 1
        else:
            assert len(rig.handler.take_packets()) == 1
    assert rig.keyspace.faults == 0


@pytest.mark.parametrize(
    "entry", [packet(b"\3later"), encode(b"\3later", op=Op.NOOP)], ids=["write", "directive"]
)
def test_an_entry_of_a_later_release_is_never_skipped(rig, entry):
    with pytest.raises(HarmoniaError, match="entry 2 is damaged, or a later release wrote it"):
        rig.commit(entry)


def test_directives(rig):
    def of(payload):
        return Directive.of(encode(payload, op=Op.NOOP))

    assert of(Directive(True, 7).pack()) == of(struct.pack("!?Q", True, 7)) == Directive(True, 7)
    for payload in struct.pack("!?QB", True, 7, 1), b"\2" + msgpack.packb({"new": 1}), b"\3":
        assert "directive" in rig.objection(encode(payload, op=Op.NOOP))


def test_the_short_cut_for_a_timed_set_does_what_its_rule_does(rig):
    rng = random.Random(0)
    for log_time in range(NOW - 4000, NOW + 4000, 200):
        key, value = rng.choice(AWKWARD), rng.choice(AWKWARD)
        amount = rng.choice([1, 30, 10**11 - 1])
        command, unit = rng.choice(
            [
                ([b"SET", key, value, b"EX", b"%d" % amount], 1000),
                ([b"set", key, value, b"pX", b"%d" % amount], 1),
                ([b"SetEx", key, b"%d" % amount, value], 1000),
                ([b"PSETEX", key, b"%d" % amount, value], 1),
            ]
        )
        assert isinstance(rig.table.parse(command), TimedSet)
        deadline = max(NOW, log_time) + amount * unit
        by_rule = rig.table.transaction([command], [])
        for payload in (
            rig.payload(command),
            timed(NOW, amount * unit, key, value),
            rig.payload(by_rule),
        ):
            rig.commit(packet(rig.payload("FLUSHDB")), packet(request.tick(log_time)))
            assert rig.commit(packet(payload))[0][0].endswith(OK)
            assert rig.read([b"GET", key]) == [resp.bulk(value)]
            assert rig.store.wait(rig.keyspace.deadlines.of(0, [key])) == [deadline]
            assert rig.keyspace.deadlines.earliest <= deadline


def test_the_latest_deadline_is_kept_whole(rig):
    rig.commit(packet(timed(MAX_TIME - 1, MAX_TIME - 1)))
    assert rig.store.wait(rig.keyspace.deadlines.of(0, [b"k"])) == [2 * (MAX_TIME - 1)]


def test_other_commands_take_no_short_cut(table):
    amounts = ["0", "-1", "01", "1.5", "100000000000"]
    others = [
        "SET k v EXAT 5",
        "SET k v SETEX 5",
        "SET k v EX 5 NX",
        "SETEX k v 5",
        "HSET k f EX 5",
    ]
    for command in [*(f"SET k v EX {amount}" for amount in amounts), *others]:
        assert not isinstance(table.parse(words(command)), TimedSet | Refused), command


@pytest.mark.parametrize("database", [0, 3])
def test_a_run_of_sets_does_what_each_would_alone(rig, database):
    sets = [[b"SET", key, value] for key in (b"list", b"dated", *AWKWARD) for value in AWKWARD]
    keys = list(dict.fromkeys(key for _, key, _ in sets))
    looks = [[b"MGET", *keys], b"PTTL dated".split(), [b"DBSIZE"]]
    found, sent = [], []
    for requests in ([sets], [[each] for each in sets]):
        for each in ("FLUSHALL", "RPUSH list x", "SET dated v EX 1000"):
            rig.write(each, database=database)
        rig.sent_to_redis()
        replies = [reply for each in requests for reply in rig.write(*each, database=database)]
        sent.append(rig.sent_to_redis())
        found.append((replies, rig.read(*looks, database=database)))
    assert found[0] == found[1] and found[0][0] == [OK] * len(sets)
    assert [each.get("mset", 0) for each in sent] == [not database, 0]


@pytest.mark.parametrize(
    "commands",
    [["SET a 1", "SET b 2 NX"], ["SET a 1", "APPEND b 2"], ["SET a 1", "SET b"], ["SET a 1"]],
)
def test_only_several_sets_with_no_option_are_parsed_as_one(rig, commands):
    parsed = request.parse(rig.table, rig.payload(*commands))
    assert [list(each.arguments) for each in parsed.commands] == list(map(words, commands))
    assert parsed.count == len(commands)


def test_sets_that_are_parsed_as_one_keep_their_parts_and_their_count(rig):
    commands = [(b"SET", b"a", b"1"), (b"SET", b"SET", b""), (b"SET", b"a", b"SET")]
    parsed = request.parse(rig.table, payload := rig.payload(*map(list, commands)))
    (sets,) = parsed.commands
    assert (list(sets.keys), parsed.count) == ([b"a", b"SET", b"a"], 3)
    assert list(sets.parts) == list(map(rig.table.parse, commands))
    assert rig.commit(packet(payload), packet(rig.payload("set b 1"))) == [[OK] * 3, [OK]]
    assert rig.parts.state.commands == 4


def test_a_full_store_refuses_each_of_a_run_of_sets(rig):
    rig.direct(full=True)
    assert rig.write("SET a 1", "SET b 1") == [OUT_OF_MEMORY] * 2


def test_a_run_of_sets_ends_the_watches_that_each_would_alone(rig):
    """One MSET would count as a change of `b` in the other database too."""
    rig.write("WATCH a")
    rig.write("WATCH b", database=3)
    assert rig.write("SET a 1", "SET b 1") == [OK, OK]
    assert rig.keyspace.watches.among([b"a", b"b"]) == [(3, b"b")]


def test_no_usual_command_is_one_that_the_gateway_runs_itself(table):
    own = client_connection._alone(frozenset(procedures.by_name(2)))
    assert b"blpop" in own and own.isdisjoint(table._usual)


def test_requests_of_one_command_are_answered_as_they_are_beside_a_longer_one(rig):
    lone = ["DEL n", "INCR n", "GETSET n 5", "LPOP n", "SET n 1"]
    alone = rig.commit(*(packet(rig.payload(each)) for each in lone))
    rig.write("DEL n")
    longer = packet(rig.payload("SET a 1", "SET b 1"))
    beside = rig.commit(*(packet(rig.payload(each)) for each in lone), longer)
    assert beside == [*alone, [OK, OK]] and alone[1:3] == [[b":1\r\n"], [b"$1\r\n1\r\n"]]
