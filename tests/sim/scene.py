"""A simulated cluster in calm weather, for scenarios that read as transcripts."""

import dataclasses

from harmonia.hosts.client import requests
from harmonia.hosts.client.calls import Reply
from harmonia.hosts.protocols.feed import Append
from harmonia.lab.applications.routines import Execute
from harmonia.lab.sim.runner import Runner
from harmonia.lab.sim.system import System, base_cluster
from harmonia.lab.sim.world import World

NO_ANSWER = "no answer"


class Scene:
    def __init__(self, protocol="chain", replicas=3, spares=0, **settings):
        self.world = World("scene", tracing=False)
        cluster = dataclasses.replace(base_cluster(protocol, replicas, spares), **settings)
        self.system = System(self.world, cluster)
        self.timing = cluster.timing
        self.network = self.system.network
        self.controller = self.system.controller
        self.replicas = self.system.replicas
        self.settle()

    @property
    def status(self):
        return self.system.status

    def run(self, seconds):
        self.world.run(seconds)

    def until(self, condition, limit=10):
        assert self.world.run_until(condition, limit, step=0.01), self.status

    def settle(self):
        self.until(self.system.healthy)
        self.apply_deferred()

    def apply_deferred(self):
        """Bring each store to where a read would find it, for a test that looks into the stores."""
        for node in self.replicas:
            if node.alive and not node.paused and node.replica.parts.worker.deferred:
                node.replica.parts.worker.release()
                node.step()

    def call(self, function, key, value=None):
        """The result, or the error."""
        client = self.system.clients[0]
        client.call(function, key, value)
        self.until(lambda: not client.busy)
        return requests.value(client.last) if isinstance(client.last, Reply) else client.last

    def begin(self, wish, client=0):
        """Return a list that will hold the answer."""
        answers = []

        def routine():
            answers.append((yield Execute(wish.split()) if isinstance(wish, str) else wish))
            return "answered"

        Runner(self.system).start(self.system.clients[client], routine())
        return answers

    def do(self, wish):
        answers = self.begin(wish)
        assert self.world.run_until(lambda: not self.system.clients[0].busy, 10, step=0.001)
        return answers[0] if answers else NO_ANSWER

    def insist(self, wish):
        answers = (self.do(wish) for _ in range(10))
        return next(answer for answer in answers if answer != NO_ANSWER)

    def play(self, routine, client=0):
        """Take one of an application's routines to its end."""
        Runner(self.system).start(node := self.system.clients[client], routine)
        self.until(lambda: not node.busy)

    def split(self, *sides):
        """Replicas talk only to those on their own side. Any not named talk to nobody."""
        pairs = {(a.name, b.name) for a in self.replicas for b in self.replicas}
        self.network.cuts = pairs - {(a.name, b.name) for side in sides for a in side for b in side}

    def heal(self):
        self.network.cuts = set()
        self.network.narrow, self.network.blocked = set(), set()
        for node in self.replicas:
            vars(node).pop("on_peer", None)

    def deafen(self, node, *kinds):
        """The replica loses all messages of these kinds."""
        hear = type(node).on_peer
        node.on_peer = lambda envelope, m: None if isinstance(m, kinds) else hear(node, envelope, m)

    def hide_commits(self, *nodes):
        """The replicas get entries, but never learn that they have committed."""
        for node in nodes:
            node.on_peer = lambda envelope, m, hear=node.on_peer: hear(
                envelope, m._replace(commit=0) if isinstance(m, Append) else m
            )

    def give_up_on(self, function, key, value, after):
        """A write whose client stops trying after some seconds."""
        client = self.system.clients[0]
        client.call(function, key, value)
        self.run(after)
        client._calls.abandon()

    def restart(self, node):
        node.crash()
        self.run(0.01)
        node.start()

    def change_view(self, node, view):
        """As if a majority's suspicions had reached this replica alone."""
        node.replica.protocol.transition_to_view_change(view)
        node.replica._due = 0
        node.step()
