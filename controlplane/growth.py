"""Brings a running cluster in line with a changed cluster file, one safe step at a time.

Replicas that leave the file go first, as their places may be needed. Then all roles take the new
file, new replicas join, and only then are those retired that stay in it as spares. Each step
follows from the stored state, so an interrupted change is finished by asking for it again.
"""

from collections.abc import Iterator

from harmonia.cluster import Cluster, Group
from harmonia.cluster import change as cluster_change
from harmonia.controlplane.controller import Controller
from harmonia.controlplane.groups.group import GroupControl
from harmonia.errors import InputError


def describe(controller: Controller, new: Cluster, now: float) -> list[str]:
    """What would change. InputError if that cannot be done safely."""
    controller.require_confirmed()
    old = controller.described
    changes = cluster_change.describe(old, new)
    for number, (group, before, after) in enumerate(
        zip(controller.groups, old.groups, new.groups, strict=True)
    ):
        _check_remainder(group, before, after, now)
        changes += [f"group {number}: {change}" for change in _changes(group, before, after)]
    return changes


def _changes(group: GroupControl, before: Group, after: Group) -> Iterator[str]:
    state = group.state
    for index, replica in enumerate(after.replicas):
        known = replica.name in state.replicas
        was_spare = not known or index in (state.spares or ())
        if was_spare and not replica.spare:
            yield f"add {replica.name}"
        elif replica.spare and not (known and was_spare):
            yield (
                f"retire {replica.name}, as a spare" if known else f"add {replica.name}, as a spare"
            )
    for index in cluster_change.vacated(before, after):
        yield f"retire {before.replicas[index].name}"


def _check_remainder(group: GroupControl, before: Group, after: Group, now: float) -> None:
    state, live = group.state, group.detector.live(now)
    leaving = [i for i in cluster_change.vacated(before, after) if i not in state.idle]
    staying = len(state.replicas) - len(state.idle) - len(leaving)
    least = 1 if not before.elects else 3 if any(index in live for index in leaving) else 2
    if leaving and staying < least:
        names = ", ".join(state.replicas[index] for index in leaving)
        raise InputError(
            f"without {names}, too few replicas would be left until new ones have joined. Keep"
            " the entry with `spare = true`, and add new ones at the end"
        )


def advance(controller: Controller, new: Cluster, now: float) -> str:
    """Take the next steps. Return what they wait for, or nothing once the change is complete."""
    describe(controller, new, now)
    if controller.described != new:
        if waiting := _vacate(controller, new, now):
            return waiting
        controller.adopt(new, now)
    for group in controller.groups:
        for index, report in group.detector.live(now).items():
            if report.roster not in (0, new.roster):
                return f"{group.state.replicas[index]} to find this file in place of its own"
    if down := [name for name, each in controller.switches.items() if each.added and not each.seen]:
        return f"{', '.join(down)} to come up"
    pairs = zip(controller.groups, new.groups, strict=True)
    return next(filter(None, [_change_members(group, spec, now) for group, spec in pairs]), "")


def _vacate(controller: Controller, new: Cluster, now: float) -> str:
    waiting = ""
    for number, group in enumerate(controller.groups):
        for index in cluster_change.vacated(
            controller.described.groups[number], new.groups[number]
        ):
            group.set_idle(index, True, now)
            if group.state.uses(index) or index in group.status.readers:
                waiting = f"{group.state.replicas[index]} to leave its group"
        if group.state.switch >= len(new.schedulers):
            up = (s.name for s in new.schedulers if controller.switches[s.name].connection)
            controller.failover(next(up, new.schedulers[0].name), number)
        if len(new.schedulers) < len(controller.cluster.schedulers) and not group.settled:
            waiting = f"group {number} to leave its switch"
    return waiting


def _change_members(group: GroupControl, spec: Group, now: float) -> str:
    spares = group.state.spares or ()
    waiting = ""
    for index in (i for i in spares if not spec.replicas[i].spare):
        group.set_idle(index, False, now)
        if index in group.status.readers and not group.state.former:
            group.set_spare(index, False)
        else:
            waiting = f"{spec.replicas[index].name} to copy the data and join"
    if waiting:
        return waiting
    for index in (i for i, r in enumerate(spec.replicas) if r.spare and i not in spares):
        group.set_idle(index, True, now)
        if group.state.uses(index):
            waiting = f"{spec.replicas[index].name} to leave its group"
        else:
            group.set_spare(index, True)
    return waiting
