"""From Redis commands to the steps that carry them out, with no I/O."""

import itertools
import random
from collections.abc import Callable, Generator, Hashable, Sequence
from typing import Final, NamedTuple

from harmonia.hosts.client.steps import Packer, Step, step_for
from harmonia.hosts.store import pieces, resp
from harmonia.hosts.store.arguments import Arguments, cross_group
from harmonia.hosts.store.command import Command, Scope, Watch
from harmonia.hosts.store.commands import CommandTable
from harmonia.hosts.store.request import pack_plain
from harmonia.wire import group_of, object_id

SPLITTABLE: Final = frozenset({b"mget", b"mset", b"del", b"unlink", b"exists", b"touch"})


class Await(NamedTuple):
    """Wait until one of these keys may have changed. The answer is b"" if time ran out."""

    keys: Sequence[bytes]
    group: int
    queue: Hashable
    """Those with the same one take turns: if the first finds nothing, so would the others."""
    until: float
    """By `Planner.clock`."""


Procedure = Generator[Step | Await, bytes, bytes]
"""A command that takes several steps. It is sent the reply to each, and returns its own."""


class Planner:
    def __init__(
        self,
        table: CommandTable,
        groups: int,
        clock: Callable[[], float],
        rng: random.Random,
        split: bool = False,
    ) -> None:
        """`clock` gives seconds since 1970, and `split` is the cluster's `split_commands`."""
        self.table = table
        self.groups = groups
        self.clock = clock
        self.rng = rng
        self.splittable = SPLITTABLE if split and groups > 1 else frozenset()
        """The commands that `splitting` carries out if their keys span groups."""
        self.packer = Packer(clock, rng)
        names = (b"%d" % number for number in itertools.count())
        self._keys = [
            next(name for name in names if group_of(object_id(name), groups) == group)
            for group in range(groups)
        ]

    def step(self, database: int, arguments: Arguments) -> Step:
        """Raises the error to reply, if the command cannot run."""
        if not database and (step := self.usual_step(arguments)):
            return step
        return self._step(database, self.table.parse(arguments))

    def usual_step(self, arguments: Arguments) -> Step | None:
        """`step` in database 0 for a plain command with one key, as nearly all are."""
        if (command := self.table.usual(arguments)) is None:
            return None
        name = object_id(key := arguments[1])
        return Step(command, pack_plain(arguments), key, name % self.groups, (name,))

    def step_in(self, group: int, database: int, arguments: Arguments) -> Step:
        """One group's part of a command that names no key."""
        step = self._step(database, self.table.parse(arguments), whole=False)
        step.key, step.group = self._keys[group], group
        return step

    def transaction(
        self, database: int, commands: Sequence[Arguments], watches: Sequence[Watch]
    ) -> Step:
        pieces.check_count(len(commands))
        return self._step(database, self.table.transaction(commands, watches))

    def watch(
        self, database: int, keys: Arguments
    ) -> Generator[Step | Await, bytes, list[Watch] | bytes]:
        """The keys with their versions, or an error."""
        reply = yield self.step(database, [b"WATCH", *keys])
        if reply.startswith(b"-"):
            return reply
        return [(database, *pair) for pair in zip(keys, resp.parse_reply(reply), strict=True)]

    def _step(self, database: int, command: Command, whole: bool = True) -> Step:
        command.database = database
        if not command.plain:
            self.table.admit(command)
            if command.scope is Scope.ALL and self.groups > 1 and whole:
                raise cross_group()
        return step_for(command, self.groups)
