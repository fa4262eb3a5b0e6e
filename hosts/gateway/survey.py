"""What a command can ask of the whole gateway, and what each of its workers answers."""

from typing import Protocol

import msgspec

from harmonia.cluster import Cluster
from harmonia.hosts.gateway.meter import Histogram, Meter, SlowEntry
from harmonia.hosts.keyspace.info import Sections, Usage


class Count(msgspec.Struct, tag=True):
    """Asks for `counts` and `commands`."""


class FindClients(msgspec.Struct, tag=True):
    """Asks for the `clients` that meet all conditions. None is no condition."""

    asker: int
    numbers: set[int] | None = None
    kind: bytes | None = None
    address: bytes | None = None
    local_address: bytes | None = None
    skip_asker: bool = False
    kill: bool = False


class ReadSlowlog(msgspec.Struct, tag=True):
    """Asks for `slowlog`, and may then change it."""

    reset: bool = False
    slower_than: int | None = None


Question = Count | FindClients | ReadSlowlog


class Answer(msgspec.Struct):
    counts: Sections = {}
    """Fields of INFO that add up over the workers."""
    commands: dict[bytes, Histogram] = {}
    clients: dict[int, str] = {}
    """The lines of CLIENT LIST, by ID."""
    slowlog: list[SlowEntry] = []


class Service(Protocol):
    """A gateway, as the commands of one connection see it."""

    meter: Meter
    """This worker's."""
    max_clients: int

    @property
    def cluster(self) -> Cluster:
        """As its file is now."""

    def describe(self) -> Sections:
        """The fields of INFO that need no question."""

    async def ask(self, question: Question) -> list[Answer]:
        """Every worker's answer, or Unavailable."""

    async def usage(self, patience: float | None) -> list[Usage]:
        """Every group's, or Unavailable. `patience` is in seconds."""
