"""Runs requests against the store, each command by its rule. Most commands need none."""

from collections.abc import Callable, Sequence
from typing import Any, Final, Protocol

from harmonia.errors import InputError
from harmonia.hosts.keyspace import databases, expiry, order, pops, scripts
from harmonia.hosts.keyspace.deadlines import Deadlines
from harmonia.hosts.keyspace.execution import Execution, Plan, Rule
from harmonia.hosts.keyspace.watches import Watches
from harmonia.hosts.store import context, resp, timed_set
from harmonia.hosts.store.arguments import Arguments, cross_group
from harmonia.hosts.store.commands import Kind, Traits
from harmonia.hosts.store.context import Context
from harmonia.hosts.store.interface import OVER_LIMIT, Job, RepliesTooLarge, Store
from harmonia.wire import MAX_REPLY

OUT_OF_MEMORY: Final = b"-OOM command not allowed when used memory > 'maxmemory'.\r\n"
_IN_CONTEXT: Final = ord(context.MARK)
_UNSEEN: Final = frozenset({b"move", b"copy", b"swapdb", b"flushdb", b"flushall"})
"""These change keys that they do not name, or that are in another database."""

Send = Callable[[Sequence[bytes], bool, int], Job[list[bytes]]]


class Observer(Protocol):
    """Sees each key before it changes."""

    def cover(self, database: int, keys: Sequence[bytes]) -> Job[None]: ...

    def cover_all(self) -> Job[None]: ...


def _watch(execution: Execution, arguments: list[bytes]) -> bytes:
    watch, fresh = execution.shared.watches.watch, execution.draw()
    versions = [b":%d\r\n" % watch(execution.database, key, fresh) for key in arguments[1:]]
    return b"*%d\r\n" % len(versions) + b"".join(versions)


RULES: Final[dict[bytes, Rule]] = {
    **databases.RULES,
    **expiry.RULES,
    **order.RULES,
    **pops.RULES,
    **scripts.RULES,
    b"watch": _watch,
    b"unwatch": lambda *_: resp.OK,
}


