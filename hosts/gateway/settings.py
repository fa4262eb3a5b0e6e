"""CONFIG, as far as a gateway has it."""

import fnmatch
from typing import Final

from harmonia.hosts.gateway import replies
from harmonia.hosts.gateway.state import State
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import Arguments, check_arity, option, refusal
from harmonia.hosts.store.command import DATABASES
from harmonia.hosts.store.policy import ADMINISTRATION
from harmonia.wire import MAX_VALUE

_FIXED: Final = {
    b"appendonly": b"no",
    b"databases": b"%d" % DATABASES,
    b"maxmemory": b"0",
    b"maxmemory-policy": b"noeviction",
    b"proto-max-bulk-len": b"%d" % MAX_VALUE,
    b"save": b"",
    b"timeout": b"0",
}
_ENCODINGS: Final = {
    b"list-compress-depth": b"0",
    b"set-max-intset-entries": b"512",
    **{
        name % compact: value
        for compact in (b"listpack", b"ziplist")
        for name, value in (
            (b"hash-max-%b-entries", b"128"),
            (b"hash-max-%b-value", b"64"),
            (b"list-max-%b-size", b"-2"),
            (b"zset-max-%b-entries", b"128"),
            (b"zset-max-%b-value", b"64"),
        )
    },
}
"""These choose how Redis stores a value, which no reply here shows. Setting one does nothing."""
_SETTINGS: Final = _FIXED | _ENCODINGS
_MAX_PATTERNS: Final = 64


def config(state: State, arguments: Arguments) -> bytes:
    verb, rest = option(arguments[1]), arguments[2:]
    if verb == b"get":
        check_arity(b"config|get", -3, arguments)
        patterns = map(option, rest[:_MAX_PATTERNS])
        names = (name for pattern in patterns for name in fnmatch.filter(_SETTINGS, pattern))
        return replies.encode({name: _SETTINGS[name] for name in names}, state.resp3)
    pairs = zip(map(option, rest[::2]), rest[1::2], strict=False)
    harmless = all(name in _ENCODINGS or _FIXED.get(name) == value for name, value in pairs)
    if verb == b"set" and rest and len(rest) % 2 == 0 and harmless:
        return resp.OK
    raise refusal(b"config", ADMINISTRATION)
