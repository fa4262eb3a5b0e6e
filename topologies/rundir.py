"""A testbed's run directory, with the ledger from which anyone can clean up after it.

Interfaces and BPF programs need no entry: they live in namespaces that end with their processes.
"""

import contextlib
import fcntl
import hashlib
import json
import os
import shutil
import signal
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from harmonia.errors import HarmoniaError, InputError
from harmonia.topologies.cgroups import Cgroup, Hierarchy
from harmonia.topologies.processes import Process, survivors, with_descendants

_LEDGER_VERSION = 1
_SWEEP_SECONDS = 20.0
_TAIL_BYTES, _TAIL_LINES = 4096, 15
_LEAST_ROOM, _LEAST_FILES = 256 << 10, 16


def _boot_id() -> str:
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()


class RunDir:
    """Whoever holds the lock owns the testbed."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).resolve()
        self.socket = self.path / "supervisor.sock"
        self.logs = self.path / "logs"
        self.captures = self.path / "pcap"
        self.namespaces = self.path / "netns"
        self._ledger = self.path / "ledger.jsonl"
        self._hierarchy = Hierarchy.find()
        self._cgroup_prefix = f"harmonia-{hashlib.sha256(bytes(self.path)).hexdigest()[:12]}-"

    def create(self) -> None:
        try:
            self.path.mkdir(mode=0o700 if os.geteuid() else 0o755, parents=True, exist_ok=True)
            self._check_private()
            if full := self._fullness():
                raise HarmoniaError(f"{full}; make room, or set HARMONIA_RUN_DIR")
            self.logs.mkdir(mode=0o755, exist_ok=True)
        except OSError as error:
            raise HarmoniaError(
                f"cannot make the run directory {self.path}: {error.strerror}"
            ) from error

    def check_ours(self) -> None:
        """An ordinary user can use no one else's testbed, and must not trust its files."""
        with contextlib.suppress(FileNotFoundError):
            if os.geteuid() not in (0, owner := self.path.stat().st_uid):
                whose = "another user's" if owner else "root's"
                raise HarmoniaError(
                    f"{self.path} is {whose}; use sudo, or set HARMONIA_RUN_DIR to your own folder"
                )

    def _check_private(self) -> None:
        self.check_ours()
        if self.path.stat().st_mode & 0o002:
            raise InputError(
                f"anyone can write to {self.path}; set HARMONIA_RUN_DIR to a folder of its own"
            )

    def log(self, name: str) -> Path:
        return self.logs / f"{name}.log"

    def log_tail(self, name: str) -> str:
        """The end of a log, to follow a sentence about what went wrong."""
        if lines := self._last_lines(name):
            tail = "\n    ".join([f"The end of {self.log(name)}:", *lines])
        else:
            tail = f"Its log, {self.log(name)}, is empty."
        return f"Also, {full}. {tail}" if (full := self._fullness()) else tail

    def last_words(self, name: str) -> str:
        """The likely cause of a part's end, in one line."""
        return self._fullness() or "".join(self._last_lines(name)[-1:]).removeprefix("harmonia: ")

    def _last_lines(self, name: str) -> list[str]:
        with contextlib.suppress(FileNotFoundError), self.log(name).open("rb") as log:
            log.seek(max(0, log.seek(0, os.SEEK_END) - _TAIL_BYTES))
            return log.read().decode(errors="replace").splitlines()[-_TAIL_LINES:]
        return []

    def _fullness(self) -> str | None:
        room = os.statvfs(self.path)
        no_bytes = room.f_blocks and room.f_bfree * room.f_frsize < _LEAST_ROOM
        if no_bytes or (room.f_files and room.f_ffree < _LEAST_FILES):
            return f"the file system of the run directory {self.path} is full"
        return None

    def cgroup(self, name: str) -> Cgroup | None:
        """The cgroup of a daemon, made if need be. None where the machine allows us none."""
        if self._hierarchy is None:
            return None
        cgroup = Cgroup(self._hierarchy, self._cgroup_prefix + name)
        try:
            cgroup.create()
        except PermissionError:
            return None
        return cgroup

    @contextlib.contextmanager
    def locked(self, patience: float = 0) -> Iterator[None]:
        """Hold the lock, which the kernel drops when its holder dies."""
        deadline = time.monotonic() + patience
        with (self.path / "testbed.lock").open("a") as lock:
            while True:
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                except BlockingIOError:
                    if time.monotonic() >= deadline:
                        raise HarmoniaError(
                            f"a testbed is already up in {self.path}; stop it with `harmonia down`"
                        ) from None
                    time.sleep(0.05)
            yield

    def record_process(self, pid: int, role: str = "process") -> None:
        if process := Process.find(pid):
            self._record({role: [process.pid, process.started], "boot": _boot_id()})

    def record_file(self, path: Path) -> None:
        """Have a file or folder of the run directory removed, now and by the next sweep."""
        self._record({"file": str(path.relative_to(self.path))})
        _remove(path)

    def _record(self, entry: dict[str, object]) -> None:
        with self._ledger.open("a") as ledger:
            ledger.write(json.dumps({"version": _LEDGER_VERSION} | entry) + "\n")

    def _entries(self) -> list[dict[str, Any]]:
        if not self._ledger.exists():
            return []
        self._check_private()
        entries = []
        for line in self._ledger.read_text().splitlines():
            # A full disk or a crash can cut a line short.
            with contextlib.suppress(ValueError):
                entries.append(json.loads(line))
        if any(entry["version"] != _LEDGER_VERSION for entry in entries):
            raise HarmoniaError(f"a newer Harmonia wrote {self._ledger}; stop it with that one")
        return entries

    def processes(self, role: str = "process") -> list[Process]:
        """The recorded processes. Start times count from boot, so earlier boots are left out."""
        boot = _boot_id()
        return [Process(*e[role]) for e in self._entries() if role in e and e["boot"] == boot]

    def sweep(self) -> bool:
        """End and remove all that a testbed made here, but logs and captures. Was there any?"""
        cgroups = self._hierarchy.named(self._cgroup_prefix) if self._hierarchy else []
        entries = self._entries()
        self._end_processes(cgroups)
        for cgroup in cgroups:
            cgroup.remove()
        for entry in entries:
            if "file" in entry:
                _remove(self.path / entry["file"])
        self._ledger.unlink(missing_ok=True)
        return bool(entries or cgroups)

    def _end_processes(self, cgroups: list[Cgroup]) -> None:
        deadline = time.monotonic() + _SWEEP_SECONDS
        recorded = self.processes()
        while True:
            members = [process for cgroup in cgroups for process in cgroup.processes()]
            doomed = with_descendants(recorded + members)
            if not doomed and not members:
                return
            for process in doomed:
                process.signal(signal.SIGKILL)
            for cgroup in cgroups:
                cgroup.unlimit()
            stuck = survivors(doomed, deadline - time.monotonic())
            if time.monotonic() >= deadline:
                pids = ", ".join(str(process.pid) for process in stuck or members)
                raise HarmoniaError(f"processes {pids} outlive SIGKILL; run `harmonia down` again")


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
