"""`harmonia apply`: change a running cluster to match its edited file."""

import argparse
import sys
from pathlib import Path

from harmonia.cli import options
from harmonia.errors import InputError


def register(commands: options.Commands) -> None:
    parser = options.command(commands, "apply", "change machines or memory, as an edited file says")
    parser.add_argument("file", type=Path, metavar="FILE", help="the edited cluster file")
    parser.add_argument("--dry-run", action="store_true", help="only show the change")
    parser.add_argument("--yes", action="store_true", help="do not ask before making it")
    parser.add_argument(
        "--timeout", type=options.seconds, default=600.0, metavar="SECONDS", help="default: 600"
    )
    options.add_json(parser)
    parser.set_defaults(run=_apply)


def _apply(arguments: argparse.Namespace) -> int:
    from harmonia import cluster_file
    from harmonia.controlplane import admin
    from harmonia.topologies import testbed

    def say(text: str) -> None:
        print(text, file=sys.stderr if arguments.json else sys.stdout, flush=True)

    def on_wait(waiting: str) -> None:
        say(f"waiting for {waiting}")

    cluster = cluster_file.load(arguments.file)
    bed = testbed.attach() if testbed.runs(cluster) else None
    changes = admin.changes(cluster) if bed is None else bed.changes(file=arguments.file)
    say("\n".join(changes) or "There is nothing to change.")
    applied = not arguments.dry_run and (arguments.yes or not changes or _confirmed())
    if applied and bed is None:
        admin.apply(cluster, arguments.timeout, on_wait)
    elif applied and bed is not None:
        bed.apply(file=arguments.file, timeout=arguments.timeout, on_wait=on_wait)
    if arguments.json or changes:
        text = "Applied." if applied else "Nothing was changed."
        options.report(arguments, {"changes": changes, "applied": applied}, text)
    return 0


def _confirmed() -> bool:
    if not sys.stdin.isatty():
        raise InputError("nothing was changed; add --yes to make this change without being asked")
    print("Make this change? [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")
