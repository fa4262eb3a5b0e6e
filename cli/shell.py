"""`harmonia shell`: p4runtime-shell on a live switch."""

import argparse
import os
import sys
from typing import TYPE_CHECKING

from harmonia.cli import options

if TYPE_CHECKING:
    from harmonia.cluster import Cluster, Switch


def register(commands: options.Commands) -> None:
    shell = options.command(commands, "shell", "open p4runtime-shell on a switch, read-only")
    shell.add_argument("name", nargs="?", metavar="SWITCH", help="default: the one serving group 0")
    options.add_cluster(shell)
    shell.set_defaults(run=_shell)


def chosen_switch(cluster: "Cluster", name: str | None) -> "Switch":
    """The one named, or else the one that serves group 0."""
    from harmonia.controlplane import admin

    name = name or admin.overview(cluster)["groups"][0]["switch"]
    return cluster.switch(name or cluster.switches[0].name)


def _shell(arguments: argparse.Namespace) -> int:
    from harmonia.topologies.machine import prepare_environment

    cluster = options.cluster(arguments)
    switch = chosen_switch(cluster, arguments.name)
    command = [sys.executable, "-P", "-m", "harmonia.controlplane.switches.shell"]
    command += [f"--grpc-addr={switch.grpc}", f"--device-id={switch.device_id}"]
    if tls := cluster.tls:
        command += ["--ssl", f"--cacert={tls.ca}", f"--cert={tls.certificate}"]
        command += [f"--private-key={tls.key}"]
    print(f"Connecting to {switch.name}, read-only. Try `tables`; leave with Ctrl-D.", flush=True)
    prepare_environment()
    os.execv(sys.executable, command)
