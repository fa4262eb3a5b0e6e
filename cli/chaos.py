"""`harmonia chaos`."""

import argparse
import secrets
import signal
from pathlib import Path
from typing import TYPE_CHECKING

from harmonia.cli import options
from harmonia.cli.check import EXIT_STATUS
from harmonia.cluster import PROTOCOLS
from harmonia.errors import InputError

if TYPE_CHECKING:
    from harmonia.lab.chaos.run import Outage, Report
    from harmonia.topologies.testbed import Testbed


def register(commands: options.Commands) -> None:
    chaos = options.command(commands, "chaos", "break a live testbed, and check its history")
    chaos.epilog = "It uses the testbed that is up, or else starts one for the run."
    chaos.add_argument("file", type=Path, nargs="?", metavar="FILE", help="a cluster file")
    options.add_engine(chaos)
    chaos.add_argument("--protocol", type=str.lower, choices=PROTOCOLS, help="default: chain")
    chaos.add_argument("--replicas", type=int, metavar="N", help="in each group (default: 3)")
    chaos.add_argument("--seed", type=int, metavar="S", help="chooses the faults (default: random)")
    chaos.add_argument(
        "--duration",
        type=options.seconds,
        default=30.0,
        metavar="SECONDS",
        help="begin no random fault after this long (default: 30)",
    )
    chaos.add_argument(
        "--faults",
        type=lambda text: [name.strip() for name in text.lower().split(",")],
        default=[],
        metavar="A,B",
        help="after the kills of every run, only these, each at least once",
    )
    chaos.add_argument(
        "--out", type=Path, metavar="DIR", help="for the history (default: in the run directory)"
    )
    options.add_json(chaos)
    chaos.set_defaults(run=_chaos)


def _chaos(arguments: argparse.Namespace) -> int:
    from harmonia.lab.chaos import run, schedule

    seed = secrets.randbelow(10**6) if arguments.seed is None else arguments.seed
    schedule.validate(arguments.duration, arguments.faults)
    # Whatever is broken at the time is mended on the way out, as after Ctrl-C.
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:  # As nohup leaves SIGHUP.
            signal.signal(number, signal.default_int_handler)

    def say(text: str) -> None:
        if not arguments.json:
            print(text, flush=True)

    with _testbed(arguments) as bed:
        protocols = ", ".join(group.protocol for group in bed.cluster.groups)
        say(f"Seed {seed}: {protocols} on the {bed.engine} engine. Longest gaps in service:")
        say(f"{'at':>7} {'reads':>9} {'writes':>9}  fault")
        folder = arguments.out or bed.run_dir / "chaos"
        report = run.run(
            bed, seed, arguments.duration, folder, arguments.faults, lambda o: say(_row(o))
        )
    options.report(arguments, report.as_json(), _summary(report, bed))
    return 1 if report.problems else EXIT_STATUS[report.verdict.outcome]


def _testbed(arguments: argparse.Namespace) -> "Testbed":
    from harmonia import cluster_file
    from harmonia.topologies import machine, testbed
    from harmonia.topologies.rundir import RunDir

    machine.require_root("chaos")
    if not RunDir(cluster_file.default_run_dir()).processes("supervisor"):
        given = {"protocol": arguments.protocol, "replicas": arguments.replicas}
        settings = {key: value for key, value in given.items() if value is not None}
        return testbed.up(settings, file=arguments.file, engine=arguments.switch, redis_port=0)
    bed = testbed.attach()
    groups = bed.cluster.groups
    sizes = {sum(not replica.spare for replica in group.replicas) for group in groups}
    differs = {
        "FILE": arguments.file is not None,
        "--switch": arguments.switch not in ("auto", bed.engine),
        "--protocol": any(arguments.protocol not in (None, group.protocol) for group in groups),
        "--replicas": arguments.replicas is not None and sizes != {arguments.replicas},
    }
    for option in filter(differs.get, differs):
        raise InputError(
            f"a testbed is already up, and {option} asks for another; "
            f"leave out {option}, or run `harmonia down` first"
        )
    return bed


def _row(outage: "Outage") -> str:
    gaps = " ".join(f"{1000 * gap:>6.0f} ms" for gap in (outage.read_gap, outage.write_gap))
    held = "" if outage.faults == ("failover",) else f" for {outage.held:.1f} s"
    return f"{outage.at:>5.1f} s {gaps}  {outage.description}{held}"


def _summary(report: "Report", bed: "Testbed") -> str:
    lines = [f"FAILED: {problem}" for problem in report.problems]
    if lines:
        lines.append(f"The logs are in {bed.log('controller').parent}")
    else:
        lines.append("The cluster converged: every replica serves, and all hold the same values.")
    answers = report.answers
    lines += [
        f"{answers['ok']:,} requests were answered, {answers['fail']:,} timed out with no effect,"
        f" and {answers['info']:,} with an unknown outcome.",
        report.verdict.describe(),
        f"The history, the timelines and this report are in {report.folder}",
    ]
    return "\n".join(lines)
