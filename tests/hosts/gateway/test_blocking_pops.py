"""Blocking pops and reads of streams wait in the gateway, until the log wakes them."""

import contextlib
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harmonia.cluster import PROTOCOLS
from harmonia.hosts import Client
from harmonia.hosts.gateway.client_connection import MAX_BACKLOG
from harmonia.hosts.store import resp
from tests.conftest import wait_until
from tests.hosts.gateway.talk import Line, key_on, pack, tag_on

POPS = [
    *["BLPOP a b 0", "BRPOP a b 0", "BLMPOP 0 2 a b LEFT COUNT 2", "BLMPOP 0 1 b RIGHT COUNT 2"],
    *["BZPOPMIN a b 0", "BZPOPMAX b 0", "BZMPOP 0 2 a b MIN COUNT 2"],
]
MOVES = ["BLMOVE b a RIGHT LEFT 0", "BRPOPLPUSH b a 0"]


def filled(text, tag):
    return [tag + word.encode() if word in ("a", "b") else word for word in text.split()]


def push_for(pop, tag):
    return filled("ZADD b 0.1 x 2 y inf z" if pop.startswith("BZ") else "RPUSH b x y z", tag)


def wait_for_waiters(line, count):
    wait_until(lambda: line.count("blocked_clients") == count)


@pytest.mark.parametrize("version", [2, 3])
def test_a_woken_pop_answers_as_in_redis(bed, plain, plain_redis, version):
    def outcome(where, pop, tag):
        with Line(where) as waiter, Line(where) as pusher:
            waiter.pipeline([["HELLO", version], "SELECT 3"])
            waiter.send(pack(filled(pop, tag)) + pack("PING"))
            wait_for_waiters(pusher, 1)
            pusher.pipeline([push_for(pop, tag), "SELECT 3", push_for(pop, tag)])
            return waiter.receive(2)

    for number, pop in enumerate(POPS + MOVES):
        tag = tag_on(PROTOCOLS[number % len(PROTOCOLS)], f"woken-{version}-{number}")
        assert outcome(bed.redis_port, pop, tag) == outcome(plain_redis, pop, tag), pop


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_waiters_are_served_in_the_order_of_their_coming(bed, line, protocol):
    key = key_on(protocol, "queue")
    with contextlib.ExitStack() as stack:
        waiters = [stack.enter_context(Line(bed.redis_port)) for _ in range(4)]
        for count, waiter in enumerate(waiters, 1):
            waiter.send(pack(["BLPOP", key, 0]))
            wait_for_waiters(line, count)
        with Client(bed.cluster) as client:  # Not through the gateway.
            client.write("RPUSH", key, *range(5))
        popped = [resp.parse_reply(waiter.receive()[0])[1] for waiter in waiters]
    assert popped == [b"0", b"1", b"2", b"3"]
    assert line.ask("LRANGE", key, 0, -1) == [b"4"]


def test_a_pop_waits_out_its_timeout(line):
    began = time.monotonic()
    assert line.call("BLPOP never 0.2") == resp.NO_ARRAY
    assert time.monotonic() - began >= 0.19
    assert line.count("blocked_clients") == 0


@pytest.mark.parametrize("backlog", [0, 2 * MAX_BACKLOG])
def test_nothing_is_popped_or_run_for_a_client_that_left_while_waiting(bed, line, backlog):
    key = f"left-{backlog}"
    with Line(bed.redis_port) as waiter:
        waiter.send(pack(["BLPOP", key, 0]) + pack(["RPUSH", key, bytes(backlog)]))
        wait_for_waiters(line, 1)
    wait_until(lambda: line.count("connected_clients") == 1)
    assert line.count("blocked_clients") == 0
    assert line.ask("RPUSH", key, "x") == 1


@pytest.mark.parametrize("pop", POPS)
def test_what_was_popped_as_its_client_left_is_put_back(bed, line, pop):
    """The end of the stream arrives with the command, and is seen while the pop is on its way."""
    tag = tag_on("vr", f"back {pop}")
    show = filled("ZRANGE b 0 -1 WITHSCORES" if pop.startswith("BZ") else "LRANGE b 0 -1", tag)
    _, before = line.pipeline([push_for(pop, tag), show])
    with Line(bed.redis_port) as hasty:
        hasty.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)
        hasty.send(pack(filled(pop, tag)))
        hasty.socket.shutdown(socket.SHUT_WR)
        delivered = hasty.rest()
    assert (line.call(show) == before) != bool(delivered)


def test_competing_workers_get_each_job_once(bed, line):
    def work(_):
        with Line(bed.redis_port) as worker:
            return list(iter(lambda: int(worker.ask("BLPOP jobs 0")[1]), -1))

    with ThreadPoolExecutor(4) as pool:
        shares = pool.map(work, range(4))
        for job in [*range(60), *[-1] * 4]:
            line.call("RPUSH", "jobs", job)
        assert sorted(job for share in shares for job in share) == list(range(60))


