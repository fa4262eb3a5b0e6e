"""The asyncio client."""

import asyncio
import contextlib
import math
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from typing import Any, Self, TypeVar

from harmonia.errors import CommandError, HarmoniaError, InputError
from harmonia.hosts.client import requests
from harmonia.hosts.client.blocking import DEFAULT_TIMEOUT, ClusterLike, resolve
from harmonia.hosts.client.calls import Reply, Request
from harmonia.hosts.client.commands import Commands, Routine, Watched
from harmonia.hosts.client.connection import Connection
from harmonia.hosts.client.links import LoopLinks
from harmonia.hosts.client.planner import Await
from harmonia.hosts.client.requests import Argument, Trace
from harmonia.hosts.client.subscriptions import AsyncSubscription, names_of

_Result = TypeVar("_Result")


class AsyncClient:
    """`Client` for one event loop at a time, with any number of tasks calling at once.

    A write whose task is cancelled may still take effect, once.
    """

    def __init__(
        self, cluster: ClusterLike = None, timeout: float | None = None, database: int = 0
    ) -> None:
        self._cluster, _ = resolve(cluster, timeout)
        self._timeout = timeout
        self._commands = Commands(self._cluster, database)
        self._connection: Connection | None = None
        self._links: LoopLinks | None = None
        self._closed = False

    async def get(self, key: Argument) -> bytes | None:
        if self._commands.database:
            found = await self.read("GET", key)
        else:
            found = requests.value(await self._call(requests.get(key)))
        value: bytes | None = found
        return value

    async def set(self, key: Argument, value: Argument) -> None:
        await self.write("SET", key, value)

    async def delete(self, key: Argument) -> bool:
        """Return whether the key existed."""
        return bool(await self.write("DEL", key))

    async def read(self, command: str, key: Argument, *arguments: Argument) -> Any:
        """Run a Redis command that reads one key, such as HGETALL."""
        return await self._run(self._commands.on_key(False, command, key, *arguments))

    async def write(self, command: str, key: Argument, *arguments: Argument) -> Any:
        """Run a Redis command that changes one key, such as INCR."""
        return await self._run(self._commands.on_key(True, command, key, *arguments))

    async def execute(self, command: str, *arguments: Argument) -> Any:
        """Run any Redis command that the gateway would send on, such as MSET, EVAL or BLPOP."""
        return await self._run(self._commands.execute((command, *arguments)))

    async def watch(self, *keys: Argument) -> Watched:
        """Note these keys' versions, for a `transaction`."""
        return await self._run(self._commands.watch(keys))

    async def transaction(
        self, commands: Iterable[Sequence[Argument]], watched: Watched | None = None
    ) -> list[Any]:
        """Run commands as one step. Where one of them fails, its reply is a CommandError.

        If a watched key has changed, none runs, and WatchFailed is raised.
        """
        return await self._run(self._commands.transaction(commands, watched))

    async def publish(self, channel: Argument, message: Argument) -> int:
        """Return how many subscriptions it goes to."""
        return int(await self.execute("PUBLISH", channel, message))

    async def subscribe(
        self, *channels: Argument, patterns: Iterable[Argument] = ()
    ) -> AsyncSubscription:
        """It gets every message that is published after this returns."""
        return await AsyncSubscription.begin(self._follow(), names_of(channels, patterns))

    async def trace(self, key: Argument) -> Trace:
        """`get`, with the path that the read took."""
        if self._commands.database:
            raise InputError("only a read of database 0 can be traced")
        return requests.trace(self._cluster, await self._call(requests.get(key)))

    async def close(self) -> None:
        self._closed = True
        self._disconnect()

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._connection.close()
        if self._links is not None:
            self._links.close()
            self._links = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def _connect(self) -> Connection:
        """A new loop gets new sessions too, for it may be in a forked child."""
        if self._closed:
            raise InputError("the client is closed")
        if self._connection is not None:
            if self._connection.loop is asyncio.get_running_loop():
                return self._connection
            if not self._connection.loop.is_closed():
                raise InputError("the client is in use by another event loop; make one for each")
            self._disconnect()
        self._connection = Connection(*resolve(self._cluster, self._timeout))
        return self._connection

    def _follow(self) -> LoopLinks:
        self._connect()
        if self._links is None:
            self._links = LoopLinks(self._cluster, self._timeout or DEFAULT_TIMEOUT)
        return self._links

    @contextlib.contextmanager
    def _as_guest(self, wait: Await) -> Iterator[Callable[[], Awaitable[None]]]:
        """Gives a function that sleeps until there is an event."""
        links, woken = self._follow(), asyncio.Event()

        async def sleep() -> None:
            woken.clear()
            links.lobby.sleep(guest)
            left = wait.until - time.time()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(left if left < math.inf else None):
                    await woken.wait()

        guest = links.lobby.enter(wait, woken.set)
        links.on_close.add(woken.set)
        links.poke()
        try:
            yield sleep
        finally:
            links.on_close.discard(woken.set)
            links.lobby.leave(guest)

    async def _run(self, routine: Routine[_Result]) -> _Result:
        stay: contextlib.ExitStack | None = None
        try:
            wish = next(routine)
            while True:
                reply = None
                try:
                    if isinstance(wish, Request):
                        reply = await self._call(wish)
                    else:
                        if stay is None:
                            stay = contextlib.ExitStack()
                            sleep = stay.enter_context(self._as_guest(wish))
                        await sleep()
                except CommandError as error:
                    wish = routine.throw(error)
                else:
                    wish = routine.send(reply)
        except StopIteration as end:
            result: _Result = end.value
            return result
        finally:
            if stay is not None:
                stay.close()

    async def _call(self, request: Request) -> Reply:
        connection = self._connect()
        future: asyncio.Future[Reply | HarmoniaError] = connection.loop.create_future()

        def done(outcome: Reply | HarmoniaError) -> None:
            if not future.done():
                future.set_result(outcome)

        connection.submit(request, done)
        outcome = await future
        if isinstance(outcome, HarmoniaError):
            raise outcome
        return outcome
