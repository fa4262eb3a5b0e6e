"""A real client state machine that makes one call at a time, or pipelines, and records history."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Final

from harmonia.cluster import Host
from harmonia.errors import CommandError, HarmoniaError, Unavailable, UnknownOutcome
from harmonia.hosts.client import requests
from harmonia.hosts.client.calls import Bulk, Calls, Done, Reply, Request
from harmonia.hosts.client.pipelines import Batcher
from harmonia.hosts.client.planner import Planner
from harmonia.hosts.keyspace.execution import OUT_OF_MEMORY
from harmonia.lab.checker.history import Event
from harmonia.lab.pipelined import Call, PipelinedClient
from harmonia.lab.sim.memory_redis import TABLE
from harmonia.lab.sim.process import Process
from harmonia.lab.sim.rack import Rack
from harmonia.lab.sim.replica_node import WALL_AT_START
from harmonia.lab.sim.world import Violation
from harmonia.wire import Form, Path, Status
from harmonia.wire.codec import OFFSETS, PATH, STATUS, rewrite

PORT: Final = 40000
_TIMEOUT: Final = 0.7
_PARTIAL: Final = Status.PARTIAL.value
_NORMAL: Final = (Path.NORMAL, Path.DIRTY, Path.CLOSED, Path.BEHIND, Path.AHEAD, Path.NO_LEASE)


class ClientNode(Process):
    def __init__(self, rack: Rack, host: Host) -> None:
        super().__init__(rack.world, host.name)
        self._rack = rack
        self._calls = Calls(rack.cluster, _TIMEOUT, rack.world.rng, patient=True)
        self.planner = Planner(TABLE, 1, lambda: WALL_AT_START + self.world.now, self.world.rng)
        self._batcher = Batcher(rack.cluster, self._submit, self.planner.packer)
        self._pipelined: list[PipelinedClient] = []
        self._connections = 0
        self._lives = 0
        self.timer_slack = 0.0
        """How late it wakes for a retry."""
        self.busy = False
        self.last: Reply | HarmoniaError | None = None
        rack.network.attach(host, self._on_datagram)

    def call(
        self,
        function: str,
        key: str,
        value: str | None = None,
        then: Callable[[], None] | None = None,
        wide: bool = False,
        every_key: bool = False,
    ) -> None:
        self.busy, self._then = True, then
        self._committed = self._rack.invariants.commit
        self._record("invoke", function, key, value)
        words = (function.upper(), key, *([value] if value else []))
        request = self._request(words, wide, every_key)
        self._calls.start(request, functools.partial(self._done, function, key, value), self.clock)
        self.step()

    def _request(self, words: Sequence[str], wide: bool, every_key: bool) -> Request:
        """The switch is not told the key of a `wide` one. One of `every_key` is in a transaction
        with DBSIZE, so the replica too takes it to touch all keys.
        """
        kind = "read" if words[0] == "GET" else "write"
        if every_key:
            self.world.marks[f"{kind} of every key"] += 1
            commands = [requests.encode_command(each) for each in (words, ["DBSIZE"])]
            return self.planner.packer.alone(self.planner.transaction(0, commands, ()))
        request = requests.get(words[1]) if kind == "read" else requests.command(True, *words)
        if wide:
            self.world.marks[f"wide {kind}"] += 1
            request = request._replace(key=b"", form=request.form | Form.WIDE)
        return request

    def send_once(self, switch: int, words: Sequence[str], wide: bool, every_key: bool) -> None:
        """As another client on this host would, that died before it could retry.

        It knows how far the log has come, or its write would only be told that, and not run.
        """
        calls = Calls(self._rack.cluster, _TIMEOUT, self.world.rng)
        calls.start(request := self._request(words, wide, every_key), lambda _: None, self.clock)
        _, packet = calls.datagrams[0]
        if request.write:
            packet = rewrite(packet, index=max(self._rack.invariants.commit, 1))
        self._rack.network.send(self.name, switch, PORT, packet)

    def send(self, request: Request, done: Done) -> None:
        """A request that has no place in the history."""

        def finish(outcome: Reply | HarmoniaError) -> None:
            self.busy = False
            if request.write and isinstance(outcome, Reply):
                self._rack.invariants.on_answer(outcome.packet)
            done(outcome)

        self.busy = True
        self._calls.start(request, finish, self.clock)
        self.world.after(0, self.step)

    def pipeline(self, pipelines: list[list[Call]], counters: list[str]) -> None:
        """Act as a gateway with a connection for each."""
        self.busy = True
        for calls in pipelines:
            self._connections += 1
            client = PipelinedClient(f"{self.name}:{self._connections}", counters, self._keep)
            client.start(calls)
            self._pipelined.append(client)
        self.step()

    def _submit(self, request: Request, done: Done) -> None:
        if request.listed:
            self.world.marks["listed write" if request.write else "listed read"] += 1
        self._calls.start(request, done, self.clock)

    def _advance_pipelines(self) -> float:
        self._pipelined = [client for client in self._pipelined if client.pipeline.steps]
        self.busy = bool(self._pipelined)
        for client in self._pipelined:
            client.offer(self._batcher)
        return self._batcher.flush(self.clock)

    def _done(self, function: str, key: str, value: Any, outcome: Reply | HarmoniaError) -> None:
        self.busy, self.last = False, outcome
        if isinstance(outcome, UnknownOutcome):
            self._record("info", function, key, value)
            self._lives += 1  # That operation never ends, so the next belongs to a new process.
        elif isinstance(outcome, Unavailable):
            self._record("fail", function, key, value)
        elif isinstance(outcome, HarmoniaError):
            raise Violation(f"{self.name} got the error {outcome!r}")
        elif outcome.packet.endswith(OUT_OF_MEMORY[1:]):
            self.last = CommandError(OUT_OF_MEMORY.decode())
            self.world.marks["write refused for memory"] += 1
            self._record("fail", function, key, value)
        else:
            result = requests.value(outcome)
            result = result[0] if isinstance(result, list) else result
            self._check(function, outcome.packet, result)
            if function == "get":
                value = None if result is None else result.decode()
                self.world.marks[f"read: {Path(outcome.packet[PATH]).name}"] += 1
            elif function != "set":
                value = bool(result) if function == "del" else result
            self._record("ok", function, key, value)
            if self._then is not None:
                self._then()

    def _check(self, function: str, reply: bytes, result: Any) -> None:
        invariants, normal = self._rack.invariants, reply[PATH] in _NORMAL
        if function != "get" or (normal and self._rack.cluster.groups[0].traits.sequenced):
            invariants.on_answer(reply)
            return
        if normal:
            invariants.on_normal_read(reply[OFFSETS["replica"]], self._committed)
        if result is not None:
            invariants.on_read(result)

    def _record(self, kind: str, function: str, key: str, value: Any) -> None:
        self._keep(Event(f"{self.name}.{self._lives}", kind, function, key, value))

    def _keep(self, event: Event) -> None:
        self._rack.history.append(event)
        if self.world.tracing:
            text = f"{event.type.upper()} {event.f} {event.key} {event.value!r}"
            self.world.note(self.name, text)

    def _on_datagram(self, switch: int, port: int, packet: bytes) -> None:
        if packet[STATUS] == _PARTIAL:
            self.world.marks["listed read answered in parts"] += 1
        self._calls.receive(switch, packet, self.clock)
        self.step()

    def _on_bulk_answer(self, switch: int, packet: bytes) -> None:
        self.world.marks["bulk exchange"] += 1
        self._calls.receive(switch, packet, self.clock, bulk=True)
        self.step()

    def _send_bulk(self, bulk: Bulk) -> None:
        network, node = self._rack.network, self._rack.replicas[bulk.replica]
        carry = functools.partial(network.carry_through, bulk.switch)

        def answer(packet: bytes) -> None:
            carry((node.name, self.name), (self._on_bulk_answer, (bulk.switch, packet)))

        carry((self.name, node.name), (node.deliver, (node.on_bulk, bulk.packet, answer)))

    def step(self) -> None:
        calls = self._calls
        calls.tick(self.clock)
        due = self._advance_pipelines() if self._pipelined else math.inf
        for switch, packet in calls.datagrams:
            self._rack.network.send(self.name, switch, PORT, packet)
        calls.datagrams.clear()
        while calls.bulks:
            self._send_bulk(calls.bulks.pop())
        self.wake_at(min(due, calls.deadline + self.timer_slack))
