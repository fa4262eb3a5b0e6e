"""The gateway's side towards the cluster: pipelines go in, and replies in RESP come out."""

import asyncio
import math
import random
import time
from collections.abc import Callable
from typing import Final

from harmonia.cluster import Cluster
from harmonia.errors import HarmoniaError, Unavailable
from harmonia.hosts.client import procedures, requests
from harmonia.hosts.client.calls import Calls, Reply
from harmonia.hosts.client.connection import Connection
from harmonia.hosts.client.links import LoopLinks
from harmonia.hosts.client.pipelines import Batcher, Pipeline
from harmonia.hosts.client.planner import Planner
from harmonia.hosts.gateway.meter import Meter
from harmonia.hosts.store.arguments import Arguments
from harmonia.hosts.store.commands import CommandTable
from harmonia.wire.events import Topic

TIMEOUT: Final = 4.0
"""Of silence. Under redis-py's 5 seconds, after which it would send a write again by itself."""

OnTable = Callable[[HarmoniaError | None], None]


class Backend:
    def __init__(self, cluster: Cluster, meter: Meter) -> None:
        self.meter = meter
        calls = Calls(cluster, TIMEOUT, random.SystemRandom(), patient=True)
        self._connection = Connection(cluster, calls, self._after_outcomes)
        self._batcher = Batcher(cluster, self._connection.start, observer=meter)
        self._flush_due = False
        self._timer: asyncio.TimerHandle | None = None
        self._due = self._timer_due = math.inf
        """When the commands that wait for company must go, and when the timer will fire."""
        self.reads = self._batcher.reads
        self._closed = False
        self._cluster = cluster
        self.call_soon = self._connection.loop.call_soon
        self.links = LoopLinks(cluster)
        self.links.subscribers.on_commit = self._connection.learn_index
        self.procedures = procedures.by_name(len(cluster.groups))
        self.planner: Planner | None = None
        self._waiting: list[OnTable] = []
        """For the table. Each client is here at most once."""

    @property
    def blocked(self) -> int:
        """How many clients wait in blocking commands."""
        return self.links.lobby.guests

    def listened(self, kind: Topic) -> int:
        """How many names of a kind its clients have subscribed to."""
        return self.links.subscribers.count(kind)

    def run(self, pipeline: Pipeline) -> None:
        """Send its first steps, with all else that comes in this turn of the loop."""
        self._batcher.offer(pipeline)
        if not self._flush_due:
            self._flush_due = True
            self.call_soon(self._flush)

    def _after_outcomes(self) -> None:
        if self._due < math.inf and not self._flush_due:
            self._flush_due = True
            self.call_soon(self._flush)

    def _flush(self, at_least: float = 0.0) -> None:
        self._flush_due, loop = False, self._connection.loop
        if self._closed:
            return
        self._due = self._batcher.flush(max(loop.time(), at_least))
        self._connection.flush()
        if self._due < self._timer_due:
            if self._timer is not None:
                self._timer.cancel()
            self._timer, self._timer_due = loop.call_at(self._due, self._on_timer), self._due

    def _on_timer(self) -> None:
        due, self._timer_due = self._timer_due, math.inf
        self._flush(due)

    def close(self) -> None:
        self._closed = True
        self._connection.close()
        self.links.close()

    def fetch_table(self, arguments: Arguments, done: OnTable) -> None:
        """Any group can tell. The one that this command is likely to need is the one to ask."""
        self._waiting.append(done)
        if len(self._waiting) == 1:
            self._connection.submit(requests.command_table(arguments[:2][-1]), self._on_table)

    def _on_table(self, outcome: Reply | HarmoniaError) -> None:
        waiting, self._waiting, error = self._waiting, [], None
        if isinstance(outcome, HarmoniaError):
            problem = f"the command was not run, for want of Redis's command table: {outcome}"
            error = Unavailable(problem)
        else:
            table = CommandTable(requests.value(outcome), self._cluster.scripts)
            groups, split = len(self._cluster.groups), self._cluster.split_commands
            self.planner = Planner(table, groups, time.time, random.Random(), split)
        for done in waiting:
            done(error)