class Keyspace:
    """The store's data, with the log's time, the watched keys, and whether the data is full."""

    def __init__(self, store: Store, owns: Callable[[bytes], bool] | None = None) -> None:
        """`owns` tells this group's keys, if there are other groups."""
        self.store = store
        self.table = store.table
        self.deadlines = Deadlines(store)
        self.watches = Watches(store)
        self.full = False
        self.swollen = False
        """A command may have copied a collection of any size. Whoever measures clears this."""
        self.observer: Observer | None = None
        self.horizon = 0
        """No key whose deadline is before this time may be served. Each replica has its own."""
        self._owns = owns

    def read(self, commands: Sequence[bytes], resp3: bool = False) -> Job[list[bytes]]:
        """As the store's, for commands that may be in a context."""
        if not min(commands, default=b"").startswith(context.MARK):
            return self.store.read(commands, resp3)
        return self._run(commands, resp3, False)

    def write(self, commands: Sequence[bytes], resp3: bool = False) -> Job[list[bytes]]:
        if self._wary:
            return self._run(commands, resp3, True)
        if min(commands, default=b"").startswith(context.MARK):  # It sorts before any command.
            return self._write_sessions(commands, resp3)
        return self.store.write(commands, resp3)

    def _write_sessions(self, commands: Sequence[bytes], resp3: bool) -> Job[list[bytes]]:
        """A shortcut for as long as only a SET with a lifetime needs its rule."""
        direct = []
        for command in commands:
            if command.startswith(timed_set.MARK):
                direct.append(expiry.usual_set(self.deadlines, command))
            elif command[0] == _IN_CONTEXT:
                break
            else:
                direct.append(command)
        replies = (yield from self.store.write(direct, resp3)) if direct else []
        if len(direct) < len(commands) or self.deadlines.crowded:
            replies += yield from self._run(commands[len(direct) :], resp3, True)
        return replies

    @property
    def overdue(self) -> bool:
        """Whether requests must wait for a tick."""
        return self.deadlines.earliest < self.horizon

    @property
    def _wary(self) -> bool:
        """Whether even a plain write needs a look."""
        return self.full or bool(self.watches.versions) or self.observer is not None

    def _run(self, commands: Sequence[bytes], resp3: bool, writes: bool) -> Job[list[bytes]]:
        """Commands that come down to one for Redis go there together."""
        send: Send = self.store.write if writes else self.store.read
        replies: list[bytes] = []
        waiting: list[bytes] = []
        database = 0
        for command in commands:
            wanted, plan = self._plan_request(command, resp3, writes)
            if waiting and not (isinstance(plan, list) and wanted == database):
                replies += yield from send(waiting, resp3, database)
                waiting = []
            if isinstance(plan, list):
                waiting.append(resp.command(*plan))
                database = wanted
            else:
                replies.append(plan if isinstance(plan, bytes) else (yield from plan))
                if not writes and len(commands) > 1 and sum(map(len, replies)) > MAX_REPLY:
                    raise RepliesTooLarge
        if waiting:
            replies += yield from send(waiting, resp3, database)
        if self.deadlines.crowded:
            yield from self.deadlines.save()
        return replies

    def _plan_request(self, command: bytes, resp3: bool, writes: bool) -> tuple[int, Plan]:
        plain = command[0] != _IN_CONTEXT
        given = Context(0, 0, 0, (command,), None, 1) if plain else context.unpack(command)
        now = max(given.time, self.deadlines.time)
        execution = Execution(self, given.database, now, given.seed, resp3, version=given.version)
        if given.is_tick:
            return 0, self._tick(given.time)
        if given.watches is not None:
            return 0, self._transaction(execution, given)
        arguments = resp.parse_command(given.commands[0])
        if plain and not writes:  # Such as COMMAND, which only a plain request may be.
            return 0, arguments
        return given.database, self._plan(execution, arguments)[0]

    def call(self, execution: Execution, arguments: Arguments) -> Job[bytes]:
        plan, writes = self._plan(execution, list(arguments))
        if self.deadlines.crowded:
            yield from self.deadlines.save()
        return (yield from _carry_out(execution, plan, writes))

    def _plan(self, execution: Execution, arguments: list[bytes]) -> tuple[Plan, bool]:
        """With whether the command writes."""
        try:
            traits = self.table.judge(arguments)
        except InputError as error:
            return resp.error(error), False
        writes = traits.kind.writes
        if self._owns is not None and not all(map(self._owns, traits.keys)):
            return resp.error(cross_group()), False
        if writes and self.full and self.table.grows(arguments):
            return OUT_OF_MEMORY, False
        self.swollen |= traits.kind is Kind.SWELL
        if writes and self._wary and not self.table.is_indirect(arguments):
            watched = self.watches.among(traits.keys)
            if watched or self.observer is not None:
                return self._observed(execution, arguments, traits, watched), True
        return _by_rule(execution, arguments), writes

    def _observed(
        self,
        execution: Execution,
        arguments: list[bytes],
        traits: Traits,
        watched: list[tuple[int, bytes]],
    ) -> Job[bytes]:
        if self.observer is not None and arguments[0].lower() in _UNSEEN:
            yield from self.observer.cover_all()
        elif self.observer is not None:
            yield from self.observer.cover(execution.database, traits.keys)
        command = _carry_out(execution, _by_rule(execution, arguments), True)
        return (yield from self.watches.around(watched, command) if watched else command)

    def _tick(self, time: int) -> Job[bytes]:
        yield from self.deadlines.advance(time, self._before_expiry)
        return resp.OK

    def _before_expiry(self, database: int, keys: Sequence[bytes]) -> Job[None]:
        self.watches.touch(database, keys)
        if self.observer is not None:
            yield from self.observer.cover(database, keys)

    def _transaction(self, execution: Execution, given: Context) -> Job[bytes]:
        commands = list(map(resp.parse_command, given.commands))
        if self.full and any(map(self.table.grows, commands)):
            return b"-EXECABORT Transaction discarded because of: " + OUT_OF_MEMORY[1:]
        if not self.watches.unchanged(given.watches or ()):
            return resp.NULL if execution.resp3 else resp.NO_ARRAY
        replies, room = [], MAX_REPLY
        for arguments in commands:
            reply = yield from self.call(execution, arguments)
            replies.append(reply if len(reply) <= room else OVER_LIMIT)
            room -= len(replies[-1])
        return b"".join([b"*%d\r\n" % len(replies), *replies])

    def reversible(self, commands: Sequence[bytes]) -> list[bytes] | None:
        """The keys in database 0 that these writes touch, or None if they change anything else."""
        keys: dict[bytes, None] = {}
        for command in commands:
            if command[0] == _IN_CONTEXT:
                given = context.unpack(command)
                if given.database or given.is_tick or given.watches is not None:
                    return None
                (command,) = given.commands
            arguments = resp.parse_command(command)
            if self.table.is_indirect(arguments) or arguments[0].lower() in _UNSEEN:
                return None
            keys |= dict.fromkeys(self.table.judge(arguments).keys)
        return None if self.watches.among(keys) else list(keys)

    def describe(self) -> tuple[Any, ...]:
        """All that a snapshot needs beside the store's data."""
        return self.full, self.deadlines.describe(), self.watches.versions

    def restore(self, full: bool = False, deadlines: Any = (), versions: Any = ()) -> Job[None]:
        """From what `describe` gave, once the store has been replaced."""
        self.full, self.observer = full, None
        self.watches.restore(dict(versions))
        yield from self.deadlines.restore(*deadlines)


def _by_rule(execution: Execution, arguments: list[bytes]) -> Plan:
    rule = RULES.get(arguments[0].lower())
    return arguments if rule is None else rule(execution, arguments)


def _carry_out(execution: Execution, plan: Plan, writes: bool) -> Job[bytes]:
    if isinstance(plan, bytes):
        return plan
    if isinstance(plan, list):
        return (yield from (execution.write if writes else execution.read)(*plan))
    return (yield from plan)
