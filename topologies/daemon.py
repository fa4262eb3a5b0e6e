"""The programs that run on a testbed: switches, replicas, controller, gateway and capture."""

import os
import signal
import socket
import subprocess
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from harmonia.errors import HarmoniaError
from harmonia.topologies.cgroups import CpuUse
from harmonia.topologies.processes import Process, reap, survivors, with_descendants
from harmonia.topologies.rundir import RunDir

START_SECONDS = 90.0
"""Generous, since dozens of Python programs may start at once on two cores."""

# The program waits for a line, so it is in the ledger and in its cgroup before it can fork.
_GATE = ("sh", "-c", 'read -r line && exec "$@" </dev/null', "sh")


@dataclass(frozen=True)
class DaemonSpec:
    """How to start a daemon, and how to tell that it has started."""

    command: Sequence[str]
    files: Sequence[Path] = ()
    """It makes these, mostly sockets, when it is ready."""
    port: int | None = None
    """It listens here, on loopback, when it is ready."""


class Daemon:
    """One program with its children, which can be started any number of times."""

    def __init__(self, name: str, spec: DaemonSpec, run_dir: RunDir) -> None:
        self._name = name
        self._spec = spec
        self._run_dir = run_dir
        self._cgroup = run_dir.cgroup(name)
        self._child: subprocess.Popen[bytes] | None = None
        self._quota: tuple[float, float] | None = None
        self._lock = threading.RLock()
        self._end: str | None = None

    def running(self) -> bool:
        return self._main_pid() is not None

    def _main_pid(self) -> int | None:
        child = self._child
        return child.pid if child and child.poll() is None else None

    def processes(self) -> list[Process]:
        """The main process first."""
        main = Process.find(pid) if (pid := self._main_pid()) else None
        roots = [main] if main else []
        if self._cgroup is None:
            return with_descendants(roots)
        return list(dict.fromkeys(roots + self._cgroup.processes()))

    def pids(self) -> list[int]:
        return [process.pid for process in self.processes()] if self.running() else []

    def launch(self) -> None:
        """Start it without waiting. It has no quota until it is ready."""
        self.kill()
        self._end = None
        for path in self._spec.files:
            self._run_dir.record_file(path)
        with self._run_dir.log(self._name).open("ab") as log:
            self._child = child = subprocess.Popen(
                [*_GATE, *self._spec.command],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._run_dir.record_process(child.pid)
        if self._cgroup:
            self._cgroup.add(child.pid)
        assert child.stdin
        with child.stdin:
            child.stdin.write(b"\n")

    def check(self) -> None:
        """Raise if it was launched and has ended."""
        if how := self._exit():
            raise self._failure(f"it {how}")

    def _exit(self) -> str | None:
        if (child := self._child) is None or (status := child.poll()) is None:
            return None
        if status >= 0:
            return f"exited with status {status}"
        return f"got signal {-status} ({signal.strsignal(-status)})"

    def end(self) -> str | None:
        """How it ended, with its last words. None if it runs, or never has."""
        if self._end or (how := self._exit()) is None:
            return self._end
        words = self._run_dir.last_words(self._name) if how.startswith("exited") else ""
        return f"{how}: {words}" if words else how

    def _failure(self, cause: str) -> HarmoniaError:
        tail = self._run_dir.log_tail(self._name)
        return HarmoniaError(f"{self._name} failed to start: {cause}. {tail}")

    def await_ready(self) -> None:
        deadline = time.monotonic() + START_SECONDS
        while not self._ready():
            self.check()
            if time.monotonic() > deadline:
                raise self._failure(f"it was not listening after {START_SECONDS:g} s")
            time.sleep(0.02)

    def _ready(self) -> bool:
        if self._spec.port is None:
            return all(path.exists() for path in self._spec.files)
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self._spec.port)) == 0

    def start(self) -> None:
        with self._lock:
            if self.running():
                return
            self.launch()
            try:
                self.await_ready()
            except HarmoniaError:
                self.kill()
                raise
            if self._quota:
                self.set_quota(*self._quota)

    def kill(self) -> None:
        with self._lock:
            if self._child is None:
                return
            self._end = self.end() or "was killed on request"
            doomed = self._signal(signal.SIGKILL)
            if self._cgroup:
                # Even dying takes CPU time.
                self._cgroup.unlimit()
            if survivors(doomed, 20):
                raise HarmoniaError(f"{self._name} outlives SIGKILL")
            self._child.wait()
            self._child = None
            for process in doomed:
                reap(process.pid)

    def pause(self) -> None:
        self._signal(signal.SIGSTOP)

    def resume(self) -> None:
        self._signal(signal.SIGCONT)

    def _signal(self, number: signal.Signals) -> list[Process]:
        processes = self.processes()
        for process in processes:
            process.signal(number)
        return processes

    def set_quota(self, share: float | None, period: float) -> None:
        with self._lock:
            if self._cgroup is None:
                if share is not None:
                    why = "it needs root" if os.geteuid() else "no cgroup file system is writable"
                    raise HarmoniaError(f"cannot set a CPU quota: {why}")
            elif share is None:
                self._cgroup.unlimit()
            else:
                self._cgroup.limit(share, period)
            self._quota = None if share is None else (share, period)

    def cpu(self) -> CpuUse:
        """With no cgroup, only the processes that run now are counted."""
        if self._cgroup is None:
            return CpuUse(sum(process.cpu_seconds() for process in self.processes()), 0, 0, 0)
        return self._cgroup.use()
