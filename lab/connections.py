"""Plain Redis connections to a gateway, which send at the same moment and so share requests."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, Final

import redis

from harmonia.errors import CommandError, HarmoniaError
from harmonia.lab.checker.history import Event
from harmonia.lab.pipelined import Call

_OUTCOMES: Final = {"UNAVAILABLE": "fail", "UNKNOWNOUTCOME": "info"}
_PATIENCE: Final = 150.0
"""Seconds, and more than a gateway ever takes to answer."""


class Connections:
    """Records each call in a history. Several calls in one command are an MGET or an MSET."""

    def __init__(self, name: str, port: int, count: int, record: Callable[[Event], None]) -> None:
        self._processes = (f"{name}.{number}" for number in itertools.count())
        self._record = record
        self._connections: list[Any] = [
            redis.Connection(  # type: ignore[no-untyped-call]
                host="127.0.0.1", port=port, socket_timeout=_PATIENCE, decode_responses=True
            )
            for _ in range(count)
        ]

    def close(self) -> None:
        for connection in self._connections:
            connection.disconnect()

    def exchange(self, commands: Sequence[Sequence[Call]]) -> None:
        """Send one command on each connection, and wait for all the replies."""
        invoked = [[Event(next(self._processes), "invoke", *c) for c in each] for each in commands]
        for call in itertools.chain(*invoked):
            self._record(call)
        try:
            for connection, calls in zip(self._connections, invoked, strict=True):
                connection.send_command(*_words(calls))
            for connection, calls in zip(self._connections, invoked, strict=True):
                outcome, values = _receive(connection, calls)
                for call, value in zip(calls, values, strict=True):
                    self._record(Event(call.process, outcome, call.f, call.key, value))
        except redis.RedisError as error:
            raise HarmoniaError(f"the gateway does not answer: {error}") from error


def _words(calls: list[Event]) -> list[str]:
    name = ("M" if len(calls) > 1 else "") + calls[0].f.upper()
    return [name, *(word for call in calls for word in (call.key, call.value) if word)]


def _receive(connection: Any, calls: list[Event]) -> tuple[str, list[Any]]:
    """The outcome, and what the history should hold as each call's result."""
    sent = [call.value for call in calls]
    try:
        reply = connection.read_response()
    except redis.ResponseError as error:
        if outcome := _OUTCOMES.get(str(error).partition(" ")[0]):
            return outcome, sent
        raise CommandError(f"{' '.join(_words(calls))}: {error}") from error
    if calls[0].f in ("set", "append"):
        return "ok", sent
    if calls[0].f == "del":
        return "ok", [bool(reply)]
    return "ok", reply if len(calls) > 1 else [reply]
