"""Opening sockets and starting programs in another network namespace, such as a testbed's."""

import contextlib
import ctypes
import os
import socket
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harmonia.errors import HarmoniaError

_CLONE_NEWNET = 0x40000000
_CLONE_NEWNS = 0x20000
_ALL_SLAVES = 0x4000 | 0x80000
"""MS_REC and MS_SLAVE: no mount made here reaches the rest of the machine."""
_SEND_SOCKET = """import socket, sys
made = socket.socket(*map(int, sys.argv[1:]))
socket.send_fds(socket.socket(fileno=0), [b"."], [made.fileno()])"""


@contextlib.contextmanager
def inside(netns: Path | None) -> Iterator[None]:
    """Move the calling thread into a namespace, and back, which only root may do."""
    if netns is None:
        yield
        return
    with open("/proc/thread-self/ns/net", "rb") as home:
        _enter(netns)
        try:
            yield
        finally:
            _call("setns", home.fileno(), _CLONE_NEWNET)


def open_socket(
    netns: Path | None, kind: int = socket.SOCK_STREAM, family: int = socket.AF_INET
) -> socket.socket:
    """A socket in that namespace, or with None in this one."""
    if netns is None or os.geteuid() == 0:
        with inside(netns):
            return socket.socket(family, kind)
    if _foreign_owner(netns):
        return _fetch_socket(netns, kind, family)
    # An ordinary user cannot come back to the machine's network, so a thread is left there.
    with ThreadPoolExecutor(1) as visitor:
        visitor.submit(_enter, netns).result()
        return visitor.submit(socket.socket, family, kind).result()


def launcher(netns: Path | None) -> list[str]:
    """The words before a command that make it run in that namespace."""
    if netns is None:
        return []
    with _explained(netns):
        netns.stat()
    owner = _foreign_owner(netns) if os.geteuid() else None
    joining = [f"--user={owner}", "--preserve-credentials"] if owner else []
    return ["nsenter", *joining, f"--net={netns}"]


def _foreign_owner(netns: Path) -> Path | None:
    """The user namespace of a testbed's node, unless this process is in it already."""
    with _explained(netns):
        owner = (netns.readlink() if netns.is_symlink() else netns).with_name("user")
        return owner if netns.exists() and owner.exists() and not _is_ours(owner) else None


def _is_ours(user_namespace: Path) -> bool:
    return user_namespace.samefile("/proc/self/ns/user")


def _fetch_socket(netns: Path, kind: int, family: int) -> socket.socket:
    """A process with threads cannot join a user namespace, so a child does."""
    command = [*launcher(netns), sys.executable, "-ISc", _SEND_SOCKET, f"{family:d}", f"{kind:d}"]
    ours, theirs = socket.socketpair()
    with ours, theirs:
        done = subprocess.run(command, stdin=theirs.fileno(), capture_output=True, text=True)
        if done.returncode:
            raise HarmoniaError(f"cannot enter {netns}: {done.stderr.strip()}")
        made = socket.socket(fileno=socket.recv_fds(ours, 1, 1)[1][0])
    made.set_inheritable(False)
    return made


def mount_sysfs() -> None:
    """Have /sys show this namespace's interfaces to the calling thread, as `ip netns exec` does."""
    _call("unshare", _CLONE_NEWNS)
    _call("mount", None, b"/", None, ctypes.c_ulong(_ALL_SLAVES), None)
    _call("mount", b"sysfs", b"/sys", b"sysfs", ctypes.c_ulong(0), None)


def _enter(netns: Path) -> None:
    with _explained(netns), netns.open("rb") as file:
        _call("setns", file.fileno(), _CLONE_NEWNET)


@contextlib.contextmanager
def _explained(netns: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise HarmoniaError("entering the testbed's network needs root; use sudo") from error
    except FileNotFoundError as error:
        raise HarmoniaError(f"{netns} is gone; start a testbed with `harmonia up`") from error


def _call(function: str, *arguments: object) -> None:
    if ctypes.CDLL(None, use_errno=True)[function](*arguments) != 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
