"""Commands that operate a cluster, and those that break a testbed on purpose."""

import argparse
import time
from functools import partial
from typing import TYPE_CHECKING, Any

from harmonia.cli import options
from harmonia.errors import HarmoniaError, InputError

if TYPE_CHECKING:
    from harmonia.topologies.testbed import Testbed

_WATCH_SECONDS = 0.5


def register(commands: options.Commands) -> None:
    failover = options.command(commands, "failover", "move to another switch")
    failover.add_argument("--to", type=str.lower, metavar="SWITCH", help="default: the next one up")
    failover.add_argument("--group", type=int, metavar="G", help="default: every group")
    options.add_cluster(failover)
    options.add_json(failover)
    failover.set_defaults(run=_failover)

    switch = options.command(commands, "switch", "kill or start a switch of the testbed")
    switch.add_argument("action", type=str.lower, choices=("kill", "start"))
    switch.add_argument("name", type=str.lower, metavar="NAME")
    switch.set_defaults(run=partial(_kill_or_start, "switch"))

    replica = options.command(commands, "replica", "add, remove, kill or start a replica")
    replica.add_argument("action", type=str.lower, choices=("add", "remove", "kill", "start"))
    replica.add_argument("name", type=str.lower, metavar="NAME")
    options.add_cluster(replica)
    replica.set_defaults(run=_replica)

    controller = options.command(commands, "controller", "kill or start the testbed's controller")
    controller.add_argument("action", type=str.lower, choices=("kill", "start"))
    controller.add_argument(
        "name", type=str.lower, nargs="?", default="controller", help="such as controller2 or etcd1"
    )
    controller.set_defaults(run=partial(_kill_or_start, "controller"))

    gateway = options.command(commands, "gateway", "kill or start the testbed's gateway")
    gateway.add_argument("action", type=str.lower, choices=("kill", "start"))
    gateway.set_defaults(run=partial(_kill_or_start, "gateway"), name="gateway")

    move = options.command(commands, "move-state", "move the stopped controller's state into etcd")
    options.add_cluster(move)
    options.add_json(move)
    move.set_defaults(run=_move_state)

    recover = options.command(commands, "recover", "restart a group that has lost its copies")
    recover.add_argument("--group", type=int, default=0, metavar="G", help="default: 0")
    recover.add_argument("--force", action="store_true", help="give up on silent replicas")
    recover.add_argument(
        "--rebuild-state",
        action="store_true",
        help="instead, write a new state file for the stopped controller from the running replicas",
    )
    options.add_cluster(recover)
    options.add_json(recover)
    recover.set_defaults(run=_recover)

    verify = options.command(commands, "verify", "compare the replicas' data while they serve")
    verify.add_argument("--group", type=int, metavar="G", help="default: every group")
    verify.add_argument(
        "--timeout", type=options.seconds, default=60.0, metavar="SECONDS", help="default: 60"
    )
    options.add_cluster(verify)
    options.add_json(verify)
    verify.set_defaults(run=_verify)


def _failover(arguments: argparse.Namespace) -> int:
    from harmonia.controlplane import admin

    cluster = options.cluster(arguments)
    options.check_group(arguments.group, len(cluster.groups))
    admin.failover(cluster, arguments.to, arguments.group)
    moved = [
        {key: group[key] for key in ("group", "switch", "epoch", "state")}
        for group in admin.status(cluster)["groups"]
        if arguments.group in (None, group["group"])
    ]
    lines = ["group {group} is {state} on {switch} in epoch {epoch}".format_map(g) for g in moved]
    options.report(arguments, {"groups": moved}, "\n".join(lines))
    return 0


def _kill_or_start(kind: str, arguments: argparse.Namespace) -> int:
    from harmonia.topologies import testbed

    bed, name = testbed.attach(), arguments.name
    if kind == "switch":
        bed.cluster.switch(name)
    elif kind == "replica":
        bed.cluster.locate(name)
    was_running = bed.running(name)
    if arguments.action == "kill":
        bed.kill(name)
        print(f"killed {name}" if was_running else f"{name} was not running")
    elif was_running:
        print(f"{name} was already running")
    else:
        _start(bed, name)
        print(f"started {name}")
    return 0


def _start(bed: "Testbed", name: str) -> None:
    """A part may listen, and then find that it cannot go on."""
    bed.start(name)
    time.sleep(_WATCH_SECONDS)
    for ended in bed.ended():
        if ended["part"] == name:
            raise HarmoniaError(options.describe_end(ended))


def _replica(arguments: argparse.Namespace) -> int:
    name = arguments.name
    if arguments.action in ("kill", "start"):
        if arguments.cluster:
            raise InputError(
                f"{arguments.action} works on the testbed only; on a real host, start or stop "
                "`harmonia run replica` there"
            )
        return _kill_or_start("replica", arguments)
    from harmonia.controlplane import admin
    from harmonia.topologies import testbed

    cluster = options.cluster(arguments)
    group, _ = cluster.locate(name)
    if arguments.action == "remove":
        removed = admin.remove_replica(cluster, name)
        print(f"removed {name} from group {group}" if removed else f"{name} was in no group")
        return 0
    added = admin.add_replica(cluster, name)
    if added:
        print(f"added {name} to group {group}; it gets reads once it has copied the data")
    else:
        print(f"{name} is in group {group} already")
    if arguments.cluster is None and not (bed := testbed.attach()).running(name):
        _start(bed, name)
        if not added:
            print(f"started {name}")
    return 0


def _recover(arguments: argparse.Namespace) -> int:
    from harmonia.controlplane import admin

    cluster = options.cluster(arguments)
    options.check_group(arguments.group, len(cluster.groups))
    if arguments.rebuild_state:
        from harmonia.controlplane.store.rebuild import rebuild_state

        outcome = rebuild_state(cluster, arguments.force)
        options.report(arguments, {"outcome": outcome}, outcome)
        return 0
    outcome = admin.recover(cluster, arguments.group, arguments.force)
    options.report(arguments, {"group": arguments.group, "outcome": outcome}, outcome)
    return 0


def _move_state(arguments: argparse.Namespace) -> int:
    from harmonia.controlplane.store.election import move_state

    outcome = move_state(options.cluster(arguments))
    options.report(arguments, {"outcome": outcome}, outcome)
    return 0


def _verify(arguments: argparse.Namespace) -> int:
    from harmonia.controlplane import admin

    cluster = options.cluster(arguments)
    options.check_group(arguments.group, len(cluster.groups))
    result = admin.verify(cluster, arguments.group, arguments.timeout)
    options.report(arguments, result, "\n".join(map(_verdict, result["groups"])))
    return 0 if result["agree"] else 1


def _verdict(group: dict[str, Any]) -> str:
    head = f"group {group['group']}, at log index {group['index']:,}: "
    camps = [
        f"{', '.join(camp['replicas'])} ({camp['keys']:,} keys, digest {camp['digest'][:16]})"
        for camp in group["camps"]
    ]
    if group["agree"]:
        return f"{head}the data is the same on {camps[0]}"
    if group["camps"][0]["replicas"][0] in group["differing"]:
        return f"{head}the data DIFFERS, with no majority: {' against '.join(camps)}"
    return f"{head}the data DIFFERS on {' and '.join(camps[1:])} from that on {camps[0]}"
