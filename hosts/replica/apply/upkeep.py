"""What a replica asks of its store unbidden, and the directives that follow from the answers."""

from collections.abc import Mapping
from typing import Final

from harmonia.cluster import Cluster
from harmonia.control import StoreReport
from harmonia.hosts.replica.apply.evictor import Evictor
from harmonia.hosts.replica.apply.memory import MemoryGauge
from harmonia.hosts.replica.apply.state import ReplicatedState
from harmonia.hosts.replica.directive import Directive
from harmonia.hosts.replica.position import Measurement
from harmonia.hosts.replica.worker import Worker

_BUSY_BEATS: Final = 5


class Upkeep:
    """It queues a job only for an idle store, so that requests never wait behind more than one."""

    def __init__(
        self, worker: Worker, state: ReplicatedState, memory: MemoryGauge, evictor: Evictor
    ) -> None:
        self._evictor = evictor
        self._worker = worker
        self._state = state
        self._keyspace = state.keyspace
        self._memory = memory
        self.max_memory = memory.limit
        """This replica's own."""
        self._verify = 0
        self._directed = Directive()
        """The last that was sent since the last beat."""
        self._jobs = 0
        """How many the worker had been given by the last beat."""
        self._unasked = 0

    @property
    def pending(self) -> bool:
        verification = self._state.verification
        return verification is not None and verification.active

    @property
    def measured(self) -> Measurement:
        return self._memory.last

    def advance(self) -> None:
        """Give an idle store the next page of a verification."""
        if (verification := self._state.verification) and verification.active and self._worker.idle:
            self._worker.add(verification.advance())

    def configure(self, cluster: Cluster) -> None:
        """Follow a changed cluster file."""
        self.max_memory = cluster.max_memory or self._keyspace.store.capacity
        self._evictor.set_policy(cluster.eviction)

    def on_view(self, replicas: int, copies: int) -> None:
        self._keyspace.figures.replicas, self._keyspace.figures.copies = replicas, copies

    def on_measurements(self, peers: Mapping[int, Measurement]) -> None:
        self._memory.compare(peers)

    def on_beat(self, group_limit: int, in_use: bool) -> None:
        """An idle store is asked something at each beat, so that it cannot hang unseen."""
        worker, keyspace = self._worker, self._keyspace
        self._memory.set_limit(group_limit)
        keyspace.figures.max_memory = group_limit
        self._directed = Directive(keyspace.full)
        self._unasked += 1
        # Under a small quota, a round trip at each beat is a good part of what a replica can do.
        quiet = worker.added == self._jobs or self._unasked >= _BUSY_BEATS
        if (quiet or keyspace.full or self._memory.over) and worker.idle and in_use:
            self._unasked = 0
            worker.add(self._memory.measure())
            if keyspace.deadlines.indexed:
                worker.add(keyspace.deadlines.prune())
        self._jobs = worker.added

    def on_verify(self, number: int) -> None:
        verification = self._state.verification
        if verification is None or verification.number != number:
            self._verify = number

    def take_directive(self, anyway: bool) -> Directive | None:
        """What a leader should put in the log now."""
        over = self._memory.over and not self._evictor.copes
        if not (anyway or self._verify or self._keyspace.full != over != self._directed.full):
            return None
        self._directed, self._verify = Directive(over, self._verify), 0
        return self._directed

    def report(self, commit: int) -> StoreReport:
        """The fields about the data."""
        full, verification = self._keyspace.full, self._state.verification
        report = StoreReport(memory=self._memory.used, max_memory=self.max_memory, full=full)
        if verification and verification.done and verification.index <= commit:
            return report._replace(digest=verification.result)
        return report
