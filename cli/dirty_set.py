"""`harmonia dirty-set`: what a switch's registers hold."""

import argparse
import os
from typing import Any

from harmonia.cli import options
from harmonia.errors import InputError

_MAX_ROWS = 40


def register(commands: options.Commands) -> None:
    parser = options.command(commands, "dirty-set", "show the slots in use, or why a key is dirty")
    parser.add_argument("key", nargs="?", metavar="KEY", help="show this key's slots")
    parser.add_argument("--group", type=int, metavar="G", help="default: the key's group, or 0")
    options.add_cluster(parser)
    options.add_json(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    from harmonia import wire
    from harmonia.controlplane.switches.inspection import inspect
    from harmonia.topologies import testbed

    cluster, group = options.cluster(arguments), arguments.group
    key = None if arguments.key is None else os.fsencode(arguments.key)
    options.check_group(group, len(cluster.groups))
    if key is not None:
        group = wire.group_of(wire.object_id(key), len(cluster.groups))
        if arguments.group not in (None, group):
            raise InputError(f"that key is in group {group}, not {arguments.group}")
    replica = cluster.groups[group or 0].replicas[0].name
    namespace = testbed.attach().netns(replica) if testbed.runs(cluster) else None
    found = inspect(cluster, group or 0, key, namespace)
    options.report(arguments, found, "\n".join(_render(found)))
    return 0


def _render(found: dict[str, Any]) -> list[str]:
    slots = found["slots"]
    lines = [
        "group {group} on {switch}: epoch {epoch}, lap {lap}, seq {seq:,}, "
        "last-committed {last_committed:,}".format_map(found)
    ]
    if found["wide_seq"]:
        lines.append(f"a wide write, {found['wide_seq']:,}, makes every key dirty")
    if "why" in found:
        state = "dirty" if found["dirty"] else "clean"
        lines.append(f"object ID {found['object_id']:#010x} is {state}: {found['why']}")
    else:
        lines.append(f"{len(slots):,} of {found['size']:,} slots are in use")
    for slot in slots[:_MAX_ROWS]:
        holder = "" if slot["object_id"] is None else f", object ID {slot['object_id']:#010x}"
        use = f"seq {slot['seq']:,}{holder}" if slot["in_use"] else "free"
        lines.append(f"  stage {slot['stage']}, slot {slot['slot']:,}: {use}")
    if len(slots) > _MAX_ROWS:
        lines.append(f"  and {len(slots) - _MAX_ROWS:,} more, which --json lists")
    return lines
