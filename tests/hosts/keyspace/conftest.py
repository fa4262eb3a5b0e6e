import random
import time

import pytest

from harmonia.errors import HarmoniaError
from harmonia.hosts.client.planner import Planner
from harmonia.hosts.keyspace.keyspace import Keyspace
from harmonia.hosts.replica.apply.verification import Verification
from harmonia.hosts.store import request, resp
from harmonia.hosts.store.redis_store import RedisStore
from tests.hosts.gateway.talk import words


def finish(store, job):
    while True:
        store.begin_turn()
        try:
            time.sleep(max(next(job), 0))
        except StopIteration as end:
            return end.value


class Pair:
    """Two key spaces over real Redis servers. Both get every write, and one each read."""

    def __init__(self, stores):
        self.spaces = [Keyspace(store) for store in stores]
        self.time = time.time()
        self.rng = random.Random(0)
        self.planner = Planner(stores[0].table, 1, lambda: self.time, self.rng)
        self.database, self.resp3 = 0, False

    def call(self, *command):
        arguments = words(command[0] if len(command) == 1 else command)
        try:
            return self.take(self.planner.step(self.database, arguments))
        except HarmoniaError as error:
            return resp.error(error)

    def value(self, *command):
        return resp.parse_reply(self.call(*command))

    def transaction(self, *commands, watches=()):
        return self.take(self.planner.transaction(self.database, [*map(words, commands)], watches))

    def watch(self, *keys):
        versions = self.value("WATCH", *keys)
        return [(self.database, *pair) for pair in zip(words(keys), versions, strict=True)]

    def take(self, step):
        payload = self.payload(step)
        if step.command.kind.writes:
            return self.log(payload)
        space = self.rng.choice(self.spaces)
        return finish(space.store, space.read(self.parse(payload), self.resp3))[0]

    def payload(self, step):
        return self.planner.packer.together([step], (), None, False).payload

    def parse(self, payload):
        return request.parse(self.planner.table, payload).commands

    def log(self, payload):
        one, other = (
            finish(s.store, s.write(self.parse(payload), self.resp3))[0] for s in self.spaces
        )
        assert one == other, payload
        return one

    def tick(self, seconds):
        self.time += seconds
        self.log(request.tick(int(self.time * 1000)))

    def copy(self):
        """The second takes a snapshot of the first."""
        source, target = self.spaces
        finish(source.store, source.store.save())
        while (snapshot := finish(source.store, source.store.saved())) is None:
            time.sleep(0.01)
        with snapshot:
            finish(target.store, target.store.load(snapshot))
        full, deadlines, versions, *rest = source.describe()
        copied = {key: dict(each) for key, each in versions.items()}
        finish(target.store, target.restore(full, deadlines, copied, *rest))

    def agree(self):
        checks = [Verification(space, 1, 1) for space in self.spaces]
        for space, check in zip(self.spaces, checks, strict=True):
            while not check.done:
                finish(space.store, check.advance())
        return checks[0].result == checks[1].result


@pytest.fixture
def pair(store, run_dir):
    other = RedisStore(run_dir / "other")
    yield Pair([store, other])
    other.close()
