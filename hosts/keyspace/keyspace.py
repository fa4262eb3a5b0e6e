"""Runs commands against the store, each by its rule. Most commands need none."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, Final, Protocol

from harmonia.errors import InputError
from harmonia.hosts.keyspace import (
    assembly,
    channels,
    databases,
    expiry,
    info,
    order,
    pops,
    scripts,
    streams,
)
from harmonia.hosts.keyspace.deadlines import Deadlines
from harmonia.hosts.keyspace.events import Events
from harmonia.hosts.keyspace.execution import OUT_OF_MEMORY, Execution, Plan, Rule
from harmonia.hosts.keyspace.figures import Figures
from harmonia.hosts.keyspace.order_index import Indexes
from harmonia.hosts.keyspace.watches import Watches
from harmonia.hosts.store import grammar, resp
from harmonia.hosts.store.arguments import Arguments, cross_group
from harmonia.hosts.store.command import (
    Command,
    Eviction,
    Kind,
    Refused,
    Set,
    Tick,
    TimedSet,
    Transaction,
)
from harmonia.hosts.store.commands import MODEST
from harmonia.hosts.store.fault import Fault, contain
from harmonia.hosts.store.interface import OVER_LIMIT, Job, RepliesTooLarge, Store, StoreFailed
from harmonia.hosts.store.pieces import PIECE_BYTES, Staged, weight
from harmonia.wire import MAX_REPLY

__all__ = ["OUT_OF_MEMORY", "RULES", "Keyspace", "Observer"]

_WRITE: Final = Kind.WRITE
_SWELL: Final = Kind.SWELL
_EXPANSION: Final = 16
"""A set of short members takes about so many times the bytes of the command that made it."""
_LOCAL: Final = (StoreFailed, MemoryError, OSError)
"""Other replicas need not meet these, so no reply may depend on them."""


class Observer(Protocol):
    """Sees the data before it changes."""

    def before(self, database: int, command: Command) -> Job[None]: ...

    def cover(self, database: int, keys: Sequence[bytes]) -> Job[None]: ...


def _watch(execution: Execution, arguments: list[bytes]) -> bytes:
    watch, fresh = execution.shared.watches.watch, execution.draw()
    versions = [b":%d\r\n" % watch(execution.database, key, fresh) for key in arguments[1:]]
    return b"*%d\r\n" % len(versions) + b"".join(versions)


RULES: Final[dict[bytes, Rule]] = {
    **channels.RULES,
    **databases.RULES,
    **expiry.RULES,
    **info.RULES,
    **order.RULES,
    **pops.RULES,
    **scripts.RULES,
    **streams.RULES,
    b"watch": _watch,
    b"unwatch": lambda *_: resp.OK,
}


def _is_direct(command: Command) -> bool:
    """Whether a transaction's command can go to Redis together with its neighbours."""
    if command.kind is not _WRITE or isinstance(command, Refused):
        return False
    if weight(command.arguments) > PIECE_BYTES:
        return False
    return command.plain or command.arguments[0].lower() in expiry.RULES


