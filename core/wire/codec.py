"""A `struct` codec derived from the Scapy layer, for code that handles many packets.

Packets stay `bytes` from socket to log. Hot paths index or slice them with the constants here.
"""

import itertools
import struct
from typing import Final

from harmonia.wire.header import FIELDS, HEADER, WIDTHS

_HEADER: Final = struct.Struct("!" + "".join(FIELDS.values()))
_DEFAULTS: Final = {field.name: int(field.default or 0) for field in HEADER}

HEADER_SIZE: Final = _HEADER.size
OFFSETS: Final = dict(zip(FIELDS, itertools.accumulate(WIDTHS.values(), initial=0), strict=False))


def span(first: str, last: str) -> slice:
    """The bytes from the start of one field to the end of another."""
    return slice(OFFSETS[first], OFFSETS[last] + WIDTHS[last])


def reader(*names: str) -> struct.Struct:
    """A struct whose `unpack_from` gives the named fields, in wire order.

    Its `pack` takes them, and makes a header whose other fields are 0.
    """
    codes = (code if name in names else f"{WIDTHS[name]}x" for name, code in FIELDS.items())
    return struct.Struct("!" + "".join(codes))


OP: Final = OFFSETS["op"]
STATUS: Final = OFFSETS["status"]
PATH: Final = OFFSETS["path"]
MODE: Final = OFFSETS["mode"]
FORM: Final = OFFSETS["form"]
EPOCH: Final = span("epoch", "epoch")
STAMP: Final = span("epoch", "seq")
"""(epoch, lap, seq). Big-endian, so stamps compare as bytes."""
OBJECT: Final = span("object_id", "object_id")
REQUEST_ID: Final = span("request", "session")
"""What identifies a request across its retries."""
TICKET: Final = REQUEST_ID

NO_STAMP: Final = bytes(STAMP.stop - STAMP.start)


def encode(payload: bytes = b"", **fields: int) -> bytes:
    """A packet with these fields, and the layer's defaults for the rest."""
    return _HEADER.pack(*(_DEFAULTS | fields).values()) + payload


def decode(packet: bytes) -> dict[str, int]:
    """The header's fields by name."""
    return dict(zip(FIELDS, _HEADER.unpack_from(packet), strict=True))


def rewrite(packet: bytes, payload: bytes | None = None, **fields: int) -> bytes:
    """A copy of a packet with some fields changed, and with a new payload if one is given."""
    header = bytearray(packet[:HEADER_SIZE])
    for name, value in fields.items():
        width = WIDTHS[name]
        header[OFFSETS[name] : OFFSETS[name] + width] = value.to_bytes(width)
    return bytes(header) + (packet[HEADER_SIZE:] if payload is None else payload)
