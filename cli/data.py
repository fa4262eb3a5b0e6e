"""`harmonia backup` and `harmonia restore`."""

import argparse
import signal
from pathlib import Path

from harmonia.cli import options


def register(commands: options.Commands) -> None:
    for name, summary, run in (
        ("backup", "write the data to an RDB file, while the cluster serves", _backup),
        ("restore", "load an RDB file into an empty cluster", _restore),
    ):
        parser = options.command(commands, name, summary)
        parser.add_argument("file", type=Path, metavar="FILE")
        options.add_cluster(parser)
        options.add_json(parser)
        parser.set_defaults(run=run)


def _clean_up_on_signals() -> None:
    """End by an exception, as Ctrl-C does, so that no copy of the data stays behind."""
    ending = [n for n in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) == signal.SIG_DFL]

    def end(number: int, _: object) -> None:
        for each in ending:
            signal.signal(each, signal.SIG_IGN)
        raise SystemExit(128 + number)

    for number in ending:
        signal.signal(number, end)


def _backup(arguments: argparse.Namespace) -> int:
    from harmonia.hosts.backup.export import backup

    _clean_up_on_signals()
    keys = backup(options.cluster(arguments), arguments.file)
    options.report(arguments, {"keys": keys}, f"wrote {keys:,} keys to {arguments.file}")
    return 0


def _restore(arguments: argparse.Namespace) -> int:
    from harmonia.hosts.backup.restore import restore

    _clean_up_on_signals()
    keys = restore(options.cluster(arguments), arguments.file)
    options.report(arguments, {"keys": keys}, f"restored {keys:,} keys from {arguments.file}")
    return 0
