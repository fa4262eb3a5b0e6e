"""A replica's parts, over a real Redis."""

import dataclasses
import itertools
from collections import Counter

import pytest

from harmonia.hosts.keyspace.execution import OUT_OF_MEMORY
from harmonia.hosts.replica.directive import Directive
from harmonia.hosts.replica.parts import Parts
from harmonia.hosts.replica.requests.order import WriteOrder
from harmonia.hosts.store import resp
from harmonia.hosts.store.interface import OVER_LIMIT
from harmonia.lab.sim.system import base_cluster
from harmonia.wire import Form, Notice, Op, Status, object_id
from harmonia.wire.codec import HEADER_SIZE, decode, encode, rewrite

MIB = 1 << 20
NUMBERS = itertools.count(1)


def request(command, op=Op.WRITE, key=None):
    words = command.encode().split() if isinstance(command, str) else command
    number = next(NUMBERS)
    fields = {"op": op, "seq": number, "session": number, "request": 1, "index": 1}
    return encode(resp.command(*words), object_id=object_id(key or words[1]), **fields)


def get(key):
    return encode(key, form=Form.KEY, object_id=object_id(key), session=next(NUMBERS))


class Rig:
    def __init__(self, store, **settings):
        self.store = store
        cluster = dataclasses.replace(base_cluster("chain", 3), **settings)
        self.parts = Parts(cluster, 0, 0, store, None, Counter())
        self.log, self.handler = self.parts.log, self.parts.handler
        self.commit(b"")

    def drain(self):
        """The payloads of the replies, once nothing is left that could run."""
        while self.parts.worker.deadline <= 0 or self.parts.upkeep.pending:
            self.parts.upkeep.advance()
            self.parts.worker.run(0)
        return [packet[HEADER_SIZE:] for packet in self.handler.take_packets()]

    def speculate(self, *entries):
        self.log.append([request(e) if isinstance(e, str | tuple) else e for e in entries])
        self.parts.executor.apply(self.log.last, 0, speculative=True)
        return self.drain()

    def commit(self, *entries):
        self.log.append([request(e) if isinstance(e, str | tuple) else e for e in entries])
        self.log.commit_to(self.log.last)
        self.parts.executor.apply(self.log.last, 0, speculative=False)
        return self.drain()

    def direct(self, directive):
        self.commit(encode(directive.pack(), op=Op.NOOP))

    def look(self, *commands):
        packed = [resp.command(*command.encode().split()) for command in commands]
        return self.store.wait(self.store.read(packed))


@pytest.fixture
def rig(store):
    return Rig(store)


def test_speculation_is_undone_for_every_type(rig):
    rig.commit("SET s 1", "HSET h f 1", "RPUSH l 1", "SADD t 1", "ZADD z 1 m", "SET gone 1")
    look = ["GET s", "HGETALL h", "LRANGE l 0 -1", "SMEMBERS t", "ZSCORE z m", "GET gone", "GET n"]
    before = rig.look(*look)
    undone = ["INCR s", "HSET h g 2", "LPOP l", "SADD t 2", "ZINCRBY z 1 m", "DEL gone", "SET n 1"]
    for command in [*undone, "INCR s"]:
        rig.speculate(command)
    assert all(now != then for now, then in zip(rig.look(*look), before, strict=True))
    rig.parts.executor.roll_back()
    rig.drain()
    assert rig.look(*look) == before
    assert rig.parts.executor.applied == rig.log.commit
    assert sum(map(len, rig.parts.state.table.shards)) == 6


@pytest.mark.parametrize("commits", [True, False])
def test_a_write_to_a_large_key_waits_for_its_commit_and_is_never_copied(rig, commits):
    rig.commit(*[(b"RPUSH", b"l", bytes(MIB))] * 5)
    rig.log.append([request("DEL l")])
    rig.parts.executor.apply(rig.log.last, 0, speculative=True)
    rig.parts.reader.serve([request("LLEN l", Op.READ)])
    assert rig.drain() == []
    if commits:
        rig.log.commit_to(rig.log.last)
    rig.parts.executor.roll_back()
    rig.parts.worker.run(0)
    assert rig.drain() == ([b":1\r\n", b":0\r\n"] if commits else [b""])
    assert rig.look("LLEN l") == [b":0\r\n" if commits else b":5\r\n"]
    assert b"cmdstat_dump" not in rig.look("INFO commandstats")[0]


def test_one_huge_read_gets_the_error_and_its_neighbours_their_answers(rig):
    rig.commit((b"SET", b"k", bytes(MIB)), "SET a 1")
    reads = ["STRLEN k", "MGET" + " k" * 300, "STRLEN a"]
    rig.parts.reader.serve([request(read, Op.READ) for read in reads])
    assert rig.drain() == [b":1048576\r\n", OVER_LIMIT, b":1\r\n"]


