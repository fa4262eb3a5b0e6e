"""The rules for SCAN, SSCAN, HSCAN and ZSCAN. A cursor's lowest bit tells its two kinds apart.

An even cursor is Redis's own, beside the `life` of that Redis. It serves a scan that comes alone,
whose client sends every page down the normal path, and so to one replica.

An odd cursor is a place in an index, and holds at every replica. It serves scripts and
transactions.

Where a cursor cannot be used the scan begins again, since Redis promises only that each lasting
name comes at least once.
"""

import re
from collections.abc import Sequence
from typing import Final

from harmonia.hosts.keyspace import scan_glob
from harmonia.hosts.keyspace.draws import values_of
from harmonia.hosts.keyspace.execution import Execution, Rule, integer
from harmonia.hosts.keyspace.order_forms import ALONE
from harmonia.hosts.keyspace.order_index import (
    HASH,
    KEYS,
    LIVES,
    SET,
    SMALL,
    ZSET,
    Family,
    ask_each,
    pieces,
)
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import option, refusal
from harmonia.hosts.store.interface import Job

_CURSOR: Final = re.compile(rb"(%b)?([0-9]{1,20})" % ALONE)
_PLACES: Final = 1 << 32
_VALUED: Final = frozenset({b"match", b"count", b"type"})
_BARE: Final = frozenset({b"novalues", b"noscores"})


def _scan(family: Family) -> Rule:
    def rule(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
        place = 1 if family is KEYS else 2
        command, text, options = arguments[:place], arguments[place], arguments[place + 1 :]
        found = _CURSOR.fullmatch(text)
        if found is None or int(found[2]) >= 1 << 64 or (found[1] and execution.exact):
            return b"-ERR invalid cursor\r\n"
        cursor, indexed = divmod(int(found[2]), 2)
        if found[1] and not indexed:
            return (yield from _own_page(execution, command, cursor, options))
        start = cursor % _PLACES if indexed else 0
        return (yield from _indexed_page(execution, family, command, start, options))

    return rule


def _own_page(
    execution: Execution, command: list[bytes], cursor: int, options: list[bytes]
) -> Job[bytes]:
    cursor, life = divmod(cursor, LIVES)
    mine = execution.shared.indexes.life
    reply = yield from execution.read(*command, b"%d" % (cursor if life == mine else 0), *options)
    if reply.startswith(b"-"):
        return reply
    _, _, following, page = reply.split(b"\r\n", 3)
    cursor = int(following) and 2 * (int(following) * LIVES + mine)
    return b"*2\r\n" + resp.bulk(b"%d" % cursor) + page


def _indexed_page(
    execution: Execution, family: Family, command: list[bytes], start: int, options: list[bytes]
) -> Job[bytes]:
    name, key = command[0], tuple(command[1:])
    given = _parse(options)
    # Redis judges the options and the key's type.
    trial = yield from execution.read(*command, b"0", *options, *[b"COUNT", b"1"] * bool(given))
    if trial.startswith(b"-"):
        return trial
    if isinstance(index := (yield from execution.shared.indexes.of(execution, family, key)), bytes):
        return index
    if not index:
        return _page(0, [])
    if not given:
        return b"-ERR syntax error\r\n"
    if len(given[b"match"]) > scan_glob.MAX_PATTERN:
        reason = f"in a script or transaction a pattern may have {scan_glob.MAX_PATTERN:,} bytes"
        return resp.error(refusal(name, reason))
    count = SMALL if len(index) <= SMALL else min(integer(given[b"count"]) or 1, len(index))
    names, following = index.page(start, count)
    names = yield from _wanted(execution, names, given)
    if family.values and _BARE.isdisjoint(given):
        if isinstance(values := (yield from values_of(execution, family, key[0], names)), bytes):
            return values
        names = [word for pair in zip(names, values, strict=True) for word in pair]
    return _page(0 if following is None else 2 * following + 1, names)


def _parse(options: list[bytes]) -> dict[bytes, bytes] | None:
    """The last value of each option. None if one is not known."""
    given, words = {b"match": b"*", b"count": b"10"}, iter(options)
    for word in map(option, words):
        if word in _BARE:
            given[word] = b""
        elif word in _VALUED and (value := next(words, None)) is not None:
            given[word] = value
        else:
            return None
    return given


def _wanted(
    execution: Execution, names: list[bytes], given: dict[bytes, bytes]
) -> Job[list[bytes]]:
    names = list(filter(scan_glob.matcher(given[b"match"]), names))
    if b"type" not in given:
        return names
    types = []
    for piece in pieces(names):
        types += yield from ask_each(execution, [b"TYPE"], piece)
    wanted = option(given[b"type"])
    return [name for name, its in zip(names, types, strict=True) if its == wanted]


def _page(cursor: int, words: Sequence[bytes]) -> bytes:
    items = b"".join(map(resp.bulk, words))
    return b"*2\r\n%b*%d\r\n%b" % (resp.bulk(b"%d" % cursor), len(words), items)


RULES: Final[dict[bytes, Rule]] = {
    b"scan": _scan(KEYS),
    b"sscan": _scan(SET),
    b"hscan": _scan(HASH),
    b"zscan": _scan(ZSET),
}
