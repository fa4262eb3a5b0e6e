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
_CAP_SYS_ADMIN = 21
WITHOUT_ROOT = (
    "without root there is no eBPF engine and no CPU quota, so the switch limits the rate and "
    "more replicas add none; bench and chaos do not run"
)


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


def _with_sudo() -> str:
    # sudo resets PATH, so only the full path finds a program in a venv.
    return f"run it as sudo {shlex.quote(str(Path(sys.executable).with_name('harmonia')))} ..."


def check_root() -> Finding:
    if os.geteuid() == 0:
        return Finding("root", "running as root", required=False)
    return Finding("root", WITHOUT_ROOT, f"for those, {_with_sudo()}", required=False)


def require_root(what: str) -> None:
    if os.geteuid() != 0:
        raise HarmoniaError(f"{what} needs root; {_with_sudo()}")


def is_empowered() -> bool:
    """Whether this process has the right that `empowered` gives."""
    rights = re.findall(r"CapEff:\s*(\w+)", Path("/proc/self/status").read_text())
    return os.geteuid() == 0 or bool(int(rights[0], 16) >> _CAP_SYS_ADMIN & 1)


def empowered(*command: str) -> list[str]:
    """The command, with the right to make networks: an ordinary user's is a user namespace."""
    if is_empowered():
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
    if ip is None:
        return Finding(name, "not tried", "install iproute2")
    trial = empowered("unshare", "--net", "--mount", ip, "link", "add", "type", "veth")
    if refusal := output_of(*trial):
        cause = refusal.splitlines()[0]
        if os.geteuid() != 0:
            return Finding(
                name,
                f"this machine forbids an ordinary user the namespaces of a testbed ({cause})",
                f"{_with_sudo()}, or have its owner allow user namespaces: see the sysctls "
                "user.max_user_namespaces, kernel.unprivileged_userns_clone and "
                "kernel.apparmor_restrict_unprivileged_userns",
            )
        return Finding(
            name,
            f"cannot make a veth pair in a namespace ({cause})",
            "use a kernel with CONFIG_NET_NS and CONFIG_VETH, and run containers with --privileged",
        )
    return Finding(name, "namespaces and veth pairs work")


def obstacle() -> str | None:
    """Why no testbed can run here, if none can."""
    for check in (check_mininet, check_redis, check_namespaces):
        if (finding := check()).fix:
            return str(finding)
    return None