class Keyspace:
    """The store's data, with the log's time, the watched keys, and whether the data is full.

    Invariant: every command gets one reply, and a write's follows from the log alone. A mistake
    in a rule follows from the log too, so it becomes the command's error and stops no replica.
    """

    def __init__(self, store: Store, owns: Callable[[bytes], bool] | None = None) -> None:
        """`owns` tells this group's keys, if there are other groups."""
        self.store = store
        self.table = store.table
        self.owns = owns
        self.deadlines = Deadlines(store)
        self.watches = Watches(store)
        self.indexes = Indexes()
        self.events = Events()
        self.figures = Figures()
        self.full = False
        self.faults = 0
        """How many commands have had a `Fault` for their reply."""
        self.cutoff = 0
        """No key whose deadline is before this time may be served. Each replica has its own."""
        self._observer: Observer | None = None
        self._growth = 0.0

    def set_full(self, full: bool) -> None:
        self.full = full

    def set_cutoff(self, time: int) -> None:
        self.cutoff = time

    def observe(self, observer: Observer | None) -> None:
        self._observer = observer

    def take_growth(self) -> float:
        """About the most bytes that the data has grown by since the last call."""
        growth, self._growth = self._growth, 0
        return growth

    @property
    def overdue(self) -> bool:
        """Whether requests must wait for a tick."""
        return self.deadlines.earliest < self.cutoff

    @property
    def _wary(self) -> bool:
        """Whether even a plain write needs a look."""
        return self.full or self._observer is not None or bool(self.indexes)

    def read(self, commands: Sequence[Command], resp3: bool = False) -> Job[list[bytes]]:
        """The replies, or RepliesTooLarge. Those that need no rule go to Redis together."""
        replies: list[bytes] = []
        waiting: list[bytes] = []
        database = 0
        for command in commands:
            if waiting and not (command.plain and command.database == database):
                replies += yield from self.store.read(waiting, resp3, database)
                waiting = []
            if command.plain:
                waiting.append(resp.pack(tuple(command.arguments)))
                database = command.database
                continue
            execution = self._execution(command, resp3, False)
            replies.append((yield from self._run(execution, command)))
            if len(commands) > 1 and sum(map(len, replies)) > MAX_REPLY:
                raise RepliesTooLarge
        if waiting:
            replies += yield from self.store.read(waiting, resp3, database)
        return replies

    def write(self, commands: Sequence[Command], resp3: bool = False) -> Job[list[bytes]]:
        """The replies. Commands that come down to one for Redis go there together."""
        replies: list[bytes] = []
        waiting: list[bytes] = []
        database, brief, wary, watched = 0, True, self._wary, self.watches.versions
        self.events.note(commands)
        for command in commands:
            ordinary = not wary and (not watched or watched.keys().isdisjoint(command.keys))
            if ordinary and command.plain and command.kind is not _SWELL:
                packed = resp.pack(tuple(command.arguments))
            elif ordinary and isinstance(command, TimedSet):
                packed = expiry.usual_set(self.deadlines, command)
            else:
                execution = self._execution(command, resp3, True)
                if not isinstance(plan := self._plan(execution, command), list):
                    if waiting:
                        replies += yield from self._send(waiting, resp3, database, brief)
                    replies.append((yield from self._carry_out(execution, command, plan)))
                    waiting, brief, wary = [], True, self._wary
                    continue
                packed = resp.command(*plan)
            if waiting and command.database != database:
                replies += yield from self._send(waiting, resp3, database, brief)
                waiting, brief = [], True
            waiting.append(packed)
            database = command.database
            if command.kind is not _WRITE:
                brief = False
                if self.table.copies(command):  # Redis would hold all such replies at once.
                    replies += yield from self._send(waiting, resp3, database, brief)
                    waiting, brief = [], True
        if waiting:
            replies += yield from self._send(waiting, resp3, database, brief)
        if self.deadlines.crowded:
            yield from self.deadlines.save()
        return replies

    def set_together(self, commands: Sequence[Command], resp3: bool) -> Job[list[bytes]] | None:
        """One MSET, whose reply is that of each SET, if they are several and need no look."""
        if self._wary or self.watches.versions:
            return None
        pairs: list[bytes] = []
        for command in commands:
            if not isinstance(command, Set) or command.database:
                return None
            pairs += command.arguments[1:]
        if len(pairs) == 2:
            return None
        self.events.note(commands)
        self._growth += MODEST * (len(pairs) // 2 - 1)
        return self._send([resp.command(b"MSET", *pairs)], resp3, 0, True)

    def _send(
        self, writes: list[bytes], resp3: bool, database: int, brief: bool
    ) -> Job[list[bytes]]:
        self._growth += MODEST * len(writes) + _EXPANSION * sum(map(len, writes))
        return self.store.write(writes, resp3, database, brief)

    def call(self, execution: Execution, arguments: Arguments) -> Job[bytes]:
        try:
            command = self.table.judge(arguments)
        except InputError as error:
            return resp.error(error)
        return (yield from self._run(execution, command))

    def announce(self, database: int, writes: Sequence[Command]) -> Job[None]:
        self.events.note(writes)
        self._growth += sum(MODEST + _EXPANSION * sum(map(len, each.arguments)) for each in writes)
        for command in writes if self._wary else ():
            self.indexes.note(database, command.arguments, command.keys)
            if self._observer is not None:
                yield from self._observer.before(database, command)

    def _execution(self, command: Command, resp3: bool, logged: bool) -> Execution:
        now, version = max(command.time, self.deadlines.time), command.version
        return Execution(self, command.database, now, command.seed, resp3, False, version, logged)

    def _run(self, execution: Execution, command: Command) -> Job[bytes]:
        if execution.logged:
            self.events.note([command])
        reply = yield from self._carry_out(execution, command, self._plan(execution, command))
        if self.deadlines.crowded and execution.logged:
            yield from self.deadlines.save()
        return reply

    def _plan(self, execution: Execution, command: Command) -> Plan:
        if isinstance(command, Refused):
            self.faults += isinstance(command.error, Fault)
            return resp.error(command.error)
        if isinstance(command, Tick):
            return self._evict(command) if isinstance(command, Eviction) else self._tick(command)
        if isinstance(command, Staged):
            return assembly.carry_out(execution, command.stage, self._run)
        if isinstance(command, Transaction):
            return self._transaction(execution, command)
        if self.owns is not None and not all(map(self.owns, command.keys)):
            return resp.error(cross_group())
        if not command.kind.writes:
            return self._by_rule(execution, command)
        if self.full and not execution.may_grow and self.table.grows(command.arguments):
            return OUT_OF_MEMORY
        self._growth += _EXPANSION * sum(map(len, command.arguments))
        if self.table.is_indirect(command.arguments):
            return self._by_rule(execution, command)
        if command.kind is _SWELL:
            self._growth = math.inf
        if self.indexes:
            self.indexes.note(execution.database, command.arguments, command.keys)
        if (watched := self.watches.among(command.keys)) or self._observer is not None:
            return self._observed(execution, command, watched)
        return self._by_rule(execution, command)

    def _by_rule(self, execution: Execution, command: Command) -> Plan:
        arguments = list(command.arguments)
        if (rule := RULES.get(arguments[0].lower())) is None:
            return arguments
        try:
            if execution.version > 1 and (error := grammar.fault(arguments)):
                return resp.error(error)
            return rule(execution, arguments)
        except _LOCAL:
            raise
        except Exception as error:
            return self._contain(error)

    def _carry_out(self, execution: Execution, command: Command, plan: Plan) -> Job[bytes]:
        if isinstance(plan, bytes):
            return plan
        if isinstance(plan, list) and command.kind.writes:
            writes, brief = [resp.command(*plan)], command.kind is _WRITE
            return (yield from self._send(writes, execution.resp3, execution.database, brief))[0]
        try:
            return (yield from execution.read(*plan) if isinstance(plan, list) else plan)
        except _LOCAL:
            raise
        except Exception as error:
            return self._contain(error)

    def _contain(self, error: Exception) -> bytes:
        self.faults += 1
        return resp.error(contain(error))

    def _observed(
        self, execution: Execution, command: Command, watched: list[tuple[int, bytes]]
    ) -> Job[bytes]:
        if self._observer is not None:
            yield from self._observer.before(execution.database, command)
        job = self._carry_out(execution, command, self._by_rule(execution, command))
        return (yield from self.watches.around(watched, job) if watched else job)

    def _tick(self, tick: Tick) -> Job[bytes]:
        yield from self.deadlines.advance(tick.time, tick.places, self._before_expiry)
        return resp.OK

    def _evict(self, eviction: Eviction) -> Job[bytes]:
        places = eviction.places or ()
        for database in sorted({database for database, _ in places}):
            keys = [key for each, key in places if each == database]
            if eviction.volatile:
                deadlines = yield from self.deadlines.of(database, keys)
                keys = [key for key, at in zip(keys, deadlines, strict=True) if at is not None]
            if keys:
                yield from self._before_delete(database, keys)
                delete = [resp.command(b"DEL", *keys)]  # UNLINK would free the room only later.
                (reply,) = yield from self.store.write(delete, False, database, True)
                self.figures.evicted += int(reply[1:])
                yield from self.deadlines.forget(database, keys)
        self.figures.evictions += 1
        return resp.OK

    def _before_expiry(self, database: int, keys: Sequence[bytes]) -> Job[None]:
        self.figures.expired += len(keys)
        return self._before_delete(database, keys)

    def _before_delete(self, database: int, keys: Sequence[bytes]) -> Job[None]:
        self.watches.touch(database, keys)
        self.events.touch(keys)
        if self.indexes:
            self.indexes.note(database, [b"del", *keys], keys)
        if self._observer is not None:
            yield from self._observer.cover(database, keys)

    def _transaction(self, execution: Execution, transaction: Transaction) -> Job[bytes]:
        queue = (list(each.arguments) for each in transaction.queue)
        if self.full and any(self.table.grows(c) or scripts.grows(execution, c) for c in queue):
            return b"-EXECABORT Transaction discarded because of: " + OUT_OF_MEMORY[1:]
        if not self.watches.unchanged(transaction.watches):
            return resp.NULL if execution.resp3 else resp.NO_ARRAY
        replies, room = [], MAX_REPLY
        for direct, run in itertools.groupby(transaction.queue, _is_direct):
            commands = list(run)
            if direct and execution.version > 1:
                for command in commands:
                    command.database, command.time = execution.database, execution.now
                for some in assembly.in_slices(commands):
                    replies += yield from self.write(some, execution.resp3)
                continue
            for command in commands:
                reply = yield from self._run(execution, command)
                replies.append(reply if len(reply) <= room else OVER_LIMIT)
                room -= len(replies[-1])
        return b"".join([b"*%d\r\n" % len(replies), *replies])

    def reversible(self, commands: Sequence[Command]) -> list[bytes] | None:
        """The keys in database 0 that these writes touch, or None if they change anything else."""
        keys: dict[bytes, None] = {}
        for command in commands:
            if command.database or isinstance(command, (Tick, Transaction)):
                return None
            name = command.arguments[0].lower()
            if self.table.is_indirect(command.arguments) or name in databases.CROSSING:
                return None
            keys |= dict.fromkeys(command.keys)
        return None if self.watches.among(keys) else list(keys)

    def put_back(self, commands: Sequence[bytes], dated: Sequence[bytes]) -> Job[None]:
        """Undo `reversible` writes by these commands. The `dated` keys may regain deadlines."""
        for reply in (yield from self.store.write(commands, brief=True)):
            if reply.startswith(b"-"):
                raise StoreFailed(f"a write could not be undone: {reply[1:200].decode().strip()}")
        self.indexes.clear()
        for key in dated:  # The index may have let go of one that was deleted.
            yield from self.deadlines.follow(0, key)

    def describe(self) -> tuple[Any, ...]:
        """All that a snapshot needs beside the store's data."""
        gone = self.figures.expired, self.figures.evicted
        return self.full, self.deadlines.describe(), self.watches.versions, gone

    def restore(
        self, full: bool = False, deadlines: Any = (), versions: Any = (), gone: Any = (0, 0)
    ) -> Job[None]:
        """From what `describe` gave, once the store has been replaced."""
        self.full, self._observer, self.indexes = full, None, Indexes()
        self.figures.expired, self.figures.evicted = gone
        self.watches.restore(dict(versions))
        yield from self.deadlines.restore(*deadlines)
