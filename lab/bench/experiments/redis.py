"""Stock clients against Harmonia, one Redis, and Redis with asynchronous replicas."""

import contextlib
import functools
import os
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Final, cast

import redis

from harmonia.cluster import MAX_WORKERS
from harmonia.errors import HarmoniaError
from harmonia.hosts.store.resp import command
from harmonia.lab.bench.doubts import Doubt, Run
from harmonia.lab.bench.harness import columns, steady
from harmonia.lab.bench.harness.bench import Bench
from harmonia.lab.bench.harness.caller import Caller
from harmonia.lab.bench.harness.contest import OURS, REPLICAS
from harmonia.lab.bench.harness.evidence import MOST_STOLEN, MachineMeter, Usage
from harmonia.lab.bench.harness.rig import Rig, alternating
from harmonia.lab.bench.harness.stock import (
    HOST,
    KEYS,
    VALUE_BYTES,
    Server,
    Workload,
    measure,
    plain_redis,
)
from harmonia.lab.bench.load import application
from harmonia.lab.bench.load.application import Mix
from harmonia.lab.bench.results import Plot, Point, Result, Target
from harmonia.lab.bench.stats import ratio, spread
from harmonia.topologies.cgroups import CpuUse
from harmonia.topologies.rundir import RunDir

ALONE: Final = "one Redis"
STALE: Final = "Redis with stale replicas"
OFF: Final = "Harmonia off"

Load = Mix | Workload
"""An application's, or redis-benchmark's."""
USUAL: Final = Mix(500, 0.05)
GOALS: Final[dict[Load, float | None]] = {
    Mix(500): 7.5,
    USUAL: 4.0,
    Mix(500, 0.05, zipf=0.99): 3.5,
    Mix(50, 0.05): 1.0,
    Workload("GET", 500): 5.5,
    Workload("GET", 50): 3.0,
    Workload("SET", 50): None,
}
"""Harmonia over one Redis."""
MOST_WAITING: Final = 10.0
"""Per cent of the reads, under the usual load."""

_GATEWAY: Final = "gateway"


@dataclass(frozen=True)
class System:
    name: str
    ports: Sequence[int]
    """All serve reads, and the first takes the writes."""
    nodes: Sequence[Callable[[], CpuUse]]


@dataclass(frozen=True)
class Sample:
    ops_per_s: float
    usage: Usage
    gateway_cpu: float
    waited: float | None
    """The share of reads that did not take the fast path."""