GROUPED = "XREADGROUP GROUP g me BLOCK 0 STREAMS b >"
SCENES = {
    "a new entry": ("XREAD BLOCK 0 STREAMS a b $ $", ["XADD b 2-1 f new"]),
    "a stream made anew": ("XREAD BLOCK 0 STREAMS b $", ["SET b x", "DEL b", "XADD b 3-1 f v"]),
    "an entry for a group": (GROUPED, ["XADD b 2-1 f new"]),
    "a group destroyed": (GROUPED, ["XGROUP DESTROY b g"]),
    "a stream deleted": (GROUPED, ["DEL b"]),
    "another type first": ("BLPOP a 0", ["SET a x", "DEL a", "RPUSH a y"]),
    "a renamed list": ("BLPOP a 0", ["DEL b", "RPUSH b x", "RENAME b a"]),
    "a moved element": ("BLPOP a 0", ["DEL b", "RPUSH b x", "BLMOVE b a LEFT LEFT 0"]),
    "a target of another type": ("BLMOVE a b LEFT LEFT 0", ["RPUSH a x"]),
    "a script": ("BLPOP a 0", ["EVAL redis.call('RPUSH',ARGV[1],'x') 1 b a"]),
    "a transaction": ("BLPOP a 0", ["MULTI", "RPUSH a x", "RPUSH a y", "EXEC"]),
}


@pytest.mark.parametrize("scene", SCENES)
def test_whatever_ends_a_wait_in_redis_ends_it_here(bed, plain, plain_redis, scene):
    number, (wait, writes) = list(SCENES).index(scene), SCENES[scene]
    tag = tag_on(PROTOCOLS[number % len(PROTOCOLS)], scene)

    def outcome(where):
        with Line(where) as waiter, Line(where) as writer:
            waiter.call("HELLO", 2 + number % 2)
            writer.pipeline([filled(c, tag) for c in ("XADD b 1-1 f old", "XGROUP CREATE b g $")])
            waiter.send(pack(filled(wait, tag)))
            wait_for_waiters(writer, 1)
            for write in writes:
                assert not writer.call(filled(write, tag)).startswith(b"-")
            return waiter.receive()

    assert outcome(bed.redis_port) == outcome(plain_redis)


def test_a_wrong_type_that_soon_passes_ends_no_wait(bed, line):
    with Line(bed.redis_port) as waiter:
        for _ in range(10):
            waiter.send(pack("BLPOP passing 0"))
            wait_for_waiters(line, 1)
            line.call("SET passing x"), line.pipeline(["DEL passing", "RPUSH passing y"])
            assert resp.parse_reply(waiter.receive()[0]) == [b"passing", b"y"]


def test_an_entry_wakes_every_reader_of_its_stream(bed, line):
    with Line(bed.redis_port) as first, Line(bed.redis_port) as second:
        for reader in (first, second):
            reader.send(pack("XREAD BLOCK 0 STREAMS everyone $"))
        wait_for_waiters(line, 2)
        line.call("XADD everyone 1-1 f v")
        assert first.receive() == second.receive() == [line.call("XREAD STREAMS everyone 0")]
    assert line.call("XREAD BLOCK 10 STREAMS everyone $") == resp.NO_ARRAY


def test_a_thousand_idle_waiters_send_no_request(bed, line):
    def requests():
        """The gateway's are the only datagrams that the client host sends."""
        snmp = bed.run(bed.cluster.clients[0].name, "cat", "/proc/net/snmp")
        names, counts = (row.split() for row in snmp.splitlines() if row.startswith("Udp:"))
        return int(counts[names.index("OutDatagrams")])

    def silent_for(seconds):
        before = requests()
        time.sleep(seconds)
        return requests() == before

    waits = ["BLPOP a 0", "BZPOPMIN a 0", "BLMOVE a a LEFT LEFT 0", "XREAD BLOCK 0 STREAMS a $"]
    waits.append("XREADGROUP GROUP g me BLOCK 0 STREAMS b >")
    line.pipeline([f"XGROUP CREATE idle-{n}b g $ MKSTREAM" for n in range(4, 1000, 5)])
    with contextlib.ExitStack() as stack:
        waiters, before = (
            [stack.enter_context(Line(bed.redis_port)) for _ in range(1000)],
            requests(),
        )
        for number, waiter in enumerate(waiters):
            waiter.send(pack(filled(waits[number % len(waits)], b"idle-%d" % number)))
        wait_for_waiters(line, 1000)
        wait_until(lambda: silent_for(1))
        assert requests() > before
        line.call("RPUSH idle-995a x")
        assert resp.parse_reply(waiters[995].receive()[0]) == [b"idle-995a", b"x"]
    wait_for_waiters(line, 0)
