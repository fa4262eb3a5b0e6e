"""What one step of a replica gives its driver to send."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from harmonia.control import Report
from harmonia.hosts.replica.peers.standing import Outgoing
from harmonia.wire.events import News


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
    news: Sequence[tuple[Hashable, News]] = ()
    """For recipients, each by the link that `on_follow` was given."""
