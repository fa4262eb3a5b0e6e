"""The settings that every node and interface needs, in the testbed and in a user's own network."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mininet.link import TCIntf

from harmonia.topologies.links import MAX_QUEUED
from harmonia.topologies.processes import run_inside

# A switch sees whole frames with finished checksums only if these are off.
_OFFLOADS = ("rx", "tx", "sg", "tso", "gso", "gro")
_SYSCTLS = {
    "ipv6/conf/all/disable_ipv6": "1",
    "ipv6/conf/default/disable_ipv6": "1",
    "ipv4/ip_forward": "0",
}


class ShapedInterface(TCIntf):  # type: ignore[misc]
    bwParamMax = 100_000
    """Mininet's own limit is 1,000 Mbit/s, above which it sets no rate at all."""

    def config(self, **params: Any) -> Any:
        # HTB takes the length of its queue from the interface. Mininet can only set netem's.
        self.cmd("ip link set dev", self, "txqueuelen", MAX_QUEUED)
        return super().config(**params)


def isolate(netns: Path) -> None:
    """Keep a node's kernel from sending or forwarding packets of its own accord."""
    files = {Path("/proc/sys/net", key): value for key, value in _SYSCTLS.items()}
    script = [f"echo {value} >{path}" for path, value in files.items() if path.exists()]
    run_inside(netns, "sh", "-ec", "; ".join(script))


def configure(netns: Path, interfaces: Sequence[str], mtu: int, commands: Sequence[str]) -> None:
    """Bring interfaces up, and then run commands of `ip`."""
    for name in interfaces:
        run_inside(netns, "ethtool", "-K", name, *(w for o in _OFFLOADS for w in (o, "off")))
    links = [f"link set dev {name} mtu {mtu} up" for name in interfaces]
    script = "\n".join(["link set dev lo up", *links, *commands, ""])
    run_inside(netns, "ip", "-batch", "-", input=script)
