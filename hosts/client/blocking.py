"""The blocking client."""

import contextlib
import math
import os
import random
import select
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Final, Self, TypeVar

from harmonia import cluster_file
from harmonia.cluster import Cluster
from harmonia.errors import CommandError, HarmoniaError, InputError
from harmonia.hosts import sockets
from harmonia.hosts.client import requests
from harmonia.hosts.client.calls import BULK_WAIT, Bulk, Calls, Reply, Request
from harmonia.hosts.client.commands import Commands, Routine, Watched
from harmonia.hosts.client.endpoints import Endpoints
from harmonia.hosts.client.links import Links
from harmonia.hosts.client.planner import Await
from harmonia.hosts.client.requests import Argument, Trace
from harmonia.hosts.client.subscriptions import Subscription, names_of

_Result = TypeVar("_Result")

ClusterLike = Cluster | str | os.PathLike[str] | None
"""A cluster, the path of its file, or None for the running testbed."""


DEFAULT_TIMEOUT: Final = 5.0


def resolve(cluster: ClusterLike, timeout: float | None) -> tuple[Cluster, Calls]:
    if timeout is not None and not 0 < timeout < math.inf:
        raise InputError(f"the timeout must be a positive number of seconds, not {timeout!r}")
    if not isinstance(cluster, Cluster):
        cluster = cluster_file.load(None if cluster is None else Path(cluster))
    return cluster, Calls(
        cluster, timeout or DEFAULT_TIMEOUT, random.SystemRandom(), timeout is None
    )


