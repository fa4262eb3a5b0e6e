"""How an application asks for things, with no I/O. Each wish is one call of `Client`."""

import random
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple, Protocol

from harmonia.errors import HarmoniaError

Words = Sequence[str | int]


class Anomaly(HarmoniaError):
    """An application saw what one Redis would never have shown it."""


class Execute(NamedTuple):
    words: Words


class Watch(NamedTuple):
    key: str


class Transaction(NamedTuple):
    commands: Sequence[Words]
    watched: Any = None
    """The answer to a `Watch`."""


Wish = Execute | Watch | Transaction
Routine = Generator[Wish, Any, str]
"""Is sent the answer to each wish, and returns a name for what it did.

A command's error is raised in it. After any other it is simply dropped.
So it counts a write as possible before it asks for it.
"""


class Application(Protocol):
    """Shared by all clients, whose routines raise Anomaly."""

    keys: Sequence[str]

    def write(self, rng: random.Random) -> Routine: ...

    def read(self, rng: random.Random) -> Routine: ...
