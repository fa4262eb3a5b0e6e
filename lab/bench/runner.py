"""Runs experiments one after another, and keeps the report up to date."""

import contextlib
import importlib
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from harmonia.errors import HarmoniaError
from harmonia.lab.bench import results
from harmonia.lab.bench.doubts import Doubt
from harmonia.lab.bench.harness import evidence
from harmonia.lab.bench.harness.bench import Bench
from harmonia.lab.bench.load import native
from harmonia.lab.bench.results import Result
from harmonia.topologies import engines, machine

_BAR = "{desc:<12} {percentage:3.0f}%|{bar:24}| {elapsed}{postfix}"


def prepare(engine: str, folder: Path, **settings: Any) -> Bench:
    """Check the machine and make the folder, before any time is spent."""
    machine.require_root("a benchmark, with its CPU quotas,")
    if obstacle := machine.obstacle():
        raise HarmoniaError(obstacle)
    bench = Bench(engines.choose(engine)[0], **settings)
    native.program("load")
    folder.mkdir(parents=True, exist_ok=True)
    return bench


def run_all(
    bench: Bench, names: Sequence[str], folder: Path, done: Callable[[Result], None]
) -> dict[str, str]:
    """Save each result as it comes. One that fails does not stop the rest; return why each did."""
    failures = {}
    with contextlib.closing(bench):
        for name in names:
            try:
                result = _run(bench, name)
            except HarmoniaError as error:
                failures[name] = _abandon(bench, error)
            else:
                results.save(result, folder)
                done(result)
    return failures


def _abandon(bench: Bench, error: HarmoniaError) -> str:
    """The shared testbeds may be in any state, so later experiments get new ones."""
    try:
        bench.close(error)
    except HarmoniaError as explained:
        return str(explained)
    return str(error)


def _run(bench: Bench, name: str) -> Result:
    experiment = importlib.import_module(f"harmonia.lab.bench.experiments.{name}")
    began = time.monotonic()
    bench.warnings.take()
    meter = evidence.MachineMeter()
    with tqdm(desc=name, total=1, bar_format=_BAR, leave=False, mininterval=1) as bench.bar:
        result: Result = experiment.run(bench)
    if meter.stolen > evidence.MOST_STOLEN:
        bench.warnings.add(Doubt.CPU_STOLEN, subject="over the whole experiment")
    conditions = {
        "engine": bench.engine,
        "policy": bench.policy,
        "quick": bench.quick,
        "seed": bench.seed,
        **evidence.circumstances(meter),
        "seconds": round(time.monotonic() - began),
    }
    return replace(
        result,
        name=name,
        warnings=result.warnings + bench.warnings.take(),
        conditions=conditions | result.conditions,
    )
