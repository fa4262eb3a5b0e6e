"""Noticing that a log has stopped while its replicas still report, and finding where it stopped."""

import math
from collections.abc import Sequence
from typing import Final, NamedTuple

from harmonia.cluster import Timing
from harmonia.control import Report

PATIENCE: Final = 3
"""Lease times without progress that make a stall."""
BACKLOG: Final = 256
"""A replica that trails by more entries than this is working off a backlog."""


class Progress:
    """Watches one log position move towards a goal, which stays fixed until it is reached.

    Any replica's step towards that goal is progress, so a slow group is never taken for a stalled
    one. Steps beyond it are not, since clients' retries lengthen the logs upstream of a fault.
    """

    def __init__(self, timing: Timing) -> None:
        self._patience = PATIENCE * timing.lease
        self.goal = 0
        self.reset()

    def reset(self) -> None:
        self._term: object = None
        self._marks: object = None
        self._since = math.inf

    def stalled(
        self, term: object, position: int, goal: int, reports: Sequence[Report], now: float
    ) -> bool:
        """`goal` is where `position` should get to. A change of `term` starts the wait again."""
        arrived = term != self._term or position >= self.goal
        if arrived:
            self._term, self.goal = term, goal
        marks = [self._mark(report, goal) for report in reports]
        if arrived or marks != self._marks or any(report.store.slow for report in reports):
            self._marks, self._since = marks, now
        return now - self._since >= self._patience

    def _mark(self, report: Report, newest: int) -> object:
        log = report.log
        limit = newest if newest - log.last > BACKLOG else self.goal
        indices = [min(index, limit) for index in (log.last, log.commit, log.applied)]
        return indices, report.view, report.ready, report.store.copied


class Break(NamedTuple):
    """Where a log stops. Either end may be at fault."""

    receivers: tuple[int, ...]
    senders: tuple[int, ...]

    def suspects(self, earlier: "Break | None", tail: int, tail_works: bool) -> list[int]:
        """The likeliest first: an earlier break's sender, one whom several miss, the receiver.

        `tail_works` if a replica outside the view has copied from the last member. That decides
        between two that were both senders before.
        """
        ends = (*reversed(self.receivers), *self.senders)
        again = [i for i in ends if earlier is not None and i in earlier.senders]
        again.sort(key=lambda i: (i == tail) == tail_works)
        if len(self.receivers) > 1:
            again = again or list(self.senders)
        return list(dict.fromkeys([*again, *ends]))


def find_break(members: Sequence[Report], view: int, goal: int, primary: bool) -> Break:
    """From the reports of a managed group's members, in their order."""
    order = [report.replica for report in members]
    short = [report.replica for report in members if report.log.last < goal]
    if deaf := [report.replica for report in members if report.view < view]:
        return Break(tuple(deaf), ())
    if unready := [report.replica for report in members if not report.ready]:
        if short:  # They copy from the longest log.
            return Break(tuple(short), (max(members, key=lambda r: r.log.last).replica,))
        others = [i for i in order if i not in unready]
        return Break(tuple(unready), tuple(others))
    if primary:
        return Break(tuple(short), (order[0],)) if short else Break((order[0],), tuple(order[1:]))
    if short:
        return Break((short[0],), (order[order.index(short[0]) - 1],))
    # Every member has the entries, so it is an acknowledgement that is lost on its way back.
    place = max(k for k, report in enumerate(members) if report.log.commit < goal)
    return Break((order[place],), tuple(order[place + 1 : place + 2]))
