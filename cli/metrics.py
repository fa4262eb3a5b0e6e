"""The figures of `harmonia status`, and gateways' latencies, in Prometheus's format.

Each scrape asks the controller and the gateways.
"""

import contextlib
import signal
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import redis
from prometheus_client import CollectorRegistry, Metric, start_http_server
from prometheus_client.core import HistogramMetricFamily
from prometheus_client.registry import Collector
from redis.backoff import NoBackoff
from redis.retry import Retry

from harmonia.cluster import Cluster
from harmonia.controlplane import admin
from harmonia.errors import HarmoniaError, InputError

Json = dict[str, Any]
Rows = list[tuple[dict[str, str], Json]]
"""Labels, each with the part of the status that they name."""

_BOUNDS = [1 << power for power in range(6, 24)]
"""Microseconds: from 64 to 8 seconds. A gateway's own buckets end at powers of two."""
_GATEWAY_SECONDS = 3.0

_SWITCH = (
    ("up", "gauge", "Whether the controller reaches the switch."),
    ("refused_packets", "counter", "Packets that were malformed, or forbidden on their port."),
)
_GROUP = (
    ("epoch", "gauge", "The group's epoch."),
    ("view", "gauge", "The group's view."),
    ("lap", "gauge", "Grows each time that seq wraps."),
    ("harmonia", "gauge", "Whether Harmonia is on."),
    ("fast_path", "gauge", "Whether the fast path is open."),
    (
        "waited_reads",
        "counter",
        "Reads that were sent to any replica to wait for a write.",
    ),
)
_DIRTY_SET = (
    ("in_flight", "gauge", "Writes that the switch has numbered and not seen complete."),
    ("slots", "gauge", "The group's slots in the dirty set."),
)
_MEMORY = (
    ("used", "gauge", "Bytes of data in the group's fullest Redis."),
    ("limit", "gauge", "The bytes past which the group evicts keys or refuses to grow."),
    ("full", "gauge", "Whether writes that would grow the data are refused."),
)
_REPLICA = (
    ("slow", "gauge", "Whether its Redis is at work on a long command or a snapshot."),
    ("hung", "gauge", "Whether its Redis makes no progress."),
    ("reader", "gauge", "Whether the replica gets fast reads."),
    ("applied", "gauge", "Writes that the replica has applied."),
    ("lag", "gauge", "Writes by which the replica trails."),
    ("log_entries", "gauge", "Entries in the replica's log."),
    ("reads", "counter", "Reads that the replica has served."),
    ("rejected", "counter", "Fast reads that the replica has handed back."),
    ("read_commands", "counter", "Commands in the reads that the replica has served."),
    ("fast_read_commands", "counter", "Those of them that came by the fast path."),
    ("write_commands", "counter", "Commands in the writes that the replica has run."),
    ("failed_commands", "counter", "Commands that got an error for a fault in Harmonia's rule."),
)


def _metric(
    name: str, kind: str, meaning: str, samples: Iterable[tuple[dict[str, str], float | None]]
) -> Metric:
    metric = Metric(f"harmonia_{name}", meaning, kind)
    for labels, value in samples:
        if value is not None:
            metric.add_sample(metric.name + "_total" * (kind == "counter"), labels, float(value))
    return metric


def _figures(status: Json) -> Iterator[Metric]:
    switches: Rows = [({"switch": switch["name"]}, switch) for switch in status["switches"]]
    groups: Rows = [({"group": str(group["group"])}, group) for group in status["groups"]]
    replicas: Rows = [(at | {"replica": r["name"]}, r) for at, g in groups for r in g["replicas"]]
    for prefix, rows, figures in (
        ("switch", switches, _SWITCH),
        ("group", groups, _GROUP),
        ("dirty_set", [(at, group["dirty_set"]) for at, group in groups], _DIRTY_SET),
        ("memory", [(at, group["memory"]) for at, group in groups], _MEMORY),
        ("replica", replicas, _REPLICA),
    ):
        for key, kind, meaning in figures:
            yield _metric(f"{prefix}_{key}", kind, meaning, ((at, row[key]) for at, row in rows))
    for prefix, rows, keys in (
        ("group", groups, ("protocol", "state", "switch")),
        ("replica", replicas, ("role",)),
    ):
        facts = ((at | {key: str(row[key]) for key in keys}, 1) for at, row in rows)
        yield _metric(f"{prefix}_info", "gauge", f"The {prefix}'s {', '.join(keys)}.", facts)
    for key, kind, meaning in _MEMORY[:2]:
        sizes = ((at, group["memory"][key]) for at, group in groups)
        yield _metric(f"memory_{key}_bytes", kind, meaning, sizes)
    alarms = (({"alarm": alarm}, 1) for alarm in status["etcd_alarms"])
    yield _metric("etcd_alarm", "gauge", "The alarms that etcd has raised.", alarms)
    counts = ((at | {"decision": d}, n) for at, g in groups for d, n in g["counters"].items())
    yield _metric("decisions", "counter", "Packets, by what the switch did with them.", counts)


