"""What Redis clients and the Python client see while parts of the cluster fail."""

import asyncio
import contextlib
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from harmonia.controlplane import admin
from harmonia.errors import Unavailable, UnknownOutcome
from harmonia.hosts import AsyncClient, Client
from harmonia.hosts.store import resp
from harmonia.lab.chaos import own_redis
from tests.conftest import wait_until
from tests.hosts.gateway.catalog import FORMS
from tests.hosts.gateway.differential import comparable, script
from tests.hosts.gateway.talk import MIB, OK, Line, a_group_each, key_on, pack, tag_on

ANNOUNCE = "local n = redis.call('INCR', KEYS[1]) redis.call('PUBLISH', KEYS[1], n) return n"
SAMPLES = {
    "string": (["SET", bytes(range(256)) * (MIB // 256)], ["GET"]),
    "hash": (["HSET", *range(2000)], ["HGETALL"]),
    "list": (["RPUSH", "b", "a", "", "b"], ["LRANGE", 0, -1]),
    "set": (["SADD", "a", "b", 3], ["SORT_RO", "ALPHA"]),
    "zset": (["ZADD", 0.1, "a", "-inf", "b"], ["ZRANGE", 0, -1, "WITHSCORES"]),
}


@pytest.fixture(scope="module")
def protocols(in_turn):
    return in_turn("chain", "nopaxos")


@pytest.fixture(scope="module")
def rack(start_testbed, protocols):
    with start_testbed(a_group_each(protocols), redis_port=0) as bed:
        yield bed


def keys_on(protocols, stem):
    return [key_on(protocol, stem, protocols) for protocol in protocols]


def for_all(action, items):
    with ThreadPoolExecutor(len(items)) as pool:
        return list(pool.map(action, items))


def replicas(rack, having):
    groups = admin.status(rack.cluster)["groups"]
    return [each["name"] for group in groups for each in group["replicas"] if each[having]]


def kill_leaders(rack):
    admin.wait_serving(rack.cluster, 60)
    leaders = replicas(rack, "leads")
    assert len(leaders) == len(rack.cluster.groups)
    for name in leaders:
        rack.kill(name)
    return leaders


def wait_for_writes(rack, protocols):
    probes = [["SET", key_on(protocol, "probe", protocols), 1] for protocol in protocols]
    with Line(rack.redis_port) as line:
        wait_until(lambda: set(line.pipeline(probes)) == {OK}, 60)


class Counter:
    """Increments one key until it is stopped, and keeps every reply."""

    def __init__(self, port, key, command):
        self.port, self.key, self.command = port, key, command
        self.counts, self.errors = [], []

    def run(self, stop):
        with Line(self.port) as line:
            while not stop.wait(0.01):
                reply = line.call(self.command)
                if reply.startswith(b":"):
                    self.counts.append(int(reply[1:]))
                else:
                    self.errors.append(reply.split()[0])


@contextlib.contextmanager
def counting(port, protocols):
    """Yields a function that waits until every counter has moved on."""
    keys, announced = keys_on(protocols, "exact"), keys_on(protocols, "announced")
    counters = [Counter(port, key, ["INCR", key]) for key in keys * 2]
    counters += [Counter(port, key, ["EVAL", ANNOUNCE, 1, key]) for key in announced]
    stop = threading.Event()

    def progress():
        marks = [(counter, len(counter.counts) + 5) for counter in counters]
        wait_until(lambda: all(len(counter.counts) >= mark for counter, mark in marks), 60)

    with ThreadPoolExecutor(len(counters)) as pool:
        runs = [pool.submit(counter.run, stop) for counter in counters]
        try:
            yield progress
        finally:
            stop.set()
    for run in runs:
        run.result()
    with Line(port) as line:
        for key in keys + announced:
            counts = [count for each in counters if each.key == key for count in each.counts]
            errors = [error for each in counters if each.key == key for error in each.errors]
            total = int(resp.bulk_value(line.call("GET", key)))
            assert set(errors) <= {b"-UNAVAILABLE", b"-UNKNOWNOUTCOME"}
            assert len(set(counts)) == len(counts)
            assert max(counts) <= total <= len(counts) + errors.count(b"-UNKNOWNOUTCOME")


@contextlib.contextmanager
def listening(port, protocols):
    """Some counters publish their counts. A subscriber must get them all, in order."""
    announced = keys_on(protocols, "announced")
    with Line(port) as subscriber, Line(port) as waiter:
        subscriber.call("PSUBSCRIBE announced:*")
        waiter.send(pack("BLPOP outlasts 0"))
        yield
        with Line(port) as line:
            totals = {key: int(line.ask("GET", key)) for key in announced}
            line.call("RPUSH outlasts all")
        messages = map(resp.parse_reply, subscriber.receive(sum(totals.values())))
        heard = {key: [] for key in announced}
        for _, _, key, count in messages:
            heard[key].append(int(count))
        assert heard == {key: list(range(1, total + 1)) for key, total in totals.items()}
        assert resp.parse_reply(waiter.receive()[0]) == [b"outlasts", b"all"]


def test_incr_stays_exact_and_a_restarted_replica_gets_every_type(rack, protocols):
    front = redis.Redis("127.0.0.1", rack.redis_port, protocol=2)
    for protocol in protocols:
        for kind, ((name, *rest), _) in SAMPLES.items():
            front.execute_command(name, key_on(protocol, kind, protocols), *rest)

    with listening(rack.redis_port, protocols), counting(rack.redis_port, protocols) as progress:
        progress()
        admin.failover(rack.cluster, to="s2")
        progress()
        rack.kill("s2")
        progress()
        leaders = kill_leaders(rack)
        progress()
        for_all(rack.start, [*leaders, "s2"])
        admin.wait_serving(rack.cluster, 60)
        progress()

    for protocol, leader in zip(protocols, leaders, strict=True):
        path = rack.run_dir / leader / "redis.sock"
        with redis.Redis(unix_socket_path=str(path), protocol=2) as copy:
            for kind, (_, (name, *rest)) in SAMPLES.items():
                command = (name, key_on(protocol, kind, protocols), *rest)
                assert copy.type(command[1]) == kind.encode()
                assert copy.execute_command(*command) == front.execute_command(*command)
    front.close()


def wide_script(protocol, version, protocols):
    tag = tag_on(protocol, f"wide-{version}", protocols)
    keys, others = (
        {kind: tag + kind.encode() + end for kind in FORMS if kind != "any"} for end in (b"1", b"2")
    )
    commands = script(keys, random.Random(tag), others)
    return [command for command in commands if b"w*" not in command]  # That may span groups.


def test_every_command_answers_as_in_redis_across_a_rejoin(rack, protocols, plain, plain_redis):
    plain.call("CONFIG SET hz 500")  # Or each pop that finds nothing takes it a tenth of a second.
    cases = [
        (version, wide_script(each, version, protocols)) for each in protocols for version in (2, 3)
    ]

    def compare(third):
        def one(case):
            version, commands = case
            part = commands[len(commands) * third // 3 : len(commands) * (third + 1) // 3]
            with Line(rack.redis_port) as line, Line(plain_redis) as reference:
                replies = [
                    server.pipeline([["HELLO", version], *part])[1:] for server in (line, reference)
                ]
            for command, ours, theirs in zip(part, *replies, strict=True):
                assert comparable(command, ours) == comparable(command, theirs), command

        for_all(one, cases)

    compare(0)
    leaders = kill_leaders(rack)
    wait_for_writes(rack, protocols)
    compare(1)
    for_all(rack.start, leaders)
    admin.wait_serving(rack.cluster, 60)
    compare(2)
    assert admin.verify(rack.cluster)["agree"]


def test_deadlines_and_scripts_survive_a_change_of_leader_and_a_rejoin(rack, protocols):
    soon, late = keys_on(protocols, "soon"), keys_on(protocols, "late")
    deadline = int(time.time() * 1000) + 5000
    with Line(rack.redis_port) as line:
        name = line.ask("SCRIPT", "LOAD", "return redis.call('pexpiretime', KEYS[1])")
        sets = [["SET", key, 1, "PXAT", deadline] for key in soon]
        sets += [["SET", key, 1, "PXAT", 2 * deadline] for key in late]
        assert set(line.pipeline(sets)) == {OK}
        leaders = kill_leaders(rack)
        for_all(rack.start, leaders)
        admin.wait_serving(rack.cluster, 60)
        for leader, gone, kept in zip(leaders, soon, late, strict=True):
            wait_until(lambda gone=gone: line.call("GET", gone) == resp.NIL)
            assert time.time() * 1000 >= deadline
            assert line.ask("EVALSHA", name, 1, kept) == 2 * deadline
            exists = (leader, "EXISTS", gone.decode())
            wait_until(lambda c=exists: not own_redis.call(rack, *c))
    assert admin.verify(rack.cluster)["agree"]


def test_a_key_is_not_served_after_an_outage_that_outlasted_it(rack, protocols):
    keys = keys_on(protocols, "outlasted")
    admin.wait_serving(rack.cluster, 60)
    names = replicas(rack, "reader")
    with contextlib.ExitStack() as stack:
        lines = [stack.enter_context(Line(rack.redis_port)) for _ in keys]
        assert set(lines[0].pipeline([["SET", key, 1, "PX", 600] for key in keys])) == {OK}
        for_all(rack.pause, names)
        try:
            time.sleep(0.7 + rack.cluster.timing.lease)
            for line, key in zip(lines, keys, strict=True):
                line.send(pack(["GET", key]))
        finally:
            for_all(rack.resume, names)
        for line, key in zip(lines, keys, strict=True):
            (reply,) = line.receive()
            while reply.startswith(b"-UNAVAILABLE"):
                reply = line.call("GET", key)
            assert reply == resp.NIL
    admin.wait_serving(rack.cluster, 60)


def test_a_group_that_is_down_keeps_no_other_groups_pop_waiting(rack, protocols):
    down, up = keys_on(protocols, "pop")[:2]
    names = [each.name for each in rack.cluster.groups[0].replicas if not each.spare]
    port = rack.redis_port
    with Line(port) as first, Line(port) as second, Line(port) as line:
        for count, (waiter, key) in enumerate([(first, down), (second, up)], 1):
            waiter.send(pack(["BLPOP", key, 0]))
            wait_until(lambda count=count: line.count("blocked_clients") == count)
        for_all(rack.pause, names)
        try:
            line.call("RPUSH", up, "a")
            assert resp.parse_reply(second.receive()[0]) == [up, b"a"]
        finally:
            for_all(rack.resume, names)
        admin.wait_serving(rack.cluster, 60)
        line.call("RPUSH", down, "b")
        assert resp.parse_reply(first.receive()[0]) == [down, b"b"]


@contextlib.contextmanager
def cut_off(rack):
    """Drop the replies that reach the clients' host. Requests still get out, and are run."""
    rules = "table ip cut { chain in { type filter hook input priority 0; udp sport 7400 drop; }; }"
    rack.run("c1", "nft", "-f", "-", input=rules + "\n")
    try:
        yield
    finally:
        rack.run("c1", "nft", "delete", "table", "ip", "cut")


def test_an_outage_says_whether_a_write_may_have_happened(rack):
    async def read_and_write():
        async with AsyncClient(rack.cluster, timeout=0.2) as client:
            calls = client.get("unknown"), client.write("INCR", "unsent")
            return await asyncio.gather(*calls, return_exceptions=True)

    port = rack.redis_port
    with Line(port) as writer, Line(port) as reader, Client(rack.cluster, timeout=2) as client:
        assert writer.call("INCR unknown") == b":1\r\n"
        assert client.write("INCR", "unknown") == 2
        with cut_off(rack):
            writer.send(pack("INCR unknown"))
            reader.send(pack("PING") + pack("GET unknown"))
            assert reader.receive() == [b"+PONG\r\n"]
            with pytest.raises(UnknownOutcome, match="may or may not"):
                client.write("INCR", "unknown")
            assert [type(error) for error in asyncio.run(read_and_write())] == [Unavailable] * 2
            assert writer.receive()[0].startswith(b"-UNKNOWNOUTCOME the write may or may not")
            assert reader.receive()[0].startswith(b"-UNAVAILABLE the read failed")
        # Both writes were sent dozens of times.
        assert writer.pipeline(["GET unknown", "GET unsent"]) == [resp.bulk(b"4"), resp.NIL]
