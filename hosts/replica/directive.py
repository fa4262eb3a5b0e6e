"""What a no-op tells all replicas at one place in the log.

No leader can add to a request once NOPaxos's followers have logged it. So what one replica decides
for all goes through the switch as the payload of a no-op, like any other write. The payload is the
byte 2, which is its version, and a MessagePack map. Version 1 began with 0 or 1, or was empty.
"""

import struct
from typing import Final

import msgspec

from harmonia.errors import InputError
from harmonia.wire.codec import HEADER_SIZE

_MARK: Final = b"\2"
_VERSION_1: Final = struct.Struct("!?Q")


class Directive(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    full: bool = False
    """From here on, writes that would grow the data are refused."""
    verify: int = 0
    """The number of a verification that is to digest the data as it is here, or 0."""

    def pack(self) -> bytes:
        return _MARK + msgspec.msgpack.encode(self)

    @classmethod
    def of(cls, noop: bytes) -> "Directive":
        payload = noop[HEADER_SIZE:]
        try:
            if payload[:1] < _MARK:
                return cls(*_VERSION_1.unpack(payload)) if payload else cls()
            if payload[:1] == _MARK:
                return msgspec.msgpack.decode(payload[1:], type=cls)
        except (struct.error, msgspec.DecodeError) as error:
            raise InputError(f"the payload is not a directive: {error}") from error
        raise InputError(f"the payload is a directive of version {payload[0]}")
