"""`harmonia run`: one role of a cluster, in the foreground. The testbed starts its daemons so."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from harmonia.cli import options

if TYPE_CHECKING:
    from harmonia.cluster_file import ClusterFile

Role = Callable[["ClusterFile", argparse.Namespace], None]


def register(commands: options.Commands) -> None:
    run = options.command(commands, "run", "run one role on a real host")
    roles = run.add_subparsers(title="roles", metavar="ROLE", required=True)

    def role(name: str, summary: str, serve: Role) -> argparse.ArgumentParser:
        parser = options.command(roles, name, summary)
        parser.add_argument("file", type=Path, metavar="FILE", help="the cluster file")
        parser.set_defaults(run=partial(_run, serve))
        return parser

    controller = role("controller", "program the switches and handle failures", _controller)
    controller.add_argument(
        "number", type=int, nargs="?", default=1, metavar="N", help="its place in `controllers`"
    )
    replica = role("replica", "run a replica agent and its Redis", _replica)
    replica.add_argument("name", type=str.lower, metavar="NAME")
    options.add_io(replica)
    gateway = role("gateway", "serve Redis clients", _gateway)
    gateway.add_argument("--host", default="127.0.0.1", help="to listen on (default: 127.0.0.1)")
    gateway.add_argument("--port", type=options.port, default=6379, help="default: 6379")
    gateway.add_argument(
        "--workers", type=int, default=1, metavar="N", help="processes on that port (default: 1)"
    )
    for flag, text in (
        ("--password-file", "holds the password that clients must give"),
        ("--tls-cert", "serve TLS with this certificate chain, in PEM"),
        ("--tls-key", "its key (default: in the certificate's file)"),
    ):
        gateway.add_argument(flag, type=Path, metavar="FILE", help=text)
    switch = role("switch", "be a P4 switch between this machine's interfaces", _switch)
    switch.add_argument("name", type=str.lower, metavar="NAME")
    options.add_engine(switch)
    # A testbed has tried the engine once for all its switches.
    switch.add_argument("--tried", action="store_true", help=argparse.SUPPRESS)


def _run(serve: Role, arguments: argparse.Namespace) -> int:
    import logging

    from harmonia import cluster_file
    from harmonia.topologies.machine import prepare_environment

    prepare_environment()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    serve(cluster_file.read(arguments.file), arguments)
    return 0


def _controller(file: "ClusterFile", arguments: argparse.Namespace) -> None:
    from harmonia.controlplane.service import run_controller

    run_controller(file.cluster, arguments.number - 1)


def _replica(file: "ClusterFile", arguments: argparse.Namespace) -> None:
    from harmonia.hosts.agent import mtu
    from harmonia.hosts.agent.loop import run_replica
    from harmonia.topologies.plan import check_socket_paths

    file.cluster.locate(arguments.name)
    check_socket_paths(file.cluster)
    mtu.check_routes(file.cluster, arguments.name)
    run_replica(file.cluster, arguments.name, io=arguments.io or file.io)


def _gateway(file: "ClusterFile", arguments: argparse.Namespace) -> None:
    from harmonia.hosts.gateway import access
    from harmonia.hosts.gateway.server import run_gateway

    rules = access.load(arguments.password_file, arguments.tls_cert, arguments.tls_key)
    run_gateway(file.cluster, arguments.host, arguments.port, arguments.workers, rules)


def _switch(file: "ClusterFile", arguments: argparse.Namespace) -> None:
    from harmonia.hosts.agent import mtu
    from harmonia.topologies import engines

    mtu.check_interfaces(file.cluster, file.cluster.switch(arguments.name).interfaces.values())
    engines.run_switch(file.cluster, arguments.name, arguments.switch, tried=arguments.tried)
