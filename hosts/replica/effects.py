"""What one step of a replica gives its driver to send."""

from dataclasses import dataclass

from harmonia.control import Report
from harmonia.hosts.replica.peers.standing import Outgoing


@dataclass(slots=True)
class Effects:
    packets: list[tuple[int, list[bytes]]]
    """For the switches with these indices."""
    probes: list[tuple[int, bytes]]
    """Likewise, but sent from the peer port so that their answers never queue behind requests."""
    beats: list[Outgoing]
    """For peers, as datagrams."""
    messages: list[Outgoing]
    """For peers, and of any size."""
    report: Report | None = None
