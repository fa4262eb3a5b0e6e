"""One replica as a state machine: packets, messages and the time go in, and effects come out."""

import itertools
import math
from collections import Counter, deque
from typing import Final

from harmonia.cluster import Cluster
from harmonia.control import Config, DiskReport, LinkReport, ReadReport, Recollection, Report
from harmonia.hosts.disk.interface import Disk
from harmonia.hosts.protocols import PROTOCOLS
from harmonia.hosts.protocols.interface import Protocol
from harmonia.hosts.replica.apply.ticker import Ticker, is_tick
from harmonia.hosts.replica.durability.durability import Durability
from harmonia.hosts.replica.effects import Effects
from harmonia.hosts.replica.host import ReplicaHost
from harmonia.hosts.replica.peers.lease import Beat, Term
from harmonia.hosts.replica.peers.peer_state import Envelope
from harmonia.hosts.replica.peers.prober import Prober
from harmonia.hosts.replica.peers.snapshot import Chunk
from harmonia.hosts.replica.peers.transfer import Entries, Fetch
from harmonia.hosts.replica.requests.arrivals import Arrivals
from harmonia.hosts.replica.requests.handler import RequestHandler
from harmonia.hosts.replica.storage import Storage
from harmonia.hosts.store.interface import Store, StoreFailed
from harmonia.messages import Message
from harmonia.wire import Mode, Notice, Op
from harmonia.wire.codec import HEADER_SIZE, MODE, OP

MAX_DEFERRED: Final = 256
"""Messages kept while frozen. The senders repeat what is dropped."""
BUSY: Final = 8
"""A step with so many fast reads has no time to ask what has committed, and their stamps say."""
_NONCE_STEP: Final = 1 << 40
"""More than the beats of any life, whose numbers count from its nonce."""


