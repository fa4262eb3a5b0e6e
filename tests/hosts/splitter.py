"""For tests that talk to a server and compare its replies byte for byte."""

_SIZED = frozenset(b"$=!")
_ELEMENTS = {ord("*"): 1, ord("~"): 1, ord(">"): 1, ord("%"): 2}


class Splitter:
    """Cuts a stream of RESP2 or RESP3 replies apart. Each byte is scanned once."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._at = 0
        self._missing = 1
        """Elements that the current reply still lacks."""

    def feed(self, data: bytes) -> list[bytes]:
        """The replies that this data completes."""
        buffer, at, missing = self._buffer, self._at, self._missing
        buffer += data
        replies = []
        start = 0
        while (end := buffer.find(b"\n", at) + 1) > 0:
            kind = buffer[at]
            if kind in _SIZED:
                if (size := int(buffer[at + 1 : end])) >= 0:
                    end += size + 2
                    if end > len(buffer):
                        break
            elif kind in _ELEMENTS:
                missing += _ELEMENTS[kind] * max(int(buffer[at + 1 : end]), 0)
            at = end
            missing -= 1
            if missing == 0:
                replies.append(bytes(buffer[start:at]))
                start, missing = at, 1
        del buffer[:start]
        self._at, self._missing = at - start, missing
        return replies
