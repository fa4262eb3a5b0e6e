"""What a controller application is written against. docs/extending.md describes it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

__all__ = ["Application", "Entry", "Switches"]

Value = int | str
"""A number, or the text of one or of an IP or MAC address."""
Match = Value | tuple[Value, Value]
"""Or two: a value and its prefix length or its mask, or the ends of a range."""


class Entry(NamedTuple):
    """An entry of a table, with full names. A field that matches anything is left out."""

    table: str
    match: dict[str, int | tuple[int, int]]
    action: str
    parameters: dict[str, int]
    priority: int


class Switches:
    """The cluster's switches. A name or value that does not fit the program raises InputError."""

    def __init__(self, call: Callable[..., Any]) -> None:
        self._call = call

    def add_entry(
        self,
        table: str,
        match: Mapping[str, Match],
        action: str,
        parameters: Mapping[str, Value] | None = None,
        priority: int = 0,
    ) -> None:
        """Keep an entry on every switch, in place of any with its key. It is written soon after."""
        self._call("add_entry", table, dict(match), action, dict(parameters or {}), priority)

    def delete_entry(self, table: str, match: Mapping[str, Match], priority: int = 0) -> None:
        self._call("delete_entry", table, dict(match), priority)

    def entries(self, table: str) -> list[Entry]:
        """Those that are kept, whoever added them."""
        return list(self._call("entries", table))

    def send_packet(
        self, switch: str, frame: bytes, header: Mapping[str, Value] | None = None
    ) -> None:
        """Send a packet-out. Like any packet it may be lost, as when the switch is down."""
        self._call("send_packet", switch, bytes(frame), dict(header or {}))


class Application:
    """Runs beside the leading controller, in its own process, and hears one thing at a time."""

    def __init__(self, switches: Switches) -> None:
        self.switches = switches

    def on_ready(self, switch: str) -> None:
        """A switch is connected, runs the program, and has been given the kept entries."""

    def on_epoch(self, group: int, epoch: int, switch: str) -> None:
        """A group has a new epoch, on this switch."""

    def on_digest(self, switch: str, name: str, fields: dict[str, int]) -> None:
        """The program has sent a digest: a struct of this name."""

    def on_packet(self, switch: str, frame: bytes, header: dict[str, int]) -> None:
        """The program has sent a packet to the CPU port."""

    def on_tick(self) -> None:
        """A second has passed."""
