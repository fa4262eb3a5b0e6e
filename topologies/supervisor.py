"""The process that owns a testbed: it starts the daemons, answers calls, and cleans up.

It never starts gRPC itself, since it forks for as long as it lives.
"""

import contextlib
import json
import os
import shutil
import signal
import socketserver
import subprocess
import sys
import threading
import time
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from pathlib import Path
from types import FrameType
from typing import Any

from harmonia import cluster_file
from harmonia.cluster_file.nodes import control_socket
from harmonia.codegen.build import build
from harmonia.codegen.program import Program
from harmonia.controlplane import admin
from harmonia.errors import HarmoniaError, InputError
from harmonia.files import make_folder, replacing
from harmonia.topologies import engines, machine, processes, roles, rpc
from harmonia.topologies.daemon import Daemon
from harmonia.topologies.local import claim_port
from harmonia.topologies.network import Network
from harmonia.topologies.plan import Plan
from harmonia.topologies.rundir import RunDir
from harmonia.topologies.startup import Patience

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Supervisor:
    """A testbed from the inside. `supervise` makes one."""

    def __init__(self, plan: Plan, run_dir: RunDir) -> None:
        port = None if plan.redis_port is None else claim_port(plan.redis_port)
        self._plan = replace(plan, redis_port=port)
        self._run_dir = run_dir
        self._path = run_dir.path / cluster_file.TESTBED_FILE
        run_dir.record_file(self._path)
        self._path.write_text(plan.cluster_file, encoding="utf-8")
        self._file = cluster_file.read(self._path)
        self._cluster = cluster = self._file.cluster
        self._bridged = plan.engine == engines.BRIDGE
        self._origin = "no P4 program" if self._bridged else build(Program.of(cluster)).origin
        self._clear_earlier_run()
        self.network = Network(self._file, run_dir, self._bridged)
        self._daemons: dict[str, Daemon] = {}
        self._growing = threading.Lock()
        self._add_daemons()

    def _clear_earlier_run(self) -> None:
        run_dir, cluster = self._run_dir, self._cluster
        for log in run_dir.logs.glob("*.log"):
            os.truncate(log, 0)
        if self._plan.pcap:
            shutil.rmtree(run_dir.captures, ignore_errors=True)
        for name in ("controller", *["etcd"] * bool(cluster.etcd)):
            run_dir.record_file(run_dir.path / name)
            (run_dir.path / name).mkdir()
        if cluster.data_dir is not None:
            try:
                make_folder(cluster.data_dir)
            except OSError as error:
                raise InputError(f"data_dir {cluster.data_dir}: {error.strerror}") from error

    def _add_daemons(self) -> list[str]:
        """Those that the cluster has gained. Return their names."""
        run_dir = self._run_dir
        specs = roles.daemons(self._plan, self._file, run_dir)
        new = {name: spec for name, spec in specs if name not in self._daemons}
        replicas = [replica.name for replica in self._cluster.replicas]
        for name in new.keys() & replicas:
            run_dir.record_file(run_dir.path / name)
        for name in new.keys() & {*replicas, *roles.controller_names(self._cluster)}:
            run_dir.record_file(Path(control_socket(run_dir.path, name) + ".lock"))
        self._daemons = self._daemons | {n: Daemon(n, spec, run_dir) for n, spec in new.items()}
        return list(new)

    def start(self, on_wait: Callable[[str], None]) -> None:
        """Start the controller last, or it would take a daemon that is slow to start for dead."""
        cluster = self._cluster
        spares = [replica.name for replica in cluster.replicas if replica.spare]
        if cluster.data_dir is not None:  # One that has run before may be a member.
            spares = [name for name in spares if not (cluster.data_dir / name).exists()]
        last = (*roles.controller_names(cluster), "gateway")
        first = [name for name in self._daemons if name not in (*spares, *last)]
        self._start_together(first)
        if self._bridged:
            return
        if self._plan.rebuild_state:
            self._rebuild_state()
        try:
            self._start_together([name for name in last if name in self._daemons])
            self._await_service(on_wait)
        except HarmoniaError as error:
            # That command needs running replicas, and these end with the testbed.
            advice = str(error).replace("recover --rebuild-state", "up --rebuild-state")
            raise type(error)(advice) from error
        self._set_quota(self._file.quota, None, None)

    def _start_together(self, names: list[str]) -> None:
        for name in names:
            self._daemons[name].launch()
        for name in names:
            self._daemons[name].await_ready()

    def _extend(self, text: str) -> None:
        """Wire up and start what a changed cluster file adds, and make that file everyone's."""
        old, self._file = self._cluster, cluster_file.describe(tomllib.loads(text), self._path)
        self._cluster = cluster = self._file.cluster
        self.network.extend(self._file)
        with replacing(self._path) as file:
            file.write(text.encode())
        spares = {replica.name for replica in cluster.replicas if replica.spare}
        called = [replica.name for replica in old.replicas if replica.spare]
        for name in (*self._add_daemons(), *called):
            if name not in spares and name in dict(
                roles.daemons(self._plan, self._file, self._run_dir)
            ):
                self._daemons[name].start()
                if name in (replica.name for replica in cluster.replicas):
                    self._set_quota(self._file.quota, [name], None)

    def _prune(self) -> None:
        """End what has left the cluster."""
        wanted = dict(roles.daemons(self._plan, self._file, self._run_dir))
        for name in self._daemons.keys() - wanted.keys():
            self._daemons[name].kill()
        self._daemons = {name: self._daemons[name] for name in wanted}
        self.network.prune()

    def _rebuild_state(self) -> None:
        """In processes of their own, as etcd's client starts gRPC."""
        for words in (["recover", "--rebuild-state"], *[["move-state"]] * bool(self._cluster.etcd)):
            command = roles.harmonia(*words, "--cluster", str(self._path))
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode:
                raise HarmoniaError(done.stderr.strip().removeprefix("harmonia: "))

    def _await_service(self, on_wait: Callable[[str], None]) -> None:
        patience = Patience(on_wait)
        while True:
            for daemon in self._daemons.values():
                daemon.check()
            try:
                seen = admin.overview(self._cluster)
                problem = admin.lack(seen)
            except HarmoniaError as error:
                seen, problem = None, str(error)
            if seen and seen["unapplied"]:
                raise InputError(
                    f"the cluster in {self._cluster.data_dir} uses machines that this one lacks."
                    " Start it as it was, and then change it with `harmonia apply`"
                )
            if problem is None:
                return
            try:
                patience.wait(problem, seen)
            except HarmoniaError as error:
                raise HarmoniaError(f"{error}. {self._run_dir.log_tail('controller')}") from error
            time.sleep(0.05)

    def facts(self) -> dict[str, Any]:
        plan = self._plan
        facts = {"engine": plan.engine, "reason": plan.reason, "redis_port": plan.redis_port}
        return facts | {"origin": self._origin}

    def dispatch(self, method: str, arguments: list[Any]) -> object:
        """Carry out a call from a `Testbed`."""
        if method == "facts":
            return self.facts()
        if method == "ended":
            ends = ((name, daemon.end()) for name, daemon in self._daemons.items())
            log = self._run_dir.log
            return [{"part": n, "cause": how, "log": str(log(n))} for n, how in ends if how]
        if method == "set_quota":
            self._set_quota(*arguments)
            return None
        if method in ("extend", "prune"):
            with self._growing:
                getattr(self, f"_{method}")(*arguments)
            return None
        if method == "cpu":
            return asdict(self._daemon(*arguments).cpu())
        if method in ("kill", "start", "pause", "resume", "running", "pids"):
            return getattr(self._daemon(*arguments), method)()
        raise InputError(f"the testbed has no method {method!r}")

    def _daemon(self, name: str) -> Daemon:
        if name.lower() not in self._daemons:
            raise InputError(f"the testbed has no {name!r}; it has {', '.join(self._daemons)}")
        return self._daemons[name.lower()]

    def _set_quota(
        self, share: float | None, names: list[str] | None, period: float | None
    ) -> None:
        period = period or self._file.period
        if share is not None:
            cluster_file.describe({"cpu": {"quota": share, "period": period}}, Path("set_quota"))
        if names is None:
            names = [replica.name for replica in self._cluster.replicas]
        for daemon in [self._daemon(name) for name in names]:
            daemon.set_quota(share, period)


