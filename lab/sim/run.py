"""One seeded run: a phase of faults, then a phase that must converge, then the checker."""

import contextlib
import dataclasses
import gc
import pathlib
import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Final

from harmonia.cluster import CHOICES, EVICTIONS, READS
from harmonia.hosts.client.calls import Reply
from harmonia.lab.applications.routines import Anomaly
from harmonia.lab.checker.check import check
from harmonia.lab.checker.history import Event
from harmonia.lab.pipelined import Disorder
from harmonia.lab.sim.applications import Deliveries, Evictions, Transactions
from harmonia.lab.sim.nemesis import Nemesis
from harmonia.lab.sim.replica_node import KEY_BYTES
from harmonia.lab.sim.system import TIMING, System, base_cluster
from harmonia.lab.sim.workload import COUNTER, KEYS, Workload
from harmonia.lab.sim.world import Violation, World
from harmonia.wire import Path
from harmonia.wire.codec import PATH
from harmonia.wire.key_list import LIST_SIZE

_LEASE: Final = 0.3
"""Three beats, so that one lost beat lets a lease lapse."""
_ROOM: Final = LIST_SIZE + 200
"""More bytes in a datagram, for a transaction, or for commands that share a key list."""
_STEP_SECONDS: Final = (0.0002, 0.002, 0.005, 0.005)
CONVERGENCE_SECONDS: Final = 10.0
APPLICATIONS: Final[dict[str, tuple[int, Callable[[System], Workload]]]] = {
    "transactions": (5, Transactions),
    "deliveries": (11, Deliveries),
    "evictions": (17, Evictions),
}
"""Each has one seed in so many. That is odd, so that it gets both three and five replicas."""
DISKS_EVERY: Final = 3
SPARES_EVERY: Final = 7


@dataclass(frozen=True)
class Result:
    protocol: str
    replicas: int
    seed: int
    problem: str | None
    """What went wrong, or None."""
    marks: Counter[str]
    """How often each fault and each rare branch was reached."""
    history: Sequence[Event] = ()
    trace: Sequence[str] = ()


def applications_of(seed: int) -> str | None:
    return next((name for name, (n, _) in APPLICATIONS.items() if seed % n == n - 1), None)


