"""Whether a small request costs the same on a large collection as on a small one."""

import itertools
import statistics
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any, Final

import redis

from harmonia.errors import HarmoniaError
from harmonia.lab.bench.harness import columns
from harmonia.lab.bench.harness.bench import Bench
from harmonia.lab.bench.harness.rig import alternating
from harmonia.lab.bench.harness.stock import HOST
from harmonia.lab.bench.results import Plot, Point, Result, Target
from harmonia.lab.bench.stats import ratio

FEW: Final = 10_000
COUNT: Final = 100
MOST_GROWTH: Final = 3.0
FIRST_CALL: Final = 15.0
"""Seconds for each million names, at most, that a script's first draw or page may take."""
_LOADED_AT_ONCE: Final = 5_000
_CALL: Final = "return redis.call(unpack(ARGV))"
CASES: Final = (
    *(("SPOP", "set"), ("SSCAN", "set"), ("HSCAN", "hash"), ("ZSCAN", "zset"), ("SCAN",)),
    *(("EVAL", _CALL, "0", *case) for case in (("SPOP", "set"), ("HSCAN", "hash"), ("SCAN",))),
)
"""Scripts come last, so that the others cannot gain from the indexes that those leave."""

Call = Callable[..., Any]


def run(bench: Bench) -> Result:
    many, calls = bench.size(1_000_000, 100_000), bench.size(80, 20)
    bench.plan(2 + len(CASES))
    points: list[Point] = []
    with bench.testbed(redis_port=0) as bed:
        assert bed.redis_port is not None
        try:
            lines = {
                size: _load(bench, bed.redis_port, db, size) for db, size in enumerate((FEW, many))
            }
            for case in CASES:
                points += _measure(lines, case, calls)
                bench.step()
        except redis.RedisError as error:
            raise HarmoniaError(f"a command failed: {error}") from error
    return Result(
        "Small requests on large collections",
        "The paper's requests are GET and SET.",
        "One connection to the gateway of a chain of three, with no quota. One database has "
        f"{FEW:,} keys, and a set, a hash and a sorted set of as many members; another has "
        f"{many:,} of each. They take turns for {calls} calls. Scans have COUNT {COUNT}.",
        points,
        _targets(points, many),
        [Plot("Median latency", "request", "p50_ms", "", "ms", ("members",), kind="bar")],
    )


def _load(bench: Bench, port: int, database: int, size: int) -> Call:
    line = redis.Redis(HOST, port, database, socket_timeout=None, single_connection_client=True)
    line.response_callbacks.clear()
    call: Call = line.execute_command
    for start in range(0, size, _LOADED_AT_ONCE):
        names = range(start, start + _LOADED_AT_ONCE)
        pairs = list(itertools.chain(*zip(names, names, strict=True)))
        call("SADD", "set", *names)
        for command in (("MSET",), ("HSET", "hash"), ("ZADD", "zset")):
            call(*command, *pairs)
    bench.step()
    return call


def _measure(lines: dict[int, Call], case: tuple[str, ...], calls: int) -> list[Point]:
    name = f"{case[3]} in a script" if case[0] == "EVAL" else case[0]
    scans, width = "SCAN" in name, 2 if name.startswith(("H", "Z")) else 1
    cursors = dict.fromkeys(lines, b"0")
    times: defaultdict[int, list[float]] = defaultdict(list)
    pages: defaultdict[int, list[int]] = defaultdict(list)
    for size in alternating(list(lines), calls):
        began = time.perf_counter()
        reply = lines[size](*case, *((cursors[size], "COUNT", COUNT) if scans else ()))
        times[size].append((time.perf_counter() - began) * 1000)
        if reply is None:
            raise HarmoniaError(f"{name} found no member")
        if scans:
            cursors[size] = reply[0]
            pages[size].append(len(reply[1]) // width)
    return [
        {
            "request": name,
            "members": size,
            "first_ms": times[size][0],
            "p50_ms": statistics.median(times[size]),
            "largest_page": max(pages[size], default=None),
        }
        for size in lines
    ]


def _targets(points: list[Point], many: int) -> list[Target]:
    targets = []
    for point in (point for point in points if point["members"] == many):
        name = point["request"]
        usual = columns.figure(points, "p50_ms", request=name, members=FEW)
        what = f"{name}: time at {many:,} over time at {FEW:,}"
        targets.append(Target(what, ratio(point["p50_ms"], usual), at_most=MOST_GROWTH))
        if "script" in name:
            what, limit = f"{name}: first call at {many:,}", FIRST_CALL * many / 1e6
            targets.append(Target(what, point["first_ms"] / 1000, at_most=limit, unit="s"))
    largest = max(point["largest_page"] or 0 for point in points)
    return [*targets, Target("largest page over COUNT", largest / COUNT, at_most=1.5)]
