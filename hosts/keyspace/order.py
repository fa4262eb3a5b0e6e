"""The rules for commands whose results depend on the order of a hash table, or on chance.

Each Redis seeds its tables anew. A reply that only a client sees may keep its replica's order, as
Redis promises none. One that can flow into the data is sorted, and so are HKEYS and HVALS, which
must agree with each other.
"""

from typing import Final

from harmonia.hosts.keyspace import draws, order_v1, scans
from harmonia.hosts.keyspace.execution import Execution, Plan, Rule
from harmonia.hosts.keyspace.ordering import ordered, retyped
from harmonia.hosts.store import grammar, resp
from harmonia.hosts.store.arguments import refusal
from harmonia.hosts.store.interface import Job
from harmonia.hosts.store.key_specs import sort_options
from harmonia.hosts.store.policy import ENCODING


def _by_version(old: Rule, new: Rule) -> Rule:
    return lambda execution, arguments: (old if execution.version == 1 else new)(
        execution, arguments
    )


def _collection(kind: bytes) -> Rule:
    def sort(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
        reply = yield from execution.read(*ordered(arguments, 2 if kind == b"%" else 1))
        return retyped(execution, reply, kind)

    return lambda execution, arguments: sort(execution, arguments) if execution.exact else arguments


def _by_name(place: int, writes: bool, optional: bool = False) -> Rule:
    """A range by name. Where scores differ, its result depends on a skip list's random levels."""

    def checked(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
        ends = []
        for rank in (b"0", b"-1"):
            end = yield from execution.ask(b"ZRANGE", arguments[place], rank, rank, b"WITHSCORES")
            ends += [float(end[1])] if isinstance(end, list) and end else []
        if ends and ends[0] != ends[1]:
            reason = "where scores differ, a range by name is left to chance"
            return resp.error(refusal(arguments[0], reason))
        return (yield from (execution.write if writes else execution.read)(*arguments))

    def rule(execution: Execution, arguments: list[bytes]) -> Plan:
        by_name = not optional or any(each.name == b"bylex" for each in grammar.options(arguments))
        return (
            checked(execution, arguments) if by_name and (writes or execution.exact) else arguments
        )

    return rule


def _sort(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
    """Redis orders a set's members by itself for STORE and in scripts, but not ALPHA's ties."""
    options = sort_options(arguments)
    stores = b"store" in options
    ties = b"alpha" in options and (b"by" in options if stores else execution.exact)
    if ties and (yield from execution.ask(b"TYPE", arguments[1])) in (b"set", b"zset"):
        return resp.error(refusal(arguments[0], "ALPHA would leave a set's ties to chance"))
    if stores:
        return (yield from execution.write(*arguments))
    if execution.exact:
        return (yield from execution.read(*ordered([b"SORT_RO", *arguments[1:]], sort=False)))
    return (yield from execution.read(*arguments))


def _memory_usage(execution: Execution, arguments: list[bytes]) -> Plan:
    return resp.error(refusal(arguments[0], ENCODING)) if execution.exact else arguments


RULES: Final[dict[bytes, Rule]] = {
    b"hkeys": lambda _, arguments: ordered(arguments),
    b"hvals": lambda _, arguments: ordered([b"HGETALL", arguments[1]], 2, values_only=True),
    b"hgetall": _collection(b"%"),
    b"keys": _collection(b"*"),
    **dict.fromkeys((b"smembers", b"sinter", b"sunion", b"sdiff"), _collection(b"~")),
    **{
        name: _by_version(order_v1.RULES[name], rule)
        for name, rule in (draws.RULES | scans.RULES).items()
    },
    **dict.fromkeys((b"zrangebylex", b"zrevrangebylex", b"zlexcount"), _by_name(1, False)),
    b"zrange": _by_name(1, False, optional=True),
    b"zremrangebylex": _by_name(1, True),
    b"zrangestore": _by_name(2, True, optional=True),
    b"memory": _memory_usage,
    b"sort": _sort,
    b"sort_ro": _sort,
}
