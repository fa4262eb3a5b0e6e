"""One replica as a state machine: packets, messages and the time go in, and effects come out.

It opens no socket or file, and reads no clock. Its one other contact with the world is through the
`Store` and the `Disk` that it is given. A step waits for the store for one short turn at most, and
never for the disk's syncs.
"""

import itertools
import math
from collections import Counter, deque
from collections.abc import Hashable
from typing import Final

from harmonia.cluster import Cluster
from harmonia.control import Config, Recollection
from harmonia.hosts.disk.interface import Disk
from harmonia.hosts.protocols import PROTOCOLS
from harmonia.hosts.protocols.interface import Protocol
from harmonia.hosts.replica.condition import (
    BLOCKED,
    FENCING,
    HUNG,
    SERVING,
    SLOW,
    Condition,
    assess,
)
from harmonia.hosts.replica.effects import Effects
from harmonia.hosts.replica.herald import Office
from harmonia.hosts.replica.host import ReplicaHost
from harmonia.hosts.replica.parts import Life, Parts
from harmonia.hosts.replica.peers.lease import Beat, Term
from harmonia.hosts.replica.peers.standing import Envelope, Standing
from harmonia.hosts.replica.peers.transfer import Chunk, Entries, Fetch
from harmonia.hosts.replica.report import Reporter
from harmonia.hosts.store.interface import Store, StoreFailed
from harmonia.messages import Message
from harmonia.wire import Mode, Notice, Op
from harmonia.wire.codec import HEADER_SIZE, MODE, OP
from harmonia.wire.events import Follow

MAX_DEFERRED: Final = 256
"""Messages kept while frozen. The senders repeat what is dropped."""
BUSY: Final = 8
"""A step with so many fast reads has no time to ask what has committed, and their stamps say."""
_NONCE_STEP: Final = 1 << 40
"""More than the beats of any life, whose numbers count from its nonce."""
_TRANSFERS: Final = frozenset({Fetch, Entries, Chunk})
_NO_CONFIG: Final = Config()


