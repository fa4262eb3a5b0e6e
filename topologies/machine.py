"""What a testbed needs from the machine, and how to get each thing that is missing."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from harmonia.errors import HarmoniaError

APT = "sudo apt-get install --no-install-recommends"
_PROXY_VARIABLES = ("http_proxy", "https_proxy", "grpc_proxy")
_TOOLS = {"mnexec": "mininet", "ifconfig": "net-tools", "ip": "iproute2", "ethtool": "ethtool"}
_REDIS_VERSION = 7


@dataclass(frozen=True)
class Finding:
    """The result of one check."""

    name: str
    detail: str
    fix: str | None = None
    """None if all is well."""
    required: bool = True

    def __str__(self) -> str:
        return f"{self.detail}; {self.fix}" if self.fix else self.detail


def prepare_environment() -> None:
    """Undo what `sudo`, `su` and proxy settings do to this process and its children."""
    folders = [*os.environ.get("PATH", os.defpath).split(os.pathsep), "/usr/sbin", "/sbin"]
    folders.append(str(Path(sys.executable).parent))
    os.environ["PATH"] = os.pathsep.join(dict.fromkeys(folders))
    # gRPC would send even local connections to the proxy.
    for name in _PROXY_VARIABLES:
        os.environ.pop(name, None)


def which(program: str) -> str | None:
    """Look on PATH, and in the system folders that an ordinary user's PATH lacks."""
    return shutil.which(program) or shutil.which(program, path="/usr/sbin:/sbin")


def output_of(*command: str) -> str:
    """What a program prints when asked for its version or its help."""
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=30, errors="replace")
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"{command[0]} does not run: {error}"
    return (done.stdout + done.stderr).strip()


def check_root() -> Finding:
    if os.geteuid() == 0:
        return Finding("root", "running as root")
    # sudo resets PATH, so only the full path finds a program in a venv.
    program = shlex.quote(str(Path(sys.executable).with_name("harmonia")))
    return Finding("root", "the testbed needs root", f"run it as sudo {program} ...")


def require_root() -> None:
    if (finding := check_root()).fix:
        raise HarmoniaError(str(finding))


def empowered(*command: str) -> list[str]:
    """The command, with the right to make networks: an ordinary user's is a user namespace."""
    if os.geteuid() == 0:
        return list(command)
    return ["unshare", "--user", "--map-current-user", "--keep-caps", *command]


def check_mininet() -> Finding:
    missing = {tool: package for tool, package in _TOOLS.items() if not which(tool)}
    if missing:
        detail = f"{', '.join(missing)} not found"
        return Finding("Mininet", detail, f"run {APT} {' '.join(missing.values())}")
    return Finding("Mininet", f"{', '.join(_TOOLS)} found")


def check_redis() -> Finding:
    program = which("redis-server")
    if program is None:
        return Finding("Redis", "redis-server not found", f"run {APT} redis-server")
    version = re.search(r"v=((\d+)[.\d]*)", output_of(program, "--version"))
    if version is None or int(version[2]) < _REDIS_VERSION:
        found = f"{program} is version {version[1] if version else 'unknown'}"
        return Finding("Redis", found, f"install {_REDIS_VERSION}.0 or later, as `make setup` does")
    return Finding("Redis", f"redis-server {version[1]}")


def check_namespaces() -> Finding:
    """Make a veth pair in a namespace that ends at once."""
    name, ip = "network namespaces", which("ip")
    if os.geteuid() != 0 or ip is None:
        return Finding(
            name, "not tried", "install iproute2" if ip is None else "run doctor as root"
        )
    if refusal := output_of("unshare", "--net", "--mount", ip, "link", "add", "type", "veth"):
        return Finding(
            name,
            f"cannot make a veth pair in a namespace ({refusal.splitlines()[0]})",
            "use a kernel with CONFIG_NET_NS and CONFIG_VETH, and run containers with --privileged",
        )
    return Finding(name, "namespaces and veth pairs work")


def obstacle() -> str | None:
    """Why no testbed can run here, if none can."""
    for check in (check_root, check_mininet, check_redis, check_namespaces):
        if (finding := check()).fix:
            return str(finding)
    return None
