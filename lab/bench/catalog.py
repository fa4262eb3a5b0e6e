"""The experiments and their defaults. Each is a module with `run(bench) -> Result`."""

from typing import Final

QUOTA: Final = 0.2
"""Of one CPU, for each replica with its Redis. Three of them leave a core for everything else."""
PERIOD: Final = 0.02
LEAST_GRANT: Final = 0.001
"""The fewest seconds that the kernel grants in a period."""

POLICIES: Final[dict[str, dict[str, str]]] = {
    "default": {},
    "paper": {"reads": "paper", "choice": "uniform"},
}
"""The keys of the cluster file that say where reads go."""

EXPERIMENTS: Final = {
    "latency": "latency against throughput, read-only and write-only",
    "mixed": "reads against write rate, and the total against write ratio",
    "scalability": "throughput of 1 to 20 replicas",
    "skew": "ten replicas under hot keys, beside the paper's policy and CRAQ",
    "straggler": "ten replicas of which one is slow, beside the same",
    "sessions": "a session load with deadlines and without, and wide writes",
    "memory": "throughput and write latency against switch memory",
    "generality": "reads against write rate for each protocol",
    "failover": "throughput as the switch stops and returns",
    "switch": "a Linux bridge and the three engines",
    "ycsb": "YCSB workloads A, B and C",
    "replica": "one replica against plain Redis",
    "protocols": "each protocol with Harmonia on and off",
    "recovery": "gaps in service after each kind of failure",
    "footprint": "agents' memory and log length",
    "gateway": "the Redis gateway",
    "redis": "stock clients on Harmonia, one Redis, and Redis with stale replicas",
    "collections": "SPOP and a page of each scan, at 10,000 members and at a million",
    "eviction": "the hit rate of a full cache, beside plain Redis",
    "jobs": "scripts of 1,000 calls, and BullMQ's jobs a second, beside plain Redis",
    "stall": "other keys' wait behind a slow command, beside plain Redis",
    "events": "messages a second, the wake-up of a blocked pop, and reads beside publishing",
    "disk": "speed, space and restart time with the data on disk",
    "backup": "restore beside pipelined SETs, and backup beside Redis's own, at a million keys",
}
"""In the report's order."""

RUNNING_ORDER: Final = (
    *("switch", "replica", "gateway", "redis", "collections", "jobs", "stall", "events"),
    *("eviction", "disk", "backup"),
    *("scalability", "skew", "straggler", "sessions", "ycsb"),
    *("latency", "mixed", "memory", "failover"),
    *("protocols", "generality", "footprint", "recovery"),
)
"""Those that share testbeds come last, so that few idle ones run beside a measurement."""
