"""One run: rounds of faults under load, a phase that must converge, and the checker's verdict."""

import contextlib
import dataclasses
import fcntl
import itertools
import json
import random
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Final

from harmonia.controlplane import admin
from harmonia.errors import HarmoniaError, InputError
from harmonia.hosts import Client
from harmonia.lab.chaos import convergence, firewall, schedule
from harmonia.lab.chaos.applications import Applications
from harmonia.lab.chaos.faults import FAULTS, FaultContext, expendable_racks, members, tolerance
from harmonia.lab.checker import history, timeline
from harmonia.lab.checker.check import Verdict, check
from harmonia.lab.recorder import Recorder
from harmonia.lab.watch import Watcher
from harmonia.topologies import machine, roles
from harmonia.topologies.testbed import Testbed

_CALM: Final = 0.3
"""Seconds of plain load before each round."""
_CHECK_BUDGET: Final = 300.0


@dataclass(frozen=True)
class Outage:
    """What one round did to the service. Times are in seconds."""

    faults: tuple[str, ...]
    description: str
    group: int
    at: float
    held: float
    read_gap: float
    write_gap: float


@dataclass(frozen=True)
class Report:
    """The result of a run."""

    seed: int
    engine: str
    protocols: list[str]
    rounds: list[Outage]
    answers: dict[str, int]
    """How many operations ended as `ok`, `fail` and `info`."""
    problems: list[str]
    """Why the cluster did not converge, and what the applications saw go wrong."""
    verdict: Verdict
    folder: Path
    """Holds history.jsonl, timeline.html, run.html and report.json."""
    applications: dict[str, int] = dataclasses.field(default_factory=dict)
    """How often the applications did each thing."""

    def as_json(self) -> dict[str, Any]:
        return {
            "version": 1,
            "seed": self.seed,
            "engine": self.engine,
            "protocols": self.protocols,
            "rounds": [dataclasses.asdict(outage) for outage in self.rounds],
            "answers": self.answers,
            "applications": self.applications,
            "converged": not self.problems,
            "problems": self.problems,
            "verdict": self.verdict.as_json(),
            "history": str(self.folder / "history.jsonl"),
        }


def run(
    bed: Testbed,
    seed: int,
    duration: float,
    folder: Path,
    faults: Sequence[str] = (),
    progress: Callable[[Outage], None] = lambda outage: None,
) -> Report:
    """Break and mend a healthy testbed for about `duration` seconds. It is left healthy."""
    schedule.validate(duration, faults)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made: {error.strerror}") from error
    with _exclusive(bed):
        rounds = _prepare(bed, seed, faults)
        pause = 0.005 * len(bed.cluster.groups)
        recorder = Recorder(bed.cluster, seed, pause=pause, pipelines=True, gateway=bed.redis_port)
        applications = Applications(bed.cluster, seed, 4 * pause, recorder.errors)
        watcher, outages, problems = Watcher(bed.cluster, bed), [], []
        try:
            with watcher, recorder, applications:
                for outage in _torment(bed, recorder, watcher, rounds, duration):
                    outages.append(outage)
                    progress(outage)
            _converge(bed, recorder, applications)
        except HarmoniaError as error:
            problems.append(str(error))
        finally:
            history.save(folder / "history.jsonl", recorder.events)
            watcher.save(folder / "run.html", f"Chaos with seed {seed}")
    types = Counter(event.type for event in recorder.events)
    report = Report(
        seed,
        bed.engine,
        [group.protocol for group in bed.cluster.groups],
        outages,
        {name: types[name] for name in ("ok", "fail", "info")},
        recorder.errors + problems,
        check(recorder.events, _CHECK_BUDGET),
        folder,
        dict(sorted(applications.done.items())),
    )
    timeline.save(folder / "timeline.html", report.verdict)
    (folder / "report.json").write_text(json.dumps(report.as_json(), indent=2) + "\n")
    return report


