"""Every command in COMMAND DOCS, right and wrong, sent in every way, against a plain Redis.

It tests the redis-server that is first on PATH. `--full-size` runs it longer, in every protocol.
DIFFERENTIAL_SEED gives other commands.
"""

import math
import os
import random

import pytest

from harmonia.controlplane import admin
from harmonia.hosts.store import policy
from tests.differential.generator import forms, impatient, population, unblocked
from tests.differential.oracle import SEEN, Oracle, Reply
from tests.hosts.gateway.talk import Line, pack, words

pytestmark = pytest.mark.in_turn("vr")

ROUND = 60
"""Commands between two comparisons of all the data."""
SEED = os.environ.get("DIFFERENTIAL_SEED", "0")
_NO_ANSWER = (b"UNKNOWNOUTCOME", b"UNAVAILABLE", b"ERR Harmonia failed")
RELAY = b"""
redis.setresp(tonumber(table.remove(ARGV, 1)))
local reply = redis.pcall(unpack(ARGV))
redis.call('append', KEYS[1], redis.sha1hex(cmsgpack.pack(reply)))
return reply
"""


def alone(line, commands):
    return [Reply.parse(line.call(impatient(command))) for command in commands]


def in_a_pipeline(line, commands):
    return list(map(Reply.parse, line.pipeline(list(map(impatient, commands)))))


def in_a_transaction(line, commands):
    """A command that is not queued aborts the transaction. The others are then sent again."""
    _, *queued, result = map(Reply.parse, line.pipeline(["MULTI", *commands, "EXEC"]))
    kept = [command for command, reply in zip(commands, queued, strict=True) if not reply.failed]
    if len(kept) == len(commands):
        assert result.kind == b"*", result
        return result.value
    assert result.value.startswith(b"EXECABORT"), result
    results = iter(in_a_transaction(line, kept))
    return [reply if reply.failed else next(results) for reply in queued]


def in_a_script(line, commands):
    scripts = [["EVAL", RELAY, 1, SEEN, line.version, *unblocked(each)] for each in commands]
    return list(map(Reply.parse, line.pipeline(scripts)))


WAYS = [alone, in_a_pipeline, in_a_transaction, in_a_script]


@pytest.fixture(scope="module")
def bed(start_testbed, protocol):
    settings = {"protocol": protocol, "spares": 0, "switches": 1}
    with start_testbed(settings, redis_port=0) as bed:
        yield bed


@pytest.fixture(scope="module")
def catalog(redis):
    """The forms of the commands on data, and those of all others."""
    with Line(redis) as line:
        served = {row[0] for row in line.ask("COMMAND") if policy.objection(row) is None}
        served -= {b"watch", b"unwatch", b"info"}
        every = list(forms(line.ask("COMMAND DOCS")))
    alike = [
        form
        for form in every
        if form.name[0] in served and form.name[1:] not in ([b"help"], [b"debug"], [b"show"])
    ]
    assert len(alike) > 150
    return alike, [form for form in every if form not in alike]


@pytest.fixture(autouse=True)
def no_view_changes(bed):
    def views():
        return [group["view"] for group in admin.status(bed.cluster)["groups"]]

    before = views()
    yield
    assert views() == before
    assert not bed.ended()


def connect(where, version):
    line = Line(where)
    line.call("HELLO", version)
    line.version = version
    return line


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("way", WAYS)
def test_commands_on_data_answer_as_in_redis(
    bed, redis, catalog, protocol, way, version, full_size
):
    rng = random.Random(f"{SEED} {protocol} {way.__name__} {version}")
    turns = 1 if full_size else 0.5
    commands = [
        form.draw(rng)
        for form in catalog[0]
        for _ in range(math.ceil(turns * (1 + len(form.tokens))))
    ]
    rng.shuffle(commands)
    replies, faults = [], []
    with (
        connect(bed.redis_port, version) as line,
        connect(redis, version) as plain,
        Line(redis) as probe,
    ):
        oracle = Oracle(plain, probe)

        def compare(commands, way):
            """Stops at a fault, after which the two servers' data may differ."""
            for command, ours in zip(commands, way(line, commands), strict=True):
                assert not ours.failed or not ours.value.startswith(_NO_ANSWER), command
                if (theirs := oracle.objection(command, ours, way)) is not None:
                    faults.append(f"{command}\n  Harmonia: {ours!s:.300}\n  Redis: {theirs!s:.300}")
                    return False
                replies.extend([ours] * (commands is drawn))
            return True

        for start in range(0, len(commands), ROUND):
            drawn = commands[start : start + ROUND]
            populated = compare(list(population()), in_a_pipeline)
            assert populated, "\n".join(faults)
            if compare(drawn, way):
                compare(list(oracle.readings()), in_a_pipeline)
            assert admin.verify(bed.cluster)["agree"], drawn
    if faults:
        pytest.fail("\n".join(faults))
    assert 0.2 < sum(reply.failed for reply in replies) / len(commands) < 0.7


