"""CONFIG, as far as a gateway has it."""

import fnmatch
from collections.abc import Awaitable
from typing import Final

from harmonia.hosts.gateway import replies
from harmonia.hosts.gateway.meter import SLOWLOG_LENGTH
from harmonia.hosts.gateway.state import State
from harmonia.hosts.gateway.survey import ReadSlowlog, Service
from harmonia.hosts.keyspace.execution import integer
from harmonia.hosts.keyspace.info import policy_name
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import Arguments, check_arity, option, refusal
from harmonia.hosts.store.command import DATABASES
from harmonia.hosts.store.policy import ADMINISTRATION
from harmonia.wire import MAX_VALUE

_FIXED: Final = {
    b"appendonly": b"no",
    b"databases": b"%d" % DATABASES,
    b"proto-max-bulk-len": b"%d" % MAX_VALUE,
    b"save": b"",
    b"slowlog-max-len": b"%d" % SLOWLOG_LENGTH,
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
_THRESHOLD: Final = b"slowlog-log-slower-than"
_MAX_PATTERNS: Final = 64


def config(state: State, arguments: Arguments) -> bytes | Awaitable[bytes]:
    verb, rest, fixed = option(arguments[1]), arguments[2:], _FIXED | _of_the_service(state.service)
    if verb == b"get":
        check_arity(b"config|get", -3, arguments)
        settings = fixed | _ENCODINGS
        patterns = map(option, rest[:_MAX_PATTERNS])
        names = (name for pattern in patterns for name in fnmatch.filter(settings, pattern))
        return replies.encode({name: settings[name] for name in names}, state.resp3)
    pairs = dict(zip(map(option, rest[::2]), rest[1::2], strict=False))
    threshold = integer(pairs.get(_THRESHOLD, b""))
    if threshold is not None:
        del pairs[_THRESHOLD]
    changed = [n for n, value in pairs.items() if n not in _ENCODINGS and fixed.get(n) != value]
    if verb != b"set" or not rest or len(rest) % 2 or changed:
        advice = "; set `max_memory` and `eviction` in the cluster file, and `harmonia apply` it"
        about_memory = any(name.startswith(b"maxmemory") for name in changed)
        raise refusal(b"config", ADMINISTRATION + advice * about_memory)
    return resp.OK if threshold is None else _set_threshold(state.service, threshold)


def _of_the_service(service: Service) -> dict[bytes, bytes]:
    cluster = service.cluster
    return {
        b"maxclients": b"%d" % service.max_clients,
        b"maxmemory": b"%d" % ((cluster.max_memory or 0) * len(cluster.groups)),
        b"maxmemory-policy": policy_name(cluster.eviction).encode(),
        _THRESHOLD: b"%d" % service.meter.slower_than,
    }


async def _set_threshold(service: Service, micros: int) -> bytes:
    await service.ask(ReadSlowlog(slower_than=micros))
    return resp.OK
