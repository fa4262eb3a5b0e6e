"""The key list, with which a wide request tells the switch which objects it touches.

A list goes from a client to the first replica, which takes it off. No reply, REREAD or log entry
has one.
"""

import struct
from collections.abc import Collection
from typing import Final, NamedTuple

from harmonia.wire.codec import FORM, HEADER_SIZE, MODE
from harmonia.wire.header import KEY_LIST, MAX_LISTED, Form, Mode

LIST_SIZE: Final = 4 * (len(KEY_LIST) + MAX_LISTED)
LISTED_FORM: Final = (Form.WIDE | Form.LISTED).value
"""The flags of a request whose payload begins with `pack_list`."""

_START: Final = struct.Struct("!III")
_IDS: Final = [struct.Struct(f"!{n}I") for n in range(MAX_LISTED + 1)]
_LISTS: Final = [struct.Struct(f"!I8x{n}I{4 * (MAX_LISTED - n)}x") for n in range(MAX_LISTED + 1)]
_PAYLOAD: Final = HEADER_SIZE + LIST_SIZE
_CHECKED: Final = Mode.CHECKED.value
_LISTED: Final = Form.LISTED.value


class KeyList(NamedTuple):
    """A list that the switch has checked. Whether it has the request's keys is yet to be seen."""

    ids: tuple[int, ...]
    committed: int
    """For a read: the last-committed point, which is the seq that its clean IDs must see."""
    dirty: int
    """For a read: bit n is set if `ids[n]` is dirty, and so must see the header's seq."""


def pack_list(ids: Collection[int]) -> bytes:
    """The list of up to MAX_LISTED object IDs, as a client sends it."""
    return _LISTS[len(ids)].pack(len(ids), *ids)


def unlist(request: bytes) -> tuple[bytes, KeyList | None]:
    """Split a LISTED request into a plain wide one, and its list if the switch checked that."""
    header = bytearray(request[:HEADER_SIZE])
    header[FORM] &= ~_LISTED
    header[MODE] &= ~_CHECKED
    plain = bytes(header) + request[_PAYLOAD:]
    if not request[MODE] & _CHECKED or len(request) < _PAYLOAD:
        return plain, None
    count, committed, dirty = _START.unpack_from(request, HEADER_SIZE)
    if count > MAX_LISTED:
        return plain, None
    ids = _IDS[count].unpack_from(request, HEADER_SIZE + _START.size)
    return plain, KeyList(ids, committed, dirty)