def run(bench: Bench) -> Result:
    rounds, quota = bench.size(3, 1), bench.quota_for(REPLICAS)
    # The nodes and redis-benchmark need the other half of the machine.
    workers = min(max(len(os.sched_getaffinity(0)) // 2, 1), MAX_WORKERS)
    mixes = [load for load in GOALS if isinstance(load, Mix)]
    bench.plan(len(GOALS) * (2 * rounds + 1) + len(mixes))
    runs: defaultdict[tuple[Load, str], list[Sample]] = defaultdict(list)
    with contextlib.ExitStack() as stack:
        settings = {"replicas": REPLICAS, "spares": 0}
        bed = stack.enter_context(bench.testbed(settings, redis_port=0, gateway_workers=workers))
        rig = Rig(bed, bench.load, bench.warnings)
        ours = _harmonia(rig, quota, bench.period)
        alone = _throttled(rig, ALONE, _replicated(stack, 1))
        stale = _throttled(rig, STALE, _replicated(stack, REPLICAS))
        for load in GOALS:
            for system in (*alternating([ours, alone], rounds), stale):
                runs[load, system.name].append(_measure(bench, rig, system, load))
        rig.tune(False)
        for load in mixes:
            runs[load, OFF].append(_measure(bench, rig, replace(ours, name=OFF), load))
    points = [_point(*key, runs[key], quota) for load in GOALS for key in runs if key[0] == load]
    return Result(
        "Against plain Redis",
        "The paper compares with replication protocols alone, through its own clients.",
        f"An application's connections each have one GET or SET out, on {application.KEYS:,} keys "
        f"of {application.VALUE_BYTES} bytes. A load named by its command is redis-benchmark's, on "
        f"{KEYS:,} keys of {VALUE_BYTES} bytes. Harmonia has a chain of {REPLICAS} behind the "
        f"gateway. Replicated Redis has a primary and {REPLICAS - 1} asynchronous replicas, and "
        "all share the reads; those can be stale, and a failover can lose writes. Every node has "
        "the same quota. The gateway, like the load, counts as part of the client and has none.",
        points,
        _targets(points),
        [Plot("Throughput", "workload", "ops_per_s", "", "requests/s", ("system",), kind="bar")],
        conditions={"quota": quota, "period": bench.period, "gateway_workers": workers},
    )


def _fill(port: int) -> None:
    measure(port, Workload("SET", 50, depth=16), 10 * KEYS)
    application.preload(HOST, port)


def _harmonia(rig: Rig, quota: float, period: float) -> System:
    assert rig.bed.redis_port is not None
    _fill(rig.bed.redis_port)
    rig.set_quota(quota, period)
    nodes = [functools.partial(rig.bed.cpu, name) for name in rig.members]
    return System(OURS, [rig.bed.redis_port], nodes)


def _replicated(stack: contextlib.ExitStack, size: int) -> list[Server]:
    """A primary and its replicas, which all hold the keys."""
    primary = stack.enter_context(plain_redis("--repl-diskless-sync-delay", "0"))
    options = ("--replicaof", HOST, str(primary.port))
    replicas = [stack.enter_context(plain_redis(*options)) for _ in range(size - 1)]
    _fill(primary.port)
    with Caller(primary.port) as caller:
        caller.call(command(b"SET", b"filled", b"1"), b"+OK\r\n")
        caller.call(command(b"WAIT", b"%d" % len(replicas), b"30000"), b":%d\r\n" % len(replicas))
    return [primary, *replicas]


def _throttled(rig: Rig, name: str, servers: Sequence[Server]) -> System:
    """The cgroups are the testbed's, so they go when it does."""
    folder, nodes = RunDir(rig.bed.run_dir), []
    for server in servers:
        cgroup = folder.cgroup(f"redis-{server.port}")
        if cgroup is None or rig.quota is None:
            raise HarmoniaError("cannot set a CPU quota: no cgroup file system is writable")
        cgroup.add(server.pid)
        cgroup.limit(rig.quota, rig.period)
        nodes.append(cgroup.use)
    return System(name, [server.port for server in servers], nodes)


@contextlib.contextmanager
def _running(bench: Bench, ports: Sequence[int], load: Load) -> Iterator[Callable[[], float]]:
    """Entered after the warm-up. The function measures the rate."""
    seconds = bench.size(1.5, 1.0)
    if isinstance(load, Mix):
        with application.running(HOST, ports, load, seconds, bench.seed) as rate:
            yield rate
    else:
        with steady.running(ports if load.command == "GET" else ports[:1], load) as benchmarks:
            yield lambda: steady.rate(benchmarks, seconds)


def _reads(gateway: redis.Redis) -> tuple[int, int]:
    """Those that waited, and all. They are of one worker, which gets its share of each load."""
    counts = cast("dict[str, int]", gateway.info("harmonia"))
    waited = counts["waiting_reads"] + counts["normal_reads"]
    return waited, waited + counts["fast_reads"]


def _measure(bench: Bench, rig: Rig, system: System, workload: Load) -> Sample:
    def totals() -> list[float]:
        return [rig.bed.cpu(_GATEWAY).seconds, *(node().seconds for node in system.nodes)]

    rig.settle()
    view = rig.status()["view"]
    assert rig.bed.redis_port is not None
    with (
        redis.Redis(HOST, rig.bed.redis_port) as observer,
        _running(bench, system.ports, workload) as measured,
    ):
        first = _reads(observer)
        before, began, machine = totals(), time.monotonic(), MachineMeter()
        rate = measured()
        after, took = totals(), time.monotonic() - began
        gateway, *nodes = ((new - old) / took for old, new in zip(before, after, strict=True))
        used = {str(number): cpus for number, cpus in enumerate(nodes)}
        usage = Usage(used, 0, 0, machine.idle, machine.stolen)
        waited, reads = (new - old for old, new in zip(first, _reads(observer), strict=True))
    doubts = usage.doubts(rig.quota or 1) + [Doubt.CPU_STOLEN] * (usage.stolen > MOST_STOLEN)
    if system.name in (OURS, OFF) and rig.status()["view"] != view:
        doubts.append(Doubt.TERM_CHANGED)
    for doubt in doubts:
        bench.warnings.add(doubt, Run(bench.engine, f"{system.name}: {workload}"))
    bench.step()
    return Sample(rate, usage, gateway, ratio(waited, reads) if system.name == OURS else None)


def _point(workload: Load, system: str, samples: Sequence[Sample], quota: float) -> Point:
    ours = system in (OURS, OFF)
    gateway = statistics.fmean(each.gateway_cpu for each in samples) if ours else None
    return (
        {"workload": str(workload), "system": system}
        | spread("ops_per_s", [each.ops_per_s for each in samples])
        | spread("waiting_share", [each.waited for each in samples])
        | {"runs": len(samples), "gateway_cpu": gateway}
        | columns.limits([each.usage for each in samples], quota)
    )


def _targets(points: list[Point]) -> list[Target]:
    def lead(workload: Load, rival: str) -> float | None:
        where = {"workload": str(workload)}
        ours, theirs = (columns.figure(points, system=name, **where) for name in (OURS, rival))
        return ratio(ours, theirs)

    leads = [
        Target(f"{load}: {OURS} over {rival}", lead(load, rival), at_least=least)
        for load, goal in GOALS.items()
        for rival, least in ((ALONE, goal), (STALE, None), (OFF, None))
        if rival != OFF or isinstance(load, Mix)
    ]
    share = columns.figure(points, "waiting_share", system=OURS, workload=str(USUAL))
    waiting = None if share is None else 100 * share
    return [*leads, Target(f"{USUAL}: reads that wait", waiting, at_most=MOST_WAITING, unit="%")]