@pytest.mark.parametrize("way", WAYS)
def test_what_looks_like_an_option_is_not_taken_for_one(bed, redis, way):
    commands = [
        *["SET k px", "SET k new IFEQ px EX 1000000", "GET k", "TTL k", "SET k v LATER 100"],
        *["SET a old", ["SET", "a", b"$4\r\nPXAT\r\n$16", "GET", "GET"], "SET a b IFDEQ 7 GET"],
        *["SADD s 1", "SRANDMEMBER s 1 WITHVALUES", "SPOP s 1 AMONG 1", "SCARD s"],
        *["RPUSH l 2 1", "SORT l BY store", "SORT l GET alpha STORE by", "LRANGE by 0 -1"],
        *["ZADD z 1 a 2 b", "ZRANGE z 0 -1 LIMIT bylex 1", "COPY k db DB 1", "EXPIRE k 1000000 EX"],
    ]
    with connect(bed.redis_port, 2) as line, connect(redis, 2) as plain, Line(redis) as probe:
        oracle = Oracle(plain, probe)
        for server in (line, plain):
            server.call("FLUSHALL")
        commands = list(map(words, commands))
        for command, ours in zip(commands, way(line, commands), strict=True):
            assert oracle.objection(command, ours, way) is None, (command, ours)
    assert admin.verify(bed.cluster)["agree"]


@pytest.mark.parametrize("way", [alone, in_a_transaction, in_a_script])
def test_whole_scans_find_what_redis_finds(bed, redis, way):
    """A Redis that lacks an option gives an error, and then so must Harmonia."""
    names = [b"m%d" % number for number in range(600)]
    scored = [word for name in names for word in (name[1:], name)]
    fill = ["FLUSHALL", ["SADD", "s", *names], ["HSET", "h", *scored], ["ZADD", "z", *scored]]
    fill += [["MSET", *scored]]
    scans = ["SCAN ?", "SCAN ? TYPE hash", "SSCAN s ? MATCH m1*", "HSCAN h ?", "ZSCAN z ?"]
    scans += ["HSCAN h ? NOVALUES", "HSCAN h ? MATCH novalues", "ZSCAN z ? NOSCORES"]
    scans += ["HSCAN h ? NOSCORES", "SSCAN s ? NOVALUES", "HSCAN h ? NOVALUES MATCH 1* NOVALUES"]

    def whole(server, scan):
        cursor, found = "0", set()
        while True:
            (reply,) = way(server, [words(scan.replace("?", cursor) + " COUNT 200")])
            if reply.failed:
                return None
            cursor = reply.value[0].value.decode()
            found.update(reply.value[1].value)
            if cursor == "0":
                return found - {(b"$", SEEN)}

    with connect(bed.redis_port, 2) as line, connect(redis, 2) as plain:
        assert line.pipeline(fill) == plain.pipeline(fill)
        for scan in scans:
            assert whole(line, scan) == whole(plain, scan), scan
    assert admin.verify(bed.cluster)["agree"]


def test_every_other_command_gets_a_reply(bed, catalog, protocol):
    """These concern a server or a connection, or are refused, so Redis is no guide."""
    rng = random.Random(f"{SEED} {protocol}")
    for form in catalog[1]:
        for before in ([], ["MULTI"]):
            command, version = form.draw(rng), rng.choice([2, 3])
            commands = [["HELLO", version], *before, ["EVAL", RELAY, 1, SEEN, version, *command]]
            commands += [command, *["EXEC"] * len(before), "QUIT"]
            with Line(bed.redis_port) as line:
                line.send(b"".join(map(pack, commands)))
                ends = commands.index(command) + 1 if form.name == words("quit") else len(commands)
                assert len(line.receive(ends)) == ends, command
                rest = line.rest()  # A subscription has one reply for each channel.
                several = form.name[0].endswith(b"subscribe") and rest.endswith(b"+OK\r\n")
                assert several or not rest, command
    assert admin.verify(bed.cluster)["agree"]
