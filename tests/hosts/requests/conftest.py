"""The parts of one replica over a real Redis, with packets as a switch would send them."""

import dataclasses
import itertools
import re
from collections import Counter

import pytest

from harmonia.hosts.replica.directive import Directive
from harmonia.hosts.replica.parts import Parts
from harmonia.hosts.store import batch, request, resp
from harmonia.hosts.store.redis_store import RedisStore
from harmonia.lab.sim.system import base_cluster
from harmonia.wire import Form, Op, Status
from harmonia.wire.codec import HEADER_SIZE, STATUS, encode
from tests.hosts.gateway.talk import words

NOW = 1_800_000_000_000
OK = resp.OK
_SESSIONS = itertools.count(1)


def packet(payload, op=Op.WRITE, form=Form.WIDE, **fields):
    return encode(payload, op=op, form=form, session=next(_SESSIONS), request=1, index=1, **fields)


class Rig:
    def __init__(self, store):
        self.store, self.table = store, store.table
        cluster = dataclasses.replace(base_cluster("chain", 3), mtu=1500)
        self.parts = Parts(cluster, 0, 0, store, None, Counter())
        self.handler, self.keyspace = self.parts.handler, self.parts.keyspace
        self.commit(b"")

    def payload(self, *commands, database=0, pipelines=()):
        """A command is its words, or a parsed one."""
        parsed = [self.table.parse(words(c)) if isinstance(c, str | list) else c for c in commands]
        for command in parsed:
            command.database = database
        return request.join(list(map(request.pack, parsed)), NOW, 7, pipelines)

    def drain(self):
        """The replies, once the store has nothing left to do but a verification."""
        while self.parts.worker.deadline < float("inf"):
            self.parts.worker.run(0)
        return self.handler.take_packets()

    def commit(self, *entries):
        log = self.parts.log
        log.append(list(entries))
        log.commit_to(log.last)
        self.parts.executor.apply(log.last, 0)
        return [batch.unpack(reply[HEADER_SIZE:]) for reply in self.drain()]

    def write(self, *commands, database=0):
        """The replies to one request."""
        return self.commit(
            self.handler.inspect(packet(self.payload(*commands, database=database)))
        )[0]

    def read(self, *commands, form=Form.WIDE, database=0):
        self.parts.reader.serve([packet(self.payload(*commands, database=database), Op.READ, form)])
        return batch.unpack(self.drain()[0][HEADER_SIZE:])

    def direct(self, **fields):
        self.commit(encode(Directive(**fields).pack(), op=Op.NOOP))

    def objection(self, refused):
        """Why a packet may not run."""
        assert self.handler.inspect(refused) == b""
        (reply,) = self.handler.take_packets()
        assert reply[STATUS] == Status.INVALID
        return reply[HEADER_SIZE:].decode()

    def sent_to_redis(self):
        """The commands since the last call, by name."""
        look = [resp.command(b"INFO", b"commandstats"), resp.command(b"CONFIG", b"RESETSTAT")]
        stats = self.store.wait(self.store.write(look, brief=True))[0].decode()
        found = re.findall(r"cmdstat_([\w|]+):calls=(\d+)", stats)
        return {name: int(calls) for name, calls in found if name != "config|resetstat"}


@pytest.fixture
def rig(store):
    return Rig(store)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    store = RedisStore(tmp_path_factory.mktemp("table"))
    store.close()
    return store.table
