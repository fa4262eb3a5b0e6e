"""The hit rate of a full cache, beside that of plain Redis."""

import itertools
import random
import time
from collections.abc import Iterator, Sequence
from typing import Any, Final

import redis

from harmonia.errors import HarmoniaError
from harmonia.lab.bench.harness import stock
from harmonia.lab.bench.harness.bench import Bench
from harmonia.lab.bench.results import Plot, Point, Result, Target

ZIPF: Final = 0.99
ROOM: Final = 0.1
"""The share of the keys that fit."""
POLICY: Final = "allkeys-lru"
MOST_GAP: Final = 5.0
REDIS: Final = "Redis"
_VALUE: Final = bytes(1000)
_KEY_BYTES: Final = 1100
_EMPTY_BYTES: Final = 3 << 19
"""What Redis takes for a key with that value, and for itself."""
_DEPTH: Final = 50


def run(bench: Bench) -> Result:
    keys, lookups = bench.size(50_000, 30_000), bench.size(80_000, 40_000)
    sizes = bench.size((3, 10), (3,))
    limit = int(ROOM * keys * _KEY_BYTES) + _EMPTY_BYTES
    weights = list(itertools.accumulate(rank**-ZIPF for rank in range(1, keys + 1)))
    wanted = random.Random(bench.seed).choices(range(keys), cum_weights=weights, k=lookups)
    bench.plan(len(sizes))
    points: list[Point] = []
    for replicas in sizes:
        settings = {"replicas": replicas, "spares": 0, "max_memory": limit, "eviction": POLICY}
        with (
            bench.testbed(settings, redis_port=0) as bed,
            stock.plain_redis("--maxmemory", str(limit), "--maxmemory-policy", POLICY) as plain,
        ):
            assert bed.redis_port is not None
            caches = {"Harmonia": _Cache(bed.redis_port), REDIS: _Cache(plain.port)}
            try:
                _drive(list(caches.values()), wanted)
                points += [
                    {"store": name, "replicas": replicas} | cache.figures(keys)
                    for name, cache in caches.items()
                ]
            except redis.RedisError as error:
                raise HarmoniaError(f"a command failed: {error}") from error
        bench.step()
    return Result(
        "A full cache",
        "The paper's store is never full.",
        f"{lookups:,} GETs of {keys:,} keys at zipf {ZIPF}, in pipelines of {_DEPTH}, and a SET of "
        f"{len(_VALUE):,} bytes for each miss. Both stores have {POLICY} and {limit:,} bytes. They "
        "take each pipeline in turn, so their keys age alike. The first quarter is not counted.",
        points,
        list(_targets(points)),
        [Plot("Hit rate", "replicas", "hit_percent", "replicas", "%", ("store",), kind="bar")],
    )


class _Cache:
    """An application that looks a key up, and stores it after a miss."""

    def __init__(self, port: int) -> None:
        self._client: Any = redis.Redis(stock.HOST, port, socket_timeout=None)
        self.reset()

    def reset(self) -> None:
        self._lookups = self._hits = self._refused = 0
        self._seconds = 0.0

    def look_up(self, keys: Sequence[int]) -> None:
        began, pipeline = time.perf_counter(), self._client.pipeline(transaction=False)
        for key in keys:
            pipeline.get(key)
        missed = [key for key, value in zip(keys, pipeline.execute(), strict=True) if value is None]
        for key in missed:
            pipeline.set(key, _VALUE)
        self._refused += len(missed) - pipeline.execute(raise_on_error=False).count(True)
        self._lookups += len(keys)
        self._hits += len(keys) - len(missed)
        self._seconds += time.perf_counter() - began

    def figures(self, keys: int) -> Point:
        return {
            "hit_percent": 100 * self._hits / self._lookups,
            "held_percent": 100 * self._client.dbsize() / keys,
            "refused_writes": self._refused,
            "lookups_per_s": self._lookups / self._seconds,
        }


def _drive(caches: Sequence[_Cache], wanted: Sequence[int]) -> None:
    starts = range(0, len(wanted), _DEPTH)
    for start, cache in itertools.product(starts, caches):
        if start == starts[len(starts) // 4]:
            cache.reset()
        cache.look_up(wanted[start : start + _DEPTH])


def _targets(points: list[Point]) -> Iterator[Target]:
    theirs = {point["replicas"]: point for point in points if point["store"] == REDIS}
    for ours in (point for point in points if point["store"] != REDIS):
        where = f"{ours['replicas']} replicas"
        gap = theirs[ours["replicas"]]["hit_percent"] - ours["hit_percent"]
        yield Target(f"{where}: hit rate below Redis's", gap, at_most=MOST_GAP, unit="points")
        yield Target(f"{where}: refused writes", ours["refused_writes"], at_most=0, unit="")
