"""Names for log entries, by which an operator can tell one to be skipped."""

import hashlib
from typing import Final

from harmonia.wire import Op
from harmonia.wire.codec import HEADER_SIZE, OP, rewrite, span

_SENDER: Final = span("request", "session")
_NOOP: Final = Op.NOOP.value
_SHOWN: Final = 100


def name_of(entry: bytes) -> str:
    """The same at every replica, and for each retry of the request. A no-op has none."""
    if not entry or entry[OP] == _NOOP:
        return ""
    return hashlib.blake2s(entry[_SENDER] + entry[HEADER_SIZE:], digest_size=6).hexdigest()


def describe(after: int, entries: list[bytes]) -> str:
    """Those that follow an index, for people."""
    if len(entries) > 1:
        return f"entries {after + 1:,} to {after + len(entries):,}"
    if not (name := name_of(entries[0])):
        return f"entry {after + 1:,}, a no-op"
    start = entries[0][HEADER_SIZE : HEADER_SIZE + _SHOWN]
    return f"entry {after + 1:,}, named {name}, which begins {start!r}"


def blank(entry: bytes) -> bytes:
    """One that does nothing in its place. A write keeps its stamp, which reads may wait for."""
    return rewrite(entry, b"", op=Op.NOOP, form=0) if entry[OP] == Op.WRITE else b""
