"""The membership of a chain, pb or craq group, which the controller decides."""

import dataclasses
import math
from collections.abc import Container
from typing import Final

from harmonia.cluster import Group, Timing
from harmonia.control import Report
from harmonia.controlplane.groups.detector import FailureDetector
from harmonia.controlplane.groups.health import Cause, GroupStatus, Health, Role
from harmonia.controlplane.groups.membership import RECOVER, Change, Membership
from harmonia.controlplane.groups.stall import Break, find_break
from harmonia.controlplane.store.state import GroupState, Member
from harmonia.errors import InputError

BANS: Final = (4, 8, 16)
"""Lease times for which a member stays out after its first, second and later stalls."""
MEMORY: Final = 60
"""Lease times for which a stall counts as the one before the next."""


class ManagedMembership(Membership):
    """Invariant: every view has a synced member, which holds all committed writes.

    So members are removed only while a synced one has outlived them, a replica joins only a view
    that has begun, and it counts as synced only once it has begun a view as a member. Each change
    takes a new view, and each removal a new lineage. When no copy is live, a synced member's next
    life may take its place, if it has that member's log from its disk.
    """

    def __init__(self, group: Group, timing: Timing, detector: FailureDetector) -> None:
        super().__init__(group, timing, detector)
        self._missing_since: dict[tuple[int, int], float] = {}
        self._last_break: Break | None = None
        self._last_stall = -math.inf
        self._stalls = 0
        self._banned: dict[int, tuple[int, float]] = {}
        """By replica: an incarnation, and the time before which it may not join."""

    def step(self, state: GroupState, steady: bool, now: float) -> Change:
        in_view = {i: r for i, r in self._current(state, now).items() if r.view == state.view}
        ready = {(i, report.incarnation) for i, report in in_view.items() if report.ready}
        members = [m._replace(synced=m.synced or m[:2] in ready) for m in state.members]
        state = dataclasses.replace(state, members=tuple(members))

        if failed := [m for m in members if self._detector.failed(m, now)]:
            self._progress.reset()
            change = self._remove_failed(state, failed, now) or self._resume(state, failed, now)
            return change or Change(state)
        removal = self._remove_cut_off(state, in_view, now)
        if steady:
            removal = removal or self._remove_narrow(state, now) or self._end_stall(state, now)
        else:
            self._progress.reset()
        if removal:
            return removal

        inside = {member.replica for member in members} | set(state.idle)
        joiners = [
            Member(i, incarnation, synced=False)
            for i, incarnation in sorted(ready)
            if i not in inside and self._may_join(state, in_view[i], now)
        ]
        if joiners and all(member[:2] in ready for member in members):
            state = dataclasses.replace(state, view=state.view + 1, members=(*members, *joiners))
        return Change(state)

    def _may_join(self, state: GroupState, report: Report, now: float) -> bool:
        incarnation, until = self._banned.get(report.replica, (0, now))
        banned = incarnation == report.incarnation and now < until
        links = report.links
        return state.switch in links.reaches and state.switch not in links.narrow and not banned

    def _remove(
        self, state: GroupState, replicas: list[int], cause: Cause, why: str, live: Container[int]
    ) -> Change | None:
        """None if that would leave no live copy."""
        kept = tuple(member for member in state.members if member.replica not in replicas)
        if not any(member.synced and member.replica in live for member in kept):
            return None
        view = state.view + 1
        state = dataclasses.replace(state, view=view, lineage=view, members=kept)
        return Change(state, cause, f"removed {self._names(replicas)}: {why}")

    def _remove_failed(self, state: GroupState, failed: list[Member], now: float) -> Change | None:
        report = self._detector.speaking(now).get(failed[0].replica)
        if self._detector.restarted(failed[0]):
            resumes = self._detector.resumes(failed[0], state.generation)
            cause, why = Cause.RESTARTED, "it started again" + " with no data" * (not resumes)
        elif report is not None and report.store.hung:
            cause, why = Cause.HUNG, report.store.trouble or "its Redis made no progress"
        else:
            cause, why = Cause.SILENT, "silent for a lease"
        survivors = [m.replica for m in state.members if self._detector.outlived(m, failed, now)]
        return self._remove(state, [member.replica for member in failed], cause, why, survivors)

    def _heirs(self, state: GroupState) -> list[int]:
        resumed = (m for m in state.members if self._detector.resumes(m, state.generation))
        return [member.replica for member in resumed if member.synced]

    def _resume(self, state: GroupState, failed: list[Member], now: float) -> Change | None:
        """Begin a view of the copies that have come back from their disks, once they are loaded."""
        live = self._detector.live(now)
        heirs = [live[replica] for replica in self._heirs(state) if replica in live]
        if any(member.synced and member not in failed for member in state.members):
            return None
        if not heirs or not all(report.disk.whole for report in heirs):
            return None
        members = tuple(Member(report.replica, report.incarnation, True) for report in heirs)
        view, names = state.view + 1, self._names(report.replica for report in heirs)
        state = dataclasses.replace(state, view=view, lineage=view, members=members)
        return Change(state, Cause.RESUMED, f"resumed from the disks of {names}")

    def _remove_cut_off(
        self, state: GroupState, in_view: dict[int, Report], now: float
    ) -> Change | None:
        """Remove the member to blame, once live members have been out of touch for a lease time."""
        reports = [in_view[m.replica] for m in state.members if m.replica in in_view]
        missing = [(report.replica, missed) for report in reports for missed in report.links.misses]
        if not any(state.switch in report.links.reaches for report in reports):
            missing = []
        # Link by link: among many throttled replicas, one lease or another is often just lapsing.
        self._missing_since = {link: self._missing_since.get(link, now) for link in missing}
        if all(now - since < self._timing.lease for since in self._missing_since.values()):
            return None
        self._missing_since = {}

        def blame(member: Member) -> tuple[bool, int, bool]:
            report = in_view.get(member.replica)
            unplugged = report is None or state.switch not in report.links.reaches
            return unplugged, sum(member.replica in link for link in missing), not member.synced

        outcast = max(reversed(state.members), key=blame).replica
        why = "out of touch with a member"
        return self._remove(state, [outcast], Cause.CUT_OFF, why, self._detector.live(now))

    def _remove_narrow(self, state: GroupState, now: float) -> Change | None:
        members = [member.replica for member in state.members]
        if not (narrow := [i for i in self._lastingly_narrow(state, now) if i in members]):
            return None
        why = self._why_narrow(state, narrow)
        return self._remove(state, narrow, Cause.NARROW_LINK, why, self._detector.live(now))

    def _end_stall(self, state: GroupState, now: float) -> Change | None:
        current = self._current(state, now)
        reports = [current[m.replica] for m in state.members if m.replica in current]
        if len(reports) < max(len(state.members), 2) or not all(
            state.switch in report.links.reaches for report in reports
        ):
            self._progress.reset()
            return None
        begun = all(report.view == state.view and report.ready for report in reports)
        term = (state.view, begun, self._detector.listening_since)
        # The writer is the last to learn of a commit, and takes no more writes if it never does.
        position = reports[0].log.commit if begun else -1
        newest = max(report.log.last for report in reports)
        if not self._progress.stalled(term, position, newest, reports, now):
            return None

        if now - self._last_stall > MEMORY * self._timing.lease:
            self._last_break, self._stalls = None, 0
        found = find_break(reports, state.view, self._progress.goal, self._group.traits.primary)
        source = self._names(found.senders) or "the rest of the cluster"
        what = "the log stopped" if begun else f"view {state.view} did not begin"
        why = f"{what}, as nothing from {source} reached {self._names(found.receivers)}"
        copiers = (r for r in current.values() if r.view == state.view and r not in reports)
        tail_works = any(report.log.last or report.store.copied for report in copiers)
        for suspect in found.suspects(self._last_break, reports[-1].replica, tail_works):
            if removal := self._remove(state, [suspect], Cause.STALLED, why, current):
                ban = BANS[min(self._stalls, len(BANS) - 1)] * self._timing.lease
                self._banned[suspect] = (current[suspect].incarnation, now + ban)
                self._last_break, self._last_stall, self._stalls = found, now, self._stalls + 1
                return removal
        return None

    def status(self, state: GroupState, now: float) -> GroupStatus:
        holders = [m for m in state.members if m.synced]
        if all(map(self._detector.restarted, holders)) and not self._heirs(state):
            detail = f"every replica that held the data has restarted. {RECOVER}"
            return GroupStatus(Health.LOST, Cause.RESTARTED, detail)

        order = [member.replica for member in state.members]
        if self._group.traits.primary:
            roles = dict.fromkeys(order, Role.BACKUP) | {order[0]: Role.PRIMARY}
        else:
            roles = dict.fromkeys(order, Role.MIDDLE) | {order[-1]: Role.TAIL, order[0]: Role.HEAD}
        return GroupStatus(
            *self._condition(state, holders, now),
            writer=order[0],
            normal_reader=order[0 if self._group.traits.primary else -1],
            readers=tuple(member.replica for member in holders),
            roles=roles,
        )

    def _condition(
        self, state: GroupState, holders: list[Member], now: float
    ) -> tuple[Health, Cause, str]:
        if all(self._detector.failed(member, now) for member in holders):
            if heirs := self._names(self._heirs(state)):
                return Health.UNAVAILABLE, Cause.RESTARTED, f"waiting for the disks of {heirs}"
            silent = self._names(m.replica for m in holders if not self._detector.restarted(m))
            return Health.UNAVAILABLE, Cause.SILENT, f"the only copies are silent: {silent}"
        reports = self._current(state, now)
        waiting = [
            i for i, *_ in state.members if i not in reports or reports[i].view < state.view
            or not reports[i].ready or reports[i].links.misses
        ]  # fmt: skip
        if waiting:
            return Health.RECONFIGURING, Cause.VIEW_CHANGE, f"waiting for {self._names(waiting)}"
        if narrow := self._narrow(state, now):
            return Health.SERVING, Cause.NARROW_LINK, self._why_narrow(state, narrow)
        return Health.SERVING, Cause.NONE, ""

    def set_idle(self, state: GroupState, replica: int, idle: bool, now: float) -> GroupState:
        others = set(state.idle) - {replica}
        state = dataclasses.replace(
            state, idle=tuple(sorted(others | {replica} if idle else others))
        )
        if not idle or all(member.replica != replica for member in state.members):
            return state
        failed = [member.replica for member in state.members if self._detector.failed(member, now)]
        removal = self._remove(state, [replica, *failed], Cause.NONE, "", self._detector.live(now))
        if removal is None:
            raise InputError(f"{self._names([replica])} holds the group's last copy, so it stays")
        return removal.state
