"""What a rule is given to work with: one request's database, time and chance, and the store."""

import hashlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Final, Protocol

from harmonia.hosts.keyspace.deadlines import Deadlines
from harmonia.hosts.keyspace.events import Events
from harmonia.hosts.keyspace.figures import Figures
from harmonia.hosts.keyspace.order_index import Indexes
from harmonia.hosts.keyspace.watches import Watches
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import Arguments
from harmonia.hosts.store.command import Command
from harmonia.hosts.store.commands import CommandTable
from harmonia.hosts.store.interface import OVER_LIMIT, Job, RepliesTooLarge, Store

OUT_OF_MEMORY: Final = b"-OOM command not allowed when used memory > 'maxmemory'.\r\n"
_INTEGER: Final = re.compile(rb"0|-?[1-9][0-9]{0,18}")

Plan = bytes | list[bytes] | Job[bytes]
"""The reply, or one command for Redis that gives it, or a job that does."""


class Shared(Protocol):
    """What all executions at one replica have in common."""

    store: Store
    table: CommandTable
    deadlines: Deadlines
    watches: Watches
    indexes: Indexes
    events: Events
    figures: Figures
    full: bool
    owns: Callable[[bytes], bool] | None
    """Tells this group's keys, if there are other groups."""

    def call(self, execution: "Execution", arguments: Arguments) -> Job[bytes]:
        """Run one command by its rule, as if it had come alone."""

    def announce(self, database: int, writes: Sequence[Command]) -> Job[None]:
        """These plain writes, of keys that nobody watches, may be about to go to the store."""


@dataclass(slots=True)
class Execution:
    shared: Shared
    database: int
    now: int
    """Milliseconds since 1970."""
    seed: int
    resp3: bool
    exact: bool = False
    """The replies go to a script that may write, so they must be the same at every replica."""
    version: int = 2
    """Of the rules. An entry of version 1 must change the data as it did when it was written."""
    logged: bool = False
    """It is a write, which every replica runs."""
    may_grow: bool = False
    """Its commands run even if the data is full."""

    def draw(self) -> int:
        """A new random number of 63 bits."""
        self.seed = int.from_bytes(hashlib.sha256(self.seed.to_bytes(8)).digest()[:8]) >> 1
        return self.seed

    def read(self, *arguments: bytes) -> Job[bytes]:
        """Redis's reply, in the protocol that the caller speaks."""
        return self._read(arguments, self.resp3)

    def write(self, *arguments: bytes) -> Job[bytes]:
        commands = [resp.command(*arguments)]
        return (yield from self.shared.store.write(commands, self.resp3, self.database))[0]

    def ask(self, *arguments: bytes) -> Job[Any]:
        """The value of a read. An error is a `resp.Error`."""
        return resp.parse_reply((yield from self._read(arguments, False)))

    def _read(self, arguments: Arguments, resp3: bool) -> Job[bytes]:
        commands = [resp.command(*arguments)]
        try:
            return (yield from self.shared.store.read(commands, resp3, self.database))[0]
        except RepliesTooLarge:
            self.shared.watches.on_disconnect()
            return OVER_LIMIT

    @property
    def null(self) -> bytes:
        return resp.NULL if self.resp3 else resp.NIL


Rule = Callable[[Execution, list[bytes]], Plan]


def integer(argument: bytes) -> int | None:
    """As Redis reads one."""
    if _INTEGER.fullmatch(argument) and -(1 << 63) <= (number := int(argument)) < 1 << 63:
        return number
    return None
