"""How each cable gets its shape: by Mininet's traffic control, or with no netem by a relay."""

import functools
import hashlib
from typing import Final

from harmonia.cluster_file import ClusterFile
from harmonia.cluster_file.links import BARE_ONE, Shape, shape_of
from harmonia.errors import HarmoniaError, InputError
from harmonia.topologies import machine, wiring
from harmonia.topologies.wiring import End

MAX_QUEUED: Final = 10_000
"""Frames under way in one direction of a cable."""
RELAY: Final = "link.relay"
"""The part, and its namespace. No node can have this name."""


@functools.cache
def has_qdisc(kind: str) -> bool:
    """Tried in a namespace that ends at once."""
    command = (machine.which("tc") or "tc", "qdisc", "add", "dev", "lo", "root", kind)
    return not machine.output_of(*machine.empowered("unshare", "--net", *command))


def shapes(file: ClusterFile) -> dict[tuple[End, End], Shape]:
    cables = wiring.cables(file.cluster)
    return {ends: shape_of(file.links, [end.node for end in ends]) for ends in cables}


def is_relayed(shape: Shape) -> bool:
    return bool(shape.delay or shape.loss) and not has_qdisc("netem")


def relay_interface(end: End) -> str:
    """In the relay's namespace: the peer of this end's interface."""
    return "w" + hashlib.sha256(f"{end.node} {end.interface}".encode()).hexdigest()[:14]


def traffic_control(shape: Shape) -> dict[str, object]:
    """The arguments of Mininet's `TCIntf`."""
    options: dict[str, object] = {"bw": shape.bandwidth / 1e6} if shape.bandwidth else {}
    if (shape.delay or shape.loss) and not is_relayed(shape):
        times = {"delay": shape.delay, "jitter": shape.jitter}
        options |= {key: f"{round(value * 1e6)}us" for key, value in times.items() if value}
        options |= {"loss": 100 * shape.loss, "max_queue_size": MAX_QUEUED}
    return options


def check(file: ClusterFile) -> None:
    if all(shape.loss == 1 for shape in shapes(file).values()):
        raise InputError(f"links: no cable would carry anything. In `loss`, {BARE_ONE}")
    if any(shape.bandwidth for shape in shapes(file).values()) and not has_qdisc("htb"):
        raise HarmoniaError("links: a bandwidth needs tc, and a kernel with CONFIG_NET_SCH_HTB")


def check_change(old: ClusterFile, new: ClusterFile) -> None:
    before = shapes(old)
    for (near, far), shape in shapes(new).items():
        if before.get((near, far), shape) != shape:
            raise InputError(
                f"links: the cable between {near.node} and {far.node} cannot change while it runs"
            )
    check(new)