@contextlib.contextmanager
def _collecting_once() -> Iterator[None]:
    """Nearly all that a run keeps lives to its end, so the collector would scan it in vain."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@_collecting_once()
def simulate(
    protocol: str,
    seed: int,
    replicas: int = 3,
    tracing: bool = False,
    faults: Sequence[str] | None = None,
    pipelines: bool = False,
    applications: str | None = None,
    disks: bool = False,
    spares: int = 0,
) -> Result:
    """The same arguments give the same run. With no `faults`, the seed picks among all kinds.

    It then also picks whether clients send pipelines, or are one of the `APPLICATIONS`, and whether
    replicas have disks, and spares to change places with.
    """
    world = World(f"{protocol} {replicas} {seed}", tracing)
    if faults is None:
        disks = disks or seed % DISKS_EVERY == 2
        spares = spares or 2 * (seed % SPARES_EVERY == 6)
        applications = applications or applications_of(seed)
    system = _build(world, protocol, replicas, disks, spares, applications == "evictions")
    problem = None
    try:
        _play(system, faults, pipelines or (faults is None and seed % 2 == 1), applications)
    except (Violation, Disorder, Anomaly) as violation:
        problem = str(violation)
    except Exception:  # A failed assertion is a finding like any other, and has a seed too.
        problem = f"crash: {traceback.format_exc(limit=-3)}"
    verdict = check(system.history)
    if verdict.outcome != "ok":
        problem = f"history: {verdict.describe()}"
    if (broken := system.invariants.broken) is not None:
        problem = f"{problem}\nBefore that, {broken}" if problem else f"invariant: {broken}"
    return Result(protocol, replicas, seed, problem, world.marks, system.history, world.trace)


def _build(
    world: World, protocol: str, replicas: int, disks: bool, spares: int, evicts: bool
) -> System:
    choice = world.rng.choice
    base = base_cluster(protocol, replicas, spares)
    cluster = dataclasses.replace(
        base,
        timing=dataclasses.replace(TIMING, lease=_LEASE, tick=choice((0.025, 0.05, 0.05))),
        harmonia=world.rng.random() < 0.9,
        dirty_set=choice(("table", "table", "sketch")),
        stages=choice((1, 2, 3)),
        slots=choice((1, 1, 2, 1024)),
        seq_limit=choice((7, 30, 2**32 - 1)),
        kept_entries=choice((0, 4, 1000)),
        reads=choice(READS),
        choice=choice(CHOICES),
        mtu=base.mtu + choice((0, _ROOM, _ROOM)),
    )
    if disks:
        folder = pathlib.Path("simulation")
        cluster = dataclasses.replace(
            cluster, data_dir=folder, checkpoint_bytes=choice((300, 3000))
        )
    if evicts:
        policy = choice([each for each in EVICTIONS if each != "none"])
        cluster = dataclasses.replace(cluster, eviction=policy, max_memory=4 * KEY_BYTES)
    settings = ["harmonia", "dirty_set", "stages", "slots", "seq_limit", "kept_entries"]
    settings += ["reads", "choice", "mtu", "data_dir", "eviction"]
    world.note("cluster", ", ".join(f"{name} {getattr(cluster, name)}" for name in settings))
    system = System(world, cluster)
    for client in system.clients:
        client.timer_slack = choice((0, 0.03, 0.08, 0.08))
    for node in system.replicas:
        node.step_seconds = choice(_STEP_SECONDS)
    world.skip(_LEASE * (1 + 2 * TIMING.drift))  # New replicas would only wait this out.
    return system


def _play(
    system: System, kinds: Sequence[str] | None, pipelines: bool, applications: str | None
) -> None:
    world = system.world
    if not world.run_until(lambda: system.serving, CONVERGENCE_SECONDS):
        raise Violation(f"stall: the group never started: {system.status}")
    workload = (
        APPLICATIONS[applications][1](system) if applications else Workload(system, pipelines)
    )
    nemesis = Nemesis(system, workload, kinds)
    while world.now < nemesis.end:
        world.run(nemesis.end - world.now + 1e-6)
    nemesis.heal()
    world.run(system.cluster.timing.beat)
    workload.running = False

    if not system.holders():
        # The controller removed live members just as the last one crashed. It must say so.
        _expect_lost(system)
        world.marks["group lost"] += 1
        return
    _converge(system, "the faults")
    world.marks["laps"] += max(system.status["lap"] - 1, 0)
    workload.conclude()
    ending = world.rng.random()
    while ending < 0.2 and system.cluster.data_dir and world.now < nemesis.undone_at:
        # An ending is one certain fault. To mend a disk or the power meanwhile would be a second.
        world.run(nemesis.undone_at - world.now + system.cluster.timing.beat)
        _converge(system, "the faults")
    if ending < 0.1:
        _outlive_the_controller(system)
    elif ending < 0.15:
        (_cut_the_power if system.cluster.data_dir else _lose_every_copy)(system)
    elif ending < 0.2 and system.cluster.data_dir and len(system.members) > 1:
        _lose_one_of_all(system)


def _expect_lost(system: System) -> None:
    if not system.world.run_until(lambda: system.status["state"] == "lost", CONVERGENCE_SECONDS):
        raise Violation(f"the group lost its data and does not say so: {system.status}")


def _converge(system: System, after: str) -> None:
    world, deadline = system.world, system.world.now + CONVERGENCE_SECONDS
    while not (_settles(system, deadline - world.now) and _serves(system)):
        if world.now >= deadline:
            raise Violation(f"stall: no convergence after {after}: {system.status}")


def _settles(system: System, limit: float) -> bool:
    """Whether all replicas come to serve, with the same data."""

    def settled() -> bool:
        if any(client.busy for client in system.clients) or not system.healthy():
            return False
        # An entry counts as applied once it is queued, and a slow store may not have run it yet.
        workers = [node.replica.parts.worker for node in system.members]
        if not all(worker.idle and worker.deferred is None for worker in workers):
            return False
        return len({node.replica.host.applied for node in system.members}) == 1

    if not system.world.run_until(settled, limit):
        return False
    copies = [node.replicated for node in system.members]
    if any(copy != copies[0] for copy in copies):
        raise Violation(f"replicas differ at one log index: {copies}")
    return True


def _serves(system: System) -> bool:
    """Whether every key can be read, by the fast path if there is one, and one can be written."""
    fast = system.status["harmonia"]
    calls = [("get", key) for key in KEYS] + [("incr", COUNTER)]
    for function, key in calls:
        client = system.clients[0]
        client.call(function, key)
        system.world.run_until(lambda: not system.clients[0].busy, CONVERGENCE_SECONDS, 0.005)
        if not isinstance(client.last, Reply):
            return False
        if fast and function == "get" and client.last.packet[PATH] != Path.FAST:
            return False
    return True


def _outlive_the_controller(system: System) -> None:
    """Rule 9. Stragglers from the faults must have landed first, as they may change the view."""
    world = system.world
    world.run(max(system.network.straggling_until - world.now, system.cluster.timing.lease))
    if not _settles(system, CONVERGENCE_SECONDS):
        raise Violation(f"stall: the group did not stay healthy: {system.status}")
    world.note("FAULT", "the controller dies for good")
    system.controller.crash()
    world.run(2 * system.cluster.timing.lease)
    if not _serves(system):
        raise Violation("stall: a healthy group stopped serving when its controller died")
    world.marks["served without a controller"] += 1


def _cut_the_power(system: System) -> None:
    """The checker then sees whether the last reads find every write that was acknowledged."""
    system.world.note("FAULT", "all replicas and the controller restart at once")
    for node in (*system.replicas, system.controller):
        node.crash()
        node.start()
    system.world.run(system.cluster.timing.beat)
    _converge(system, "a power cut")
    system.world.marks["back after a power cut"] += 1


def _lose_one_of_all(system: System) -> None:
    """The controller sees all replicas stop. Whichever stays away, the others have the data."""
    world, lease = system.world, system.cluster.timing.lease
    absent = world.rng.choice(system.members)
    world.note("FAULT", f"all replicas stop at once, and {absent.name} for good")
    for node in system.replicas:
        node.crash()
    world.run(2 * lease * world.rng.random())
    for node in system.replicas:
        if node is not absent:
            node.start()
    world.run(2 * lease)
    if not world.run_until(lambda: _serves(system), CONVERGENCE_SECONDS):
        raise Violation(f"stall: whole copies do not serve without {absent.name}: {system.status}")
    world.marks["back without one replica"] += 1


def _lose_every_copy(system: System) -> None:
    """The group must say so, rather than serve as if it had always been empty."""
    world = system.world
    world.note("FAULT", "all replicas restart at once")
    for node in system.replicas:
        node.crash()
        node.start()
    world.run(2 * system.cluster.timing.lease)
    if any(node.replica.host.leased for node in system.replicas):
        raise Violation("a replica holds a lease though the group has lost its data")
    _expect_lost(system)
    world.marks["every copy lost"] += 1
