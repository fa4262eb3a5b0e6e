"""`harmonia build`: render the P4 program, compile it and report what it takes."""

import argparse
import dataclasses
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from harmonia.cli import options
from harmonia.cluster import DIRTY_SETS
from harmonia.codegen.program import ARCHITECTURES, MAX_STAGES, Program

if TYPE_CHECKING:
    from harmonia.codegen.export import Export


def register(commands: options.Commands) -> None:
    parser = options.command(commands, "build", "render and compile the P4 program")
    parser.epilog = "Templates in $HARMONIA_TEMPLATES extend or replace the packaged ones."
    stock = Program()
    add = parser.add_argument
    add("file", metavar="FILE", nargs="?", type=Path, help="build what this cluster file runs")
    add("--arch", type=str.lower, choices=ARCHITECTURES, help=f"default: {stock.arch}")
    add("--stages", metavar="N", type=int, help=f"1 to {MAX_STAGES} (default: {stock.stages})")
    add("--slots", metavar="M", type=int, help=f"in each stage (default: {stock.slots})")
    add("--dirty-set", type=str.lower, choices=DIRTY_SETS, help=f"default: {stock.dirty_set}")
    add("--out", metavar="DIR", type=Path, required=True, help="the folder to write to")
    options.add_json(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    from harmonia import cluster_file
    from harmonia.codegen import tofino
    from harmonia.codegen.export import export

    cluster = cluster_file.load(arguments.file) if arguments.file else None
    base = Program.of(cluster) if cluster else Program()
    flags = {name: getattr(arguments, name) for name in ("arch", "stages", "slots", "dirty_set")}
    program = dataclasses.replace(base, **{k: v for k, v in flags.items() if v is not None})
    if cluster and program.arch == "tna":
        tofino.check_pipes(cluster)
    result = export(program, arguments.out)
    if result.warnings:
        print(result.warnings, file=sys.stderr)
    options.report(arguments, _as_json(result), _as_text(result))
    return 0


def _as_json(result: "Export") -> dict[str, Any]:
    report = dataclasses.asdict(result)
    report["files"] = [str(path) for path in result.files]
    del report["program"]["templates"]
    return {**report.pop("program"), **report.pop("resources"), **report}


def _as_text(result: "Export") -> str:
    from harmonia.codegen.resources import describe

    program = result.program
    lines = [
        f"A {program.dirty_set} of {program.stages} x {program.slots:,} slots for {program.arch}.",
        result.origin,
        describe(result.resources),
    ]
    if result.placement:
        lines.append(result.placement.describe())
    return "\n".join([*lines, "Wrote:", *(f"  {path}" for path in result.files)])
