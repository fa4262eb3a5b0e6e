"""What the controller has heard from one group's replicas, and which of them it takes for dead."""

import math

from harmonia.cluster import Timing
from harmonia.control import Report
from harmonia.controlplane.store.state import Member


class FailureDetector:
    """A replica is live for a lease time after each report that does not say its Redis hangs."""

    def __init__(self, timing: Timing, now: float) -> None:
        self._silence = timing.lease
        self._beat = timing.beat
        self.reports: dict[int, Report] = {}
        """The latest of each replica, however old."""
        self.unnumbered: dict[int, int] = {}
        """The nonces of replicas that ask for an incarnation."""
        self.newcomers: dict[int, Report] = {}
        """The last such report of each, which may tell of a disk."""
        self._heard: dict[int, float] = {}
        self._heard_well: dict[int, float] = {}
        self._live: tuple[float | None, dict[int, Report]] = (None, {})
        """As last worked out, since a step asks many times."""
        self._born: dict[int, float] = {}
        """When each replica's latest life was first heard."""
        self.listening_since = now
        """Silence counts only from here: the controller's own start, or the end of its pause."""

    def add(self, report: Report, now: float) -> None:
        last = self.reports.get(report.replica)
        if report.incarnation == 0:
            # It may be a late word of a life that has ended, so it says nothing of a restart.
            if last is None or last.nonce != report.nonce:
                self.unnumbered[report.replica] = report.nonce
                self.newcomers[report.replica] = report
        elif last is None or (report.incarnation, report.serial) > (last.incarnation, last.serial):
            if last is None or report.incarnation > last.incarnation:
                self._born[report.replica] = now
            self.reports[report.replica] = report
            self._heard[report.replica], self._live = now, (None, {})
            if not report.store.hung:
                self._heard_well[report.replica] = now

    def live(self, now: float) -> dict[int, Report]:
        """The latest reports of the replicas that are neither silent nor hung."""
        if self._live[0] != now:
            self._live = (now, self._since(self._heard_well, now))
        return self._live[1]

    def speaking(self, now: float) -> dict[int, Report]:
        """The same, with those that are hung."""
        return self._since(self._heard, now)

    def _since(self, heard: dict[int, float], now: float) -> dict[int, Report]:
        return {i: self.reports[i] for i, at in heard.items() if now - at < self._silence}

    def restarted(self, member: Member) -> bool:
        report = self.reports.get(member.replica)
        return report is not None and report.incarnation > member.incarnation

    def resumes(self, member: Member, generation: int) -> bool:
        """Whether it has restarted, and has its log as a member from its disk."""
        if not self.restarted(member):
            return False
        disk = self.reports[member.replica].disk
        return disk.generation == generation and member.incarnation in range(*disk.lives)

    def forget(self, replica: int) -> None:
        """Its place has gone to another machine."""
        times = (self._heard, self._heard_well, self._born)
        for known in (self.reports, self.unnumbered, self.newcomers, *times):
            known.pop(replica, None)
        self._live = (None, {})

    def failed(self, member: Member, now: float) -> bool:
        last = max(self._heard_well.get(member.replica, -math.inf), self.listening_since)
        return self.restarted(member) or now - last >= self._silence

    def outlived(self, member: Member, failed: list[Member], now: float) -> bool:
        """Whether it is known to have run since these failed.

        Members that die together are found dead one by one, so to be `live` is not enough.
        """
        births = (self._born[each.replica] for each in failed if self.restarted(each))
        heard = self._heard_well.get(member.replica, -math.inf)
        return not self.restarted(member) and heard >= max([now - self._beat, *births])
