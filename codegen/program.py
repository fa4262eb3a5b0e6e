"""The parameters of a P4 program, and the numbers that the program and its controller share."""

from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Final

from harmonia.cluster import DIRTY_SETS, Cluster
from harmonia.errors import InputError

ARCHITECTURES: Final = ("v1model", "tna")
MAX_STAGES: Final = 8
MAX_SLOTS: Final = 1 << 20
MAX_VISITS: Final = 128
"""The slots that one key list may visit. Each visit is written out, so this bounds the program."""

FOR_READS: Final = 254
FOR_WRITES: Final = 255
"""Values of `choice` in the `replicas` table, beside the indices of the readers."""

MAX_PASSED_OVER: Final = 255
"""How many times in a row a reader loses to a shorter queue before it gets a read all the same."""

DECISION_BITS: Final = 4

CPU_PORT: Final = 510
"""Where packet-ins leave a switch, and packet-outs enter it."""


class Decision(IntEnum):
    """What the scheduler did with a packet. Each group has one counter for each."""

    READ_FAST = 0
    READ_DIRTY = 1
    READ_CLOSED = 2
    READ_NORMAL = 3
    READ_SPREAD = 4
    READ_REJECTED = 5
    WRITE = 6
    WRITE_REFUSED = 7
    NOOP = 8
    COMPLETION = 9
    COMPLETION_IGNORED = 10
    REPLY = 11
    PROBE = 12
    STANDBY = 13
    WRONG_GROUPS = 14
    NO_REPLICA = 15


@dataclass(frozen=True)
class Program:
    """What is fixed at compile time. Table entries can use fewer stages and slots."""

    arch: str = "v1model"
    stages: int = 3
    slots: int = 65536
    dirty_set: str = "table"
    templates: Path | None = None
    """A folder whose files extend or replace the packaged templates."""

    def __post_init__(self) -> None:
        if self.arch not in ARCHITECTURES:
            raise InputError(f"arch must be {' or '.join(ARCHITECTURES)}, not {self.arch!r}")
        if self.dirty_set not in DIRTY_SETS:
            raise InputError(f"dirty_set must be {' or '.join(DIRTY_SETS)}, not {self.dirty_set!r}")
        if not 1 <= self.stages <= MAX_STAGES:
            raise InputError(f"stages must be from 1 to {MAX_STAGES}, not {self.stages}")
        if not 1 <= self.slots <= MAX_SLOTS:
            raise InputError(f"slots must be from 1 to {MAX_SLOTS:,}, not {self.slots}")

    @classmethod
    def of(cls, cluster: Cluster) -> "Program":
        """The stock program for this cluster, enlarged only if the cluster needs more."""
        return cls(
            stages=max(cluster.stages, cls.stages),
            slots=max(cluster.slots, cls.slots),
            dirty_set=cluster.dirty_set,
            templates=cluster.templates,
        )
