"""The load generator, against a scripted server on loopback."""

import socket
import zlib
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest

from harmonia import cluster_file
from harmonia.errors import InputError
from harmonia.lab.bench.load import generator
from harmonia.lab.bench.load.generator import Generator, Load
from harmonia.wire import Mode, Op, Status, codec

SMALL = Load(keys=50, value_size=40, window=1, seconds=60, patience=30, drain=0)
ADDRESSES = ("127.0.0.1", "127.0.0.2")


class Switches:
    """Two sockets that stand in for the switches, and the generator that sends to them."""

    def __init__(self):
        self.sockets = [socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in ADDRESSES]
        self.port = 0
        for udp, address in zip(self.sockets, ADDRESSES, strict=True):
            udp.bind((address, self.port))
            udp.settimeout(20)
            self.port = udp.getsockname()[1]
        self.clients = {}

    def start(self, settings="", **changes):
        cluster = replace(cluster_file.parse(settings, Path("test")), client_netns=None)
        return Generator(cluster, replace(SMALL, **changes), ADDRESSES, self.port)

    def receive(self, switch=0):
        packet, self.clients[switch] = self.sockets[switch].recvfrom(9000)
        return packet

    def reply(self, asked, status, payload=b"", switch=0, **fields):
        packet = codec.rewrite(asked, payload, op=Op.REPLY, status=status, **fields)
        self.sockets[switch].sendto(packet, self.clients[switch])

    def serve_read(self, switch=0):
        request = self.receive(switch)
        self.reply(request, Status.VALUE, value_for(request), switch)
        return request


@pytest.fixture
def switches():
    both = Switches()
    yield both
    for udp in both.sockets:
        udp.close()


def key_of(read):
    return read[codec.HEADER_SIZE :]


def value_for(read):
    return generator.value(key_of(read), SMALL.value_size)


def test_only_the_right_value_counts(switches):
    with switches.start(count=6) as running:
        for spoil in (lambda v: v[:-1], lambda v: v[:-1] + b"?", lambda v: v + b"0"):
            read = switches.receive()
            switches.reply(read, Status.VALUE, spoil(value_for(read)))
        switches.reply(switches.receive(), Status.OK, b"$-1\r\n")
        switches.reply(switches.receive(), Status.INVALID, b"no")
        read = switches.receive()
        switches.reply(read, Status.VALUE, b"of an earlier request", request=1)
        switches.reply(read, Status.VALUE, b"of another session", session=7)
        for _ in range(2):
            switches.reply(read, Status.VALUE, value_for(read), replica=2)
        tally = running.wait()
    assert (tally.reads.count, tally.wrong, tally.missing) == (1, 4, 1)
    assert +Counter(tally.served) == {"r3": 1}
    assert tally.reads.latencies.count == 1


def test_a_write_fetches_an_index_and_is_repeated_unchanged_when_refused(switches):
    with switches.start(count=1, write_ratio=1, append="n") as running:
        first = switches.receive()
        assert codec.decode(first)["index"] == 0
        switches.reply(first, Status.EXPIRED, index=41)
        write = switches.receive()
        assert codec.decode(write)["index"] == 41
        assert codec.decode(write)["request"] == codec.decode(first)["request"] + 1
        for refusal in (Status.LATE, Status.FULL, Status.BUSY):
            switches.reply(write, refusal)
            assert switches.receive() == write
        switches.reply(write, Status.OK, b"+OK\r\n", index=42)
        tally = running.wait()
    assert (tally.writes.count, tally.acknowledged, tally.retries) == (1, 1, 3)
    assert tally.refusals[Status.FULL] == 1


