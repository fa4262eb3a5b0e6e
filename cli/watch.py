"""`harmonia watch`."""

import argparse
import contextlib

from harmonia.cli import options


def register(commands: options.Commands) -> None:
    parser = options.command(commands, "watch", "serve a live page of the rack and its timeline")
    parser.add_argument(
        "--port", type=options.port, default=9741, metavar="P", help="on 127.0.0.1 (default: 9741)"
    )
    options.add_cluster(parser)
    parser.set_defaults(run=_watch)


def _watch(arguments: argparse.Namespace) -> int:
    from harmonia.lab.watch import Watcher, server
    from harmonia.topologies import testbed

    cluster = options.cluster(arguments)
    watcher = Watcher(cluster, testbed.attach() if testbed.runs(cluster) else None)
    with server.listen(watcher, arguments.port) as pages, watcher:
        print(f"Open http://127.0.0.1:{arguments.port}/ in a browser.", flush=True)
        with contextlib.suppress(KeyboardInterrupt):
            pages.serve_forever()
    return 0
