"""`harmonia get`, `set` and `del`: one request each."""

import argparse
import base64
import os
import sys
from typing import TYPE_CHECKING

from harmonia.cli import options

if TYPE_CHECKING:
    from harmonia.hosts import Client

_HANDED_BACK = "normal path: the switch chose a replica, which handed the read back because it "
_REASONS = {
    "none": "normal path",
    "fast": "fast path: no write to this key was in flight, so any replica could answer",
    "wait": "any replica: the dirty set holds a write to this key, and the read waited for it",
    "dirty": "normal path: the dirty set holds a write to this key, or to one that collides",
    "closed": "normal path: the switch has seen no write complete in this epoch and lap",
    "normal": "normal path: Harmonia is off, or the request is larger than a datagram",
    "spread": "any replica: the protocol detects conflicts itself, so the switch does not",
    "behind": _HANDED_BACK + "had not applied all committed writes",
    "ahead": _HANDED_BACK + "had applied a write to this key that may be uncommitted",
    "no_lease": _HANDED_BACK + "held no lease",
}


def register(commands: options.Commands) -> None:
    get = options.command(commands, "get", "read a key")
    put = options.command(commands, "set", "write a key")
    delete = options.command(commands, "del", "delete a key")
    for parser, run in ((get, _get), (put, _set), (delete, _delete)):
        parser.add_argument("key", type=os.fsencode, metavar="KEY")
        parser.add_argument(
            "--timeout", type=options.seconds, default=5.0, metavar="SECONDS", help="default: 5"
        )
        options.add_cluster(parser)
        options.add_json(parser)
        parser.set_defaults(run=run)
    get.add_argument("--trace", action="store_true", help="show the path taken, and why")
    put.add_argument("value", type=os.fsencode, metavar="VALUE")


def _client(arguments: argparse.Namespace) -> "Client":
    from harmonia.hosts import Client

    return Client(options.cluster(arguments), timeout=arguments.timeout)


def _field(name: str, data: bytes | None) -> dict[str, object]:
    """JSON holds text, so other bytes go under another name."""
    try:
        return {name: None if data is None else data.decode()}
    except UnicodeDecodeError:
        return {f"{name}_base64": base64.b64encode(data or b"").decode()}


def _get(arguments: argparse.Namespace) -> int:
    with _client(arguments) as client:
        trace = client.trace(arguments.key)
    data = _field("key", arguments.key) | _field("value", trace.value)
    path, (epoch, lap, seq) = trace.path.name.lower(), trace.stamp
    if arguments.trace:
        data |= {"path": path, "reason": _REASONS[path], "attempts": trace.attempts}
        data |= {"switch": trace.switch, "replica": trace.replica}
        data |= {"stamp": {"epoch": epoch, "lap": lap, "seq": seq}}
    if arguments.json:
        options.report(arguments, data, "")
        return 0
    sys.stdout.buffer.write((b"(nil)" if trace.value is None else trace.value) + b"\n")
    if arguments.trace:
        print(f"route     client -> {trace.switch} -> {trace.replica}")
        print(f"why       {_REASONS[path]}")
        print(f"stamp     epoch {epoch}, lap {lap}, seq {seq}")
        print(f"attempts  {trace.attempts}")
    return 0


def _set(arguments: argparse.Namespace) -> int:
    with _client(arguments) as client:
        client.set(arguments.key, arguments.value)
    options.report(arguments, _field("key", arguments.key) | {"ok": True}, "OK")
    return 0


def _delete(arguments: argparse.Namespace) -> int:
    with _client(arguments) as client:
        deleted = client.delete(arguments.key)
    options.report(arguments, _field("key", arguments.key) | {"deleted": deleted}, f"{deleted:d}")
    return 0
