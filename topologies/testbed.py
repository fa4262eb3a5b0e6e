"""Starting, stopping and handling a testbed from Python. docs/testbed.md has an example."""

import contextlib
import json
import signal
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Self

from harmonia import cluster_file
from harmonia.cluster import Cluster
from harmonia.cluster import change as cluster_change
from harmonia.errors import HarmoniaError, InputError
from harmonia.topologies import links, machine, plan, rpc, wiring
from harmonia.topologies.cgroups import CpuUse
from harmonia.topologies.local import localized
from harmonia.topologies.machine import obstacle
from harmonia.topologies.processes import run_inside, survivors
from harmonia.topologies.rundir import RunDir

__all__ = ["CpuUse", "Testbed", "attach", "down", "obstacle", "up"]

_STOP_SECONDS = 10.0


class Testbed:
    """A testbed that is up. A part is a replica, a switch, "controller" or "gateway".

    With etcd there are also "controller2" and so on, and "etcd1" to "etcd3".
    """

    __test__ = False

    def __init__(
        self, run_dir: str | Path, supervisor: subprocess.Popen[bytes] | None = None
    ) -> None:
        self._folder = RunDir(run_dir)
        self._supervisor = supervisor
        facts = rpc.call(self._folder.socket, "facts")
        self.engine: str = facts["engine"]
        self.reason: str = facts["reason"]
        """Why it runs on that engine."""
        self.origin: str = facts["origin"]
        """Where the compiled P4 program came from."""
        self.redis_port: int | None = facts["redis_port"]
        self.run_dir = self._folder.path
        self.file = self.run_dir / cluster_file.TESTBED_FILE
        self.cluster = cluster_file.load(self.file)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        """Stop it, unless it was attached to or detached."""
        if self._supervisor:
            self.stop()

    def stop(self) -> None:
        down(self.run_dir)
        if self._supervisor:
            _dismiss(self._supervisor)
            self._supervisor = None

    def kill(self, part: str) -> None:
        """SIGKILL it with its children, and wait until they are gone."""
        rpc.call(self._folder.socket, "kill", part)

    def start(self, part: str) -> None:
        """Start it unless it runs, and wait until it listens. It joins the cluster later."""
        rpc.call(self._folder.socket, "start", part)

    def pause(self, part: str) -> None:
        """SIGSTOP it with its children. An eBPF switch goes on forwarding, in the kernel."""
        rpc.call(self._folder.socket, "pause", part)

    def resume(self, part: str) -> None:
        rpc.call(self._folder.socket, "resume", part)

    def running(self, part: str) -> bool:
        return bool(rpc.call(self._folder.socket, "running", part))

    def pids(self, part: str) -> list[int]:
        """Its main process and then the others, or nothing if it does not run."""
        return list(rpc.call(self._folder.socket, "pids", part))

    def ended(self) -> list[dict[str, str]]:
        """The `part`, the `cause` and the `log` of each part that has run and runs no more."""
        return list(rpc.call(self._folder.socket, "ended"))

    def log(self, part: str) -> Path:
        return self._folder.log(part.lower())

    def changes(
        self, settings: Mapping[str, object] | None = None, *, file: str | Path | None = None
    ) -> list[str]:
        """What `apply` would do. InputError if it would refuse."""
        return self._changed(settings, file)[1]

    def _changed(
        self, settings: Mapping[str, object] | None, file: str | Path | None
    ) -> tuple[cluster_file.ClusterFile, list[str]]:
        from harmonia.controlplane import admin

        running = cluster_file.load(self.file)
        new = localized(plan.read(settings, file), self._folder, running)
        cluster_change.describe(running, new.cluster)
        links.check_change(cluster_file.read(self.file), new)
        plan.check_socket_paths(new.cluster)
        ports = {(s.name, port) for s in running.switches for port in s.interfaces}
        more = any(
            (s.name, port) not in ports for s in new.cluster.switches for port in s.interfaces
        )
        if more and self.engine == "bmv2":
            raise InputError("BMv2 cannot open a port while it runs; list spares from the start")
        return new, admin.changes(new.cluster)

    def apply(
        self,
        settings: Mapping[str, object] | None = None,
        *,
        file: str | Path | None = None,
        timeout: float = 600.0,
        on_wait: Callable[[str], None] = lambda _: None,
    ) -> None:
        """Become the cluster that `up` would start with these arguments, and serve throughout."""
        from harmonia.controlplane import admin

        new, _ = self._changed(settings, file)
        rpc.call(self._folder.socket, "extend", cluster_file.dump(new))
        self.cluster = cluster_file.load(self.file)
        admin.apply(self.cluster, timeout, on_wait)
        rpc.call(self._folder.socket, "prune")

    def set_quota(
        self, share: float | None, names: Sequence[str] | None = None, period: float | None = None
    ) -> None:
        """Limit each replica, or each one named, to a share of one CPU. None lifts the limit."""
        rpc.call(self._folder.socket, "set_quota", share, names, period)

    def cpu(self, part: str) -> CpuUse:
        return CpuUse(**rpc.call(self._folder.socket, "cpu", part))

    def interfaces(self, node: str) -> dict[int, str]:
        """A switch's interfaces by port, or a host's by the index of their network."""
        hosts = wiring.hosts(self.cluster)
        nodes = {host.name: wiring.host_interfaces(self.cluster, host) for host in hosts}
        nodes |= {switch.name: switch.interfaces for switch in self.cluster.switches}
        if node.lower() not in nodes:
            raise InputError(f"there is no node {node!r}; the nodes are {', '.join(nodes)}")
        return dict(nodes[node.lower()])

    def netns(self, node: str) -> Path:
        """The network namespace of a replica, a client or a switch."""
        self.interfaces(node)
        return self._folder.namespaces / node.lower()

    def run(self, node: str, *command: str, input: str | None = None, timeout: float = 30) -> str:
        """Run a command in a node's network namespace. Return its output, or raise its error."""
        program = machine.which(command[0]) or command[0]
        return run_inside(self.netns(node), program, *command[1:], input=input, timeout=timeout)


