"""The IDs of a stream's entries, and words that the rules do not understand."""

import re
from typing import Final, NamedTuple

from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import option, refusal

LARGEST: Final = (1 << 64) - 1
"""Of either part."""
NONSENSE: Final = b"?"
"""Takes the place of a word that a rule does not understand, so that any Redis refuses it."""
_ID: Final = re.compile(rb"\s*\+?(\d+)(?:-\s*\+?(\d+))?")
_LONGEST: Final = 127
_LATER: Final = frozenset(b"keepref delref acked idmp idmpauto claim maxcount maxsize".split())


class Id(NamedTuple):
    time: int
    number: int

    def __bytes__(self) -> bytes:
        return b"%d-%d" % self

    @property
    def successor(self) -> "Id":
        return Id(self.time, self.number + 1) if self.number < LARGEST else Id(self.time + 1, 0)


def later_option(name: bytes, word: bytes) -> bytes | None:
    """The refusal of an option that a Redis after 7.0 has, which is clearer than `NONSENSE`."""
    if option(word) not in _LATER:
        return None
    return resp.error(refusal(name, "only the stream options of Redis 7.0 are replicated"))


def parse(word: bytes) -> Id | None:
    """As Redis reads one."""
    if len(word) > _LONGEST or (found := _ID.fullmatch(word.partition(b"\0")[0])) is None:
        return None
    parsed = Id(int(found[1]), int(found[2] or 0))
    return parsed if max(parsed) <= LARGEST else None
