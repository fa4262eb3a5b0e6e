"""Which replica's data a lost group should start again from."""

from collections.abc import Sequence
from typing import NamedTuple

from harmonia.control import Report


class Copy(NamedTuple):
    """Later copies compare greater."""

    generation: int
    view: int
    entries: int
    kept: bool
    """The replica set it aside when it fell out of the group."""


def rank(reports: Sequence[Report]) -> list[tuple[Report, Copy]]:
    """Each replica with the data that it would seed a generation with, the newest first."""
    # Logs in use are prefixes of one history, so among them only the length counts. Their view is
    # the latest that any has begun; merely to have heard of a view says nothing of the data.
    views: dict[int, int] = {}
    for report in reports:
        generation, view, entries = report.store.kept
        if not entries:
            generation = 0
        if not generation and report.ready and report.log.commit:
            generation, view = report.generation, report.view
        views[generation] = max(view, views.get(generation, 0))

    def copy(report: Report) -> Copy:
        if (kept := Copy(*report.store.kept, kept=True)).entries:
            return kept
        if report.log.commit == 0:
            return Copy(0, 0, 0, kept=False)
        view = views.get(report.generation, 0)
        return Copy(report.generation, view, report.log.commit, kept=False)

    copies = [(report, copy(report)) for report in reports]
    return sorted(copies, key=lambda pair: (*pair[1][:3], not pair[1].kept), reverse=True)
