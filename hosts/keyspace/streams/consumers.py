"""When each consumer was last seen and last given an entry. Also XGROUP.

Redis cannot be told these times. So each is kept as the position of a *hidden group* of the same
stream, which has no consumers and which XINFO leaves out.
"""

from collections.abc import Iterable
from typing import Final

from harmonia.hosts.keyspace.execution import Execution, Plan
from harmonia.hosts.keyspace.streams import ids
from harmonia.hosts.keyspace.streams.pending import Group
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import option, refusal
from harmonia.hosts.store.interface import Job
from harmonia.hosts.store.key_specs import pairs

HIDDEN: Final = b"\xffharmonia:"
"""Begins the name of every hidden group."""
SEEN: Final = b"seen"
ACTIVE: Final = b"active"


def hidden_name(what: bytes, group: bytes, consumer: bytes) -> bytes:
    return b"%b%b:%d:%b%b" % (HIDDEN, what, len(group), group, consumer)


def reserved(command: bytes) -> bytes:
    """The error for a client that names a hidden group."""
    return resp.error(refusal(command, "a group's name may not begin with \\xffharmonia:"))


def note_visit(group: Group, consumer: bytes, served: bool, given: bool) -> Job[None]:
    """A consumer has read or claimed.

    Redis 7.0 creates it, and counts it as seen, only if it was `served`. From 7.2 on any attempt
    does that, and a second time tells when it was last `given` an entry.
    """
    later = group.execution.shared.table.since_7_2
    if served or later:
        yield from _note(group, SEEN, consumer)
    if given and later:
        yield from _note(group, ACTIVE, consumer)


def _note(group: Group, what: bytes, consumer: bytes) -> Job[None]:
    execution, name = group.execution, hidden_name(what, group.name, consumer)
    position = bytes(ids.Id(ids.LARGEST, execution.now))  # No entry is ever new to it.
    if (yield from execution.write(b"XGROUP", b"SETID", group.key, name, position)) != resp.OK:
        yield from execution.write(b"XGROUP", b"CREATE", group.key, name, position)


def _forget(group: Group, consumers: Iterable[bytes]) -> Job[None]:
    execution = group.execution
    commands = [
        resp.command(b"XGROUP", b"DESTROY", group.key, hidden_name(what, group.name, consumer))
        for consumer in consumers
        for what in (SEEN, ACTIVE)
    ]
    if commands:
        yield from execution.shared.store.write(commands, False, execution.database, brief=True)


def manage(execution: Execution, command: list[bytes]) -> Plan:
    if len(command) < 4:
        return command
    if command[3].startswith(HIDDEN):
        return reserved(command[0])
    return _manage(Group(execution, command[2], command[3]), option(command[1]), command)


def _manage(group: Group, verb: bytes, command: list[bytes]) -> Job[bytes]:
    execution = group.execution
    if verb == b"destroy":
        rows = yield from execution.ask(b"XINFO", b"CONSUMERS", group.key, group.name)
        if isinstance(rows, list):
            yield from _forget(group, (pairs(row)[b"name"] for row in rows))
    reply = yield from execution.write(*command)
    if verb == b"createconsumer" and reply == b":1\r\n":
        yield from _note(group, SEEN, command[4])
    elif verb == b"delconsumer" and reply.startswith(b":"):
        yield from _forget(group, [command[4]])
    return reply
