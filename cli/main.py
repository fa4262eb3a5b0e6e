"""The `harmonia` command. Each module adds its commands, and imports little until one runs."""

import argparse
import atexit
import gc
import importlib
import os
import signal
import sys
from collections.abc import Sequence

from harmonia import __version__
from harmonia.errors import HarmoniaError, InputError

_MODULES = (
    *(
        "demo",
        "up",
        "status",
        "watch",
        "keys",
        "operate",
        "apply",
        "data",
        "skip",
        "dirty_set",
        "table",
        "shell",
    ),
    *("doctor", "run", "build", "check", "sim", "chaos", "bench", "load"),
)


def make_parser(command: str | None = None) -> argparse.ArgumentParser:
    """Given the one command that it must parse, it may leave the others out."""
    parser = argparse.ArgumentParser(
        prog="harmonia",
        description="Linearizable reads from every replica, by conflict detection in a P4 switch.",
        epilog="Exit status: 0 success, 1 failure or a violation found, 2 bad input, "
        "3 the checker could not decide within its budget.",
    )
    parser.add_argument("--version", action="version", version=f"harmonia {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in sorted(_MODULES, key=lambda name: name != command):
        importlib.import_module(f"harmonia.cli.{name}").register(subparsers)
        if command in subparsers.choices:
            break
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    # Python's last collections would take a sixth of a short command's time.
    atexit.register(gc.freeze)
    words = sys.argv[1:] if argv is None else argv
    arguments = make_parser(*words[:1]).parse_args(words)
    try:
        status: int = arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except (HarmoniaError, OSError) as error:
        print(f"harmonia: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    return status
