"""The rules for commands that name a database. They keep the bookkeeping's out of reach."""

import dataclasses
from typing import Final

from harmonia.hosts.keyspace import assembly
from harmonia.hosts.keyspace.execution import Execution, Plan, Rule, integer
from harmonia.hosts.store import grammar, resp
from harmonia.hosts.store.command import DATABASES
from harmonia.hosts.store.interface import BOOKKEEPING, Job

CROSSING: Final = frozenset({b"move", b"copy", b"swapdb", b"flushdb", b"flushall"})
"""These change keys that they do not name, or that are in another database."""
NOT_AN_INTEGER: Final = b"-ERR value is not an integer or out of range\r\n"
OUT_OF_RANGE: Final = b"-ERR DB index is out of range\r\n"


def _hidden(argument: bytes) -> bytes:
    return b"%d" % (BOOKKEEPING + 1) if argument == b"%d" % BOOKKEEPING else argument


def _select(execution: Execution, arguments: list[bytes]) -> Plan:
    if (database := integer(arguments[1])) is None:
        return NOT_AN_INTEGER
    if not 0 <= database < DATABASES:
        return OUT_OF_RANGE
    execution.database = database
    return resp.OK


def _move(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
    name, key, target = arguments
    reply = yield from execution.write(name, key, _hidden(target))
    if reply == b":1\r\n":
        yield from execution.shared.deadlines.follow(int(target), key)
    return reply


def _copy(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
    reply = yield from execution.write(*arguments[:3], *map(_hidden, arguments[3:]))
    if reply == b":1\r\n":
        named = [int(each.operands[0]) for each in grammar.options(arguments) if each.name == b"db"]
        yield from execution.shared.deadlines.follow([execution.database, *named][-1], arguments[2])
    return reply


def _swap(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
    shared, pair = execution.shared, list(map(_hidden, arguments[1:]))
    one, other = map(integer, pair)
    if one is None or other is None or not (0 <= one < DATABASES and 0 <= other < DATABASES):
        return (yield from execution.write(arguments[0], *pair))
    if one != other:
        yield from shared.watches.touch_existing([one, other])
    yield from shared.deadlines.swap(one, other)
    return (yield from execution.write(*arguments))


def _flush(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
    if len(arguments) > 2 or grammar.fault(arguments):
        return b"-ERR syntax error\r\n"
    shared, flush = execution.shared, [resp.command(b"FLUSHDB", *arguments[1:])]
    every = arguments[0].lower() == b"flushall"
    for database in range(DATABASES) if every else [execution.database]:
        yield from shared.watches.touch_existing([database])
        yield from shared.store.write(flush, False, database)
        yield from shared.deadlines.clear(database)
    if every:
        yield from assembly.drop_abandoned(dataclasses.replace(execution, database=BOOKKEEPING))
    return resp.OK


RULES: Final[dict[bytes, Rule]] = {
    b"select": _select,
    b"move": _move,
    b"copy": _copy,
    b"swapdb": _swap,
    b"flushdb": _flush,
    b"flushall": _flush,
}
