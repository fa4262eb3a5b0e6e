"""The membership of a vr or nopaxos group, whose replicas elect their own leader."""

import dataclasses
import math
from collections import defaultdict

from harmonia.cluster import Group, Timing
from harmonia.cluster.configurations import configuration_of, is_majority, leader_of, next_view
from harmonia.control import Report
from harmonia.controlplane.groups.detector import FailureDetector
from harmonia.controlplane.groups.health import Cause, GroupStatus, Health, Role
from harmonia.controlplane.groups.membership import RECOVER, Change, Membership
from harmonia.controlplane.groups.stall import Progress
from harmonia.controlplane.store.state import GroupState
from harmonia.errors import InputError


class QuorumMembership(Membership):
    """Invariant: a configuration has one set of voters, and follows only one that a majority of
    its own voters have begun. Nothing else decided here bears on safety.

    It points the switch at the leader, keeps reads from followers that cannot serve them, and asks
    for a new view when the leader cannot do its work but is not silent.
    """

    def __init__(self, group: Group, timing: Timing, detector: FailureDetector) -> None:
        super().__init__(group, timing, detector)
        self._followers = defaultdict[int, Progress](lambda: Progress(timing))
        self._stuck: list[int] = []
        """Followers that have stopped short of the leader's commit point."""
        self._unseated = defaultdict[int, float](lambda: -math.inf)

    def step(self, state: GroupState, steady: bool, now: float) -> Change:
        if change := self._reconfigure(state, now):
            return change
        current = {i: r for i, r in self._current(state, now).items() if i in state.voters}
        view = max((report.view for report in current.values()), default=-1)
        arrived = configuration_of(view) == state.configuration
        leader = current.get(leader_of(view, state.voters)) if arrived else None
        able = {i: r for i, r in current.items() if r.ready and state.switch in r.links.reaches}
        if not steady or leader is None or not is_majority(able, state.voters):
            # The replicas themselves replace a leader that is silent to them too.
            self._stuck = []
            for progress in (self._progress, *self._followers.values()):
                progress.reset()
            return Change(state)

        term = (state.generation, self._detector.listening_since)
        self._stuck = [
            i
            for i, r in sorted(able.items())
            if self._followers[i].stalled(term, r.log.commit, leader.log.commit, (r, leader), now)
        ]
        narrow = self._lastingly_narrow(state, now)
        wide = {i: report for i, report in able.items() if i not in narrow}
        begun = leader.leads and leader.view == view
        position = leader.log.commit if begun else -1
        reports = [report for _, report in sorted(current.items())]
        if leader.replica in narrow and is_majority(wide, state.voters) and view > self.unseat:
            cause, why = Cause.NARROW_LINK, self._why_narrow(state, [leader.replica])
        elif self._progress.stalled((term, view, begun), position, leader.log.last, reports, now):
            cause = Cause.STALLED
            why = "the log stopped committing" if begun else f"view {view} did not begin"
        else:
            return Change(state)
        self._transition_to_successor(state.voters, view, wide or able, now)
        return Change(state, cause, f"unseated {self._names([leader.replica])}: {why}")

    def _reconfigure(self, state: GroupState, now: float) -> Change | None:
        """Give the vote to the replicas that are not idle, once they have the data."""
        ready = {i: report for i, report in self._current(state, now).items() if report.ready}
        begun = [
            i for i, r in ready.items() if configuration_of(r.normal_view) == state.configuration
        ]
        if state.former:
            done = is_majority(begun, state.voters)
            return Change(dataclasses.replace(state, former=())) if done else None
        wanted = [i for i in range(len(state.replicas)) if i not in state.idle]
        voters = tuple(i for i in wanted if i in state.voters or i in begun)
        if voters == state.voters or len(voters) < min(len(wanted), 3):
            return None
        if not (is_majority(begun, state.voters) and is_majority(begun, voters)):
            return None
        number = state.configuration + 1
        state = dataclasses.replace(state, configuration=number, voters=voters, former=state.voters)
        return Change(state, Cause.RECONFIGURED, f"gave the vote to {self._names(voters)}")

    def _transition_to_successor(
        self, voters: tuple[int, ...], view: int, able: dict[int, Report], now: float
    ) -> None:
        self._unseated[leader := leader_of(view, voters)] = now
        heir = min(able, key=lambda i: (i == leader, i in self._stuck, self._unseated[i], i))
        # Past the view that NOPaxos takes, under the same leader, if the epoch changes meanwhile.
        self.unseat = max(self.unseat, next_view(view + len(voters) + 1, voters, heir) - 1)
        self._progress.reset()

    def status(self, state: GroupState, now: float) -> GroupStatus:
        size, majority = len(state.voters), len(state.voters) // 2 + 1
        current = self._current(state, now)
        ready = {i: report for i, report in current.items() if report.ready and i in state.voters}
        # A silent leader may only be cut off from the controller, so it stays until another leads.
        known = [r for r in self._detector.reports.values() if r.generation == state.generation]
        newest = max((r for r in known if r.leads), key=lambda report: report.view, default=None)
        leader = None if newest is None else newest.replica
        roles = {i: Role.LEADER if i == leader else Role.FOLLOWER for i in ready}
        if blank := self._lost_with(state, known):
            detail = f"{self._names(blank)} restarted, and no majority has the data. {RECOVER}"
            return GroupStatus(Health.LOST, Cause.RESTARTED, detail, roles=roles)

        in_touch = [i for i, r in sorted(ready.items()) if size - len(r.links.misses) >= majority]
        narrow = self._narrow(state, now)
        readers = tuple(i for i in in_touch if i == leader or i not in (*narrow, *self._stuck))
        if len(ready) < majority:
            detail = f"only {len(ready)} of {size} replicas are up, no majority"
            condition = (Health.UNAVAILABLE, Cause.NO_MAJORITY, detail)
        elif leader not in in_touch or len(in_touch) < majority:
            condition = (Health.RECONFIGURING, Cause.VIEW_CHANGE, "electing a leader")
        elif state.former:
            condition = (Health.RECONFIGURING, Cause.VIEW_CHANGE, "changing its voters")
        elif narrow:
            condition = (Health.SERVING, Cause.NARROW_LINK, self._why_narrow(state, narrow))
        elif self._stuck:
            detail = f"the leader's log does not reach {self._names(self._stuck)}"
            condition = (Health.SERVING, Cause.STALLED, detail)
        else:
            condition = (Health.SERVING, Cause.NONE, "")
        return GroupStatus(*condition, leader, leader, readers, roles)

    def _lost_with(self, state: GroupState, known: list[Report]) -> list[int]:
        """The replicas that have restarted, if the data has gone with them."""
        founders = {member[:2] for member in state.members}
        outside = [report for report in known if report.view < 0 and report.replica in state.voters]
        size, majority = len(state.voters), len(state.voters) // 2 + 1
        blank = sorted(r.replica for r in outside if (r.replica, r.incarnation) not in founders)
        seed_gone = any(
            m.replica == state.seed and self._detector.restarted(m) for m in state.members
        )
        if len(blank) > size - majority:
            return blank
        return (blank or [state.seed]) if seed_gone and len(outside) >= majority else []

    def set_idle(self, state: GroupState, replica: int, idle: bool, now: float) -> GroupState:
        others = set(state.idle) - {replica}
        left = len(state.replicas) - len(others) - 1
        # Two voters are as good as three of which one is dead, and that one's place is then free.
        least = 3 if replica in self._detector.live(now) else 2
        if idle and replica in state.voters and left < least:
            raise InputError(
                f"without {self._names([replica])}, {left} replicas would be too few for a"
                f" {self._group.protocol} quorum; add another first"
            )
        return dataclasses.replace(
            state, idle=tuple(sorted(others | {replica} if idle else others))
        )
