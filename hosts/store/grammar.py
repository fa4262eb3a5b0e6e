"""The options of the commands that have a rule, as Redis 7.0 to 8.8 and Valkey 9.1 read them.

An operand can look like an option, as in `SET k v IFEQ px`, so options are read in order. A rule
cannot tell what an option of a later Redis does, so one that is not listed here never reaches
Redis. The scans and the draws have few options, and their rules refuse all others themselves.
"""

import re
import sys
from collections.abc import Mapping
from typing import Final, NamedTuple

from harmonia.errors import InputError
from harmonia.hosts.store.arguments import Arguments, option, quote, refusal


class Grammar(NamedTuple):
    first: int
    """The place among the arguments where the options begin."""
    operands: Mapping[bytes, int]
    """How many follow each option."""
    complaint: str = "syntax error"
    """Redis's words for an unknown option."""


class Option(NamedTuple):
    name: bytes
    place: int
    operands: Arguments


_PLAIN: Final = {b"nx": 0, b"xx": 0, b"get": 0, b"keepttl": 0, b"ifeq": 1, b"ifne": 1}
_DEADLINES: Final = {b"ex": 1, b"px": 1, b"exat": 1, b"pxat": 1}
_DIGESTS: Final = {b"ifdeq": 1, b"ifdne": 1}
_is_digest: Final = re.compile(rb"[0-9a-fA-F]{16}").fullmatch
_EXPIRE: Final = Grammar(3, {b"nx": 0, b"xx": 0, b"gt": 0, b"lt": 0}, "Unsupported option {}")
_FLUSH: Final = Grammar(1, {b"sync": 0, b"async": 0})
_RANGE: Final = {b"byscore": 0, b"bylex": 0, b"rev": 0, b"limit": 2, b"withscores": 0}
_SORT: Final = {b"by": 1, b"limit": 2, b"get": 1, b"asc": 0, b"desc": 0, b"alpha": 0, b"store": 1}

GRAMMARS: Final = {
    b"set": Grammar(3, _PLAIN | _DEADLINES | _DIGESTS),
    b"getex": Grammar(2, _DEADLINES | {b"persist": 0}),
    **dict.fromkeys((b"expire", b"pexpire", b"expireat", b"pexpireat"), _EXPIRE),
    b"copy": Grammar(3, {b"db": 1, b"replace": 0}),
    **dict.fromkeys((b"flushdb", b"flushall"), _FLUSH),
    **dict.fromkeys((b"sort", b"sort_ro"), Grammar(2, _SORT)),
    **dict.fromkeys((b"zrange", b"zrangebylex", b"zrevrangebylex"), Grammar(4, _RANGE)),
    b"zrangestore": Grammar(5, _RANGE),
}
STREAM_READ: Final = Grammar(
    1, {b"count": 1, b"block": 1, b"group": 2, b"noack": 0, b"streams": sys.maxsize}
)
"""XREAD and XREADGROUP. STREAMS takes all that follows it."""


def options(arguments: Arguments, grammar: Grammar | None = None) -> list[Option]:
    """Those of a command, in order. An unknown one is taken to have no operands."""
    place, operands, _ = grammar or GRAMMARS[arguments[0].lower()]
    found = []
    while place < len(arguments):
        name = option(arguments[place])
        end = place + 1 + operands.get(name, 0)
        found.append(Option(name, place, arguments[place + 1 : end]))
        place = end
    return found


def fault(arguments: Arguments) -> InputError | None:
    """The error for an option that the command's rule does not know, or that lacks an operand."""
    grammar = GRAMMARS.get(arguments[0].lower())
    if grammar is None or len(arguments) <= grammar.first:
        return None
    given = options(arguments)
    for name, place, operands in given:
        if grammar.operands.get(name) != len(operands):
            return InputError(grammar.complaint.format(quote(arguments[place].rstrip(b"\r\n"))))
    digests = [operands[0] for name, _, operands in given if name in _DIGESTS]
    if digests and any(each.name == b"get" for each in given) and not all(map(_is_digest, digests)):
        # Redis 8.8 would send the old value and then an error: two replies to one command.
        return refusal(arguments[0], "a digest must be 16 hexadecimal characters")
    return None


def is_plain_set(arguments: Arguments) -> bool:
    """Whether a SET needs no rule."""
    return all(each.name in _PLAIN for each in options(arguments))
