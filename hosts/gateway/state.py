"""What a client has told the gateway on one connection."""

import time
from dataclasses import dataclass, field

from harmonia.hosts.gateway.survey import Service
from harmonia.hosts.store.arguments import Arguments
from harmonia.hosts.store.command import Watch


@dataclass(slots=True)
class Transaction:
    """Invariant: `size` is at most `MAX_COMMAND`, and nothing is kept once it has failed."""

    watches: list[Watch] = field(default_factory=list)
    queue: list[Arguments] | None = None
    """From MULTI on."""
    size: int = 0
    failed: bool = False
    """A command could not be queued."""
    unwatched: bool = False
    """A WATCH got no answer, so EXEC cannot know that its keys are unchanged."""


@dataclass(slots=True)
class State:
    number: int
    service: Service
    password: bytes | None = None
    """The gateway's."""
    authenticated: bool = False
    resp3: bool = False
    database: int = 0
    name: bytes = b""
    library: bytes = b""
    library_version: bytes = b""
    transaction: Transaction = field(default_factory=Transaction)
    quitting: bool = False
    address: str = ""
    local_address: str = ""
    opened: float = field(default_factory=time.monotonic)

    @property
    def locked(self) -> bool:
        return self.password is not None and not self.authenticated
