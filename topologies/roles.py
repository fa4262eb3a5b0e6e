"""The daemons of a testbed, and how each is started."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Final
from urllib.parse import urlsplit

from harmonia.cluster import Cluster, controller_name
from harmonia.cluster_file import TESTBED_FILE, ClusterFile
from harmonia.topologies import capture, engines, links, machine, relay
from harmonia.topologies.daemon import DaemonSpec
from harmonia.topologies.plan import Plan, redis_socket
from harmonia.topologies.rundir import RunDir

_PYTHON: Final = (sys.executable, "-P", "-u", "-m")


def harmonia(*arguments: str) -> list[str]:
    return [*_PYTHON, "harmonia.cli", *arguments]


def etcd_names(cluster: Cluster) -> list[str]:
    return [f"etcd{n}" for n, _ in enumerate(cluster.etcd.endpoints if cluster.etcd else (), 1)]


def controller_names(cluster: Cluster) -> list[str]:
    return list(map(controller_name, range(len(cluster.controllers))))


def daemons(plan: Plan, wanted: ClusterFile, run_dir: RunDir) -> Iterator[tuple[str, DaemonSpec]]:
    cluster = wanted.cluster
    folder, file = run_dir.path, str(run_dir.path / TESTBED_FILE)

    def run(role: str, *arguments: str) -> list[str]:
        return harmonia("run", role, file, *arguments)

    def on(node: str) -> list[str]:
        # Mininet's mnexec would also enter the node's mounts, and so leave a chroot.
        return ["nsenter", f"--net={run_dir.namespaces / node}"]

    if plan.pcap:
        yield "pcap", DaemonSpec([*_PYTHON, capture.__name__, file], [folder / capture.READY])
    if any(map(links.is_relayed, links.shapes(wanted).values())):
        command = [*on(links.RELAY), *_PYTHON, relay.__name__, file]
        yield links.RELAY, DaemonSpec(command, [folder / relay.READY])
    if plan.engine == engines.BRIDGE:
        return
    yield from _etcd(cluster, folder / "etcd")
    for name in (switch.name for switch in cluster.switches):
        command = on(name) + run("switch", name, "--switch", plan.engine, "--tried")
        yield name, DaemonSpec(command, [folder / f"{name}.grpc"])
    for replica in cluster.replicas:
        name, control = replica.name, Path(str(replica.control))
        command = on(name) + run("replica", name)
        yield name, DaemonSpec(command, [control, redis_socket(cluster, name)])
    for index, endpoint in enumerate(cluster.controllers):
        command = run("controller", str(index + 1))
        yield controller_name(index), DaemonSpec(command, [Path(str(endpoint))])
    if plan.redis_port is not None:
        command = run("gateway", "--port", str(plan.redis_port))
        command += ["--workers", str(plan.gateway_workers)]
        yield "gateway", DaemonSpec(command, port=plan.redis_port)


def _etcd(cluster: Cluster, folder: Path) -> Iterator[tuple[str, DaemonSpec]]:
    """Members store each other's addresses, so those are Unix sockets, the same in every run."""
    peers = {name: f"unix://{name}:2380" for name in etcd_names(cluster)}
    for (name, peer), url in zip(
        peers.items(), cluster.etcd.endpoints if cluster.etcd else (), strict=True
    ):
        options = {
            "name": name,
            "data-dir": (cluster.data_dir or folder) / name,
            "listen-client-urls": url,
            "advertise-client-urls": url,
            "listen-peer-urls": peer,
            "initial-advertise-peer-urls": peer,
            "initial-cluster": ",".join(f"{each}={address}" for each, address in peers.items()),
            "auto-compaction-retention": "1h",
        }
        command = ["env", "-i", f"--chdir={folder}", machine.which("etcd") or "etcd"]
        command += [f"--{option}={value}" for option, value in options.items()]
        yield name, DaemonSpec(command, port=urlsplit(url).port)