class StatusCollector(Collector):
    def __init__(self, ask: Callable[[], Json]) -> None:
        self._ask = ask

    def collect(self) -> Iterator[Metric]:
        status = None
        with contextlib.suppress(HarmoniaError):
            status = self._ask()
        answers: list[tuple[dict[str, str], float]] = [({}, status is not None)]
        yield _metric("controller_up", "gauge", "Whether the controller answers.", answers)
        if status is not None:
            yield from _figures(status)


class GatewayCollector(Collector):
    def __init__(self, addresses: Sequence[str], password: bytes | None) -> None:
        self._gateways = dict(_gateway(address, password) for address in addresses)

    def collect(self) -> Iterator[Metric]:
        durations = HistogramMetricFamily(
            "harmonia_gateway_command_duration_seconds",
            "The time from a command's turn at the gateway until its reply is there.",
            labels=["gateway", "command"],
        )
        answers: list[tuple[dict[str, str], float]] = []
        for name, gateway in self._gateways.items():
            try:
                for command, buckets, seconds in _histograms(gateway):
                    durations.add_metric([name, command], buckets, seconds)
            except redis.RedisError as error:
                print(f"gateway {name}: {error}", file=sys.stderr, flush=True)
                answers.append(({"gateway": name}, 0))
            else:
                answers.append(({"gateway": name}, 1))
        yield _metric("gateway_up", "gauge", "Whether the gateway answers.", answers)
        yield durations


def _gateway(address: str, password: bytes | None) -> tuple[str, redis.Redis]:
    """Its label, which holds no password, and a client."""
    try:
        client = redis.Redis.from_url(
            address if "://" in address else f"redis://{address}",
            password=password,
            protocol=3,
            socket_timeout=_GATEWAY_SECONDS,
            retry=Retry(NoBackoff(), 1),
        )
        client.connection_pool.make_connection()  # This finds a wrong option in the URL.
        return "{host}:{port}".format_map({"port": 6379} | client.get_connection_kwargs()), client
    except (ValueError, KeyError, TypeError, redis.RedisError) as error:
        raise InputError("--gateway must be HOST:PORT, or a redis:// or rediss:// URL") from error


def _histograms(gateway: Any) -> Iterator[tuple[str, list[tuple[str, float]], float]]:
    """Each command with its buckets, and the sum of its seconds."""
    histograms = gateway.execute_command("LATENCY", "HISTOGRAM")
    totals = gateway.info("commandstats")
    for name, histogram in histograms.items():
        counts = histogram[b"histogram_usec"].items()
        buckets = [
            (str(bound / 1e6), max((count for end, count in counts if end <= bound), default=0))
            for bound in _BOUNDS
        ]
        micros = totals.get(f"cmdstat_{name.decode()}", {}).get("usec", 0)
        yield name.decode(), [*buckets, ("+Inf", histogram[b"calls"])], micros / 1e6


def serve(cluster: Cluster, port: int, gateways: Sequence[str], password: bytes | None) -> None:
    """Serve on loopback until Ctrl-C."""
    registry = CollectorRegistry()
    if gateways:
        registry.register(GatewayCollector(gateways, password))
    registry.register(StatusCollector(lambda: admin.status(cluster)))
    try:
        start_http_server(port, "127.0.0.1", registry)
    except OSError as error:
        raise HarmoniaError(
            f"cannot listen on 127.0.0.1:{port}: {error.strerror}; choose another --port"
        ) from error
    print(f"Serving http://127.0.0.1:{port}/metrics", flush=True)
    with contextlib.suppress(KeyboardInterrupt):
        signal.pause()
