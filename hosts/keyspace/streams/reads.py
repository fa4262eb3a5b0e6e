"""XREAD and XREADGROUP. In the log they never block: the waiting is the client's."""

from collections.abc import Sequence
from typing import Any, Final

from harmonia.hosts.keyspace.execution import Execution, Plan, integer
from harmonia.hosts.keyspace.streams import consumers, ids
from harmonia.hosts.keyspace.streams.pending import Group, tally
from harmonia.hosts.store import grammar, resp
from harmonia.hosts.store.arguments import option
from harmonia.hosts.store.interface import OVER_LIMIT, Job
from harmonia.hosts.store.key_specs import stream_read

_LONGEST_WAIT: Final = 1 << 62
"""Redis has a bound from 7.2 on, which depends on its clock."""


def read(execution: Execution, command: list[bytes]) -> Plan:
    """Drop each BLOCK that Redis would take, and spoil any option that we do not know."""
    known = grammar.STREAM_READ.operands
    for name, place, operands in grammar.options(command, grammar.STREAM_READ):
        if name not in known:
            if refused := ids.later_option(command[0], name):
                return refused
            command[place] = ids.NONSENSE
        elif name == b"block" and operands and (wait := integer(operands[0])) is not None:
            if wait >= _LONGEST_WAIT and execution.shared.table.since_7_2:
                return b"-ERR timeout is out of range\r\n"
            if wait >= 0:
                del command[place : place + 2]
                command[1:1] = b"COUNT", b"0"  # This changes nothing, and keeps the arity.
    return command


def read_group(execution: Execution, command: list[bytes]) -> Plan:
    wanted = stream_read(command)
    given = {name: operands for name, _, operands in grammar.options(command, grammar.STREAM_READ)}
    plan = read(execution, command)
    if wanted is None or len(given.get(b"group", ())) != 2 or not isinstance(plan, list):
        return plan
    name, consumer = given[b"group"]
    if name.startswith(consumers.HIDDEN):
        return consumers.reserved(command[0])
    old = {key for key, start in zip(wanted.keys, wanted.ids, strict=True) if option(start) != b">"}
    groups = {key: Group(execution, key, name) for key in wanted.keys}

    def job() -> Job[bytes]:
        reply = yield from execution.write(*plan)
        if reply.startswith(b"-") and reply != OVER_LIMIT:
            return reply
        # Entries whose reply was too large stay without a time, and so count as long idle.
        served = _by_stream(reply)
        for key, group in groups.items():
            entries = [name for name, fields in served.get(key, ()) if fields is not None]
            fresh = key not in old and b"noack" not in given
            if entries and (fresh or key in old):
                yield from _date(group, consumer, entries, fresh)
            yield from consumers.note_visit(
                group, consumer, key in served or reply == OVER_LIMIT, fresh and bool(entries)
            )
        return reply

    return job()


def _by_stream(reply: bytes) -> dict[bytes, list[Any]]:
    """The entries of a reply in RESP2 or RESP3. It may name a stream twice."""
    if reply.startswith(b"%"):
        header, _, rest = reply.partition(b"\r\n")
        flat = resp.parse_reply(b"*%d\r\n%b" % (2 * int(header[1:]), rest))
        streams = list(zip(flat[::2], flat[1::2], strict=True))
    else:
        streams = parsed if isinstance(parsed := resp.parse_reply(reply), list) else []
    served: dict[bytes, list[Any]] = {}
    for key, entries in streams:
        served.setdefault(key, []).extend(entries)
    return served


def _date(group: Group, consumer: bytes, entries: Sequence[bytes], fresh: bool) -> Job[None]:
    """Redis has counted these deliveries. Give them their time."""
    now = group.execution.now
    if fresh:
        tallies = [(each, tally(now, 1)) for each in entries]
    else:
        found = (yield from group.find(entries)).values()
        tallies = [(x.id, tally(now, x.deliveries)) for x in found if x.consumer == consumer]
    yield from group.deliver(consumer, tallies, b"JUSTID")
