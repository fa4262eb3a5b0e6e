"""Messages a second, the time to wake a blocked client, and what publishing costs the reads."""

import contextlib
import statistics
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Final

from harmonia.hosts.store.resp import OK, command
from harmonia.lab.bench.harness.bench import Bench
from harmonia.lab.bench.harness.caller import Caller
from harmonia.lab.bench.harness.contest import OURS, REPLICAS
from harmonia.lab.bench.harness.rig import Rig, alternating
from harmonia.lab.bench.harness.stock import HOST, VALUE_BYTES, plain_redis
from harmonia.lab.bench.load import application
from harmonia.lab.bench.results import Plot, Point, Result, Target
from harmonia.lab.bench.stats import ratio, spread

PLAIN: Final = "one Redis"
AUDIENCES: Final = (1, 10)
DEPTH: Final = 64
SHARE: Final = 0.01
READERS: Final = application.Mix(500)
_CHANNEL: Final = b"news"
_PUBLISH: Final = command(b"PUBLISH", _CHANNEL, bytes(VALUE_BYTES))
_MESSAGE: Final = command(b"message", _CHANNEL, bytes(VALUE_BYTES))
_SUBSCRIBED: Final = b"*3\r\n$9\r\nsubscribe\r\n$4\r\nnews\r\n:1\r\n"
_SETTLE: Final = 0.004
"""Seconds in which a pop finds nothing and falls asleep."""


def run(bench: Bench) -> Result:
    bench.plan(len(AUDIENCES) + 2)
    with bench.testbed(redis_port=0, gateway_workers=2) as bed, plain_redis() as plain:
        assert bed.redis_port is not None
        write, wake = _wake_up(bed.redis_port, bench.size(300, 60))
        bench.step()
        points = [p for n in AUDIENCES for p in _rates(bench, bed.redis_port, plain.port, n)]
    rates = {(each["system"], each["subscribers"]): each["messages_per_s"] for each in points}
    quota = bench.quota_for(REPLICAS)
    with bench.testbed({"replicas": REPLICAS, "spares": 0}, redis_port=0) as bed:
        gains = _gains(bench, Rig(bed, bench.load, bench.warnings), quota)
    targets = [
        *(
            Target(f"messages to {n}: {OURS} over {PLAIN}", ratio(rates[OURS, n], rates[PLAIN, n]))
            for n in AUDIENCES
        ),
        Target("a write", 1000 * write, unit="ms"),
        Target("from a push to the woken BLPOP's reply, over a write", wake / write, at_most=2),
        Target("read-only: on over off", gains[False]),
        Target("that gain with 1% PUBLISH, over without", gains[True] / gains[False], 0.9),
    ]
    plot = Plot(
        "Delivery", "subscribers", "messages_per_s", "subscribers", "messages/s", ("system",)
    )
    return Result(
        "Events from the log",
        "The paper has neither messages nor blocking commands.",
        f"One connection publishes messages of {VALUE_BYTES} bytes in pipelines of {DEPTH}, and a "
        "message counts once every subscriber has it. The push and the pop go through different "
        "gateway workers. Both use a chain of three with no quota. The read gain is that of "
        f"{READERS.connections} connections on a chain of {REPLICAS} under a quota, while one more "
        "publishes to a subscriber at an even pace.",
        points,
        targets,
        [plot],
        conditions={"quota": quota, "period": bench.period},
    )


def _wake_up(port: int, rounds: int) -> tuple[float, float]:
    """The median seconds of a write, and of a wake-up. Workers take connections in turn."""
    push, popped = command(b"RPUSH", b"jobs", b"job"), command(b"jobs", b"job")
    writes, wakes = [], []
    with Caller(port) as pusher, Caller(port) as waiter:
        for _ in range(rounds):
            time.sleep(_SETTLE)
            began = time.perf_counter()
            pusher.call(command(b"SET", b"key", b"job"), OK)
            writes.append(time.perf_counter() - began)
            waiter.send(command(b"BLPOP", b"jobs", b"0"))
            time.sleep(_SETTLE)
            began = time.perf_counter()
            pusher.send(push)
            waiter.call(b"", popped)
            wakes.append(time.perf_counter() - began)
            pusher.call(b"", b":1\r\n")
    return statistics.median(writes), statistics.median(wakes)


@contextlib.contextmanager
def _subscribed(port: int, count: int) -> Iterator[list[Caller]]:
    with contextlib.ExitStack() as stack:
        subscribers = [stack.enter_context(Caller(port)) for _ in range(count)]
        for each in subscribers:
            each.call(command(b"SUBSCRIBE", _CHANNEL), _SUBSCRIBED)
        yield subscribers
        for each in subscribers:
            each.call(command(b"UNSUBSCRIBE"), b"*3\r\n$11\r\nunsubscribe\r\n$4\r\nnews\r\n:0\r\n")


def _rates(bench: Bench, ours: int, plain: int, audience: int) -> list[Point]:
    runs: defaultdict[str, list[float]] = defaultdict(list)
    for system, port in alternating([(OURS, ours), (PLAIN, plain)], bench.size(3, 1)):
        with _subscribed(port, audience) as subscribers, Caller(port) as publisher:
            began, count = time.perf_counter(), 0
            while (took := time.perf_counter() - began) < 0.5:
                publisher.call(_PUBLISH * DEPTH, b":%d\r\n" % audience * DEPTH)
                for each in subscribers:
                    each.call(b"", _MESSAGE * DEPTH)
                count += DEPTH
            runs[system].append(count / took)
    bench.step()
    return [
        {"system": system, "subscribers": audience} | spread("messages_per_s", rates)
        for system, rates in runs.items()
    ]


def _gains(bench: Bench, rig: Rig, quota: float) -> dict[bool, float]:
    """Harmonia on over off, by whether messages are published."""
    port = rig.bed.redis_port
    assert port is not None
    application.preload(HOST, port)
    rig.set_quota(quota, bench.period)
    medians = {}
    for harmonia, rounds in ((True, bench.size(4, 1)), (False, bench.size(2, 1))):
        rig.tune(harmonia)
        runs: defaultdict[bool, list[float]] = defaultdict(list)
        for publishes in alternating([False, True], rounds):
            pace = SHARE * statistics.median(runs[False]) if publishes else 0
            with (
                _publishing(port, pace) if publishes else contextlib.nullcontext(),
                application.running(HOST, [port], READERS, 1.5, bench.seed) as rate,
            ):
                runs[publishes].append(rate())
        medians[harmonia] = {key: statistics.median(rates) for key, rates in runs.items()}
    bench.step()
    return {key: medians[True][key] / medians[False][key] for key in (False, True)}


@contextlib.contextmanager
def _publishing(port: int, pace: float) -> Iterator[None]:
    """So many messages a second, which wait for no reply. All must arrive in the end."""
    stop = threading.Event()

    def publish(publisher: Caller) -> int:
        began, count = time.monotonic(), 0
        while not stop.wait(1 / pace):
            due = int((time.monotonic() - began) * pace) - count
            publisher.send(_PUBLISH * due)
            count += due
        return count

    with (
        _subscribed(port, 1) as (subscriber,),
        Caller(port) as caller,
        ThreadPoolExecutor() as pool,
    ):
        sent = pool.submit(publish, caller)
        try:
            yield
        finally:
            stop.set()
        caller.call(b"", b":1\r\n" * sent.result())
        subscriber.call(b"", _MESSAGE * sent.result())
