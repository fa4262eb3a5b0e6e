"""What a group knows of its own data, for INFO and for eviction."""

import re
from dataclasses import dataclass
from typing import Final, NamedTuple

from harmonia.hosts.store import resp
from harmonia.hosts.store.command import DATABASES
from harmonia.hosts.store.interface import Job, Store

_SIZE: Final = re.compile(rb"^db(\d+):keys=(\d+),expires=(\d+)", re.MULTILINE)


@dataclass
class Figures:
    expired: int = 0
    evicted: int = 0
    """Keys. These two follow from the log, and the rest are each replica's own."""
    evictions: int = 0
    """The requests to evict that have run here."""
    max_memory: int = 0
    eviction: str = "none"
    replicas: int = 1
    copies: int = 1
    """How many of the replicas are sure to hold a write that was acknowledged."""


class Size(NamedTuple):
    keys: int
    volatile: int
    """Those with a deadline."""


def sizes(store: Store) -> Job[dict[int, Size]]:
    """Those of the clients' databases that hold keys."""
    (reply,) = yield from store.read([resp.command(b"INFO", b"keyspace")])
    rows = (map(int, row) for row in _SIZE.findall(reply))
    return {database: Size(*size) for database, *size in rows if database < DATABASES}