class Replica:
    """Call the `on_…` methods for what arrives, and `flush` once `deadline` has come.

    The time given to `flush` must be taken after the packets were received.
    """

    def __init__(
        self,
        cluster: Cluster,
        group: int,
        me: int,
        nonce: int,
        store: Store,
        now: float,
        marks: Counter[str] | None = None,
        disk: Disk | None = None,
    ) -> None:
        self._cluster = cluster
        self._group = group
        self._marks = Counter[str]() if marks is None else marks
        self.parts = Parts(cluster, group, me, store, disk, self._marks)
        self._reporter = Reporter(group, self.parts, disk.damage if disk else "")
        self._wall = -math.inf
        self._transition_to_new_life(me, nonce, now)

    def _transition_to_new_life(self, me: int, nonce: int, now: float) -> None:
        cluster, durability = self._cluster, self.parts.durability
        size = len(cluster.groups[self._group].replicas)
        self.standing = Standing(cluster.timing, size, me, nonce, now)
        self.life = Life(cluster, self.parts, self.standing, self._marks)
        self.host = ReplicaHost(self.parts, self.life, self._marks)
        self.protocol: Protocol | None = None
        self.condition = FENCING
        """As it was last assessed."""
        self.config = durability.config if durability and durability.config.owner else _NO_CONFIG
        """The controller's last word."""
        self._inbox: deque[tuple[Envelope, Message]] = deque()
        self._wants_noop = False
        self.parts.handler.set_delayed(False)
        self._opened: Term | None = None
        self._next_tick = self._next_beat = -math.inf
        self._due = -math.inf
        """When the protocol next needs a step, if no packet comes."""

    @property
    def deadline(self) -> float:
        parts = self.parts
        if parts.arrivals.waiting or (parts.durability and parts.durability.has_news):
            return -math.inf
        if parts.herald.behind or parts.worker.ripe:
            return -math.inf
        if parts.worker.idle:
            return -math.inf if parts.upkeep.pending else min(self._due, parts.ticker.due)
        return min(self._due, parts.worker.deadline, parts.ticker.due)

    # What arrives

    def on_packets(self, switch: int, packets: list[bytes]) -> None:
        self.parts.arrivals.add(switch, packets)

    def on_bulk(self, packet: bytes) -> bytes:
        return self.parts.handler.on_bulk(packet)

    def on_backup(self, fetch: Fetch, now: float) -> Chunk | None:
        self.standing.advance(now)
        self._due = -math.inf
        return self.life.donor.on_backup(fetch) if self._may_read(self._assess()) else None

    def on_follow(self, link: Hashable, follow: Follow) -> None:
        self.parts.herald.on_follow(link, follow)

    def on_unfollow(self, link: Hashable) -> None:
        self.parts.herald.on_unfollow(link)

    def on_cluster(self, cluster: Cluster) -> None:
        """The cluster file has changed."""
        self.parts.prober.resize(len(cluster.schedulers))
        self.parts.upkeep.configure(cluster)

    def on_probe(self, switch: int, packet: bytes, now: float) -> None:
        if len(packet) < HEADER_SIZE or packet[OP] != Op.PROBE:
            return
        if self.parts.prober.on_answer(switch, packet, self.standing.epoch, now):
            self._wants_noop, self._due = True, -math.inf

    def on_verify(self, number: int) -> None:
        if self.protocol is not None and self.protocol.leads:
            self.parts.upkeep.on_verify(number)
            self._due = -math.inf

    def on_recall(self) -> Recollection:
        return Recollection(self._group, self.standing.me, self.config)

    def is_foreign(self, config: Config) -> bool:
        """Whether this is the controller's answer to a replica with another cluster's disk."""
        stranger = self.config is not _NO_CONFIG and config.owner != self.config.owner
        return stranger and config.nonce == self.standing.nonce and not config.incarnation

    def on_config(self, config: Config, now: float) -> None:
        standing, known = self.standing, self.config
        standing.advance(now)
        self._due = -math.inf
        if config.nonce != standing.nonce or config.generation < standing.generation:
            return
        first = known is _NO_CONFIG
        if not first and (config.owner != known.owner or config.revision < known.revision):
            return
        if config.generation or first:  # A bare incarnation must not replace what the disk has.
            self.config = config
        if not standing.incarnations[standing.me]:
            standing.learn_incarnation(standing.me, config.incarnation)
        if config.generation == 0:
            return
        standing.grow(config.size)
        standing.enter_epoch(config.epoch, config.switch)
        if config.generation > standing.generation:
            self._transition_to_generation(config)
        assert self.protocol is not None
        self.protocol.on_config(config)

    def _transition_to_generation(self, config: Config) -> None:
        """Go on from the disk if it has this generation's log, and else begin the generation."""
        standing, data, durability = self.standing, self.parts.data, self.parts.durability
        found = durability.resume(standing) if durability and not standing.generation else None
        resumed = found if found and found.hard.generation == config.generation else None
        if found and not resumed:
            data.set_aside(found.hard.generation, found.hard.view)
        if not resumed:
            founder = (standing.me, standing.incarnations[standing.me]) in config.members
            if founder and config.seed == standing.me:
                data.become_seed()
            else:
                self.host.wipe()
        standing.enter_generation(config.generation)
        self.life.stop_transfers()
        self._inbox.clear()
        self.protocol = PROTOCOLS[self._cluster.groups[self._group].protocol](self.host)
        if resumed:
            self.protocol.resume(resumed.hard.protocol, resumed.matched)

    def on_peer(self, envelope: Envelope, message: Message, now: float) -> None:
        standing = self.standing
        if self.protocol is None or not standing.is_current(envelope):
            return
        standing.on_envelope(envelope, now)
        if envelope.view > standing.lease.term.view:
            self.protocol.on_later_view(envelope.view)
        if type(message) is Beat:
            if not self.life.heartbeat.on_beat(envelope, message) and not self.condition.frozen:
                return  # A routine beat, which is most of what an idle replica hears.
        elif len(self._inbox) < MAX_DEFERRED or not self._assess().frozen:
            self._inbox.append((envelope, message))
        self._due = -math.inf

    # A step

    def flush(self, now: float, wall: float) -> Effects:
        """`wall` is in seconds since 1970. Only the deadlines of keys depend on it."""
        effects, parts = Effects([], [], [], []), self.parts
        self.standing.advance(now)
        self._wall = wall
        if parts.herald.behind:  # What a recipient has asked comes before this step's writes.
            self._attend_recipients(self._assess())
            effects.news = parts.herald.release(parts.executor.certain, now)
        try:
            self._step(effects, now)
        except StoreFailed as failure:
            self._on_store_failure(failure, now)
        if replies := parts.handler.take_packets():
            effects.packets.append((self.standing.switch, replies))
        durability = parts.durability
        if durability and durability.commit_output(effects, self.life.order.exposed, now):
            self._due = -math.inf
        if parts.herald.recipients or parts.events.unreleased or parts.herald.behind:
            effects.news = [*effects.news, *parts.herald.release(parts.executor.certain, now)]
        return effects

    def _on_store_failure(self, failure: StoreFailed, now: float) -> None:
        """To the group this is a restart, after which the replica copies the data afresh."""
        standing = self.standing
        self._marks["store failed"] += 1
        self._reporter.on_failure(str(failure))
        self.parts.data.abandon(standing.generation, standing.term.view)
        self.life.stop_transfers()
        self.parts.herald.attend(None, 0)
        self._transition_to_new_life(standing.me, standing.nonce + _NONCE_STEP, now)

    def _step(self, effects: Effects, now: float) -> None:
        parts, gate, worker = self.parts, self.life.gate, self.parts.worker
        if worker.overran:
            worker.run(now)
        has_turn = not worker.working
        if beat := now >= self._next_beat:
            self._on_beat_time(now)
        if worker.ripe:
            worker.release()

        condition = self._deliver_messages()
        fast, bound, writes, reads = parts.arrivals.take(self.standing.epoch, effects.packets)
        serving = condition.at_ease and self.standing.leased
        parts.ticker.observe(now, self.standing.lease.term, serving, self._time_of_day)
        if writes or reads:
            self._hand_over(writes, reads, condition)

        # Reads that need no waiting change nothing, so the protocol has nothing to do.
        only_reads = now < self._due and not (writes or worker.slow)
        only_reads = only_reads and len(gate.normal) == len(reads)
        if not (only_reads or condition.frozen):
            condition = self._run_protocol(now)
        if fast or bound or gate.normal or gate.waiting:
            self._check_reads(fast, bound, condition)
        if has_turn:
            parts.upkeep.advance()
            worker.run(now)
            if worker.working:  # After one more turn, a client would have asked another replica.
                parts.reader.reassure()
        if gate.waiting or worker.overran:
            self._end_waits(condition, crowded=len(fast) >= BUSY)
        if parts.herald.recipients:
            self._attend_recipients(condition)
        if not condition.frozen:
            self._speak(effects, now)
        if not only_reads:
            self._conclude(effects, now, beat, condition)

    def _assess(self) -> Condition:
        """Find the condition, and act on a change of it."""
        parts, standing, worker = self.parts, self.standing, self.parts.worker
        condition = assess(
            worker.hung or bool(parts.durability and parts.durability.failure),
            parts.executor.loads > 0,
            worker.working and parts.executor.overloaded,
            self.protocol is not None and standing.lease.fenced(standing.now),
            worker.slow,
            standing.now < self.life.heartbeat.slow_until,
        )
        before, self.condition = self.condition, condition
        if condition is not before:
            self._marks[f"condition: {condition.name}"] += 1
            if before.frozen:
                self._due = -math.inf
            if condition.busy and not before.busy:
                parts.reader.reassure()
        if condition.patient or before.patient:
            parts.handler.set_delayed(condition.patient and standing.leased)
        return condition

    def _reassess(self) -> Condition:
        """After the protocol has run, which can only have begun a new term or a load."""
        fenced = self.standing.lease.fenced(self.standing.now)
        unchanged = self.condition is SERVING and fenced and not self.parts.executor.loads
        return SERVING if unchanged else self._assess()

    def _may_read(self, condition: Condition) -> bool:
        protocol = self.protocol
        ready = protocol is not None and protocol.ready
        return ready and not condition.frozen and self.standing.leased

    def _time_of_day(self) -> int:
        return self.life.heartbeat.time_of_day(self._wall)

    def _on_beat_time(self, now: float) -> None:
        parts = self.parts
        self._next_beat = now + self._cluster.timing.beat
        parts.handler.tick(now)
        limit = self.life.heartbeat.least_memory(parts.upkeep.max_memory)
        parts.upkeep.on_beat(limit, in_use=parts.data.kept is None)
        if self.protocol and self.protocol.leads:
            parts.upkeep.on_measurements(self.life.heartbeat.measurements())
        parts.upkeep.on_view(len(self.standing.lease.voters), self.standing.lease.needed)
        parts.worker.release()
        parts.worker.check_progress()
        if parts.durability:
            parts.durability.check_progress(now)
        if self._assess().busy:
            parts.reader.reassure()

    def _deliver_messages(self) -> Condition:
        condition, protocol = self._assess(), self.protocol
        while self._inbox and protocol and not condition.frozen:
            envelope, message = self._inbox.popleft()
            if not self.standing.is_current(envelope):
                continue
            if type(message) not in _TRANSFERS:
                protocol.on_message(envelope.sender, envelope.view, message)
            elif protocol.shares_with(envelope.sender, envelope.view):
                self._on_transfer(envelope.sender, message, protocol)
            condition = self._reassess()
        return condition

    def _on_transfer(self, peer: int, message: Message, protocol: Protocol) -> None:
        if isinstance(message, Fetch):
            self.life.donor.on_fetch(peer, message, protocol.settled, protocol.whole)
        elif isinstance(message, Entries):
            self.life.fetcher.on_entries(peer, message, protocol.settled)
        elif isinstance(message, Chunk):
            self.life.fetcher.on_chunk(peer, message, protocol.settled)

    def _hand_over(self, writes: list[bytes], reads: list[bytes], condition: Condition) -> None:
        """Give the protocol the requests that are its to order or serve."""
        handler, protocol = self.parts.handler, self.protocol
        if handler.delayed:
            sequenced = [read for read in reads if read[MODE] & Mode.SEQUENCED]
            handler.notify(writes + sequenced, Notice.RUNNING)
        if condition.frozen or protocol is None:
            handler.refuse(writes + reads)
            return
        if writes and protocol.leads:
            if self.parts.keyspace.overdue:
                self._marks["writes held for a tick"] += 1
                writes, held = self._own_and_others(writes)
                handler.refuse(held)
            elif self.parts.evictor.behind:
                self._marks["writes held for eviction"] += 1
                writes, held = self._own_and_others(writes)
                handler.notify(held, Notice.WAIT)  # However long it takes, they must not give up.
        if writes:
            protocol.on_writes(writes)
            if protocol.leads and handler.pressing:
                self.parts.executor.expedite()  # A leader acts on deadlines and on memory.
        if reads:
            protocol.on_reads(reads)

    def _own_and_others(self, writes: list[bytes]) -> tuple[list[bytes], list[bytes]]:
        """The writes that replicas have sent, and those of clients."""
        own = [self.parts.handler.is_own(write) for write in writes]
        others = [write for write, is_own in zip(writes, own, strict=True) if not is_own]
        return list(itertools.compress(writes, own)), others

    def _run_protocol(self, now: float) -> Condition:
        assert self.protocol is not None
        if tick := now >= self._next_tick:
            self._next_tick = now + self._cluster.timing.tick
            self.protocol.tick()
        self.protocol.flush()
        self.parts.executor.settle()
        if tick:
            self.life.donor.tick()
        return self._reassess()

    def _check_reads(self, fast: list[bytes], bound: list[bytes], condition: Condition) -> None:
        parts, gate, executor = self.parts, self.life.gate, self.parts.executor
        gate.begin(self.standing.lease.term, executor.guard, self.standing.now)
        if condition.busy and self.standing.leased:
            gate.turn_away(fast + bound)
        elif self._may_read(condition):
            assert self.protocol is not None
            assert not gate.normal or executor.applied == parts.log.commit, "rule 5"
            gate.serve(fast, bound, current=executor.applied >= self.protocol.horizon)
        else:
            gate.hand_back(fast + bound)

    def _end_waits(self, condition: Condition, crowded: bool) -> None:
        """Answer the reads that need wait no longer, and hurry the commit for all that still do."""
        parts, gate = self.parts, self.life.gate
        hurry = parts.worker.awaits_commit
        if gate.waiting:
            gate.begin(self.standing.lease.term, parts.executor.guard, self.standing.now)
            gate.release()
            unapplied = parts.executor.applied < parts.log.last
            hurry = hurry or (not crowded and gate.awaits_commit(unapplied))
        if hurry and self.protocol and not condition.frozen:
            self.protocol.hurry()

    def _attend_recipients(self, condition: Condition) -> None:
        parts, standing, protocol = self.parts, self.standing, self.protocol
        if not (protocol and self._may_read(condition) and protocol.committer == standing.me):
            parts.herald.attend(None, 0)
            return
        office = Office(self.config.owner, standing.generation, standing.lease.term)
        if parts.herald.attend(office, parts.log.last):
            protocol.hurry()

    def _speak(self, effects: Effects, now: float) -> None:
        """Let out what the protocol has said, and what a leader has to put in the log.

        It goes before the replies. So a client's next read finds its key clean, and its next write
        finds the room that its last one made.
        """
        assert self.protocol is not None
        parts, standing, leads = self.parts, self.standing, self.protocol.leads
        effects.messages = standing.take_messages()
        packets = self.life.order.take_completion()
        if leads:
            parts.evictor.advance(now)
            term = standing.lease.term
            wanted, self._opened = self._wants_noop or self._opened != term, term
            if (directive := parts.upkeep.take_directive(wanted)) is not None:
                packets.append(parts.prober.noop + directive.pack())
        packets += parts.ticker.tick(now, standing.nonce, parts.log.commit, leads)
        self._wants_noop = False
        if packets:
            effects.packets.append((standing.switch, packets))

    def _conclude(self, effects: Effects, now: float, beat: bool, spoke_in: Condition) -> None:
        """Save what the step has changed, tell the others of it, and plan the next."""
        parts, protocol = self.parts, self.protocol
        condition = self._assess() if parts.worker.overran or spoke_in.frozen else spoke_in
        if parts.durability:
            parts.durability.save(self.standing, protocol, self.config, beat, condition.frozen)
        if beat:
            effects.probes = parts.prober.probes()
        if condition is not HUNG:
            slow, upkeep = condition is SLOW or condition is BLOCKED, parts.upkeep
            effects.beats = self.life.heartbeat.beats(
                beat, slow, upkeep.max_memory, upkeep.measured, self._wall
            )
        effects.report = self._reporter.report(self.life, protocol, self.config, beat)

        frozen = condition.frozen or spoke_in.frozen
        if frozen and self._next_tick <= now:
            self._next_tick = now + self._cluster.timing.tick
        active = protocol is not None and (frozen or not protocol.idle)
        self._due = min(self._next_tick, self._next_beat) if active else self._next_beat
        if spoke_in.frozen and not condition.frozen:
            self._due = now
