"""`harmonia skip`."""

import argparse
from pathlib import Path

from harmonia.cli import options


def register(commands: options.Commands) -> None:
    parser = options.command(commands, "skip", "get past a log entry that ends every replica")
    parser.add_argument("data_dir", type=Path, metavar="DATA_DIR")
    parser.add_argument(
        "name", nargs="?", metavar="NAME", help="the entry (default: only show the suspects)"
    )
    options.add_json(parser)
    parser.set_defaults(run=_skip)


def _skip(arguments: argparse.Namespace) -> int:
    from harmonia.hosts.disk import skip

    if arguments.name is None:
        texts = skip.interrupted(arguments.data_dir)
        lines = "\n".join(f"{replica} was applying {text}" for replica, text in texts.items())
        options.report(arguments, {"interrupted": texts}, lines or "no replica names an entry")
    else:
        replicas = skip.skip(arguments.data_dir, arguments.name)
        text = (
            f"skipped {arguments.name} at {', '.join(replicas)}."
            " Do the same on the group's other machines before you start any of its replicas"
        )
        options.report(arguments, {"skipped": replicas}, text)
    return 0
