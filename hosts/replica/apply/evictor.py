"""Chooses the keys that make room in a full cache. They go by a write, as expired keys do."""

import math
import random
from collections.abc import Sequence
from typing import Final

from harmonia.cluster import Cluster
from harmonia.hosts.keyspace.figures import sizes
from harmonia.hosts.keyspace.keyspace import Keyspace
from harmonia.hosts.replica.apply.memory import MemoryGauge
from harmonia.hosts.replica.apply.ticker import Ticker
from harmonia.hosts.replica.worker import Worker
from harmonia.hosts.store import request, resp
from harmonia.hosts.store.command import Place
from harmonia.hosts.store.interface import Job, RepliesTooLarge
from harmonia.wire import MAX_LISTED

SAMPLES: Final = 5
"""The keys that are looked at for each that goes, as in Redis."""
MAX_VICTIMS: Final = 32 * MAX_LISTED
"""In one round."""
_LEAST_SAMPLE: Final = 64
_SPARE_KEYS: Final = 128
_SPARE_SHARE: Final = 1 / 64
"""A round frees more than it must, by so many keys or this share of the limit if that is less."""


class Evictor:
    """The leader's. A round samples its store, names the victims, and ends when they have gone.

    LRU goes by that Redis's own idle times, so a read costs nothing more. They show every write and
    this replica's share of the reads, which is enough to tell a key in demand from one that is not.
    """

    def __init__(
        self,
        cluster: Cluster,
        keyspace: Keyspace,
        worker: Worker,
        memory: MemoryGauge,
        ticker: Ticker,
    ) -> None:
        self._keyspace = keyspace
        self._store = keyspace.store
        self._worker = worker
        self._memory = memory
        self._ticker = ticker
        self._patience = cluster.timing.beat
        self._rng = random.Random(0)
        self._cursors: dict[int, bytes] = {}
        self._starved = False
        """The last round found no key that may go."""
        self._ends_at = 0.0
        """The count of evictions with which the last round is over."""
        self._began = -math.inf
        self.set_policy(cluster.eviction)

    def set_policy(self, policy: str) -> None:
        self._policy = self._keyspace.figures.eviction = policy
        self._memory.set_coarse(policy != "none")

    @property
    def copes(self) -> bool:
        """Whether data past the limit is no reason to refuse writes."""
        return self._policy != "none" and not self._starved

    @property
    def behind(self) -> bool:
        """Whether writes have outrun it, and must wait."""
        return self._memory.flooded and self.copes

    def advance(self, now: float) -> None:
        """Begin a round if one is needed. Its packets can be lost, so it is not awaited long."""
        if self._memory.excess <= 0 or self._policy == "none":
            self._starved, self._ends_at = False, 0
        elif self._keyspace.figures.evictions >= self._ends_at or (
            self._worker.idle and now >= self._began + self._patience
        ):
            self._began, self._ends_at = now, math.inf
            self._worker.add(self._round(*self._policy.split("-")))

    def _round(self, scope: str, order: str) -> Job[None]:
        yield from self._memory.measure()
        if self._memory.excess <= 0:
            return
        volatile, memory = scope == "volatile", self._memory
        counts = yield from sizes(self._store)
        usual = memory.used / (sum(size.keys for size in counts.values()) or 1)
        need = memory.excess + min(_SPARE_KEYS * usual, _SPARE_SHARE * memory.limit)
        wanted = max(SAMPLES * min(need / usual, MAX_VICTIMS), _LEAST_SAMPLE)
        pools = {d: size.volatile if volatile else size.keys for d, size in counts.items()}

        ranked: list[tuple[float, Place]] = []
        total, too_long = sum(pools.values()), False
        for database, pool in pools.items():
            try:
                count = math.ceil(wanted * pool / (total or 1))
                keys = (yield from self._sample(database, count, volatile)) if count else []
            except RepliesTooLarge:
                too_long = True
                continue
            named = list(filter(self._ticker.can_name, keys))
            too_long = too_long or len(named) < len(keys)
            ranks = yield from self._rank(database, named, order)
            ranked += zip(ranks, ((database, key) for key in named), strict=True)

        self._starved = not ranked and (too_long or not total)
        if not self._starved:
            most = min(math.ceil(len(ranked) / SAMPLES), MAX_VICTIMS)
            victims = yield from self._enough([place for _, place in sorted(ranked)[:most]], need)
            sent = self._ticker.send(victims, lambda named: request.eviction(named, volatile))
            self._ends_at = self._keyspace.figures.evictions + sent

    def _sample(self, database: int, count: int, volatile: bool) -> Job[list[bytes]]:
        if volatile:
            return (yield from self._keyspace.deadlines.sample(database, count))
        scan = resp.command(b"SCAN", self._cursors.get(database, b"0"), b"COUNT", b"%d" % count)
        (reply,) = yield from self._store.read([scan], False, database)
        self._cursors[database], keys = resp.parse_reply(reply)
        return list(dict.fromkeys(keys))

    def _rank(self, database: int, keys: Sequence[bytes], order: str) -> Job[list[float]]:
        """The lowest goes first. Chance decides among equals."""
        ranks = [0] * len(keys)
        if order == "lru":
            ranks = [
                -idle for idle in (yield from self._ask(database, keys, b"OBJECT", b"IDLETIME"))
            ]
        elif order == "ttl":
            ranks = [at or 0 for at in (yield from self._keyspace.deadlines.of(database, keys))]
        return [rank + self._rng.random() for rank in ranks]

    def _enough(self, places: list[Place], need: float) -> Job[list[Place]]:
        """The first of these, up to the one with which they free so many bytes."""
        weights: dict[Place, int] = {}
        for database in sorted({database for database, _ in places}):
            keys = [key for each, key in places if each == database]
            found = yield from self._ask(database, keys, b"MEMORY", b"USAGE")
            weights.update(zip(((database, key) for key in keys), found, strict=True))
        for count, place in enumerate(places, 1):
            if (need := need - weights[place]) <= 0:
                return places[:count]
        return places

    def _ask(self, database: int, keys: Sequence[bytes], *verb: bytes) -> Job[list[int]]:
        commands = [resp.pack((*verb, key)) for key in keys]
        replies = (yield from self._store.read(commands, False, database)) if keys else []
        return [int(reply[1:]) for reply in replies]
