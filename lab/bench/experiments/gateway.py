"""The Redis gateway beside twemproxy in front of one Redis, and beside that Redis alone."""

import contextlib
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Final

from harmonia.lab.bench.doubts import Doubt
from harmonia.lab.bench.harness.bench import Bench
from harmonia.lab.bench.harness.rig import alternating
from harmonia.lab.bench.harness.stock import (
    HOST,
    KEYS,
    VALUE_BYTES,
    Run,
    Workload,
    free_ports,
    measure,
    plain_redis,
    server,
)
from harmonia.lab.bench.results import Plot, Point, Result, Target
from harmonia.lab.bench.stats import spread
from harmonia.topologies.machine import which

_POOL: Final = """\
bench:
  listen: {host}:{port}
  redis: true
  servers:
    - {host}:{redis}:1
"""


WORKLOADS: Final = {
    Workload("GET", 1): 0.6,
    Workload("SET", 1): 0.3,
    Workload("GET", 50): 0.8,
    Workload("SET", 50): 0.5,
    Workload("GET", 50, depth=16): 0.5,
    Workload("SET", 50, depth=16): 0.25,
}
"""Each with the least share of twemproxy's rate that the gateway should reach."""


def run(bench: Bench) -> Result:
    rounds = bench.size(5, 3)
    points: list[Point] = []
    targets = []
    with _rivals(bench) as rivals, bench.testbed(redis_port=0) as bed:
        assert bed.redis_port is not None
        ports = {"gateway": bed.redis_port, **rivals}
        bench.plan(len(WORKLOADS) * len(ports) * rounds)
        for port in (ports["gateway"], ports["redis"]):
            measure(port, Workload("SET", 50), 10 * KEYS)
        for workload, least in WORKLOADS.items():
            runs = _compare(bench, ports, workload, rounds)
            points += [_point(workload, path, runs[path]) for path in ports]
            name = f"{workload}: gateway over twemproxy"
            targets.append(Target(name, _ratio(runs), at_least=least))
    return Result(
        "The Redis gateway",
        "The paper has no gateway: its clients speak Harmonia's protocol.",
        f"redis-benchmark with {KEYS:,} keys of {VALUE_BYTES}-byte values and no CPU quota. The "
        "gateway fronts a switch and a chain of three replicas, and twemproxy one Redis with no "
        f"replication. The paths take turns for {rounds} rounds, and a ratio is the median of the "
        "rounds' ratios. Each proxy is one process, and sends on together the commands that reach "
        "it together.",
        points,
        targets,
        [Plot("Throughput", "workload", "ops_per_s", "", "requests/s", ("path",), kind="bar")],
    )


def _compare(
    bench: Bench, ports: dict[str, int], workload: Workload, rounds: int
) -> dict[str, list[Run]]:
    """A first run of each path warms it up, and sizes the others to last about equally long."""
    least = max(workload.connections * workload.depth * 4, 500)
    seconds = bench.size(0.5, 0.25)
    sizes = {
        path: max(int(measure(port, workload, least).ops_per_s * seconds), least)
        for path, port in ports.items()
    }
    runs: dict[str, list[Run]] = {path: [] for path in ports}
    for path in alternating(list(ports), rounds):
        runs[path].append(measure(ports[path], workload, sizes[path]))
        bench.step()
    return runs


def _ratio(runs: dict[str, list[Run]]) -> float | None:
    if "twemproxy" not in runs:
        return None
    pairs = zip(runs["gateway"], runs["twemproxy"], strict=True)
    return statistics.median(ours.ops_per_s / theirs.ops_per_s for ours, theirs in pairs)


def _point(workload: Workload, path: str, runs: list[Run]) -> Point:
    return {
        "workload": str(workload),
        "path": path,
        **spread("ops_per_s", (each.ops_per_s for each in runs)),
        "p50_ms": statistics.median(each.p50_ms for each in runs),
        "p99_ms": statistics.median(each.p99_ms for each in runs),
    }


@contextlib.contextmanager
def _rivals(bench: Bench) -> Iterator[dict[str, int]]:
    """The ports of a Redis and, if it is installed, of a twemproxy in front of that."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        redis = stack.enter_context(plain_redis()).port
        proxy, statistics_port = free_ports(2)
        if (nutcracker := which("nutcracker")) is None:
            why = "install the package nutcracker"
            bench.warnings.add(Doubt.NOT_MEASURED, what="twemproxy", why=why)
            yield {"redis": redis}
            return
        (folder / "pool.yml").write_text(_POOL.format(host=HOST, port=proxy, redis=redis))
        command = [nutcracker, "-c", "pool.yml", "-a", HOST, "-s", str(statistics_port)]
        stack.enter_context(server(command, folder, proxy))
        yield {"twemproxy": proxy, "redis": redis}
