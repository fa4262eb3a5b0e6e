"""`harmonia up` and `harmonia down`."""

import argparse
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from harmonia.cli import options
from harmonia.cluster import PROTOCOLS

if TYPE_CHECKING:
    from harmonia.topologies.testbed import Testbed


def register(commands: options.Commands) -> None:
    up = options.command(commands, "up", "start the Mininet testbed")
    up.add_argument("file", type=Path, nargs="?", metavar="FILE", help="a cluster file")
    options.add_engine(up)
    up.add_argument("--protocol", type=str.lower, choices=PROTOCOLS, help="default: chain")
    up.add_argument("--replicas", type=int, metavar="N", help="in each group (default: 3)")
    up.add_argument("--harmonia", type=str.lower, choices=("on", "off"), help="default: on")
    up.add_argument(
        "--quota",
        type=options.share,
        metavar="SHARE",
        help="of one CPU for each replica: 0.1 or 10%%",
    )
    up.add_argument("--data-dir", type=Path, metavar="DIR", help="keep the data on disk, there")
    up.add_argument(
        "--rebuild-state",
        action="store_true",
        help="replace the controller's lost or damaged state, from the replicas' disks",
    )
    up.add_argument("--etcd", action="store_true", help="run two controllers on an etcd of three")
    options.add_io(up)
    up.add_argument(
        "--redis-port", type=options.port, metavar="P", help="serve Redis clients on 127.0.0.1:P"
    )
    up.add_argument(
        "--gateway-workers", type=int, default=1, metavar="N", help="its processes (default: 1)"
    )
    up.add_argument("--pcap", action="store_true", help="record each switch port")
    up.add_argument(
        "--packet-log", action="store_true", help="log each packet's way through BMv2's program"
    )
    up.add_argument("--detach", action="store_true", help="run on in the background, no prompt")
    options.add_json(up)
    up.set_defaults(run=_up)
    down = options.command(commands, "down", "stop the testbed, or clean up after a killed one")
    down.set_defaults(run=_down)


def _settings(arguments: argparse.Namespace) -> dict[str, object]:
    given: dict[str, object] = {
        "protocol": arguments.protocol,
        "replicas": arguments.replicas,
        "io": arguments.io,
        "packet_log": arguments.packet_log or None,
        "harmonia": None if arguments.harmonia is None else arguments.harmonia == "on",
        "cpu": None if arguments.quota is None else {"quota": arguments.quota},
    }
    if arguments.data_dir is not None:
        given |= {"storage": "disk", "data_dir": str(arguments.data_dir.absolute())}
    if arguments.etcd:
        given |= {"etcd": {}, "controllers": 2}
    return {key: value for key, value in given.items() if value is not None}


def _up(arguments: argparse.Namespace) -> int:
    from harmonia.topologies import machine, plan, testbed

    settings = _settings(arguments)
    names = ("file", "redis_port", "gateway_workers", "pcap", "rebuild_state")
    choices = {name: getattr(arguments, name) for name in names}
    if arguments.quota is not None:
        machine.require_root("--quota")
    if arguments.detach:
        bed = testbed.up(settings, engine=arguments.switch, detach=True, on_wait=_say, **choices)
        _announce(arguments, bed)
        return 0
    wanted = plan.make(settings, engine=arguments.switch, **choices)
    if not machine.is_empowered():
        # The prompt needs this very process to be the supervisor.
        command = machine.empowered(sys.executable, "-P", "-m", "harmonia.cli", *sys.argv[1:])
        os.execvp(command[0], command)
    from harmonia.topologies.prompt import interact
    from harmonia.topologies.supervisor import supervise

    with supervise(wanted, _say) as supervisor:
        _announce(arguments, testbed.attach())
        interact(supervisor.network)
    return 0


def _say(waiting: str) -> None:
    print(f"waiting: {waiting}", file=sys.stderr, flush=True)


def _announce(arguments: argparse.Namespace, bed: "Testbed") -> None:
    from harmonia.topologies.machine import WITHOUT_ROOT

    cluster = bed.cluster
    lines = [
        f"engine    {bed.engine} ({bed.reason})",
        f"program   {bed.origin}",
        f"switches  {' '.join(switch.name for switch in cluster.switches)}",
    ]
    for number, group in enumerate(cluster.groups):
        members = " ".join(replica.name for replica in group.replicas if not replica.spare)
        spares = " ".join(replica.name for replica in group.replicas if replica.spare)
        lines.append(f"group {number:<3} {group.protocol}: {members}")
        lines[-1] += f" (spare: {spares})" if spares else ""
    if bed.redis_port:
        lines.append(f"gateway   redis-cli -p {bed.redis_port}")
    if arguments.pcap:
        lines.append(f"captures  {bed.run_dir / 'pcap'}")
    lines.append(f"logs      {bed.log('controller').parent}")
    if os.geteuid() != 0:
        lines.append(f"note      {WITHOUT_ROOT}")
    stop = "`harmonia down`" if arguments.detach else "Ctrl-C or `exit`"
    lines.append(
        f"Harmonia is {'on' if cluster.harmonia else 'off'}. Stop the testbed with {stop}."
    )
    facts = {key: getattr(bed, key) for key in ("engine", "reason", "origin", "redis_port")}
    facts |= {"run_dir": str(bed.run_dir), "cluster_file": str(bed.file)}
    options.report(arguments, facts, "\n".join(lines))


def _down(arguments: argparse.Namespace) -> int:
    from harmonia.topologies import testbed

    print("The testbed is down." if testbed.down() else "No testbed was up.")
    return 0
