"""Takes back the writes of a script that turns out to need another group's keys."""

import dataclasses
from typing import Final, NamedTuple

from harmonia.hosts.keyspace.execution import Execution, integer
from harmonia.hosts.keyspace.script_inverses import INVERSES, Command, Inverse, adding
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import Arguments
from harmonia.hosts.store.interface import BOOKKEEPING, Job

MAX_NOTED: Final = 16 << 20
"""Bytes of inverse commands. Past this, keys are copied."""
_WORD: Final = 48
_MISSING: Final = b"undo:missing"
"""Stands for the copy of a key that did not exist. There is no such key."""
_EXPIRING: Final = (b"expire", b"pexpire", b"expireat", b"pexpireat")


class _Place(NamedTuple):
    database: int
    key: bytes


class Undo:
    """Invariant: each key that a script has changed gets its first value back from its copy, if it
    has one, and then from its inverse commands, the latest first.

    A copy lies in the bookkeeping's database, and costs the key's size. So it is made only for a
    write with no inverse, and no later write to that key needs a note.
    """

    def __init__(self, execution: Execution) -> None:
        self._execution = dataclasses.replace(execution, resp3=False, may_grow=True)
        self._copies: dict[_Place, bytes] = {}
        self._inverses: list[tuple[_Place, list[Command]]] = []
        self._deadlines: dict[_Place, int] = {}
        """As Redis holds them, of the keys that have inverses."""
        self._noted = 0

    def write(self, execution: Execution, arguments: Command, keys: Arguments) -> Job[bytes]:
        """Run a write so that it can be taken back."""
        name, notes = arguments[0].lower(), []
        inverses = INVERSES.get(name) if self._noted <= MAX_NOTED else None
        if name in _EXPIRING and self._may_delete(execution, arguments):
            inverses = None
        for number, place in enumerate(_changed(execution.database, arguments, keys)):
            if place in self._copies:
                continue
            found = (
                (yield from self._look(place, inverses[number], arguments)) if inverses else None
            )
            if found is None:
                yield from self._copy(place)
            else:
                notes.append((place, found))
        reply = yield from execution.shared.call(execution, arguments)
        if not reply.startswith((b"-", resp.NIL, resp.NULL, resp.NO_ARRAY)):
            for place, commands in notes:
                if name == b"spop":
                    gone = resp.parse_reply(reply)
                    commands = adding(b"SADD", place.key, [gone] if len(arguments) == 2 else gone)
                self._inverses.append((place, commands))
                self._noted += sum(len(word) + _WORD for each in commands for word in each)
        return reply

    @staticmethod
    def _may_delete(execution: Execution, arguments: Command) -> bool:
        """Whether a deadline is not in the future."""
        name, time = arguments[0].lower(), integer(arguments[2]) or 0
        time *= 1 if name.startswith(b"p") else 1000
        return time <= (execution.now if name.endswith(b"at") else 0)

    def _look(self, place: _Place, inverse: Inverse, write: Command) -> Job[list[Command] | None]:
        execution = self._in(place.database)
        if place not in self._deadlines:
            self._deadlines[place] = yield from execution.ask(b"PEXPIRETIME", place.key)
        return (yield from inverse(execution, place.key, write))

    def _copy(self, place: _Place) -> Job[None]:
        self._copies[place] = copy = b"undo:%d" % len(self._copies)
        to = b"DB", b"%d" % BOOKKEEPING, b"REPLACE"
        if (yield from self._in(place.database).write(b"COPY", place.key, copy, *to)) == b":0\r\n":
            self._copies[place] = _MISSING

    def revert(self) -> Job[None]:
        """Each key changes by a command's rule first, so whoever watches or indexes it is told."""
        shared = self._execution.shared
        for (database, key), copy in self._copies.items():
            yield from shared.call(self._in(database), [b"UNLINK", key])
            yield from self._in(BOOKKEEPING).write(b"COPY", copy, key, b"DB", b"%d" % database)
        for place, commands in reversed(self._inverses):
            for command in commands:
                yield from shared.call(self._in(place.database), command)
        for (database, key), time in self._deadlines.items():
            command = [b"PEXPIREAT", key, b"%d" % time] if time >= 0 else [b"PERSIST", key]
            yield from self._in(database).write(*command)
        for database, key in self._copies | self._deadlines:
            yield from shared.deadlines.follow(database, key)

    def release(self) -> Job[None]:
        if self._copies:
            yield from self._in(BOOKKEEPING).write(b"UNLINK", *self._copies.values())

    def _in(self, database: int) -> Execution:
        return dataclasses.replace(self._execution, database=database)


def _changed(database: int, arguments: Command, keys: Arguments) -> list[_Place]:
    """All that a write may change."""
    name = arguments[0].lower()
    databases = [database]
    if name in (b"move", b"copy"):
        numbers = map(integer, arguments[2 if name == b"move" else 3 :])
        databases += [n for n in numbers if n is not None and 0 <= n < BOOKKEEPING]
    if name.endswith(b"store"):
        keys = keys[:1]
    return [_Place(each, key) for each in databases for key in keys]
