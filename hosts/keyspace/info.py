"""INFO as a replica answers it, in a transaction or a script, and the sections about the data.

A gateway adds up the `Usage` of all groups, and has further sections of its own.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Final

import msgspec

from harmonia.hosts.keyspace.execution import Execution, Rule
from harmonia.hosts.keyspace.figures import Figures, Size, sizes
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import Arguments, option, refusal
from harmonia.hosts.store.interface import Job

REDIS_VERSION: Final = "7.0.0"
"""The oldest that a replica may run. Clients choose their commands by it."""
USAGE: Final = (b"INFO", b"harmonia-usage")
"""The read that gives a group's `Usage`, in JSON."""
_PROCESS: Final = re.compile(rb"used_memory_rss:(\d+).*used_memory_peak:(\d+)", re.DOTALL)

Sections = dict[str, dict[str, object]]

_FIXED: Final[Sections] = {
    "Server": {"redis_version": REDIS_VERSION, "redis_mode": "standalone"},
    "Clients": {},
    "Memory": {},
    "Persistence": {"loading": 0, "aof_enabled": 0},
    "Stats": {},
    "Replication": {"role": "master"},
    "Commandstats": {},
    "Cluster": {"cluster_enabled": 0},
    "Harmonia": {},
    "Keyspace": {},
}


class Usage(msgspec.Struct):
    """One group's. The bytes are those of the replica that answered."""

    figures: Figures
    sizes: dict[int, Size]
    used: int
    resident: int
    peak: int


def wants(arguments: Arguments, title: str) -> bool:
    """Whether this INFO command asks for a section."""
    named = set(map(option, arguments[1:])) or {b"default"}
    if b"default" in named and title != "Commandstats":
        return True
    return not named.isdisjoint((b"all", b"everything", title.lower().encode()))


def reply(arguments: Arguments, resp3: bool, *parts: Sections) -> bytes:
    """The sections that the command asks for, with their fields from all parts."""
    texts = []
    for title in (title for title in _FIXED if wants(arguments, title)):
        known = [part[title] for part in (_FIXED, *parts) if title in part]
        lines = [f"{name}:{value}\r\n" for fields in known for name, value in fields.items()]
        if lines or len(known) > 1:
            texts.append("".join([f"# {title}\r\n", *lines]))
    return verbatim("\r\n".join(texts), resp3)


def verbatim(text: str, resp3: bool) -> bytes:
    """A string that is meant to be shown as it is."""
    data = text.encode()
    return b"=%d\r\ntxt:%b\r\n" % (len(data) + 4, data) if resp3 else resp.bulk(data)


def policy_name(eviction: str) -> str:
    """As Redis calls it."""
    return "noeviction" if eviction == "none" else eviction


def totals(groups: Sequence[Usage]) -> Sections:
    memory: dict[str, object] = {}
    for name, amount in (
        ("used_memory", sum(each.used for each in groups)),
        ("used_memory_rss", sum(each.resident for each in groups)),
        ("used_memory_peak", sum(each.peak for each in groups)),
        ("maxmemory", sum(each.figures.max_memory for each in groups)),
    ):
        memory |= {name: amount, f"{name}_human": _human(amount)}
    return {
        "Memory": memory | {"maxmemory_policy": policy_name(groups[0].figures.eviction)},
        "Stats": {
            "expired_keys": sum(each.figures.expired for each in groups),
            "evicted_keys": sum(each.figures.evicted for each in groups),
        },
        **_key_space([each.sizes for each in groups]),
    }


def _key_space(groups: Sequence[dict[int, Size]]) -> Sections:
    parts: defaultdict[int, list[Size]] = defaultdict(list)
    for group in groups:
        for database, size in group.items():
            parts[database].append(size)
    fields: dict[str, object] = {}
    for database in sorted(parts):
        keys, volatile = map(sum, zip(*parts[database], strict=True))
        fields[f"db{database}"] = f"keys={keys},expires={volatile},avg_ttl=0"  # 0 is "unknown".
    return {"Keyspace": fields}


def _human(amount: int) -> str:
    power = min(max(amount.bit_length() - 1, 0) // 10, 5)
    return f"{amount / 1024**power:.2f}{' KMGTP'[power]}" if power else f"{amount}B"


def _usage(execution: Execution) -> Job[Usage]:
    store = execution.shared.store
    process = _PROCESS.search((yield from execution.ask(b"INFO", b"memory")))
    assert process is not None
    counts, used = (yield from sizes(store)), (yield from store.memory())
    return Usage(execution.shared.figures, counts, used, *map(int, process.groups()))


def _info(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
    """Memory differs among replicas, so a write does not see it. No group knows another's keys."""
    if execution.version == 1:
        reason = "it concerns one server or connection, and not the data"
        return resp.error(refusal(b"info", reason))
    if not execution.logged and tuple(arguments) == USAGE:
        return resp.bulk(msgspec.json.encode((yield from _usage(execution))))
    if execution.shared.owns is not None:
        return reply(arguments, execution.resp3)
    if execution.logged:
        counts = yield from sizes(execution.shared.store)
        return reply(arguments, execution.resp3, _key_space([counts]))
    return reply(arguments, execution.resp3, totals([(yield from _usage(execution))]))


RULES: Final[dict[bytes, Rule]] = {b"info": _info}
