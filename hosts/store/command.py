"""A parsed command. Clients, gateways and replicas make one once, and then only read its fields."""

from collections.abc import Sequence
from enum import IntEnum, auto
from typing import Annotated, Final

import msgspec

from harmonia.errors import InputError
from harmonia.hosts.store.arguments import Arguments

VERSION: Final = 2
"""Of requests, and of the rules that their commands run by."""
DATABASES: Final = 16
MAX_COMMANDS: Final = 64
"""In a request."""
MAX_QUEUED: Final = 32768
"""Commands in a transaction."""
MAX_TIME: Final = 1 << 49
"""Milliseconds since 1970: about the year 19800."""
NO_TIME: Final = -1

Database = Annotated[int, msgspec.Meta(ge=0, lt=DATABASES)]
"""Its number, as a decoder checks it."""
Place = tuple[int, bytes]
"""A database and a key."""
Watch = tuple[int, bytes, int]
"""A database, a key, and the version that WATCH found."""


class Kind(IntEnum):
    """What matters of a command when it travels with others."""

    LOOKUP = auto()
    """A quick read of one item, whose reply is the same at every replica."""
    READ = auto()
    WRITE = auto()
    """One whose reply is short."""
    TAKE = auto()
    """A write whose reply may hold data."""
    SWELL = auto()
    """A write that may take far more memory than its own size."""

    @property
    def writes(self) -> bool:
        return self not in READING


READING: Final = frozenset({Kind.LOOKUP, Kind.READ})


class Scope(IntEnum):
    """Which keys a command may touch."""

    NAMED = auto()
    GROUP = auto()
    """Any in the group of those that it names."""
    ALL = auto()


class Command(msgspec.Struct, gc=False):
    """Whatever gets one reply."""

    arguments: Arguments
    keys: Arguments
    kind: Kind
    plain: bool = False
    """It needs no rule, and so neither a time nor a seed: Redis can run it as it is."""
    scope: Scope = Scope.NAMED
    database: int = 0
    time: int = NO_TIME
    """By its sender's clock."""
    seed: int = 0
    version: int = VERSION

    @property
    def parts(self) -> Sequence["Command"]:
        """The Redis commands that it consists of."""
        return (self,)


class Get(Command):
    """GET. Many of them are worth one MGET."""


class Set(Command):
    """SET with no option. Many of them are worth one MSET."""


class Sets(Set):
    """A whole request of `Set`s in database 0, as the MSET that touches the same keys.

    That is all that its checks need. Each of its parts gets a reply of its own.
    """

    @property
    def parts(self) -> Sequence[Command]:
        pairs = zip(self.keys, self.arguments[2::2], strict=True)
        return [Set((b"SET", key, value), (key,), Kind.WRITE, True) for key, value in pairs]


class TimedSet(Command, kw_only=True):
    """A SET with only a valid lifetime. Caches and sessions write little else."""

    value: bytes
    lifetime: int
    """In milliseconds."""


class Refused(Command, kw_only=True):
    """What cannot run. No client gets one into the log, but an older release may have."""

    error: InputError


class Transaction(Command, kw_only=True):
    """Its keys, kind and scope are those of its commands and watches, taken together."""

    queue: Sequence[Command]
    watches: Sequence[Watch]

    @property
    def parts(self) -> Sequence[Command]:
        return self.queue


class Tick(Command, kw_only=True):
    """Moves the log's time on to its own, and deletes keys whose deadline is before that."""

    places: Sequence[Place] | None
    """The only keys that it may delete, or None for all."""

    @classmethod
    def of(cls, places: Sequence[Place] | None) -> "Tick":
        keys, scope = [key for _, key in places or ()], Scope.ALL if places is None else Scope.NAMED
        return cls((), keys, Kind.WRITE, scope=scope, places=places)

    @property
    def parts(self) -> Sequence[Command]:
        return ()


class Eviction(Tick, kw_only=True):
    """Deletes its places, to make room. It leaves the log's time alone."""

    volatile: bool
    """A key stays if it has no deadline by now."""