@contextlib.contextmanager
def _exclusive(bed: Testbed) -> Iterator[None]:
    """Two runs together could break more than a group survives."""
    with (bed.run_dir / "chaos.lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise HarmoniaError("another `harmonia chaos` is running on this testbed") from None
        yield


def _prepare(bed: Testbed, seed: int, chosen: Sequence[str]) -> Iterator[schedule.Round]:
    """Check that the testbed can survive the run, before anything is broken."""
    cluster = bed.cluster
    groups = admin.status(cluster)["groups"]
    for group, status in zip(cluster.groups, groups, strict=True):
        if tolerance(group, len(members(status))) < 1:
            raise InputError(
                f"group {status['group']} would not survive the loss of a replica; "
                f"{group.protocol} needs at least {3 if group.elects else 2} for that"
            )
    possible = {name for name, fault in FAULTS.items() if fault.fits(cluster)}
    if not expendable_racks(cluster, groups):
        possible.remove("kill-rack")
    rounds = schedule.rounds(seed, possible, chosen)
    if any(FAULTS[name].needs_firewall for name in chosen or possible):
        if not machine.which("nft"):
            raise HarmoniaError("dropping packets needs nft; install the nftables package")
        firewall.clear(bed)
    if dead := _dead(bed, groups):
        raise HarmoniaError(f"{dead} is not running; start it first")
    convergence.wait_healthy(bed)
    return rounds


def _dead(bed: Testbed, groups: list[dict[str, Any]]) -> str | None:
    """A daemon that should be running and is not."""
    switches = [switch.name for switch in bed.cluster.switches]
    control = [*roles.controller_names(bed.cluster), *roles.etcd_names(bed.cluster)]
    daemons = [*control, *switches, *itertools.chain(*map(members, groups))]
    return next((daemon for daemon in daemons if not bed.running(daemon)), None)


def _torment(
    bed: Testbed,
    recorder: Recorder,
    watcher: Watcher,
    rounds: Iterator[schedule.Round],
    duration: float,
) -> Iterator[Outage]:
    began = time.monotonic()
    for round_ in rounds:
        if recorder.errors or (round_.optional and time.monotonic() - began >= duration):
            return
        time.sleep(_CALM)
        yield _play(bed, recorder, watcher, round_, began)


def _play(
    bed: Testbed, recorder: Recorder, watcher: Watcher, round_: schedule.Round, began: float
) -> Outage:
    # Checked last thing before each round, so that faults never pile up across rounds.
    convergence.wait_healthy(bed)
    rng = random.Random(round_.seed)
    status = admin.status(bed.cluster)
    groups, racks = status["groups"], expendable_racks(bed.cluster, status["groups"])
    context = FaultContext(bed, rng, rng.choice(groups), racks, status["controller"])
    held = round_.leases * bed.cluster.timing.lease
    what = " + ".join(round_.faults)
    start = time.monotonic()
    try:
        with contextlib.ExitStack() as mend:
            what = " + ".join(
                [mend.enter_context(FAULTS[f].inject(context)) for f in round_.faults]
            )
            watcher.note("fault", what)
            time.sleep(held)
        watcher.note("repair", "mended")
        if dead := _dead(bed, groups):
            raise HarmoniaError(f"{dead} ended by itself; see {bed.log(dead)}")
        convergence.wait_healthy(bed)
        convergence.wait_served(recorder)
    except HarmoniaError as error:
        raise HarmoniaError(f'no recovery from "{what}": {error}') from error
    gaps = (recorder.longest_gap(start, time.monotonic(), writes) for writes in (False, True))
    times = (round(seconds, 3) for seconds in (start - began, held, *gaps))
    return Outage(round_.faults, what, context.group["group"], *times)


def _converge(bed: Testbed, recorder: Recorder, applications: Applications) -> None:
    convergence.wait_healthy(bed)
    convergence.wait_fast_path(bed, recorder.keys)
    values = recorder.read_all()
    convergence.wait_agreement(bed, recorder.keys, values)
    convergence.verify(bed)
    with Client(bed.cluster, convergence.PATIENCE) as client:
        applications.conclude(client)
        applications.delete_keys(client)
        for key in values:
            client.delete(key)
