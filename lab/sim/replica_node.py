"""A real `Replica` on a simulated host."""

from collections.abc import Callable
from typing import Final, cast

from harmonia.control import Config
from harmonia.hosts.client.recipient import Link
from harmonia.hosts.replica.effects import Effects
from harmonia.hosts.replica.machine import Replica
from harmonia.hosts.replica.peers.lease import Beat
from harmonia.hosts.replica.peers.standing import Envelope
from harmonia.lab.sim.disk import SimDisk
from harmonia.lab.sim.memory_store import MemoryStore
from harmonia.lab.sim.process import Process
from harmonia.lab.sim.rack import Rack
from harmonia.lab.sim.world import Moment, Violation
from harmonia.messages import Message
from harmonia.wire import PEER_PORT, REQUEST_PORT, Form
from harmonia.wire.codec import FORM
from harmonia.wire.events import Follow, News

WALL_AT_START: Final = 1e9
KEY_BYTES: Final = 1000
"""The least memory that a key takes in a cluster that evicts."""
_WIDE: Final = Form.WIDE.value

Handle = tuple[Callable[[Link, News], None], Link]
"""Names a recipient's link, and has what carries news along it."""


class ReplicaNode(Process):
    def __init__(self, rack: Rack, index: int) -> None:
        spec = rack.cluster.replicas[index]
        super().__init__(rack.world, spec.name, rack.cluster.timing.drift)
        self._rack = rack
        self._index = index
        self.wall_offset = WALL_AT_START
        """What the wall clock read when the run began. A fault may step it."""
        self.on_alone: Callable[[], None] = lambda: None
        """Called while it is its group's only voter."""
        self.step_seconds = 0.0
        """What arrives within so long of a step shares the next one, as at a real agent."""
        self._busy_until = 0.0
        self.checks_digests = True
        """Off in a scenario that makes a replica differ."""
        self.disk = SimDisk(rack.world, self._on_disk) if rack.cluster.data_dir else None
        rack.network.attach(spec, self._on_datagram)
        self.start()

    def start(self) -> None:
        super().start()
        self._rack.invariants.on_start(self._index)
        evicts = self._rack.cluster.eviction != "none"
        # No two Redises agree on how much memory the same data takes.
        self.store = MemoryStore(self.world, evicts * (KEY_BYTES + 100 * self._index))
        # Any number that differs from life to life will do. This one shows reliance on its order.
        nonce = int((self.wall_offset + self.world.now) * 1e9)
        cluster, marks = self._rack.cluster, self.world.marks
        self.replica = Replica(
            cluster, 0, self._index, nonce, self.store, self.clock, marks, self.disk
        )
        self._brief: list[Moment] = []
        self._told: tuple[object, ...] = ()
        self.wake_at(self.clock)

    def crash(self) -> None:
        if self.alive and self.disk is not None:
            self.disk.crash()
        super().crash()

    def _on_disk(self) -> None:
        if self.alive and not self.paused:
            self.step()

    @property
    def leads(self) -> bool:
        return self.alive and self.replica.protocol is not None and self.replica.protocol.leads

    @property
    def replicated(self) -> tuple[object, ...]:
        """What all replicas must have alike at one log index."""
        keyspace, redis = self.replica.parts.keyspace, self.store.databases[0]
        versions = list(keyspace.watches.versions.items())
        counts = keyspace.deadlines.time, keyspace.events.published
        return redis.strings, redis.deadlines, redis.streams, versions, counts

    def _on_datagram(self, switch: int, port: int, packet: bytes) -> None:
        if port == PEER_PORT:
            self.deliver(self._on_probe, switch, packet)
        else:
            self.deliver(self.replica.on_packets, switch, [packet])

    def _on_probe(self, switch: int, packet: bytes) -> None:
        self.replica.on_probe(switch, packet, self.clock)

    def on_peer(self, envelope: Envelope, message: Message) -> None:
        self.replica.on_peer(envelope, message, self.clock)

    def on_config(self, config: Config) -> None:
        self.replica.on_config(config, self.clock)

    def on_follow(self, handle: Handle, follow: Follow | None) -> None:
        """None closes the link."""
        if follow is None:
            self.replica.on_unfollow(handle)
        else:
            self.replica.on_follow(handle, follow)

    def on_bulk(self, packet: bytes, answer: Callable[[bytes], None]) -> None:
        answer(self.replica.on_bulk(packet))

    def step(self) -> None:
        now, replica = self.clock, self.replica
        if now < self._busy_until:
            if self._alarm > self._busy_until:
                self.wake_at(max(replica.deadline, self._busy_until))
            return
        if now >= (deadline := replica.deadline):
            effects = replica.flush(now, self.wall_offset + self.world.now)
            self._observe(effects)
            self._emit(effects)
            self._busy_until = now + self.step_seconds
            deadline = max(replica.deadline, self._busy_until)
        self.wake_at(deadline)

    def _observe(self, effects: Effects) -> None:
        replica, standing, parts = self.replica, self.replica.standing, self.replica.parts
        if parts.keyspace.faults or parts.handler.faults:
            raise Violation(f"a rule raised an exception at {self.name}")
        if self.disk is not None:
            self._rack.invariants.on_disk(self._index, self.disk.contents)
        if (protocol := replica.protocol) is None:
            return
        if len(standing.lease.voters) == 1 and standing.me in standing.lease.voters:
            self.on_alone()
        moments = self._rack.invariants.after_step(standing, protocol, self, parts)
        ahead = parts.log.commit < parts.executor.applied <= parts.log.last
        if ahead and standing.leased and protocol.ready:
            self._rack.invariants.check_guard(standing.me, parts)
        if effects.beats:
            moments.append(Moment.BEAT)
        moments += self._brief_moments(ahead)
        for moment in moments:
            self.world.on_moment(moment, self._index)

    def _brief_moments(self, ahead: bool) -> list[Moment]:
        """Those of the conditions that this step has brought about."""
        replica, found = self.replica, []
        gate, log = replica.life.gate, replica.parts.log
        if gate.waiting:
            found.append(Moment.HOLD if gate.awaits_commit(False) else Moment.WAIT)
        if ahead and (applied := replica.parts.executor.applied) > log.base:
            entry = log[applied]
            found.append(Moment.WIDE if entry and entry[FORM] & _WIDE else Moment.AHEAD)
        if self.disk is not None and self.disk.contents.last < log.last:
            found.append(Moment.SYNC)
        before, self._brief = self._brief, found
        return found and [moment for moment in found if moment not in before]

    def _emit(self, effects: Effects) -> None:
        name, network = self.name, self._rack.network
        for switch, probe in effects.probes:
            network.send(name, switch, PEER_PORT, probe)
        if effects.beats or effects.messages:
            self._tell_peers(effects)
        for switch, packets in effects.packets:
            for packet in packets:
                self._rack.invariants.on_sent(packet)
                network.send(name, switch, REQUEST_PORT, packet)
        for handle, news in effects.news:
            carry, link = cast(Handle, handle)
            carry(link, news)
        if (report := effects.report) is not None:
            self._check_digest(report.store.digest)
            controller = self._rack.controller
            network.carry((name, controller.name), (controller.on_report, (report,)))
            if (state := (report.epoch, report.view, report.ready, report.leads)) != self._told:
                self._told = state
                self.world.note(name, "is in epoch {}, view {}; ready {}, leads {}".format(*state))

    def _tell_peers(self, effects: Effects) -> None:
        name, nodes, network = self.name, self._rack.replicas, self._rack.network
        if self.world.tracing:
            for peers, envelope, message in effects.messages:
                text = f"> {nodes[peers[0]].name} in view {envelope.view}: {_brief(message)}"
                self.world.note(name, text)
        switch, obstructed = self.replica.standing.switch, network.blocked or network.narrow
        for peers, envelope, message in effects.beats + effects.messages:
            may_stop = obstructed and not isinstance(message, Beat)
            for peer in peers:
                node = nodes[peer]
                link = (name, node.name)
                if may_stop and network.stops(envelope.switch, link, message):
                    continue
                if not (network.filters and network.filters_out(*link, message)):
                    call = (node.deliver, (node.on_peer, envelope, message))
                    network.carry_through(switch, link, call)

    def _check_digest(self, digest: tuple[int, int, int, bytes]) -> None:
        if digest[0] and self.checks_digests:
            self.world.marks["verification"] += digest[:2] not in self._rack.digests
            if self._rack.digests.setdefault(digest[:2], digest) != digest:
                raise Violation(f"replicas differ in a verification at index {digest[1]}")


def _brief(message: Message) -> str:
    fields = zip(getattr(message, "_fields", ()), message, strict=False)
    words = (
        f"{name}=<{len(value)}>" if name in ("entries", "data") else f"{name}={value}"
        for name, value in fields
        if name not in ("start", "incarnations")
    )
    return " ".join([type(message).__name__, *words])
