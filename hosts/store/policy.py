"""Which of Redis's commands are served, and why the others are not.

The lists name what Redis 7.0 has. A later Redis's new commands are served only if its command table
shows them to be plain.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any, Final

from harmonia.hosts.store.arguments import Arguments, number, option
from harmonia.hosts.store.key_specs import BLOCKING, STREAM_READS

ADMINISTRATION: Final = "administration would reach one replica only"
ENCODING: Final = "it shows an encoding, which replicas need not share"
_ONE_SERVER: Final = "it concerns one server or connection, and not the data"
SCRIPTING: Final = frozenset(b"eval evalsha eval_ro evalsha_ro script".split())
KEY_SPACE: Final = frozenset(b"keys scan dbsize randomkey flushdb flushall swapdb".split())
_PLAIN_ON_STREAMS: Final = frozenset(b"xlen xrange xrevrange xdel xack xsetid".split())
STREAMS: Final = _PLAIN_ON_STREAMS.union(
    STREAM_READS, b"xadd xtrim xpending xclaim xautoclaim xgroup xinfo".split()
)
RULED: Final = frozenset(
    b"""getex setex psetex expire pexpire expireat pexpireat ttl pttl expiretime pexpiretime time
    rename renamenx select move copy watch unwatch hkeys hvals sscan hscan zscan spop
    zremrangebylex zrangestore sort sort_ro memory info publish spublish pubsub""".split()
).union(BLOCKING, SCRIPTING, KEY_SPACE, STREAMS - _PLAIN_ON_STREAMS)
"""These, and SET with a deadline, have a rule in `hosts/keyspace/` that applies wherever they run.
So they travel in a context."""
UNFLAGGED_WRITES: Final = frozenset(b"eval evalsha script watch pfcount publish spublish".split())
"""Redis does not mark these as writes. PFCOUNT stores the count that it has worked out."""

_ALSO_SERVED: Final = frozenset(
    b"""del unlink exists type touch persist ping echo
    srandmember hrandfield zrandmember hgetall smembers sinter sunion sdiff""".split()
)
"""The second line leaves something to chance, and has rules for a script that may write."""
_DATA_TYPES: Final = frozenset(
    b"@string @bitmap @hash @list @set @sortedset @hyperloglog @geo".split()
)
_BY_CATEGORY: Final = {
    b"@admin": ADMINISTRATION,
    b"@pubsub": "only a connection can subscribe, and not in a transaction or a script",
    b"@stream": "only the stream commands of Redis 7.0 are replicated",
    b"@scripting": "functions are not replicated; use EVAL",
    b"@transaction": "only a gateway takes it, and not from a script",
    b"@connection": _ONE_SERVER,
    b"@blocking": "it would stall the replica's log",
}
_BY_NAME: Final = {
    **dict.fromkeys((b"dump", b"object"), ENCODING),
    **dict.fromkeys((b"restore", b"restore-asking"), "a damaged payload could crash every replica"),
    b"migrate": _ONE_SERVER,
    b"module": "modules are not replicated",
}
# The table does not mark expiry, but the names do: HPEXPIRE, MSETEX and HGETEX, though not LINDEX,
# ZRANGEBYLEX or DELEX.
_EXPIRING: Final = re.compile(rb"expire|ttl|persist|(?<!l)(?<!ind)ex$")


def objection(row: Sequence[Any]) -> str | None:
    """Why a command is refused whatever its arguments, from its row in the command table."""
    name, _, flags, _, _, _, categories, tips, keys, subcommands, *_ = row
    if name in RULED or name in _ALSO_SERVED or name in STREAMS:
        return None
    if name in _BY_NAME or b"module" in flags:
        return _BY_NAME.get(name, _BY_NAME[b"module"])
    family = {*categories, *(category for each in subcommands for category in each[6])}
    for category, reason in _BY_CATEGORY.items():
        if category in family:
            return reason
    if subcommands or not keys:
        return _ONE_SERVER
    if _DATA_TYPES.isdisjoint(categories):
        return "only the data types of Redis 7.0 are replicated"
    if _EXPIRING.search(name):
        return "only whole keys can have a deadline, by the commands of Redis 7.0"
    if any(tip.startswith(b"nondeterministic_output") for tip in tips):
        return "its result is left to chance, so replicas would disagree"
    return None


def _unless_refused(extent: int) -> int:
    """Past its own limit Redis allocates nothing, and has its own error."""
    return extent if extent <= 512 << 20 else 0


def _setrange(arguments: Arguments) -> int:
    _, _, offset, part = arguments
    return _unless_refused(number(offset) + len(part)) if part else 0


def _setbit(arguments: Arguments) -> int:
    return _unless_refused(number(arguments[2]) // 8 + 1)


def _bitfield(arguments: Arguments) -> int:
    bits = 0
    for verb, kind, offset in zip(arguments[2:], arguments[3:], arguments[4:], strict=False):
        if option(verb) in (b"set", b"incrby"):
            width = number(option(kind)[1:])
            start = number(offset[1:]) * width if offset.startswith(b"#") else number(offset)
            bits = max(bits, start + width)
    return (bits + 7) // 8


EXTENTS: Final[dict[bytes, Callable[[Arguments], int]]] = {
    b"setrange": _setrange,
    b"setbit": _setbit,
    b"bitfield": _bitfield,
}
"""How long these make a value. A large offset would have every replica allocate up to 512 MiB."""
