"""What a protocol is given to work with: the log, and Harmonia's rules behind a few verbs."""

import math
import operator
from collections import Counter
from collections.abc import Iterable
from typing import Final

from harmonia.cluster import Cluster
from harmonia.control import StoreReport
from harmonia.hosts.replica.apply.executor import last_stamped
from harmonia.hosts.replica.peers.donor import Donor
from harmonia.hosts.replica.peers.peer_state import PeerState
from harmonia.hosts.replica.peers.snapshot import Chunk
from harmonia.hosts.replica.peers.transfer import Entries, Fetch, Fetcher
from harmonia.hosts.replica.reads.waits import Waits
from harmonia.hosts.replica.requests.handler import RequestHandler
from harmonia.hosts.replica.storage import Storage
from harmonia.wire import Form, Mode, Op, Path, Status
from harmonia.wire.codec import EPOCH, FORM, HEADER_SIZE, MODE, OP, PATH, STAMP, rewrite

_STAMP_OF: Final = operator.itemgetter(STAMP)
_TRACKED: Final = Mode.TRACKED.value
_WIDE: Final = Form.WIDE.value
_LOOK_BACK: Final = 16
_NARROW_PROGRAM: Final = b"the switch's P4 program does not support writes to several keys"


class ReplicaHost(PeerState):
    """One life of a replica. `protocols.interface.Host` describes the verbs that protocols use."""

    def __init__(
        self,
        cluster: Cluster,
        group: int,
        me: int,
        nonce: int,
        storage: Storage,
        handler: RequestHandler,
        marks: Counter[str],
        now: float,
    ) -> None:
        super().__init__(cluster.timing, len(cluster.groups[group].replicas), me, nonce, now)
        self.log = storage.log
        self._storage = storage
        self._handler = handler
        self._marks = marks
        self._donor = Donor(self, storage, cluster.kept_entries)
        self._fetcher = Fetcher(self, storage, 0)
        self._waits = Waits(handler, cluster.timing.lease, marks)
        self._normal_reads: list[bytes] = []
        self._completion: list[bytes] = []
        self._completed = self._answered = 0

    # For protocols

    @property
    def earlier_lives(self) -> range:
        return self._storage.earlier_lives

    @property
    def applied(self) -> int:
        return self._storage.executor.applied

    @property
    def lag(self) -> float:
        return math.inf if self._storage.slow else self._fetcher.lag

    def admit(self, writes: list[bytes]) -> None:
        newest = (self._last_write(self.log.base, self.log.last) or b"")[STAMP]
        newest = newest or self._storage.executor.guard.stamp
        room, entries = self.log.room, []
        self._handler.refuse(writes[room:])
        for write in sorted(writes[:room], key=_STAMP_OF):
            if self.is_late(write, newest):
                self._handler.refuse([write], Status.LATE)
                self.mark("late write refused")
            elif entry := self.inspect(write):
                entries.append(entry)
                newest = write[STAMP]
        self.log.append(entries)

    @staticmethod
    def is_late(write: bytes, newest: bytes) -> bool:
        """Rule 1: a completion speaks for all lower stamps, so none may enter the log after it."""
        return write[STAMP] <= newest and write[MODE] & _TRACKED != 0

    def inspect(self, request: bytes) -> bytes | None:
        if request[FORM] & _WIDE and self.evades_the_switch(request):
            self._handler.outbox.append(
                self._handler.reply_to(request, Status.INVALID, _NARROW_PROGRAM)
            )
            return b""
        return self._handler.inspect(request)

    @staticmethod
    def evades_the_switch(wide: bytes) -> bool:
        """Whether it is a write for which an edited P4 program has made only one key dirty."""
        return wide[OP] == Op.WRITE and wide[PATH] != Path.WIDE and wide[MODE] & _TRACKED != 0

    def refuse(self, requests: list[bytes]) -> None:
        self._handler.refuse(requests)

    def serve(self, reads: list[bytes]) -> None:
        self._normal_reads += reads

    def apply(self, upto: int, answer: bool = False, speculative: bool = False) -> None:
        self._storage.apply(upto, self.term.view if answer else None, speculative)
        if answer:
            self._answered = upto

    def vote(self, entries: Iterable[tuple[int, bytes]]) -> None:
        needed = self.lease.needed.to_bytes()
        votes = [(entry, index, Status.LOGGED, needed) for index, entry in entries]
        if votes:
            self._answered = self.log.last
        self._handler.answer(votes, self.term.view)

    def roll_back(self) -> None:
        self._storage.roll_back()

    def complete(self, index: int) -> None:
        assert index <= self.log.commit
        if index <= self._completed:
            return
        write = self._last_write(max(self._completed, self.log.base), index)
        self._completed = index
        if write and write[MODE] & _TRACKED and int.from_bytes(write[EPOCH]) == self.epoch:
            self._completion = [rewrite(write[:HEADER_SIZE], op=Op.COMPLETION)]

    def _last_write(self, after: int, upto: int) -> bytes | None:
        for end in range(upto, after, -_LOOK_BACK):
            if write := last_stamped(self.log.between(max(end - _LOOK_BACK, after), end)):
                return write
        return None

    def catch_up(self, source: int, settled: int) -> None:
        self._fetcher.fetch(source, settled)

    def discard_uncommitted(self) -> None:
        self.stop_transfers()
        log = self.log
        if log.commit < log.last and self.earlier_lives and self.applied <= log.commit:
            log.replace_uncommitted(log.commit, [])
            self.mark("uncommitted entries dropped")
        elif log.commit < log.last:
            self.wipe()

    def wipe(self) -> None:
        self.stop_transfers()
        self._storage.set_aside(self.generation, self.term.view)
        self._completed = 0

    def mark(self, event: str) -> None:
        self._marks[event] += 1

    # For the replica

    @property
    def exposed(self) -> int:
        """The index up to which packets may show the log, or vouch for it."""
        return min(max(self.log.commit, self._answered), self.log.last)

    def resume(self, generation: int, view: int, current: bool) -> None:
        """Go on in the generation of the disk's data, or set that aside if it is over."""
        if current:
            self.enter_generation(generation)
            self.stop_transfers()
        else:
            self._storage.set_aside(generation, view)

    def on_backup(self, fetch: Fetch) -> Chunk | None:
        return self._donor.on_backup(fetch)

    def begin_generation(self, generation: int, seed: bool) -> None:
        if seed:
            self._storage.become_seed()
        else:
            self.wipe()
        self.enter_generation(generation)
        self.stop_transfers()

    def stop_transfers(self) -> None:
        self._donor.close()
        self._fetcher.close()
        self._fetcher = Fetcher(self, self._storage, self.generation)

    def on_transfer(self, peer: int, message: Fetch | Entries | Chunk, settled: int) -> None:
        if isinstance(message, Fetch):
            self._donor.on_fetch(peer, message, settled)
        elif isinstance(message, Entries):
            self._fetcher.on_entries(peer, message, settled)
        else:
            self._fetcher.on_chunk(peer, message, settled)

    def end_step(self, tick: bool) -> None:
        self._storage.executor.settle()
        if tick:
            self._donor.tick()

    @property
    def reads_to_serve(self) -> int:
        """How many the protocol has passed to `serve` in this step."""
        return len(self._normal_reads)

    @property
    def reads_wait(self) -> bool:
        return bool(self._waits.behind.count or self._waits.held.count)

    @property
    def awaits_commit(self) -> bool:
        """Whether reads wait for entries that are in this log already."""
        waits = self._waits
        return bool(waits.held.count or (waits.behind.count and self.applied < self.log.last))

    def serve_reads(
        self, fast: list[bytes], bound: list[bytes], ready: bool, horizon: float
    ) -> None:
        """Check this step's reads and those that have waited, and queue those that pass.

        `horizon` is the protocol's.
        """
        storage, normal, self._normal_reads = self._storage, self._normal_reads, []
        guard, waits = storage.executor.guard, self._waits
        waits.enter(self.term, guard, self.now)
        if storage.slow and self._handler.delayed:
            storage.reader.turn_away(fast + bound + normal)
        elif not (ready and self.leased):
            self.refuse(normal)
            waits.hand_back(fast + bound, Path.NO_LEASE)
            waits.give_up()
        else:
            assert not normal or self.applied == self.log.commit, "rule 5"
            if fast and guard.pending:
                guard.completed(fast[-1][STAMP])
            passed, rejected = guard.sort(fast)
            hold = None
            if rejected or bound or waits.behind.count:
                waited, hold = waits.sort(guard, rejected, bound, self.applied >= horizon)
                passed += waited
            if passed or normal:
                storage.serve(passed + normal, hold)

    def release_reads(self) -> None:
        guard = self._storage.executor.guard
        self._waits.enter(self.term, guard, self.now)
        self._waits.release(guard)

    def take_completion(self) -> list[bytes]:
        completion, self._completion = self._completion, []
        return completion

    def store_report(self, failure: str) -> StoreReport:
        trouble = self._fetcher.trouble or self._donor.trouble or failure
        return self._storage.store_report(trouble, self._fetcher.copied)
