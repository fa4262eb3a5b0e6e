"""What scripts cost, and a job queue that consists of them, beside plain Redis."""

import statistics
import subprocess
import time
from collections import defaultdict
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Final

import redis

from harmonia.errors import HarmoniaError
from harmonia.lab.bench.doubts import Doubt
from harmonia.lab.bench.harness import columns, node, stock
from harmonia.lab.bench.harness.bench import Bench
from harmonia.lab.bench.harness.rig import alternating
from harmonia.lab.bench.results import Plot, Point, Result, Target
from harmonia.lab.bench.stats import ratio

CALLS: Final = 1000
MOST_TIME: Final = 40.0
IN_FLIGHT: Final = 16
SCRIPTS: Final = {
    "SET": "redis.call('SET', KEYS[1] .. i, i)",
    "INCR": "redis.call('INCR', KEYS[1])",
    "HSET": "redis.call('HSET', KEYS[1], i, i)",
    "GET": "redis.call('GET', KEYS[1] .. i)",
}
"""The bodies of loops. GET reads what SET wrote."""
BULLMQ: Final = "BullMQ"
_PACKAGES: Final = {"bullmq": "6", "ioredis": "5"}
_OURS, _PLAIN = "Harmonia", "Redis"


def run(bench: Bench) -> Result:
    bench.plan(len(SCRIPTS) + 1)
    points: list[Point] = []
    with bench.testbed(redis_port=0) as bed, stock.plain_redis() as plain:
        assert bed.redis_port is not None
        ports = {_OURS: bed.redis_port, _PLAIN: plain.port}
        for name in SCRIPTS:
            points += _script(name, ports, bench.size(40, 8))
            bench.step()
        try:
            folder = node.folder_with(_PACKAGES)
        except HarmoniaError as error:
            bench.warnings.add(Doubt.NOT_MEASURED, what=BULLMQ, why=error)
        else:
            points += _queue(folder, ports, bench.size(3, 1), bench.size(3.0, 1.0))
    return Result(
        "Scripts and jobs",
        "The paper's requests are GET and SET.",
        f"A chain of three with no quota takes turns with one Redis. Each script makes {CALLS:,} "
        f"calls. BullMQ adds empty jobs and works {IN_FLIGHT} at a time, in one Node.js process.",
        points,
        _targets(points),
        [Plot("A script's median time", "load", "p50_ms", "", "ms", ("server",), kind="bar")],
    )


def _script(name: str, ports: Mapping[str, int], repeats: int) -> list[Point]:
    source = f"for i = 1, {CALLS} do {SCRIPTS[name]} end"
    key = "string:" if name in ("SET", "GET") else name
    lines = {server: redis.Redis(stock.HOST, port) for server, port in ports.items()}
    times: defaultdict[str, list[float]] = defaultdict(list)
    try:
        # Each server runs them back to back, so that the work of every replica is in the figure.
        for server in alternating(list(ports), 2):
            for _ in range(repeats // 2):
                began = time.perf_counter()
                lines[server].eval(source, 1, key)
                times[server].append((time.perf_counter() - began) * 1000)
    except redis.RedisError as error:
        raise HarmoniaError(f"a script failed: {error}") from error
    finally:
        for line in lines.values():
            line.close()
    return [_point(name, server, p50_ms=statistics.median(each)) for server, each in times.items()]


def _queue(folder: Path, ports: Mapping[str, int], repeats: int, seconds: float) -> list[Point]:
    program = resources.files(__package__).joinpath("jobs.mjs").read_text()
    command = [stock.program("node"), "--input-type=module", "--eval", program, stock.HOST]
    rates: defaultdict[str, list[float]] = defaultdict(list)
    for server in alternating(list(ports), repeats):
        words = [*command, *map(str, (ports[server], seconds, IN_FLIGHT))]
        try:
            result = subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=30)
        except subprocess.TimeoutExpired as error:
            raise HarmoniaError(f"BullMQ hung on {server}") from error
        if result.returncode:
            raise HarmoniaError(f"BullMQ failed on {server}: {result.stderr[-300:].strip()}")
        rates[server].append(float(result.stdout))
    return [_point(BULLMQ, name, jobs_per_s=statistics.median(r)) for name, r in rates.items()]


def _point(load: str, server: str, **figure: float) -> Point:
    return {"load": load, "server": server, "p50_ms": None, "jobs_per_s": None} | figure


def _targets(points: list[Point]) -> list[Target]:
    def both(load: str, column: str) -> list[float | None]:
        return [columns.figure(points, column, load=load, server=each) for each in (_OURS, _PLAIN)]

    ours, plain = both(BULLMQ, "jobs_per_s")
    return [
        *(
            Target(
                f"a script of {CALLS:,} {name}s: time over Redis's",
                ratio(*both(name, "p50_ms")),
                at_most=MOST_TIME,
            )
            for name in SCRIPTS
        ),
        Target("BullMQ on Harmonia", ours, unit="jobs/s"),
        Target("BullMQ on Redis", plain, unit="jobs/s"),
    ]
