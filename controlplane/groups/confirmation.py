"""Whether a restarted controller may believe its state file, which could be an older copy.

A replica that has heard of a later state stops the controller. The danger is in those that have
not, such as a member that was removed while cut off: an older state would make it the group.
"""

from collections.abc import Mapping
from typing import Final, NamedTuple

from harmonia.cluster import Group
from harmonia.cluster.configurations import is_majority
from harmonia.controlplane.groups.detector import FailureDetector
from harmonia.controlplane.store.state import GroupState

_FORCE: Final = "If this state file is the current one, run `harmonia recover --force`"
REBUILD: Final = "stop the controller and run `harmonia recover --rebuild-state`"


class Doubt(NamedTuple):
    detail: str
    refuted: bool = False
    """The file is known to be an older copy, so no operator can vouch for it."""


def doubt(
    group: Group,
    state: GroupState,
    detector: FailureDetector,
    epochs: Mapping[str, int | None],
    waited: bool,
) -> Doubt | None:
    """What stands against believing a group's state, or None once one of three things confirms it.

    `epochs` has the epoch that each switch holds: 0 for none, and None for a switch out of reach.
    `waited` is whether the switches have had time to answer.
    """
    if state.generation == 0 or _members_agree(group, state, detector):
        return None
    for name, epoch in epochs.items():
        if epoch is not None and epoch > state.epoch:
            return Doubt(
                f"{name} holds epoch {epoch} and the state file epoch {state.epoch}, so the file is"
                f" an older copy. Restore the current one, or {REBUILD}",
                refuted=True,
            )
    absent = [name for name, epoch in epochs.items() if epoch is None]
    # Each removal takes a new epoch, so the switches are witnesses, unless they have rebooted.
    if not absent and any(epochs.values()):
        return None
    heard = {*detector.reports, *detector.unnumbered, *state.idle}
    silent = [name for index, name in enumerate(state.replicas) if index not in heard]
    if not silent and (waited or not absent):
        return None
    awaited = " or for ".join(", ".join(names) for names in (silent, absent) if names)
    return Doubt(f"waiting for {awaited} to confirm the state file. {_FORCE}")


def _members_agree(group: Group, state: GroupState, detector: FailureDetector) -> bool:
    """Whether enough have reported that one would know of any later view or generation in use."""
    reports = [r for r in detector.reports.values() if r.generation == state.generation]
    # A disk has the controller's last word too.
    disks = {
        report.replica: report.disk
        for report in (*detector.newcomers.values(), *detector.reports.values())
        if report.disk.generation == state.generation
    }
    if group.elects:
        begun = [report.replica for report in reports if report.view >= 0]
        return is_majority(begun + [i for i, disk in disks.items() if disk.view >= 0], state.voters)
    lives = {(report.replica, report.incarnation) for report in reports}
    return all(
        (i, incarnation) in lives or (i in disks and incarnation in range(*disks[i].lives))
        for i, incarnation, _ in state.members
    )
