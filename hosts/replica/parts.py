"""Puts a replica together. Each part is given the few others that it needs."""

from collections import Counter

from harmonia.cluster import Cluster
from harmonia.hosts.disk.interface import Disk
from harmonia.hosts.keyspace.keyspace import Keyspace
from harmonia.hosts.protocols.log import Log
from harmonia.hosts.replica.apply.data import HeldData
from harmonia.hosts.replica.apply.evictor import Evictor
from harmonia.hosts.replica.apply.executor import Executor
from harmonia.hosts.replica.apply.interface import Archive
from harmonia.hosts.replica.apply.memory import MemoryGauge
from harmonia.hosts.replica.apply.state import ReplicatedState
from harmonia.hosts.replica.apply.ticker import Ticker
from harmonia.hosts.replica.apply.upkeep import Upkeep
from harmonia.hosts.replica.durability.durability import Durability
from harmonia.hosts.replica.durability.journal import Journal
from harmonia.hosts.replica.herald import Herald
from harmonia.hosts.replica.peers.donor import Donor
from harmonia.hosts.replica.peers.fetcher import Fetcher
from harmonia.hosts.replica.peers.heartbeat import Heartbeat
from harmonia.hosts.replica.peers.prober import Prober
from harmonia.hosts.replica.peers.standing import Standing
from harmonia.hosts.replica.reads.gate import ReadGate
from harmonia.hosts.replica.reads.reader import Reader
from harmonia.hosts.replica.requests.arrivals import Arrivals
from harmonia.hosts.replica.requests.handler import RequestHandler
from harmonia.hosts.replica.requests.order import WriteOrder
from harmonia.hosts.replica.worker import Worker
from harmonia.hosts.store.interface import Store


class Parts:
    """Those that last as long as the store."""

    def __init__(
        self,
        cluster: Cluster,
        group: int,
        me: int,
        store: Store,
        disk: Disk | None,
        marks: Counter[str],
    ) -> None:
        groups = len(cluster.groups)
        self.store = store
        self.log = log = Log()
        self.journal = journal = None if disk is None else Journal(disk, log, store.cpu)
        self.archive = journal or Archive()
        self.prober = Prober(cluster, group)

        self.handler = handler = RequestHandler(store, me, group, groups, cluster.datagram)
        self.arrivals = Arrivals(handler)

        self.worker = worker = Worker(store, cluster.timing.tick)
        self.keyspace = keyspace = Keyspace(store, handler.parser.owns if groups > 1 else None)
        self.reader = reader = Reader(keyspace, worker, handler)
        memory = MemoryGauge(store, cluster.max_memory or store.capacity)
        self.state = state = ReplicatedState(keyspace, handler, reader.run, memory)
        self.executor = Executor(log, store, worker, state, reader, self.archive, marks)
        self.ticker = Ticker(cluster, group, keyspace, worker)
        self.events = keyspace.events
        self.herald = Herald(keyspace.events, cluster.timing.lease / 3, marks)
        self.evictor = Evictor(cluster, keyspace, worker, memory, self.ticker)
        self.upkeep = Upkeep(worker, state, memory, self.evictor)

        self.data = HeldData(log, store, self.executor, self.archive, marks)
        self.durability = (
            None if journal is None else Durability(cluster, me, journal, log, self.data, marks)
        )


class Life:
    """The parts of one incarnation. A replica whose store has failed begins another."""

    def __init__(
        self, cluster: Cluster, parts: Parts, standing: Standing, marks: Counter[str]
    ) -> None:
        log, data = parts.log, parts.data
        self.standing = standing
        self.heartbeat = Heartbeat(standing)
        self.order = WriteOrder(log, parts.handler, marks)
        self.gate = ReadGate(parts.reader, parts.handler, data.use, cluster.timing.lease, marks)
        self.donor = Donor(standing, log, data, parts.archive, cluster.kept_entries, marks)
        self.fetcher = Fetcher(standing, log, data, parts.store, marks)

    def stop_transfers(self) -> None:
        self.donor.close()
        self.fetcher.stop()