class Client:
    """Linearizable requests, retried until `timeout` seconds have passed.

    With no timeout, a call ends after 5 s without a sign that the replicas are at work.

    A write takes effect at most once. If it raises Unavailable it had no effect, and if it raises
    UnknownOutcome it may have had. Threads may share a client, and then take turns.
    """

    def __init__(
        self, cluster: ClusterLike = None, timeout: float | None = None, database: int = 0
    ) -> None:
        self._cluster, self._calls = resolve(cluster, timeout)
        self._timeout = timeout
        self._commands = Commands(self._cluster, database)
        self._pid = os.getpid()
        self._turn = threading.Lock()
        self._open()

    def _open(self) -> None:
        self._spare_links: list[Links] = []
        """Those that no thread waits on now."""
        self._switches: dict[int, int] = {}
        self._poll = select.poll()
        self._endpoints = Endpoints(
            self._cluster, self._calls, self._on_open, self._poll.unregister
        )
        self._sockets = self._endpoints.sockets

    def _on_open(self, switch: int, udp: socket.socket) -> None:
        self._switches[udp.fileno()] = switch
        self._poll.register(udp, select.POLLIN)

    def get(self, key: Argument) -> bytes | None:
        if self._commands.database:
            found = self.read("GET", key)
        else:
            found = requests.value(self._call(requests.get(key)))
        value: bytes | None = found
        return value

    def set(self, key: Argument, value: Argument) -> None:
        self.write("SET", key, value)

    def delete(self, key: Argument) -> bool:
        """Return whether the key existed."""
        return bool(self.write("DEL", key))

    def read(self, command: str, key: Argument, *arguments: Argument) -> Any:
        """Run a Redis command that reads one key, such as HGETALL."""
        return self._run(self._commands.on_key(False, command, key, *arguments))

    def write(self, command: str, key: Argument, *arguments: Argument) -> Any:
        """Run a Redis command that changes one key, such as INCR."""
        return self._run(self._commands.on_key(True, command, key, *arguments))

    def execute(self, command: str, *arguments: Argument) -> Any:
        """Run any Redis command that the gateway would send on, such as MSET, EVAL or BLPOP."""
        return self._run(self._commands.execute((command, *arguments)))

    def watch(self, *keys: Argument) -> Watched:
        """Note these keys' versions, for a `transaction`."""
        return self._run(self._commands.watch(keys))

    def transaction(
        self, commands: Iterable[Sequence[Argument]], watched: Watched | None = None
    ) -> list[Any]:
        """Run commands as one step. Where one of them fails, its reply is a CommandError.

        If a watched key has changed, none runs, and WatchFailed is raised.
        """
        return self._run(self._commands.transaction(commands, watched))

    def publish(self, channel: Argument, message: Argument) -> int:
        """Return how many subscriptions it goes to."""
        return int(self.execute("PUBLISH", channel, message))

    def subscribe(self, *channels: Argument, patterns: Iterable[Argument] = ()) -> Subscription:
        """It gets every message that is published after this returns."""
        names = names_of(channels, patterns)
        self._check_open()
        return Subscription(Links(self._cluster, self._timeout or DEFAULT_TIMEOUT), names)

    def trace(self, key: Argument) -> Trace:
        """`get`, with the path that the read took."""
        if self._commands.database:
            raise InputError("only a read of database 0 can be traced")
        return requests.trace(self._cluster, self._call(requests.get(key)))

    def close(self) -> None:
        self._endpoints.close()
        while self._spare_links:
            self._spare_links.pop().close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self, routine: Routine[_Result]) -> _Result:
        stay: contextlib.ExitStack | None = None
        try:
            wish = next(routine)
            while True:
                reply = None
                try:
                    if isinstance(wish, Request):
                        reply = self._call(wish)
                    else:
                        if stay is None:
                            stay = contextlib.ExitStack()
                            sleep = stay.enter_context(self._as_guest(wish))
                        sleep()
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

    @contextlib.contextmanager
    def _as_guest(self, wait: Await) -> Iterator[Callable[[], None]]:
        """Gives a function that sleeps until there is an event, while other threads take turns."""
        with self._turn:
            links = self._spare_links.pop() if self._spare_links else Links(self._cluster)

        def sleep() -> None:
            links.lobby.sleep(guest)
            while guest.asleep and (left := wait.until - time.time()) > 0:
                links.run(left)
                self._check_open()

        try:
            guest = links.lobby.enter(wait, lambda: None)
            try:
                yield sleep
            finally:
                links.lobby.leave(guest)
        finally:
            self._spare_links.append(links)
            if not self._sockets:
                self.close()

    def _check_open(self) -> None:
        if not self._sockets:
            raise InputError("the client is closed")

    def _call(self, request: Request) -> Reply:
        self._check_open()
        if self._pid != os.getpid():
            self._part_from_parent()
        outcomes: list[Reply | HarmoniaError] = []
        with self._turn:
            try:
                self._calls.start(request, outcomes.append, time.monotonic())
                while not outcomes:
                    self._step()
            finally:
                self._calls.abandon()  # After Ctrl-C, a later call must not retry this one.
                self._calls.datagrams.clear()
                self._calls.bulks.clear()
        if isinstance(outcomes[0], HarmoniaError):
            raise outcomes[0]
        return outcomes[0]

    def _part_from_parent(self) -> None:
        """After a fork. Under its parent's sessions, a child's writes would pass for repeats."""
        self._pid, self._turn = os.getpid(), threading.Lock()
        _, self._calls = resolve(self._cluster, self._timeout)
        self.close()
        self._open()

    def _step(self) -> None:
        calls = self._calls
        self._endpoints.send()
        if calls.bulks:
            self._exchange(calls.bulks.pop(0))
            return
        for descriptor, _ in self._poll.poll(max(calls.deadline - time.monotonic(), 0) * 1000):
            switch = self._switches[descriptor]
            for packet in sockets.drain(self._sockets[switch], 1, self._cluster.datagram):
                calls.receive(switch, packet, time.monotonic())
        calls.tick(time.monotonic())

    def _exchange(self, bulk: Bulk) -> None:
        try:
            answer = self._endpoints.exchange(bulk, min(BULK_WAIT, self._timeout or BULK_WAIT))
        except OSError:
            self._calls.on_bulk_failure(bulk, time.monotonic())
        else:
            self._calls.receive(bulk.switch, answer, time.monotonic(), bulk=True)
