"""What a no-op tells all replicas at one place in the log.

No leader can add to a request once NOPaxos's followers have logged it. So what one replica decides
for all goes through the switch as the payload of a no-op, like any other write.
"""

import struct
from typing import Final, NamedTuple

from harmonia.wire.codec import HEADER_SIZE

_FORMAT: Final = struct.Struct("!?Q")


class Directive(NamedTuple):
    full: bool = False
    """From here on, writes that would grow the data are refused."""
    verify: int = 0
    """The number of a verification that is to digest the data as it is here, or 0."""

    def pack(self) -> bytes:
        return _FORMAT.pack(*self)

    @classmethod
    def of(cls, noop: bytes) -> "Directive":
        payload = noop[HEADER_SIZE:]
        return cls(*_FORMAT.unpack(payload)) if len(payload) == _FORMAT.size else cls()