def up(
    settings: Mapping[str, object] | None = None,
    *,
    file: str | Path | None = None,
    engine: str = "auto",
    redis_port: int | None = None,
    pcap: bool = False,
    run_dir: str | Path | None = None,
    detach: bool = False,
    gateway_workers: int = 1,
    rebuild_state: bool = False,
    on_wait: Callable[[str], None] = lambda _: None,
) -> Testbed:
    """Start a testbed and wait until it serves. Unless detached, it ends with this process.

    `settings` are keys of the cluster file, and override those in `file`. `on_wait` hears why a
    start is slow.
    """
    wanted = plan.make(
        settings,
        file=file,
        engine=engine,
        redis_port=redis_port,
        pcap=pcap,
        run_dir=run_dir,
        gateway_workers=gateway_workers,
        rebuild_state=rebuild_state,
    )
    folder = RunDir(Path(wanted.run_dir))
    with folder.log("supervisor").open("ab") as log:
        supervisor = subprocess.Popen(
            machine.empowered(sys.executable, "-P", "-m", "harmonia.topologies.supervisor"),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            start_new_session=True,
        )
    assert supervisor.stdin and supervisor.stdout
    try:
        with contextlib.suppress(BrokenPipeError):
            supervisor.stdin.write(json.dumps(asdict(wanted)).encode() + b"\n")
            supervisor.stdin.flush()
        with supervisor.stdout:
            while (answer := supervisor.stdout.readline()) and (waiting := rpc.decode(answer)):
                on_wait(waiting)
        if not answer:
            supervisor.wait()
            with contextlib.suppress(HarmoniaError), folder.locked():
                folder.sweep()
            raise HarmoniaError(
                f"the testbed ended while starting. {folder.log_tail('supervisor')}"
            )
        testbed = Testbed(folder.path, None if detach else supervisor)
    except BaseException:
        _dismiss(supervisor)
        raise
    if detach:
        with supervisor.stdin:
            supervisor.stdin.write(b"stay\n")
    return testbed


def _dismiss(supervisor: subprocess.Popen[bytes]) -> None:
    """Close a supervisor's input, on which it cleans up and ends."""
    assert supervisor.stdin
    with contextlib.suppress(BrokenPipeError):
        supervisor.stdin.close()
    supervisor.wait()


def runs(cluster: Cluster) -> bool:
    """Whether this cluster's controller is that of the testbed in the default run directory."""
    folder = RunDir(cluster_file.default_run_dir())
    controller = cluster.controller
    here = isinstance(controller, str) and Path(controller).parent.resolve() == folder.path
    return here and folder.socket.exists()


def attach(run_dir: str | Path | None = None) -> Testbed:
    """The testbed that is already up."""
    folder = RunDir(run_dir or cluster_file.default_run_dir())
    folder.check_ours()
    return Testbed(folder.path)


def down(run_dir: str | Path | None = None) -> bool:
    """Stop the testbed, or clean up after one that was killed. Return whether there was one."""
    folder = RunDir(run_dir or cluster_file.default_run_dir())
    folder.check_ours()
    supervisors = folder.processes("supervisor")
    for supervisor in supervisors:
        supervisor.signal(signal.SIGTERM)
        supervisor.signal(signal.SIGCONT)
    for supervisor in survivors(supervisors, _STOP_SECONDS):
        supervisor.signal(signal.SIGKILL)
    with folder.locked(_STOP_SECONDS) if folder.logs.is_dir() else contextlib.nullcontext():
        return folder.sweep() or bool(supervisors)
