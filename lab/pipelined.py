"""A client that sends pipelines as the gateway does, for the simulator and for chaos."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, Final

from harmonia.errors import CommandError, HarmoniaError, Unavailable, UnknownOutcome
from harmonia.hosts.client import requests
from harmonia.hosts.client.pipelines import Batcher, Pipeline
from harmonia.hosts.client.steps import step_for
from harmonia.hosts.keyspace.keyspace import OUT_OF_MEMORY
from harmonia.hosts.store.command import Command, Get, Kind
from harmonia.lab.checker.history import Event

MAX_DEPTH: Final = 5
"""The commands of a pipeline overlap in the history, and overlap is what costs the checker."""

Call = tuple[str, str, str | None]
"""A function of the history, a key and a value."""


class Disorder(HarmoniaError):
    """A pipeline's commands did not take effect in the order sent."""


class PipelinedClient:
    """A history cannot order calls that overlap, so this checks their order itself.

    Within a pipeline a counter must never go back, and each increment must raise it.
    """

    def __init__(self, name: str, counters: Iterable[str], record: Callable[[Event], None]) -> None:
        self._processes = (f"{name}.{number}" for number in itertools.count())
        self._counts = dict.fromkeys(counters, 0)
        self._record = record
        self._open: deque[Event] = deque()
        self.pipeline = Pipeline(self._on_replies, self._on_errors)
        self._out = False

    def start(self, calls: Iterable[Call]) -> None:
        self._counts = dict.fromkeys(self._counts, 0)
        for function, key, value in calls:
            words = requests.encode_command([function.upper(), key, *([value] if value else [])])
            shape, kind = (Get, Kind.LOOKUP) if function == "get" else (Command, Kind.WRITE)
            # Its keys are all of one group.
            self.pipeline.steps.append(step_for(shape(words, words[1:2], kind, plain=True), 1))
            self._open.append(Event(next(self._processes), "invoke", function, key, value))
            self._record(self._open[-1])

    def offer(self, batcher: Batcher) -> None:
        """Unless it has a request out, or nothing to send."""
        if self.pipeline.steps and not self._out:
            self._out = True
            batcher.offer(self.pipeline)

    def _on_replies(self, replies: list[bytes]) -> None:
        self._out = False
        for reply in replies:
            call = self._open.popleft()
            if reply == OUT_OF_MEMORY:
                self._end(call, "fail", call.value)
                continue
            result = requests.parse(reply)
            if call.f == "get":
                self._end(call, "ok", None if result is None else result.decode())
            else:
                self._end(call, "ok", call.value if call.f == "set" else result)
            if call.key in self._counts:
                self._check_order(call, int(result or 0))

    def _check_order(self, call: Event, count: int) -> None:
        before, self._counts[call.key] = self._counts[call.key], count
        if count < before + (call.f == "incr"):
            what = f"{call.f} of {call.key}"
            raise Disorder(f"order: a pipeline's {what} gave {count} after {before}")

    def _on_errors(self, errors: list[HarmoniaError]) -> None:
        self._out = False
        for error in errors:
            call = self._open.popleft()
            if not isinstance(error, Unavailable | UnknownOutcome):
                raise CommandError(f"{call.f} {call.key}: {error}")
            self._end(call, "fail" if isinstance(error, Unavailable) else "info", call.value)

    def _end(self, call: Event, outcome: str, value: Any) -> None:
        self._record(Event(call.process, outcome, call.f, call.key, value))
