"""`harmonia shell`: p4runtime-shell on a live switch."""

import argparse
import os
import sys

from harmonia.cli import options


def register(commands: options.Commands) -> None:
    shell = options.command(commands, "shell", "open p4runtime-shell on a switch, read-only")
    shell.add_argument("name", nargs="?", metavar="SWITCH", help="default: the one serving group 0")
    options.add_cluster(shell)
    shell.set_defaults(run=_shell)


def _shell(arguments: argparse.Namespace) -> int:
    from harmonia.controlplane import admin
    from harmonia.topologies.machine import prepare_environment

    cluster = options.cluster(arguments)
    name = arguments.name or admin.status(cluster)["groups"][0]["switch"]
    switch = cluster.switch(name or cluster.switches[0].name)
    command = [sys.executable, "-P", "-m", "harmonia.controlplane.switches.shell"]
    command += [f"--grpc-addr={switch.grpc}", f"--device-id={switch.device_id}"]
    if tls := cluster.tls:
        command += ["--ssl", f"--cacert={tls.ca}", f"--cert={tls.certificate}"]
        command += [f"--private-key={tls.key}"]
    print(f"Connecting to {switch.name}, read-only. Try `tables`; leave with Ctrl-D.", flush=True)
    prepare_environment()
    os.execv(sys.executable, command)
