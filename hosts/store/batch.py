"""The replies to several commands, in one payload.

It is a zero byte, which begins nothing in RESP, and then a MessagePack array. Each item answers the
command in its place. A command with nil, or past the end, is not answered here. A payload that is
no such array answers the first command alone.
"""

from collections.abc import Sequence
from typing import Any, Final

import msgspec

from harmonia.hosts.store.command import MAX_COMMANDS as MAX_COMMANDS
from harmonia.wire import MAX_REPLY

MARK: Final = b"\0"
FRAMING: Final = 4
"""The most bytes that a batch adds to its items, besides `ITEM_FRAMING` for each."""
ITEM_FRAMING: Final = 3
"""For an item under 64 KiB."""
MAX_BYTES: Final = MAX_REPLY + (1 << 20)
"""Of the replies to a batch of writes. The last may be as large as one that travels alone."""

_encode: Final = msgspec.msgpack.Encoder().encode
_decode: Final = msgspec.msgpack.Decoder(list[bytes | None]).decode


def pack(items: Sequence[bytes | None]) -> bytes:
    return MARK + _encode(items)


def unpack(payload: bytes) -> list[Any]:
    return _decode(payload[1:]) if payload.startswith(MARK) else [payload]
