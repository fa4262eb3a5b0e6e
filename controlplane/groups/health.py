"""How a group stands. The values of these enums are what `harmonia status --json` prints."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum, auto


class Health(StrEnum):
    STARTING = auto()
    SERVING = auto()
    RECONFIGURING = auto()
    UNAVAILABLE = auto()
    """It resumes whole when what is silent returns."""
    LOST = auto()
    """Only an operator can restart it."""


class Role(StrEnum):
    HEAD = auto()
    MIDDLE = auto()
    TAIL = auto()
    PRIMARY = auto()
    BACKUP = auto()
    LEADER = auto()
    FOLLOWER = auto()
    JOINING = auto()
    DOWN = auto()
    REMOVED = auto()
    SPARE = auto()


class Cause(StrEnum):
    """Why a group is not simply serving, or why the controller acted."""

    NONE = ""
    FOUNDING = auto()
    UNCONFIRMED = auto()
    """Nothing has yet shown that the state file is the current one."""
    EPOCH_CHANGE = auto()
    VIEW_CHANGE = auto()
    SWITCH_DOWN = auto()
    SWITCH_UNREACHED = auto()
    SILENT = auto()
    HUNG = auto()
    RESTARTED = auto()
    RESUMED = auto()
    NO_MAJORITY = auto()
    CUT_OFF = auto()
    NARROW_LINK = auto()
    STALLED = auto()
    RECONFIGURED = auto()


@dataclass(frozen=True)
class GroupStatus:
    """Replicas are given by index."""

    health: Health
    cause: Cause = Cause.NONE
    detail: str = ""
    """The cause in words, for people only."""
    writer: int | None = None
    normal_reader: int | None = None
    readers: tuple[int, ...] = ()
    roles: Mapping[int, Role] = field(default_factory=dict)


@dataclass(frozen=True)
class Action:
    """Something that the controller did of its own accord."""

    time: float
    cause: Cause
    text: str
