"""Counts and times one worker's commands. It works once for a request, not for each command."""

import itertools
import time
from collections import defaultdict, deque
from collections.abc import Sequence
from typing import Final, NamedTuple

from harmonia.hosts.client.steps import Step
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import Arguments
from harmonia.hosts.store.command import Command, Transaction

BUCKETS: Final = 40
SLOWLOG_LENGTH: Final = 128
_SHOWN_ARGUMENTS: Final = 32
_SHOWN_BYTES: Final = 128
_GETS: Final = frozenset({b"get", b"getex", b"getdel"})
_TRANSACTION: Final = b"exec"

Histogram = list[int]
"""At place n, the calls that took under 2**n microseconds and no place before holds. Last comes
the sum of their microseconds."""


class SlowEntry(NamedTuple):
    began: float
    """Seconds since 1970."""
    number: int
    micros: int
    arguments: list[bytes]


class Meter:
    """A command's time runs from when it is ready to travel until its reply is here."""

    now = staticmethod(time.perf_counter)

    def __init__(self, worker: int = 0, workers: int = 1) -> None:
        self.commands: defaultdict[bytes, Histogram] = defaultdict(lambda: [0] * (BUCKETS + 1))
        """Only those that are served come here, which bounds their number."""
        self.lookups = self.misses = 0
        """The keys of GET, GETEX, GETDEL and MGET. Other replies do not show a missing key."""
        self.slowlog: deque[SlowEntry] = deque(maxlen=SLOWLOG_LENGTH)
        self.slower_than = 10_000
        """Microseconds. If it is negative, nothing is logged."""
        self._numbers = itertools.count(worker, workers)

    def on_local(self, name: bytes, began: float) -> None:
        self._add(name, 1, int((self.now() - began) * 1e6))

    def on_request(self, steps: Sequence[Step], replies: Sequence[bytes], began: float) -> None:
        """There are no replies if it failed."""
        micros = int((self.now() - began) * 1e6)
        names = [(step.command.arguments or (_TRANSACTION,))[0] for step in steps]
        first = names[0].lower()
        if first in (b"get", b"set") and names.count(names[0]) == len(names):
            self._add(first, len(names), micros)
            if first == b"get":
                self.lookups += len(replies)
                self.misses += replies.count(resp.NIL) + replies.count(resp.NULL)
        elif first == b"info":  # That is the gateway's own question to a group.
            return
        else:
            self._add_mixed(steps, names, replies, micros)
        if 0 <= self.slower_than <= micros:
            self._log(steps[0].command, micros)

    def _add_mixed(
        self, steps: Sequence[Step], names: list[bytes], replies: Sequence[bytes], micros: int
    ) -> None:
        for spelling in set(names):
            name = spelling.lower()
            self._add(name, names.count(spelling), micros)
            if name in _GETS or name == b"mget":
                own = [reply for n, reply in zip(names, replies, strict=False) if n == spelling]
                self._add_lookups(name, own)
            elif name == _TRANSACTION:
                for step in steps:
                    for part in step.command.parts if isinstance(step.command, Transaction) else ():
                        self._add(part.arguments[0].lower(), 1, micros)

    def _add_lookups(self, name: bytes, replies: list[bytes]) -> None:
        if name in _GETS:
            self.lookups += len(replies)
            self.misses += replies.count(resp.NIL) + replies.count(resp.NULL)
            return
        for values in map(resp.parse_reply, replies):
            if isinstance(values, list):
                self.lookups += len(values)
                self.misses += values.count(None)

    def _add(self, name: bytes, calls: int, micros: int) -> None:
        histogram = self.commands[name]
        histogram[micros.bit_length()] += calls
        histogram[-1] += calls * micros

    def _log(self, command: Command, micros: int) -> None:
        """A request's first command stands for all. One that is slow itself travels alone."""
        shown = _abridged(command.arguments or (b"EXEC",))
        self.slowlog.append(
            SlowEntry(time.time() - micros / 1e6, next(self._numbers), micros, shown)
        )


def _abridged(arguments: Arguments) -> list[bytes]:
    """In Redis's way."""
    shown = [
        word[:_SHOWN_BYTES] + b"... (%d more bytes)" % rest
        if (rest := len(word) - _SHOWN_BYTES) > 0
        else word
        for word in arguments[:_SHOWN_ARGUMENTS]
    ]
    if len(arguments) > _SHOWN_ARGUMENTS:
        shown[-1] = b"... (%d more arguments)" % (len(arguments) - _SHOWN_ARGUMENTS + 1)
    return shown
