"""`harmonia load`."""

import argparse
import contextlib
import sys
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from harmonia.cli import options
from harmonia.errors import InputError

if TYPE_CHECKING:
    from harmonia.cluster import Cluster
    from harmonia.topologies.testbed import Testbed

_WORKLOAD: dict[str, tuple[Any, str, str]] = {
    "write_ratio": (options.share, "SHARE", "the share of SETs: 0.05 or 5%% (default)"),
    "zipf": (float, "EXPONENT", "the skew of the keys (default: 0, uniform)"),
    "keys": (int, "N", "written first (default: 10000)"),
    "value_size": (int, "BYTES", "default: 128"),
    "window": (int, "N", "the most requests outstanding"),
    "rate": (float, "N", "requests a second in an open loop (default: a closed loop)"),
    "seconds": (options.seconds, "SECONDS", "of each run (default: 2, or the whole trace)"),
    "trace": (str, "CSV", "replay this file, in the format of Twitter's cache traces"),
    "speed": (float, "FACTOR", "send the trace by its timestamps, so many times as fast"),
    "seed": (int, "N", "default: 1"),
}
_FIGURES = {"ops_per_s": "requests/s", "p50_ms": "p50 ms", "p99_ms": "p99 ms"}


def register(commands: options.Commands) -> None:
    parser = options.command(commands, "load", "measure a workload of your own, or a sweep")
    parser.epilog = (
        "It loads the testbed that is up. If there is none, or if anything about the cluster is "
        "given, it starts testbeds of its own."
    )
    parser.add_argument("file", type=Path, nargs="?", metavar="FILE", help="a cluster file")
    for name, (kind, metavar, meaning) in _WORKLOAD.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar=metavar, help=meaning)
    for flag, metavar, meaning in (
        ("--set", "KEY=VALUE", "a key of the cluster file, such as cpu.quota=20%%"),
        ("--sweep", "NAME=A,B", "try each value of an option above, or of such a key"),
    ):
        parser.add_argument(
            flag, type=_assignment, action="append", default=[], metavar=metavar, help=meaning
        )
    parser.add_argument("--repeats", type=int, default=3, metavar="N", help="default: 3")
    parser.add_argument(
        "--out", type=Path, default=Path("out/load"), metavar="DIR", help="default: %(default)s"
    )
    options.add_engine(parser)
    options.add_cluster(parser)
    options.add_json(parser)
    parser.set_defaults(run=_load)


def _assignment(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not name.strip() or not value.strip():
        raise argparse.ArgumentTypeError(f"{text!r} needs a name, = and a value")
    return name.strip().lower().replace("-", "_"), value


def _value(name: str, text: str) -> object:
    """As the option of that name takes it, or else as a cluster file does, with no quotes."""
    text = text.strip()
    if name in _WORKLOAD:
        try:
            return _WORKLOAD[name][0](text)
        except (ValueError, argparse.ArgumentTypeError):
            raise InputError(f"{text!r} is no value for {name}") from None
    with contextlib.suppress(ValueError):
        return tomllib.loads(f"value = {text}")["value"]
    return {"on": True, "off": False}.get(text.lower(), text)


def _running(arguments: argparse.Namespace, swept: list[str]) -> "Testbed | Cluster | None":
    from harmonia import cluster_file
    from harmonia.topologies import testbed
    from harmonia.topologies.rundir import RunDir

    if arguments.cluster:
        return options.cluster(arguments)
    own = arguments.file or arguments.set or arguments.switch != "auto" or {*swept} - {*_WORKLOAD}
    is_up = RunDir(cluster_file.default_run_dir()).socket.exists()
    return testbed.attach() if is_up and not own else None


def _load(arguments: argparse.Namespace) -> int:
    from harmonia.lab import experiment
    from harmonia.lab.bench.results import number
    from harmonia.lab.experiment.workload import label

    given = {name: value for name in _WORKLOAD if (value := getattr(arguments, name)) is not None}
    sweep = {n: [_value(n, each) for each in text.split(",")] for n, text in arguments.sweep}
    names = [*given, *(name for name, _ in arguments.set + arguments.sweep)]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"{twice} is given twice; write all its values in one --sweep")
    settings = {name: _value(name, text) for name, text in arguments.set}
    given |= {name: settings.pop(name) for name in _WORKLOAD if name in settings}
    folder = options.make_folder(arguments.out)
    screen = sys.stderr if arguments.json else sys.stdout

    def show(point: dict[str, Any]) -> None:
        figures = [f"{number(point[k] or 0):>8} {unit}" for k, unit in _FIGURES.items()]
        print(*figures, "", label({name: point[name] for name in sweep}), file=screen, flush=True)

    findings = experiment.run(
        experiment.Workload(**given),
        settings,
        sweep=sweep,
        file=arguments.file,
        engine=arguments.switch,
        on=_running(arguments, list(sweep)),
        repeats=arguments.repeats,
        on_point=show,
    )
    findings.save(folder)
    lines = [f"Warning: {warning}" for warning in findings.warnings]
    lines.append(f"The points, the latency CDFs and their plots are in {folder}")
    options.report(arguments, findings.to_json(), "\n".join(lines))
    if findings.failure:
        print(f"harmonia: the sweep ended early: {findings.failure}", file=sys.stderr)
    return 1 if findings.failure else 0
