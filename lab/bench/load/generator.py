"""Runs the load generator (load.c) and the echo server (echo.c), and reads what they report."""

import contextlib
import json
import math
import select
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Final, Self

from harmonia import wire
from harmonia.cluster import Cluster
from harmonia.errors import HarmoniaError, InputError
from harmonia.hosts.client.calls import MAX_CALLS, MIN_RETRY
from harmonia.hosts.protocols.log import WINDOW
from harmonia.lab.bench.load import native
from harmonia.lab.bench.stats import Histogram
from harmonia.netns import launcher
from harmonia.wire.codec import HEADER_SIZE

MAX_WRITES: Final = WINDOW * 3 // 4
"""Outstanding writes that a replica's log takes without refusing any."""
MAX_PREFIX: Final = native.KEY_SIZE - 10
MAX_SECONDS: Final = 3600.0
MAX_PATIENCE: Final = 60
_SET_OVERHEAD: Final = 32 + native.KEY_SIZE
_CONTEXT_OVERHEAD: Final = 64 + native.KEY_SIZE


@dataclass(frozen=True)
class Load:
    """What to send. Times are in seconds, and rates a second."""

    keys: int = 1_000_000
    prefix: str = "k"
    value_size: int = 128
    zipf: float = 0.0
    """The exponent of the keys' popularity. 0 is uniform."""
    write_ratio: float = 0.0
    lifetime: int = 0
    """If not 0, each write is a SET with EX and these seconds."""
    wide: bool = False
    """Each write is an MSET, of its key and a neighbour. It takes a cluster of one group."""
    window: int = 64
    """The most requests outstanding."""
    rate: float = 0.0
    """If not 0, requests fall due at this mean rate whether or not others were answered."""
    write_rate: float = 0.0
    """Further writes, which fall due at this mean rate and have sessions of their own."""
    append: str = ""
    """If given, each write makes the next new key with this prefix."""
    scan: bool = False
    """Take the keys in order."""
    count: int = 0
    """If not 0, the run ends after this many requests."""
    trace: str = ""
    """If given, a file from `trace.pack` with those `count` requests."""
    speed: float = 0.0
    """If not 0, they fall due at the trace's own times, divided by this."""
    warm_up: float = 0.0
    seconds: float = 1.0
    drain: float = 5.0
    """How long to wait at the end for what is outstanding."""
    patience: float = MIN_RETRY
    """The wait before a first retry."""
    nap: float = 0.0
    """A sleep after each round of sending, in which replies gather."""
    burst: int = MAX_CALLS
    """The most new requests in a round."""
    bin: float = 0.1
    """The step of the timeline."""
    seed: int = 1
    first_session: int = 0
    """0 draws new sessions. A run that takes over another's must number its requests above it."""
    first_request: int = 0

    @property
    def is_open(self) -> bool:
        return bool(self.rate or self.speed)

    def largest_value(self, datagram: int) -> int:
        largest = min(datagram, native.MAX_DATAGRAM) - HEADER_SIZE - _SET_OVERHEAD
        if self.wide or self.lifetime:
            largest = (largest - _CONTEXT_OVERHEAD) // (1 + self.wide)
        return largest

    def check(self, datagram: int) -> None:
        """The C program relies on these bounds."""
        bounds: dict[str, tuple[float, float]] = {
            "keys": (1, 100_000_000),
            "value_size": (1, self.largest_value(datagram)),
            "write_ratio": (0, 1),
            **dict.fromkeys(("count", "first_request", "lifetime"), (0, 2**32 - 1)),
            **dict.fromkeys(("seed", "first_session"), (0, 2**63 - 1)),
            "patience": (0.001, MAX_PATIENCE),
            **dict.fromkeys(("window", "burst"), (1, MAX_CALLS)),
            **dict.fromkeys(("zipf", "rate", "write_rate", "speed"), (0, 1e8)),
            **dict.fromkeys(("warm_up", "drain", "nap"), (0, MAX_SECONDS)),
            **dict.fromkeys(("seconds", "bin"), (0.001, MAX_SECONDS)),
        }
        for name, (low, high) in bounds.items():
            if not low <= (value := getattr(self, name)) <= high:
                raise InputError(f"a load's {name} must be from {low:,} to {high:,}, not {value}")
        if max(len(self.prefix.encode()), len(self.append.encode())) > MAX_PREFIX:
            raise InputError(f"a key's prefix may have at most {MAX_PREFIX} bytes")


@dataclass(frozen=True)
class Replies:
    """The correct replies to the reads, or to the writes, of the measured time."""

    count: int
    latencies: Histogram
    """With those never answered, at the age that they reached."""
    longest_gap: float


