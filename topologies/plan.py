"""What a testbed is to be, settled and checked before anything is started."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from harmonia import cluster_file
from harmonia.cluster import Cluster, check_workers
from harmonia.cluster_file import ClusterFile
from harmonia.controlplane import application_process
from harmonia.errors import HarmoniaError, InputError
from harmonia.topologies import engines, links, machine, wiring
from harmonia.topologies.local import localized
from harmonia.topologies.rundir import RunDir

_MAX_SOCKET_PATH = 107


@dataclass(frozen=True)
class Plan:
    """Plain values, so that a supervisor can be sent them as JSON."""

    run_dir: str
    cluster_file: str
    """The text of the resolved file."""
    engine: str
    reason: str
    redis_port: int | None
    pcap: bool
    gateway_workers: int = 1
    rebuild_state: bool = False


def make(
    settings: Mapping[str, object] | None = None,
    *,
    file: str | Path | None = None,
    engine: str = "auto",
    redis_port: int | None = None,
    pcap: bool = False,
    run_dir: str | Path | None = None,
    gateway_workers: int = 1,
    rebuild_state: bool = False,
) -> Plan:
    """Check the arguments of `testbed.up` and the machine, and make the run directory."""
    folder = RunDir(run_dir or cluster_file.default_run_dir())
    described = localized(read(settings, file), folder)
    check_socket_paths(described.cluster, folder.socket)
    if engine == engines.BRIDGE and (
        wiring.has_leaves(described.cluster) or redis_port is not None
    ):
        raise InputError("the bridge engine runs a rack, and no gateway")
    check_workers(gateway_workers)
    if gateway_workers > 1 and redis_port is None:
        raise InputError("there is no gateway to have workers; give --redis-port too")
    if rebuild_state and described.cluster.data_dir is None:
        raise InputError("without a data_dir there is nothing to rebuild the state from")
    if obstacle := machine.obstacle():
        raise HarmoniaError(obstacle)
    if described.cluster.etcd is not None and machine.which("etcd") is None:
        raise HarmoniaError("etcd is not on PATH; install the package etcd-server")
    links.check(described)
    for application in described.cluster.applications:
        application_process.check(application)
    engine, reason = engines.choose(engine, described.cluster)
    folder.create()
    text = cluster_file.dump(described)
    return Plan(
        str(folder.path), text, engine, reason, redis_port, pcap, gateway_workers, rebuild_state
    )


def read(settings: Mapping[str, object] | None, file: str | Path | None) -> ClusterFile:
    if file is None:
        return cluster_file.describe(settings or {}, Path("options"))
    return cluster_file.read(Path(file), settings)


def redis_socket(cluster: Cluster, replica: str) -> Path:
    return cluster.run_dir / replica / "redis.sock"


def check_socket_paths(cluster: Cluster, *more: Path) -> None:
    """Refuse a run directory in which Unix sockets would have too long a path."""
    names = [node.name for node in cluster.replicas] + [node.name for node in cluster.switches]
    paths = [redis_socket(cluster, name) for name in names]
    excess = max(len(os.fsencode(path)) for path in (*paths, *more)) - _MAX_SOCKET_PATH
    if excess > 0:
        raise InputError(
            f"the run directory {cluster.run_dir} is {excess} bytes too long for Unix sockets; "
            "set HARMONIA_RUN_DIR to a shorter path"
        )
