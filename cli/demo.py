"""`harmonia demo`."""

import argparse
import contextlib
import json
from pathlib import Path
from typing import Any

from harmonia.cli import options

_STATUS = {"ok": 0, "violation": 1, "unknown": 3}


def register(commands: options.Commands) -> None:
    summary = "start a rack, load it, kill its switch, check the history, and clean up"
    parser = options.command(commands, "demo", summary)
    options.add_engine(parser)
    options.add_io(parser)
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="for the timeline (default: the run directory)"
    )
    options.add_json(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    from harmonia.lab import demo

    page = _folder(arguments.out) / "demo.html"
    words = {"engine": _engine, "rack": _rack, "load": _load, "crash": _crash, "history": _history}
    story = {}
    with contextlib.closing(demo.run(arguments.switch, arguments.io, page)) as steps:
        for step, facts in steps:
            story[step] = facts
            if not arguments.json:
                print(words[step](facts), flush=True)
    if arguments.json:
        print(json.dumps(story))
    return _STATUS[story["history"]["outcome"]]


def _folder(given: Path | None) -> Path:
    from harmonia.cluster_file import default_run_dir
    from harmonia.topologies.rundir import RunDir

    if given is None:
        RunDir(default_run_dir()).create()
        return default_run_dir()
    return options.make_folder(given)


def _engine(facts: dict[str, Any]) -> str:
    return f"Engine: {facts['name']} ({facts['reason']}). Starting a rack..."


def _rack(facts: dict[str, Any]) -> str:
    return (
        f"Pipeline: {facts['pipeline']}\n"
        f"Rack: switches {', '.join(facts['switches'])}; {facts['protocol']} replication on "
        f"{', '.join(facts['replicas'])}, each with its Redis and {facts['keys']:,} keys. "
        "Measuring..."
    )


def _load(facts: dict[str, Any]) -> str:
    from harmonia.topologies.machine import WITHOUT_ROOT

    quota = facts["quota"]
    limit = f"{100 * quota:.3g}% of a CPU for each replica" if quota else "no CPU quota"
    lines = [
        f"\nWith {facts['write_ratio']:.0%} writes, and {limit}:\n",
        "  Harmonia  requests/s   p50 ms   p99 ms   share of the reads",
    ]
    for point in facts["points"]:
        shares = "  ".join(
            f"{name} {part or 0:4.0%}" for name, part in point["read_shares"].items()
        )
        latency = "".join(f"{_figure(point[column]):>9}" for column in ("p50_ms", "p99_ms"))
        mode = "on" if point["harmonia"] else "off"
        lines.append(f"  {mode:<8}{point['ops_per_s']:>12,.0f}{latency}   {shares}")
    gain = f"Harmonia gives {_figure(facts['gain'])} times the throughput."
    lifted = ", with the quota lifted" if quota and not facts["latency_quota"] else ""
    lines.append(
        f"\n{gain if quota else 'Harmonia spreads the reads over all the replicas.'} "
        f"Both latencies are at {facts['latency_at']:,} requests/s{lifted}."
    )
    lines += [] if quota else [f"Note: {WITHOUT_ROOT}."]
    return "\n".join(lines + [f"Warning: {warning}" for warning in facts["warnings"]])


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


def _crash(facts: dict[str, Any]) -> str:
    return (
        f"\nKilled {facts['killed']} while clients recorded a history. {facts['switch']} took over "
        f"in epoch {facts['epochs'][1]}.\n"
        f"Reads stopped for {facts['read_gap_ms']:.0f} ms and writes for "
        f"{facts['write_gap_ms']:.0f} ms. "
        f"The fast path is {'open again' if facts['fast_path'] else 'still closed'}.\n"
        f"To see it, open {facts['page']} in a browser."
    )


def _history(facts: dict[str, Any]) -> str:
    return f"\nThe rack is down and cleaned up.\nChecker: {facts['verdict']}"
