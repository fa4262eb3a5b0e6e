"""Running, finding and signalling processes, without ever hitting one that merely reuses a pid."""

import contextlib
import ctypes
import os
import select
import signal
import subprocess
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from harmonia.errors import HarmoniaError
from harmonia.netns import launcher

_PR_SET_CHILD_SUBREAPER = 36
_STATE, _PARENT, _USER_TIME, _SYSTEM_TIME, _START_TIME = 0, 1, 11, 12, 19
"""Places in /proc/PID/stat, counted from the field after the command's name."""


def _stat(pid: int) -> list[bytes] | None:
    try:
        return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except (FileNotFoundError, ProcessLookupError):
        return None


@dataclass(frozen=True)
class Process:
    """One process for all time: a pid can be reused, but not with the same start time."""

    pid: int
    started: int

    @classmethod
    def find(cls, pid: int) -> "Process | None":
        stat = _stat(pid)
        return cls(pid, int(stat[_START_TIME])) if stat else None

    @contextlib.contextmanager
    def _handle(self) -> Iterator[int | None]:
        """A pidfd of this very process, or None if it is gone."""
        try:
            handle = os.pidfd_open(self.pid)
        except (ProcessLookupError, FileNotFoundError):
            yield None
            return
        try:
            yield handle if Process.find(self.pid) == self else None
        finally:
            os.close(handle)

    def signal(self, number: signal.Signals) -> None:
        with self._handle() as handle, contextlib.suppress(ProcessLookupError):
            if handle is not None:
                signal.pidfd_send_signal(handle, number)

    def wait(self, timeout: float) -> bool:
        """Whether it has ended within `timeout` seconds. It need not be our child."""
        with self._handle() as handle:
            if handle is None:
                return True
            poller = select.poll()
            poller.register(handle, select.POLLIN)
            return bool(poller.poll(max(timeout, 0) * 1000))

    def alive(self) -> bool:
        return not self.wait(0)

    def cpu_seconds(self) -> float:
        stat = _stat(self.pid)
        ticks = int(stat[_USER_TIME]) + int(stat[_SYSTEM_TIME]) if stat else 0
        return ticks / os.sysconf("SC_CLK_TCK")


def with_descendants(roots: Iterable[Process]) -> list[Process]:
    """The roots that still live, and then all that descends from them."""
    children: dict[int, list[Process]] = {}
    for pid in (int(entry) for entry in os.listdir("/proc") if entry.isdigit()):
        if (stat := _stat(pid)) and stat[_STATE] != b"Z":
            children.setdefault(int(stat[_PARENT]), []).append(Process(pid, int(stat[_START_TIME])))
    family = [root for root in roots if root.alive()]
    for process in family:
        family += children.pop(process.pid, [])
    return list(dict.fromkeys(family))


def survivors(processes: Iterable[Process], timeout: float) -> list[Process]:
    """Wait for the processes to end, and return those that did not."""
    deadline = time.monotonic() + timeout
    return [process for process in processes if not process.wait(deadline - time.monotonic())]


def adopt_orphans() -> None:
    """Become the parent of our children's orphans, which a container's init may never reap."""
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))


def reap(pid: int = -1) -> None:
    """Remove the zombie of that child, or of every child, if it has ended."""
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(pid, os.WNOHANG)[0]:
            pass


def run_inside(
    netns: Path, *command: str, input: str | None = None, timeout: float | None = 30
) -> str:
    """Run a command in a network namespace, and return its output."""
    words = [*launcher(netns), *command]
    try:
        done = subprocess.run(
            words, input=input or "", capture_output=True, text=True, timeout=timeout
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise HarmoniaError(f"{command[0]} failed on {netns.name}: {error}") from error
    if done.returncode != 0:
        cause = (done.stderr or done.stdout).strip()
        raise HarmoniaError(f"{command[0]} failed on {netns.name}: {cause}")
    return done.stdout
