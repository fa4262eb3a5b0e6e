"""The wire format: `header` defines it, `codec` packs it, and `layer` shows it to Scapy."""

from typing import TYPE_CHECKING

from harmonia.wire.header import (
    ANY_REPLICA,
    BULK_PORT,
    EVENTS_PORT,
    FIELDS,
    HEADER,
    KEY_LIST,
    MAX_COMMAND,
    MAX_GROUPS,
    MAX_LISTED,
    MAX_REPLICAS,
    MAX_REPLY,
    MAX_VALUE,
    PEER_PORT,
    REQUEST_PORT,
    VERSION,
    WIDTHS,
    Form,
    Mode,
    Notice,
    Op,
    Path,
    Status,
    group_of,
    object_id,
)

if TYPE_CHECKING:
    from harmonia.wire.layer import Harmonia

__all__ = [
    "ANY_REPLICA",
    "BULK_PORT",
    "EVENTS_PORT",
    "FIELDS",
    "HEADER",
    "KEY_LIST",
    "MAX_COMMAND",
    "MAX_GROUPS",
    "MAX_LISTED",
    "MAX_REPLICAS",
    "MAX_REPLY",
    "MAX_VALUE",
    "PEER_PORT",
    "REQUEST_PORT",
    "VERSION",
    "WIDTHS",
    "Form",
    "Mode",
    "Notice",
    "Op",
    "Path",
    "Status",
    "group_of",
    "object_id",
]


def __getattr__(name: str) -> "type[Harmonia]":
    """The Scapy layer loads when it is asked for, since binding it to UDP takes a second."""
    if name != "Harmonia":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from harmonia.wire.layer import Harmonia

    return Harmonia
