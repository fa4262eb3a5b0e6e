"""What the Python clients do for each call, with no I/O. Both run these same routines."""

import contextlib
import random
import secrets
import time
from collections.abc import Generator, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Final, TypeVar

from harmonia.cluster import Cluster
from harmonia.errors import CommandError, InputError, WatchFailed
from harmonia.hosts.client import procedures, requests, splitting
from harmonia.hosts.client.calls import Reply, Request
from harmonia.hosts.client.planner import Await, Planner
from harmonia.hosts.client.requests import Argument
from harmonia.hosts.client.steps import SEED_BITS, Step, replies_in
from harmonia.hosts.store import resp
from harmonia.hosts.store.command import DATABASES, Watch
from harmonia.hosts.store.commands import CommandTable

_OWN_METHODS: Final = {
    **dict.fromkeys((b"multi", b"exec", b"discard"), "use `transaction`"),
    **dict.fromkeys((b"watch", b"unwatch"), "use `watch`, and pass its result to `transaction`"),
    **dict.fromkeys((b"subscribe", b"psubscribe"), "use `subscribe`"),
    b"select": "give the client a `database`",
}
_NOT_SIMPLE: Final = frozenset({*_OWN_METHODS, *procedures.by_name(groups=2)})

_Result = TypeVar("_Result")
Routine = Generator[Request | Await, Reply | None, _Result]
"""Yields a request, and is sent its reply or thrown its error; or yields a wait."""


@dataclass(frozen=True)
class Watched:
    """Keys as `watch` found them."""

    _watches: tuple[Watch, ...]


class Commands:
    def __init__(self, cluster: Cluster, database: int) -> None:
        if type(database) is not int or not 0 <= database < DATABASES:
            raise InputError(f"the database must be 0 to {DATABASES - 1}, not {database!r}")
        self._cluster = cluster
        self.database = database
        self._planner: Planner | None = None
        """Made when first needed, since it takes Redis's command table."""

    def on_key(self, write: bool, *words: Argument) -> Routine[Any]:
        """A command whose kind its caller names, so most need no table."""
        arguments = requests.encode_command(words)
        simple = not self.database and arguments[0].lower() not in _NOT_SIMPLE
        if self._planner is None and simple:
            reply, now, seed = None, int(time.time() * 1000), secrets.randbits(SEED_BITS)
            with contextlib.suppress(CommandError):  # It was not so simple, and has not run.
                reply = yield from _send(requests.command(write, *arguments, time=now, seed=seed))
            if reply is not None:
                return requests.value(reply)
        planner = yield from self._plan(arguments[1])
        writes = _judged(planner, arguments)
        # Redis's table has SORT as a write, also without STORE.
        if writes != write and not (write and arguments[0].lower() == b"sort"):
            raise CommandError(
                f"ERR this command must be sent as a {'write' if writes else 'read'}"
            )
        return (yield from self.execute(arguments))

    def execute(self, words: Sequence[Argument]) -> Routine[Any]:
        arguments = requests.encode_command(words)
        if (advice := _OWN_METHODS.get(name := arguments[0].lower())) is not None:
            raise InputError(f"{name.decode().upper()} is for a Redis connection; {advice}")
        planner = yield from self._plan(arguments[:2][-1])
        _judged(planner, arguments)
        if (start := procedures.by_name(planner.groups).get(name)) is not None:
            reply = yield from _follow(planner, start(planner, self.database, arguments))
        elif name in planner.splittable:
            reply = yield from _follow(planner, splitting.split(planner, self.database, arguments))
        else:
            reply = yield from _take(planner, planner.step(self.database, arguments))
        return requests.parse(reply)

    def watch(self, keys: Sequence[Argument]) -> Routine[Watched]:
        _, *names = requests.encode_command(["WATCH", *keys])
        if not names:
            raise InputError("there is no key to watch")
        planner = yield from self._plan(names[0])
        watches = yield from _follow(planner, planner.watch(self.database, names))
        return Watched(tuple(requests.parse(watches) if isinstance(watches, bytes) else watches))

    def transaction(
        self, commands: Iterable[Sequence[Argument]], watched: Watched | None
    ) -> Routine[list[Any]]:
        queue = list(map(requests.encode_command, commands))
        planner = yield from self._plan(queue[0][:2][-1] if queue else b"")
        for arguments in queue:
            _judged(planner, arguments)
        step = planner.transaction(self.database, queue, watched._watches if watched else ())
        if (replies := requests.parse((yield from _take(planner, step)))) is None:
            raise WatchFailed("a watched key has changed, so the transaction did not run")
        return [CommandError(str(r)) if isinstance(r, resp.Error) else r for r in replies]

    def _plan(self, key: bytes) -> Routine[Planner]:
        """Any group has the table. That of this key is likely to be needed anyway."""
        if self._planner is None:
            rows = requests.value((yield from _send(requests.command_table(key))))
            table = CommandTable(rows, self._cluster.scripts)
            groups, split = len(self._cluster.groups), self._cluster.split_commands
            self._planner = Planner(table, groups, time.time, random.SystemRandom(), split)
        return self._planner


def _judged(planner: Planner, arguments: Sequence[bytes]) -> bool:
    """Whether it writes. A refusal is raised as Redis's errors are."""
    try:
        planner.table.admit(command := planner.table.parse(arguments))
        return command.kind.writes
    except InputError as error:
        raise CommandError(f"ERR {error}") from error


def _send(request: Request) -> Routine[Reply]:
    reply = yield request
    assert reply is not None
    return reply


def _take(planner: Planner, step: Step) -> Routine[bytes]:
    reply = yield from _send(planner.packer.alone(step))
    return replies_in(reply.packet)[0]


def _follow(
    planner: Planner, procedure: Generator[Step | Await, bytes, _Result]
) -> Routine[_Result]:
    try:
        wish = next(procedure)
        while True:
            routine = _wait(wish) if isinstance(wish, Await) else _take(planner, wish)
            wish = procedure.send((yield from routine))
    except StopIteration as end:
        result: _Result = end.value
        return result


def _wait(wait: Await) -> Routine[bytes]:
    if time.time() < wait.until:
        yield wait
    return resp.OK if time.time() < wait.until else b""