def test_an_unanswered_write_is_not_acknowledged(switches):
    with switches.start(count=3, window=3, write_ratio=1, append="n") as running:
        writes = [switches.receive() for _ in range(3)]
        for write in (writes[0], writes[2]):
            switches.reply(write, Status.OK, b"+OK\r\n")
        switches.reply(writes[1], Status.LATE)
        assert switches.receive() == writes[1]
        tally = running.stop()
    assert (tally.acknowledged, tally.unanswered) == (1, 1)
    assert (tally.writes.count, tally.writes.latencies.count) == (2, 3)


def test_a_stop_between_two_sleeps_does_not_wait_for_the_next_retry(switches):
    with switches.start(count=1, nap=0.1) as running:
        switches.receive()
        tally = running.stop()
    assert tally.unanswered == 1
    assert tally.seconds < SMALL.patience / 2


def test_few_writes_are_spent_on_fetching_an_index(switches):
    with switches.start(count=40, window=40, write_ratio=1) as running:
        handshakes = 0
        for _ in range(40):
            while not codec.decode(write := switches.receive())["index"]:
                handshakes += 1
                switches.reply(write, Status.EXPIRED, index=1)
            switches.reply(write, Status.OK, b"+OK\r\n", index=2)
        assert (running.wait().writes.count, handshakes) == (40, 8)


def test_it_follows_the_switch_that_answers(switches):
    with switches.start(count=2) as running:
        switches.reply(switches.receive(0), Status.STANDBY)
        switches.serve_read(1)
        switches.serve_read(1)
        assert running.wait().reads.count == 2


def test_a_sequenced_request_needs_a_majority_with_the_leader_in_one_place(switches):
    with switches.start('protocol = "nopaxos"', count=1) as running:
        read = switches.receive()
        result = b"$40\r\n" + value_for(read) + b"\r\n"

        def vote(replica, index, view=0, leads=False):
            answer = (Status.OK, result) if leads else (Status.LOGGED, b"")
            place = {"replica": replica, "index": index, "order": view}
            switches.reply(read, *answer, mode=Mode.SEQUENCED, **place)

        vote(1, index=5)
        vote(2, index=5)
        vote(0, index=6, leads=True)
        vote(0, index=6, leads=True)
        vote(1, index=6, view=1)
        switches.reply(read, Status.LATE)
        assert switches.receive() == read, "it is still waiting"
        vote(2, index=6)
        assert running.wait().served["r1"] == 1


def test_requests_name_their_object_and_group(switches):
    with switches.start("groups = 3", count=20, scan=True) as running:
        reads = [switches.serve_read() for _ in range(20)]
        running.wait()
    assert [key_of(read) for read in reads] == [generator.key("k", n) for n in range(20)]
    for read in reads:
        header, crc = codec.decode(read), zlib.crc32(key_of(read))
        assert (header["object_id"], header["group"], header["groups"]) == (crc, crc % 3, 3)


def test_keys_follow_the_seed_and_the_distribution(switches):
    def keys(**changes):
        with switches.start(count=2000, **changes) as running:
            drawn = [key_of(switches.serve_read()) for _ in range(2000)]
            running.wait()
        return drawn

    uniform = keys(seed=3)
    assert uniform == keys(seed=3) != keys(seed=4)
    assert len(set(uniform)) == SMALL.keys
    hottest = Counter(keys(zipf=0.9))[generator.key("k", 0)] / 2000
    assert hottest == pytest.approx(1 / sum(rank**-0.9 for rank in range(1, 51)), rel=0.15)


def test_an_open_loop_is_timed_from_when_requests_were_due(switches):
    with switches.start(count=20, rate=1e6) as running:
        running.sleep_until(0.2)
        for _ in range(20):
            switches.serve_read()
        assert running.wait().reads.latencies.percentile(1) > 0.19


@pytest.mark.parametrize(
    "changes",
    [{"value_size": 9000}, {"window": 10**6}, {"keys": 0}, {"bin": 0}, {"prefix": "too long"}],
)
def test_a_load_beyond_the_bounds_is_refused(switches, changes):
    with pytest.raises(InputError, match=next(iter(changes))):
        switches.start(**changes)
