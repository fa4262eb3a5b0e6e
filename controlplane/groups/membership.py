"""Who serves a group. `managed` decides that for chain, pb and craq, and `quorum` for the rest."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Final, NamedTuple

from harmonia.cluster import Group, Timing
from harmonia.control import Report
from harmonia.controlplane.groups.detector import FailureDetector
from harmonia.controlplane.groups.health import Cause, GroupStatus
from harmonia.controlplane.groups.stall import Progress
from harmonia.controlplane.store.state import GroupState

RECOVER: Final = "Nothing is served until an operator runs `harmonia recover`"


class Change(NamedTuple):
    state: GroupState
    cause: Cause = Cause.NONE
    text: str = ""
    """What was done and why, if it answers a fault."""


class Membership(ABC):
    def __init__(self, group: Group, timing: Timing, detector: FailureDetector) -> None:
        self._group = group
        self._timing = timing
        self._detector = detector
        self._progress = Progress(timing)
        self._narrow_since: tuple[list[int], float] = ([], 0.0)
        self.unseat = -1
        """As in `Config`."""

    def adopt(self, group: Group) -> None:
        """The cluster file has other replicas."""
        self._group = group

    @abstractmethod
    def step(self, state: GroupState, steady: bool, now: float) -> Change:
        """Any change that is due. Replicas are blamed for a stall or a narrow link only while the
        group is `steady`: its epoch is installed, and no standby switch would do better.
        """

    @abstractmethod
    def status(self, state: GroupState, now: float) -> GroupStatus: ...

    @abstractmethod
    def set_idle(self, state: GroupState, replica: int, idle: bool, now: float) -> GroupState:
        """The state after an operator has removed or added a replica."""

    def _current(self, state: GroupState, now: float) -> dict[int, Report]:
        """The reports of live replicas in this generation."""
        live = self._detector.live(now)
        return {i: report for i, report in live.items() if report.generation == state.generation}

    def _names(self, replicas: Iterable[int]) -> str:
        return ", ".join(self._group.replicas[replica].name for replica in replicas)

    def _narrow(self, state: GroupState, now: float) -> list[int]:
        reports = sorted(self._current(state, now).items())
        return [i for i, r in reports if state.switch in r.links.narrow and i not in state.idle]

    def _lastingly_narrow(self, state: GroupState, now: float) -> list[int]:
        """Replicas notice a fault that they share a beat or two apart, so wait for the rest."""
        narrow = self._narrow(state, now)
        if narrow != self._narrow_since[0]:
            self._narrow_since = (narrow, now)
        return narrow if now - self._narrow_since[1] >= 3 * self._timing.beat else []

    def _why_narrow(self, state: GroupState, replicas: list[int]) -> str:
        switch = self._group.replicas[replicas[0]].links[state.switch].switch
        return f"full-size packets do not pass between {self._names(replicas)} and {switch} (MTU?)"