@dataclass(frozen=True)
class Tally:
    seconds: float
    reads: Replies
    writes: Replies
    timeline: list[int]
    """Correct replies in each `Load.bin`."""
    served: dict[str, int]
    """Correct reads by replica."""
    paths: dict[wire.Path, int]
    retries: int
    refusals: dict[wire.Status, int]
    """This field and the rest cover the warm-up and the drain too."""
    missing: int
    """Reads that found no value."""
    wrong: int
    unknown: int
    """Writes that ended with no word on whether they took effect."""
    unanswered: int
    acknowledged: int
    """Of the keys that `Load.append` made, all below this number were acknowledged."""
    user_seconds: float
    """The generator's CPU time outside the kernel."""
    misses: int = 0
    """Of a trace's measured reads, those that found no value. They count as correct."""

    @property
    def ops_per_s(self) -> float:
        return (self.reads.count + self.writes.count) / self.seconds

    @property
    def latencies(self) -> Histogram:
        return Histogram.merged([self.reads.latencies, self.writes.latencies])

    @property
    def longest_gap(self) -> float:
        """The longest time without a read, or without a write, of a load that has both."""
        return max(self.reads.longest_gap, self.writes.longest_gap)


class Generator:
    """A run of the generator in the clients' namespace. Leaving a `with` block kills it."""

    def __init__(
        self,
        cluster: Cluster,
        load: Load,
        addresses: Sequence[str] | None = None,
        port: int = wire.REQUEST_PORT,
    ) -> None:
        """`addresses` and `port` replace the switches', one for one."""
        load.check(cluster.datagram)
        self._cluster = cluster
        groups = [
            f"{sum(not r.spare for r in group.replicas) // 2 + 1}:{cluster.home(number)}"
            for number, group in enumerate(cluster.groups)
        ]
        options = asdict(load) | {
            "scan": int(load.scan),
            "wide": int(load.wide),
            "write_window": MAX_WRITES,
            "switches": ",".join(addresses or cluster.services),
            "port": port,
            "groups": ",".join(groups),
        }
        self._process, line = _launch("load", options, cluster.client_netns)
        self.begin = float(line)
        """When the measurement begins, by `time.monotonic`."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._process:
            self._process.kill()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.begin

    @property
    def done(self) -> bool:
        """Whether its report is ready."""
        return self.ends_within(0)

    def ends_within(self, seconds: float) -> bool:
        assert self._process.stdout
        return bool(select.select([self._process.stdout], [], [], max(seconds, 0))[0])

    def sleep_until(self, elapsed: float) -> None:
        time.sleep(max(elapsed - self.elapsed, 0))

    def cpu_seconds(self) -> float:
        """So far. The kernel's forwarding of what it sends is part of that."""
        return int(Path(f"/proc/{self._process.pid}/schedstat").read_text().split()[0]) / 1e9

    def stop(self) -> Tally:
        """End the measurement now."""
        self._process.terminate()
        return self.wait()

    def wait(self) -> Tally:
        output, errors = self._process.communicate()
        if status := self._process.returncode:
            raise HarmoniaError(f"the load generator ended with status {status}: {errors.decode()}")
        return _parse(json.loads(output), self._cluster)


def run(cluster: Cluster, load: Load, addresses: Sequence[str] | None = None) -> Tally:
    with Generator(cluster, load, addresses) as generator:
        return generator.wait()


@contextlib.contextmanager
def echo(netns: Path, ip: str, value_size: int) -> Iterator[None]:
    """Answer reads at a replica's address, with the values that the generator expects."""
    Load(value_size=value_size).check(native.MAX_DATAGRAM)
    process, _ = _launch("echo", {"ip": ip, "value_size": value_size}, netns)
    with process:
        try:
            yield
        finally:
            process.kill()


def key(prefix: str, number: int) -> bytes:
    """The generator's key of this number."""
    return prefix.encode() + b"%0*d" % (native.KEY_SIZE - len(prefix.encode()), number)


def value(key: bytes, size: int) -> bytes:
    """The only value that the generator writes to a key, or accepts from it."""
    return (key * math.ceil(size / len(key)))[:size]


def _launch(
    name: str, options: Mapping[str, object], netns: Path | None
) -> tuple["subprocess.Popen[bytes]", bytes]:
    """Start a program, and wait for its first line."""
    command = [str(native.program(name)), *(f"{key}={value}" for key, value in options.items())]
    process = subprocess.Popen(
        [*launcher(netns), *command], bufsize=0, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )
    assert process.stdout
    if line := process.stdout.readline():
        return process, line
    raise HarmoniaError(f"{name}.c did not start: {process.communicate()[1].decode().strip()}")


def _parse(report: dict[str, Any], cluster: Cluster) -> Tally:
    def replies(kind: dict[str, Any]) -> Replies:
        latencies = Histogram(tuple((seconds, count) for seconds, count in kind["latencies"]))
        return Replies(kind["correct"], latencies, kind["gap"])

    served = {
        replica.name: report["served"][number * wire.MAX_REPLICAS + index]
        for number, group in enumerate(cluster.groups)
        for index, replica in enumerate(group.replicas)
    }
    parsed: dict[str, Any] = {
        "reads": replies(report["reads"]),
        "writes": replies(report["writes"]),
        "served": served,
        "paths": {path: report["paths"][path] for path in wire.Path},
        "refusals": {status: report["refusals"][status] for status in wire.Status},
    }
    return Tally(**report | parsed)