class Replica:
    """Call the `on_…` methods for what arrives, and `flush` once `deadline` has come.

    The time given to `flush` must be taken after the packets were received.

    While an older promise stands, the replica is frozen: its protocol hears nothing and says
    nothing. That is how a new view or epoch waits out the leases of the old one. It is frozen too
    until the controller has given it a group, and while its store can take no more. It beats all
    the same, unless the store makes no progress.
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
        self._handler = RequestHandler(store, me, group, len(cluster.groups), cluster.datagram)
        self.storage = Storage(cluster, store, self._handler, self._marks, disk)
        self._arrivals = Arrivals(self._handler)
        self._prober = Prober(cluster, group)
        self._ticker = Ticker(cluster, group, self.storage.keyspace)
        self._failure = f"{disk.damage}; it copies the data afresh" if disk and disk.damage else ""
        self._serial = 0
        self._durability: Durability | None = None
        if (journal := self.storage.journal) is not None:
            self.storage.restore(me)
            self._durability = Durability(self.storage, journal, cluster.checkpoint_bytes)
        self._transition_to_new_life(me, nonce, now)

    def _transition_to_new_life(self, me: int, nonce: int, now: float) -> None:
        self.host = ReplicaHost(
            self._cluster, self._group, me, nonce, self.storage, self._handler, self._marks, now
        )
        self.protocol: Protocol | None = None
        stored = self.storage.journal.contents.hard.config if self.storage.journal else Config()
        self._config = stored if stored.owner else None
        self._inbox: deque[tuple[Envelope, Message]] = deque()
        self._wants_noop = False
        self._reported: tuple[object, ...] = ()
        self._opened: Term | None = None
        self._next_tick = self._next_beat = -math.inf
        self._was_frozen = True
        self._due = -math.inf
        """When the protocol next needs a step, if no packet comes."""

    @property
    def deadline(self) -> float:
        if self._arrivals.waiting:
            return -math.inf
        return min(self._due, self.storage.deadline, self._ticker.due)

    @property
    def frozen(self) -> bool:
        return not (self.protocol and self.host.fenced) or self.storage.blocked

    def on_packets(self, switch: int, packets: list[bytes]) -> None:
        self._arrivals.add(switch, packets)

    def on_bulk(self, packet: bytes) -> bytes:
        return self._handler.on_bulk(packet)

    def on_backup(self, fetch: Fetch, now: float) -> Chunk | None:
        self.host.now, self._due = now, -math.inf
        serves = not self.frozen and self.protocol and self.protocol.ready and self.host.leased
        return self.host.on_backup(fetch) if serves else None

    def on_switches(self, count: int) -> None:
        """The cluster file has so many schedulers now."""
        self._prober.resize(count)

    def on_probe(self, switch: int, packet: bytes, now: float) -> None:
        if len(packet) < HEADER_SIZE or packet[OP] != Op.PROBE:
            return
        if self._prober.on_answer(switch, packet, self.host.epoch, now):
            self._wants_noop, self._due = True, -math.inf

    def on_verify(self, number: int) -> None:
        if self.protocol is not None and self.protocol.leads:
            self.storage.on_verify(number)
            self._due = -math.inf

    def on_recall(self) -> Recollection:
        return Recollection(self._group, self.host.me, self._config or Config())

    def is_foreign(self, config: Config) -> bool:
        """Whether this is the controller's answer to a replica with another cluster's disk."""
        stranger = self._config is not None and config.owner != self._config.owner
        return stranger and config.nonce == self.host.nonce and not config.incarnation

    def on_config(self, config: Config, now: float) -> None:
        host, known = self.host, self._config
        host.now, self._due = now, -math.inf
        if config.nonce != host.nonce:
            return
        if known is not None and (config.owner != known.owner or config.revision < known.revision):
            return
        if config.generation < host.generation:
            return
        # A bare incarnation must not replace what the disk remembers.
        self._config = config if config.generation or known is None else known
        if not host.incarnations[host.me]:
            host.learn_incarnation(host.me, config.incarnation)
        if config.generation == 0:
            return
        host.grow(config.size)
        host.enter_epoch(config.epoch, config.switch)
        kind = PROTOCOLS[self._cluster.groups[self._group].protocol]
        durability = self._durability
        if not host.generation and durability and durability.resume(host, config.generation):
            assert self.storage.journal is not None
            found, self.protocol = self.storage.journal.disk.found, kind(host)
            self.protocol.resume(found.hard.protocol, found.matched)
        elif config.generation > host.generation:
            founder = (host.me, host.incarnations[host.me]) in config.members
            host.begin_generation(config.generation, seed=founder and config.seed == host.me)
            self._inbox.clear()
            self.protocol = kind(host)
        assert self.protocol is not None
        self.protocol.on_config(config)

    def on_peer(self, envelope: Envelope, message: Message, now: float) -> None:
        host = self.host
        if self.protocol is None or not host.is_current(envelope):
            return
        host.now = now
        host.learn_incarnation(envelope.sender, envelope.incarnation)
        host.enter_epoch(envelope.epoch, envelope.switch)
        if envelope.view > host.term.view:
            self.protocol.on_later_view(envelope.view)
        if isinstance(message, Beat):
            if not host.on_beat(envelope, message) and not self._was_frozen:
                return  # A routine beat, which is most of what an idle replica hears.
        elif len(self._inbox) < MAX_DEFERRED or not self.frozen:
            self._inbox.append((envelope, message))
        self._due = -math.inf

    def flush(self, now: float, wall: float) -> Effects:
        """`wall` is in seconds since 1970. Only the deadlines of keys depend on it."""
        effects = Effects([], [], [], [])
        self.host.now = now
        self.host.clock.own = wall
        try:
            self._step(effects, now)
        except StoreFailed as failure:
            self._on_store_failure(failure, now)
        if replies := self._handler.take_packets():
            effects.packets.append((self.host.switch, replies))
        if self._durability and self._durability.commit_output(effects, self.host.exposed, now):
            self._due = -math.inf
        return effects

    def _on_store_failure(self, failure: StoreFailed, now: float) -> None:
        """To the group this is a restart, after which the replica copies the data afresh."""
        host = self.host
        host.mark("store failed")
        self._failure = f"{failure}; it copies the data afresh"
        self.storage.abandon(host.generation, host.term.view)
        host.stop_transfers()
        self._transition_to_new_life(host.me, host.nonce + _NONCE_STEP, now)

    def _step(self, effects: Effects, now: float) -> None:
        host, storage = self.host, self.storage
        free = storage.resume(now)
        if beat := now >= self._next_beat:
            self._next_beat = now + host.timing.beat
            storage.on_beat(now, host.least_memory(storage.max_memory))
        delayed = (storage.slow or host.peer_is_slow) and not storage.hung and host.leased
        self._handler.delayed = delayed

        self._deliver_messages()
        fast, bound, writes, reads = self._arrivals.take(host.epoch, effects.packets)
        if delayed:
            sequenced = [read for read in reads if read[MODE] & Mode.SEQUENCED]
            self._handler.notify(writes + sequenced, Notice.RUNNING)
        frozen = self.frozen
        self._ticker.observe(host, host.leased and not (frozen or storage.slow))
        self._hand_over(writes, reads, frozen)
        # Reads that need no waiting change nothing, so the protocol has nothing to do.
        calm = now < self._due and not (self._was_frozen or writes or storage.slow)
        calm = calm and host.reads_to_serve == len(reads)
        if not (calm or frozen):
            self._run_protocol(now)
            frozen = self.frozen
        if fast or bound or host.reads_to_serve or host.reads_wait:
            protocol = self.protocol
            ready = not frozen and protocol is not None and protocol.ready
            host.serve_reads(fast, bound, ready, protocol.horizon if protocol else math.inf)
        if free:
            storage.run(now)
        if storage.worker.awaits_commit and self.protocol and not frozen:
            self.protocol.hurry()
        if host.reads_wait:
            host.release_reads()
            if self.protocol and not frozen and len(fast) < BUSY and host.awaits_commit:
                self.protocol.hurry()
        if not frozen:
            self._release(effects)
        if self._durability and not calm:
            self._durability.save(host, self.protocol, self._config or Config(), beat)
        if not calm:
            self._beat(effects, beat)
            self._schedule(now, frozen or self.frozen)

    def _deliver_messages(self) -> None:
        protocol = self.protocol
        while self._inbox and protocol and not self.frozen:
            envelope, message = self._inbox.popleft()
            peer = envelope.sender
            if not self.host.is_current(envelope):
                continue
            if not isinstance(message, Fetch | Entries | Chunk):
                protocol.on_message(peer, envelope.view, message)
            elif protocol.shares_with(peer, envelope.view):
                self.host.on_transfer(peer, message, protocol.settled)

    def _hand_over(self, writes: list[bytes], reads: list[bytes], frozen: bool) -> None:
        if frozen or self.protocol is None:
            self._handler.refuse(writes + reads)
            return
        if writes and self.storage.keyspace.overdue and self.protocol.leads:
            writes = self._hold_for_tick(writes)
        if writes:
            self.protocol.on_writes(writes)
        if reads:
            self.protocol.on_reads(reads)

    def _hold_for_tick(self, writes: list[bytes]) -> list[bytes]:
        """Refuse the clients' writes, and return the others."""
        self.host.mark("writes held for a tick")
        passes = [write[OP] == Op.NOOP or is_tick(write) for write in writes]
        self._handler.refuse(write for write, own in zip(writes, passes, strict=True) if not own)
        return list(itertools.compress(writes, passes))

    def _run_protocol(self, now: float) -> None:
        assert self.protocol is not None
        if tick := now >= self._next_tick:
            self._next_tick = now + self.host.timing.tick
            self.protocol.tick()
        self.protocol.flush()
        self.host.end_step(tick)

    def _release(self, effects: Effects) -> None:
        """Let out what the protocol has said.

        It goes before the replies. So a client's next read finds its key clean, and its next write
        finds the room that its last one made.
        """
        host = self.host
        assert self.protocol is not None
        effects.messages = host.take_messages()
        packets = host.take_completion()
        if self.protocol.leads:
            wanted, self._opened = self._wants_noop or self._opened != host.term, host.term
            if (directive := self.storage.take_directive(wanted)) is not None:
                packets.append(self._prober.noop + directive.pack())
        if (tick := self._ticker.tick(host, host.log.commit, self.protocol.leads)) is not None:
            packets.append(tick)
        self._wants_noop = False
        if packets:
            effects.packets.append((host.switch, packets))

    def _schedule(self, now: float, frozen: bool) -> None:
        self._due, self._was_frozen = self._next_beat, frozen
        if frozen and self._next_tick <= now:
            self._next_tick = now + self.host.timing.tick
        if self.protocol is not None and (frozen or not self.protocol.idle):
            self._due = min(self._next_tick, self._next_beat)

    def _beat(self, effects: Effects, due: bool) -> None:
        host, storage, protocol = self.host, self.storage, self.protocol
        if due:
            effects.probes = self._prober.probes()
        if not storage.hung:
            slow = storage.slow and not storage.loading
            effects.beats = host.beats(due, slow, storage.max_memory)
        ready = protocol is not None and protocol.ready and host.fenced and not storage.loading
        leads = protocol is not None and protocol.leads
        if ready:
            self._failure = ""
        normal = -1 if protocol is None else protocol.normal_view
        disk = DiskReport()
        if self._durability:
            confirmed = self._durability.confirms((ready, host.term.view, normal, host.generation))
            ready, disk = ready and confirmed, self._durability.report(host, confirmed)
        news = (ready, leads, host.term, self._config, normal, disk)
        if due or news != self._reported:
            self._reported = news
            effects.report = self._report(ready, leads)._replace(normal_view=normal, disk=disk)

    def _report(self, ready: bool, leads: bool) -> Report:
        host, prober, config = self.host, self._prober, self._config or Config()
        self._serial += 1
        return Report(
            group=self._group,
            replica=host.me,
            nonce=host.nonce,
            incarnation=host.incarnations[host.me],
            serial=self._serial,
            owner=config.owner,
            revision=config.revision,
            generation=host.generation,
            epoch=host.epoch,
            view=host.term.view,
            ready=ready,
            leads=leads,
            links=LinkReport(prober.reaches(host.now), prober.narrow(host.now), host.misses),
            log=self.storage.log_report(),
            reads=ReadReport(
                served=self.storage.reads_served,
                rejected=self._handler.rejected,
                arrived=self._arrivals.arrived,
                queued=self._arrivals.queued,
            ),
            registers=prober.registers,
            store=host.store_report(self._failure),
        )