def test_a_read_runs_once_while_it_runs_and_while_its_reply_waits(rig):
    rig.commit((b"SET", b"k", b"x" * 4000))
    slow, large = request("LCS k k LEN", Op.READ), request("GETRANGE k 0 -1", Op.READ)
    for copies in ([slow, slow], [slow, large], [large, large, slow]):
        rig.parts.reader.serve(copies)
    assert Counter(rig.drain()) == {b":4000\r\n": 4, b"": 3}
    stats = rig.look("INFO commandstats")[0]
    assert b"cmdstat_lcs:calls=1," in stats
    assert b"cmdstat_getrange:calls=1," in stats


def test_a_full_store_refuses_growth_only_and_a_retry_keeps_its_first_result(store):
    rig = Rig(store, max_memory=4 * MIB)
    first = request("INCR n")
    rig.commit(first, *[(b"SET", b"k%d" % n, bytes(MIB)) for n in range(4)])
    rig.direct(rig.parts.upkeep.take_directive(False))
    assert rig.commit("SET a 1", "RPUSH l 1") == [OUT_OF_MEMORY] * 2
    assert rig.commit(first) == [b":1\r\n"]
    assert rig.commit("DEL k0", "DEL k1", "DEL k2") == [b":1\r\n"] * 3
    rig.direct(rig.parts.upkeep.take_directive(False))
    assert rig.commit("SET a 1") == [b"+OK\r\n"]


def test_a_verification_sees_the_data_at_its_index_whatever_is_written_meanwhile(rig):
    rig.commit(*[f"SET k{n} {n}" for n in range(2000)], "SADD s 1 2", "HSET h f 1")

    def digest(number, *later):
        rig.commit(encode(Directive(verify=number).pack(), op=Op.NOOP), *later)
        return rig.parts.upkeep.report(rig.log.commit).digest[2:]

    quiet = digest(1)
    assert quiet[0] == 2002
    assert digest(2, "DEL k1", "SET new 1", "SADD s x", "INCR k2", "INCR k2") == quiet
    assert digest(3, "SET k1 1", "DEL new", "SREM s x", "SET k2 2") != quiet
    assert digest(4) == quiet


@pytest.mark.parametrize(
    ("request_", "reason"),
    [
        (request("SET a 1", op=Op.READ), b"must be sent as a write"),
        (request("GET a"), b"must be sent as a read"),
        (request("SET a 1", key=b"b"), b"routed by another key"),
        (request("FLUSHALL SYNC"), b"must be sent in a context"),
        (request("DUMP a"), b"refuses"),
        (encode(b"a", op=Op.WRITE, form=Form.KEY), b"must be sent as a read"),
        (encode(b"*2\r\n$3\r\nGET\r\n", op=Op.READ), b"not one command"),
    ],
)
def test_a_request_that_would_evade_the_rules_is_refused(rig, request_, reason):
    assert rig.handler.inspect(request_) == b""
    (reply,) = rig.handler.take_packets()
    assert decode(reply)["status"] == Status.INVALID
    assert reason in reply[HEADER_SIZE:]


def test_a_get_tells_a_missing_key_from_another_type(rig):
    rig.commit("SET s v", "RPUSH l 1")
    rig.parts.reader.serve([get(key) for key in (b"s", b"l", b"missing")])
    assert [reply[:10] for reply in rig.drain()] == [b"v", b"-WRONGTYPE", b"$-1\r\n"]


def test_one_step_parses_only_so_many_arguments(store):
    handler = Rig(store).handler
    body = resp.command(b"SADD", b"set", *[b"member"] * 60_000)
    headers = [rewrite(request("SADD set x"), b"", form=Form.BULK) for _ in range(2)]
    for header in headers:
        handler.on_bulk(rewrite(header, body, op=Op.UPLOAD))
    assert [handler.inspect(header) for header in headers] == [headers[0] + body, None]
    assert [packet[HEADER_SIZE:] for packet in handler.take_packets()] == [Notice.WAIT]
    assert handler.inspect(headers[1]) == headers[1] + body


def test_a_large_write_is_logged_again_only_once_it_has_committed(rig):
    body = resp.command(b"SET", b"page", bytes(MIB))
    first, other = [rewrite(request("SET page x"), b"", form=Form.BULK) for _ in range(2)]
    for header in first, other:
        rig.handler.on_bulk(rewrite(header, body, op=Op.UPLOAD))

    order = WriteOrder(rig.log, rig.handler, Counter())

    def logged(*headers):
        before = rig.log.last
        order.admit([rewrite(each, seq=next(NUMBERS)) for each in headers], b"")
        return [decode(entry)["session"] for entry in rig.log.between(before, rig.log.last)]

    assert logged(first) == [decode(first)["session"]]
    assert logged(first, other) == [decode(other)["session"]]
    assert rig.handler.take_packets() == []
    rig.log.commit_to(rig.log.last)
    assert logged(first) == [decode(first)["session"]]  # Its reply may have been lost.
