"""Where a command's keys are, from the key specifications in Redis's command table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Final, NamedTuple

from harmonia.hosts.store import grammar
from harmonia.hosts.store.arguments import Arguments, number, option

BLOCKING: Final = frozenset(
    b"blpop brpop blmpop blmove brpoplpush bzpopmin bzpopmax bzmpop".split()
)
STREAM_READS: Final = frozenset({b"xread", b"xreadgroup"})


@dataclass(frozen=True, slots=True)
class KeySpec:
    """Where some of a command's keys are."""

    first: int
    last: int
    """If negative, from the end."""
    step: int
    count_at: int | None = None
    """The argument that says how many there are, in place of `last`."""
    keyword: bytes | None = None
    """If given, a key follows each such option from `first` on."""

    def pick(self, arguments: Arguments) -> Arguments:
        if self.keyword is not None:
            pairs = zip(arguments[self.first :], arguments[self.first + 1 :], strict=False)
            return [key for word, key in pairs if option(word) == self.keyword]
        if self.count_at is None:
            return arguments[self.first : self.last + 1 or None : self.step]
        return arguments[self.first :: self.step][: number(arguments[self.count_at])]


def key_spec(spec: Sequence[Any]) -> KeySpec | None:
    """None if the table cannot tell where the keys are."""
    fields = pairs(spec)
    begin, find = pairs(fields[b"begin_search"]), pairs(fields[b"find_keys"])
    where, found = pairs(begin[b"spec"]), pairs(find[b"spec"])
    if begin[b"type"] == b"keyword" and where[b"startfrom"] > 0 and found.get(b"lastkey") == 0:
        # Redis 8 calls these incomplete, since an option can be repeated. `pick` takes them all.
        return KeySpec(where[b"startfrom"], -1, 1, keyword=where[b"keyword"].lower())
    if b"incomplete" in fields[b"flags"] or begin[b"type"] != b"index":
        return None
    start = where[b"index"]
    if find[b"type"] == b"keynum":
        count_at = start + found[b"keynumidx"]
        return KeySpec(start + found[b"firstkey"], -1, found[b"keystep"], count_at)
    if find[b"type"] == b"range":
        last = found[b"lastkey"]
        return KeySpec(start, last if last < 0 else start + last, found[b"keystep"])
    return None


def pairs(flat: Sequence[Any]) -> dict[bytes, Any]:
    return dict(zip(flat[::2], flat[1::2], strict=True))


def sort_options(arguments: Arguments) -> dict[bytes, list[bytes]]:
    """SORT's, with their operands. The table cannot find the keys among them."""
    options: dict[bytes, list[bytes]] = {}
    for name, _, operands in grammar.options(arguments):
        options.setdefault(name, []).extend(operands)
    return options


class StreamRead(NamedTuple):
    keys: Arguments
    ids: Arguments
    block: int | None
    """Milliseconds, of which 0 is for ever."""
    first_id: int
    """Its place among the arguments."""


def stream_read(arguments: Arguments) -> StreamRead | None:
    """What an XREAD or XREADGROUP asks for, unless its streams cannot be told."""
    block = None
    for name, _, operands in grammar.options(arguments, grammar.STREAM_READ):
        if name == b"block" and operands:
            block = number(operands[0])
        elif name == b"streams" and operands and len(operands) % 2 == 0:
            count = len(operands) // 2
            return StreamRead(operands[:count], operands[count:], block, len(arguments) - count)
    return None


def may_block(arguments: Arguments) -> bool:
    if (name := arguments[0].lower()) in STREAM_READS:
        return (read := stream_read(arguments)) is not None and read.block is not None
    return name in BLOCKING


def awaited_keys(arguments: Arguments) -> Arguments:
    """Those that a blocking pop or a read of streams takes from."""
    name = arguments[0].lower()
    if name in STREAM_READS:
        return read.keys if (read := stream_read(arguments)) else ()
    if name.endswith(b"mpop"):
        return arguments[3 : 3 + number(arguments[2])]
    return arguments[1:2] if name in (b"blmove", b"brpoplpush") else arguments[1:-1]