@contextlib.contextmanager
def supervise(plan: Plan, on_wait: Callable[[str], None]) -> Iterator[Supervisor]:
    """Run a testbed for the length of a block, in the main thread of a process of its own."""
    machine.prepare_environment()
    os.environ["HARMONIA_RUN_DIR"] = plan.run_dir
    os.umask(0o022)
    processes.adopt_orphans()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, _leave)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, _leave)
    run_dir = RunDir(Path(plan.run_dir))
    with run_dir.locked():
        server: socketserver.BaseServer | None = None
        try:
            run_dir.sweep()
            run_dir.record_process(os.getpid(), "supervisor")
            supervisor = Supervisor(plan, run_dir)
            supervisor.start(on_wait)
            run_dir.record_file(run_dir.socket)
            server = rpc.serve(run_dir.socket, supervisor.dispatch)
            yield supervisor
        finally:
            # A second Ctrl-C must not cut the clean-up short.
            for number in _STOP_SIGNALS:
                signal.signal(number, signal.SIG_IGN)
            if server:
                server.shutdown()
            run_dir.sweep()
            processes.reap()


def _leave(number: int, frame: FrameType | None) -> None:
    for each in _STOP_SIGNALS:
        signal.signal(each, signal.SIG_IGN)
    raise SystemExit(0)


def _follow_owner() -> None:
    """Stop when the process that started us lets go of our input, unless it says to stay."""
    if not os.read(0, 1):
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)


def main() -> None:
    """Take a plan on standard input, and answer on standard output once it runs or has failed.

    Lines before the answer say what it waits for.
    """
    plan = Plan(**json.loads(sys.stdin.readline()))
    answer = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)
    threading.Thread(target=_follow_owner, daemon=True).start()

    def on_wait(waiting: str) -> None:
        answer.write(rpc.encode_result(waiting))

    try:
        with supervise(plan, on_wait):
            answer.write(rpc.encode_result(None))
            answer.close()
            while True:
                signal.pause()
    except HarmoniaError as error:
        if answer.closed:
            raise
        answer.write(rpc.encode_error(error))


if __name__ == "__main__":
    main()
