"""Order, refusals and sizes, through a live gateway."""

import re
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from random import Random

import pytest

from harmonia.cluster import PROTOCOLS
from harmonia.hosts.store import resp
from harmonia.topologies import plan
from tests.conftest import harmonia, wait_until
from tests.hosts.gateway.catalog import REFUSED
from tests.hosts.gateway.talk import MIB, OK, Line, key_on, pack
from tests.hosts.splitter import Splitter


def test_a_pipeline_takes_effect_in_order_across_groups(bed):
    """The writer raises `first` and then `second`, so no reader may see `second` ahead."""
    first, second = key_on("vr", "order"), key_on("chain", "order")
    rounds = 300
    with Line(bed.redis_port) as writer, Line(bed.redis_port) as reader:
        writer.send((pack(["INCR", first]) + pack(["INCR", second])) * rounds)
        reader.send((pack(["GET", second]) + pack(["GET", first])) * rounds)
        assert writer.receive(2 * rounds) == [b":%d\r\n" % (n // 2 + 1) for n in range(2 * rounds)]
        seen = [int(resp.bulk_value(reply) or 0) for reply in reader.receive(2 * rounds)]
    assert all(late <= early for late, early in zip(seen[::2], seen[1::2], strict=True))
    assert seen[::2] == sorted(seen[::2])


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_pipeline_reaches_a_replica_in_few_pieces(bed, line, protocol):
    def pieces():
        return int(re.search(rb"total_reads_processed:(\d+)", store.call("INFO stats"))[1])

    first = bed.cluster.groups[PROTOCOLS.index(protocol)].replicas[0]
    keys = [key_on(protocol, f"few-{number}") for number in range(10)]
    with Line(plan.redis_socket(bed.cluster, first.name)) as store:
        before = pieces()
        assert line.pipeline([["INCR", key] for key in keys] * 100)[-10:] == [b":100\r\n"] * 10
        assert pieces() - before < 500


def test_refusals_change_nothing_and_leave_the_connection_open(line):
    assert line.call("SET k before") == OK
    for reason, commands in REFUSED.items():
        for command, reply in zip(commands, line.pipeline(commands), strict=True):
            assert reply.startswith(b"-ERR Harmonia refuses"), command
            assert reason.encode() in reply, command
    assert line.pipeline(["GET k", "EXISTS j"]) == [resp.bulk(b"before"), b":0\r\n"]


def test_what_the_gateway_lacks_is_refused_by_name(line):
    assert b"unknown subcommand 'TRACKING'" in line.call("CLIENT TRACKING on")
    assert line.call("GET absent") == resp.NIL


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_large_values_go_both_ways(bed, line, protocol):
    key = key_on(protocol, "large")
    edge = bed.cluster.datagram
    for size in (MIB, *range(edge - 110, edge - 40, 3)):
        value = Random(size).randbytes(size)
        assert line.pipeline([["SET", key, value], ["GET", key]]) == [OK, resp.bulk(value)], size
    old, new = b"o" * MIB, b"n" * MIB
    replies = line.pipeline([["SET", key, old], ["GETSET", key, new], ["GETDEL", key]])
    assert replies == [OK, resp.bulk(old), resp.bulk(new)]


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_reply_larger_than_a_datagram_arrives_whole(line, protocol):
    key = key_on(protocol, "grown")
    fields = {b"%d" % number: Random(number).randbytes(4000) for number in range(100)}
    line.pipeline([["HSET", key, *pair] for pair in fields.items()])
    for version, header in ((2, b"*200\r"), (3, b"%100\r")):
        line.call("HELLO", version)
        first, _, body = line.call("HGETALL", key).partition(b"\n")
        items = [resp.bulk_value(item) for item in Splitter().feed(body)]
        assert (first, dict(zip(items[::2], items[1::2], strict=True))) == (header, fields)


def test_the_limit_on_a_reply_is_for_each_command_of_a_pipeline(line):
    keys = [key_on("chain", f"each-{number}") for number in range(70)]
    value = bytes(MIB)
    assert line.pipeline([["SET", key, value] for key in keys]) == [OK] * 70
    for name in ("GET", "GETDEL"):
        replies = line.pipeline([[name, key] for key in keys])
        assert [reply == resp.bulk(value) for reply in replies] == [True] * 70


def test_a_large_key_and_a_long_command(line):
    key = b"k" * MIB
    assert line.pipeline([["SET", key, "v"], ["GET", key]]) == [OK, resp.bulk(b"v")]
    assert line.call("RPUSH", "long", *range(50_000)) == b":50000\r\n"


def test_many_connections_move_large_values_at_once(bed):
    def round_trip(number):
        value = bytes([number]) * 200_000
        with Line(bed.redis_port) as line:
            replies = line.pipeline([["SET", f"many:{number}", value], f"GET many:{number}"])
        return replies == [OK, resp.bulk(value)]

    with ThreadPoolExecutor(40) as pool:
        assert all(pool.map(round_trip, range(40)))


def test_a_value_over_the_limit_is_refused_before_it_is_sent(line):
    command = pack(["SET", "too-large", bytes(16 * MIB + 1)])
    line.send(command[:100])
    assert b"16,777,217 bytes is over the limit" in line.receive()[0]
    line.send(command[100:])
    assert line.call("EXISTS too-large") == b":0\r\n"


def test_endless_input_is_not_kept(bed, line):
    def resident():
        return int(Path(f"/proc/{bed.pids('gateway')[0]}/statm").read_text().split()[1]) * 4096

    before = resident()
    line.send(b"*2000000000\r\n")
    assert b"over the limit" in line.receive()[0]
    for _ in range(200):
        line.send(resp.bulk(bytes(MIB)))
    assert resident() - before < 32 * MIB


def test_an_endless_line_gets_its_error_before_the_connection_closes(line):
    line.send(b"x" * MIB)
    assert line.rest() == b"-ERR Protocol error: too big inline request\r\n"


def test_a_web_page_cannot_post_commands(bed, line):
    with Line(bed.redis_port) as browser:
        browser.send(b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\nSET posted 1\r\n")
        assert b"not HTTP" in browser.rest()
    assert line.call("EXISTS posted") == b":0\r\n"


def test_a_half_closed_connection_gets_its_replies(line):
    line.send(b"INCR half\r\n" * 20 + b"INCR ha")
    line.socket.shutdown(socket.SHUT_WR)
    assert line.rest() == b"".join(b":%d\r\n" % number for number in range(1, 21))


def test_commands_that_arrived_run_after_their_client_has_left(bed, line):
    with Line(bed.redis_port) as hasty:
        hasty.send(b"INCR hasty\r\n" * 200)
    wait_until(lambda: line.call("GET hasty") == resp.bulk(b"200"))
    wait_until(lambda: b"connected_clients:1\r\n" in line.call("INFO clients"))


def test_a_port_in_use_is_one_line(bed):
    result = harmonia("run", "gateway", bed.file, "--port", bed.redis_port, bed=bed)
    assert result.returncode == 1
    assert f"127.0.0.1:{bed.redis_port}: Address already in use" in result.stderr
    assert len(result.stderr.splitlines()) == 1
