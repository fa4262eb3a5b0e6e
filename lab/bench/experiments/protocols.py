"""Each protocol with Harmonia on and off, read-only and write-only."""

from typing import Final

from harmonia.lab.bench.harness import columns
from harmonia.lab.bench.harness.bench import Bench
from harmonia.lab.bench.results import Plot, Point, Result, Target
from harmonia.traits import TRAITS

WORKLOADS: Final = {"read-only": 0.0, "write-only": 1.0}
READ_GOALS: Final = {"chain": 2.8, "pb": 2.7, "vr": 2.7, "nopaxos": 2.7}
"""The gain of any other protocol is only reported."""


def run(bench: Bench) -> Result:
    protocols = [name for name, traits in TRAITS.items() if not traits.spreads_reads]
    bench.plan(len(protocols) * len(WORKLOADS))
    points: list[Point] = []
    targets = []
    for protocol in protocols:
        rig, goal = bench.rig(protocol), READ_GOALS.get(protocol)
        for name, write_ratio in WORKLOADS.items():
            runs = rig.compare(rig.saturating(write_ratio), bench.many)
            points += [
                {"protocol": protocol, "workload": name, "harmonia": mode}
                | columns.throughput(samples)
                for mode, samples in runs.items()
            ]
            bench.step()
        reads, writes = (columns.gain(points, protocol=protocol, workload=w) for w in WORKLOADS)
        targets.append(Target(f"{protocol} read-only, on over off", reads, at_least=goal))
        if protocol == "vr":
            cost = None if writes is None else 100 * (1 - writes)
            targets.append(Target("vr write-only: what the commit-acks cost", cost, unit="%"))
        else:
            targets.append(Target(f"{protocol} write-only, on over off", writes, at_least=0.95))
    axes = ("protocol", "ops_per_s", "", "requests/s")
    return Result(
        "Protocols, on against off",
        "Three replicas serve about three times the reads under each protocol, and writes are "
        "processed as before.",
        "Three replicas under equal quotas, and a closed loop that fills every queue.",
        points,
        targets,
        [Plot(w.capitalize(), *axes, where={"workload": w}, kind="bar") for w in WORKLOADS],
        conditions=rig.conditions,
    )
