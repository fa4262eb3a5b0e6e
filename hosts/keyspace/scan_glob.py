"""Redis's patterns for MATCH. `fnmatch` will not do: it has no backslash, and `!` for `^`."""

import re
from collections.abc import Callable
from typing import Final

MAX_PATTERN: Final = 1024
"""Bytes. It bounds the steps that a match takes for each byte of a name."""
_ITEM: Final = rb"\\(.)|([^\]])-(.)|([^\]])"
_TOKEN: Final = re.compile(rb"\[(\^?)((?:\\.|[^\]]-.|[^\]])*+)\]?|\\.|.", re.DOTALL)


def matcher(pattern: bytes) -> Callable[[bytes], object]:
    """What lies between two stars has one length, so its first match is as good as any."""
    parts = [b""]
    for token in _TOKEN.finditer(pattern):
        if token[0] == b"*":
            parts.append(b"")
        elif token[2] is not None:
            parts[-1] += _choice(token[2], negated=bool(token[1]))
        else:
            parts[-1] += b"." if token[0] == b"?" else re.escape(token[0][-1:])
    first, *rest = parts
    middle = b"".join(b"(?>.*?%b)" % part for part in rest[:-1])
    return re.compile(first + middle + (b".*" + rest[-1] if rest else b""), re.DOTALL).fullmatch


def _choice(items: bytes, negated: bool) -> bytes:
    if not items:
        return b"." if negated else b"(?!)"
    ranges = (sorted(b"".join(item)) for item in re.findall(_ITEM, items, re.DOTALL))
    spans = b"".join(rb"\x%02x-\x%02x" % (ends[0], ends[-1]) for ends in ranges)
    return b"[%b%b]" % (b"^" * negated, spans)
