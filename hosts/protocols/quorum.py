"""The base of protocols that elect a leader: view change, recovery and reconfiguration.

It follows "Viewstamped Replication Revisited" (Liskov and Cowling, 2012), with two repairs:

- A replica that is behind keeps its log and its last normal view until the new view's log is in
  hand, and then swaps both in one step.
- A restarted replica has forgotten which view it promised. So offers and recovery answers carry
  every incarnation that their sender knows of, and one from a superseded incarnation is not counted
  (the crash vectors of Michael, Ports, Sharma and Szekeres, 2017).

A replica with a disk goes on where it stopped. Should a disk forget all the same, the group's log
may come to conflict with a replica's. So each is compared with a view's before it takes part.

A change of voters is a view change into the views of the next configuration. Until one of those has
begun, its leader needs offers from a majority of the former voters as well. Other replicas are
learners: they follow the log, and count for nothing.
"""

import math
from abc import abstractmethod
from enum import Enum, auto
from typing import Any, Final, NamedTuple, TypeVar

from harmonia.cluster.configurations import (
    VIEWS_EACH,
    configuration_of,
    is_majority,
    leader_of,
    next_view,
)
from harmonia.control import Config
from harmonia.hosts.protocols.feed import Ack, Append, Feed, Intake
from harmonia.hosts.protocols.hurry import Asker, Hurry
from harmonia.hosts.protocols.interface import RESEND, Host, Protocol
from harmonia.hosts.protocols.log import differ, fingerprint
from harmonia.messages import Message, message

_PATIENCE: Final = 4
"""Lease times that a view change may take while its leader is in touch."""


@message
class Suspect(NamedTuple):
    """A vote to leave this view. It binds nobody, so one cut-off replica cannot depose a leader."""


@message
class DoViewChange(NamedTuple):
    """An offer of this replica's log to the new leader, which answers with StartView."""

    incarnations: tuple[int, ...]
    normal_view: int
    matched: int
    """The log was that view's leader's up to here. Any more came straight from the sequencer."""
    commit: int
    entries: tuple[bytes, ...]
    """Those after `commit`."""
    numbering: tuple[int, int]
    fingerprint: int | None
    """That of the entry at `commit`."""


@message
class StartView(NamedTuple):
    commit: int
    entries: tuple[bytes, ...]
    numbering: tuple[int, int]
    fingerprint: int | None


@message
class Recovery(NamedTuple):
    """The sender's incarnation serves as the nonce."""


@message
class RecoveryResponse(NamedTuple):
    """A leader sends StartView as well."""

    incarnations: tuple[int, ...]
    view: int
    start: StartView | None


class Status(Enum):
    RECOVERING = auto()
    NORMAL = auto()
    VIEW_CHANGE = auto()


_Answer = TypeVar("_Answer", DoViewChange, RecoveryResponse)


class Quorum(Protocol):
    leads = False

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self.voters: tuple[int, ...] = ()
        """Those of `view`."""
        self.leader = -1
        self.status = Status.RECOVERING
        self.view = -1
        self.numbering = (0, 0)
        """For a sequenced log: the sequencer's epoch, and the index that its numbers count from."""
        self.feeds: dict[int, Feed] = {}
        self.intake: Intake | None = None
        self.start = 0
        """Where the log stood when this replica began the view."""
        self._peers: list[int] = []
        self._configurations: dict[int, tuple[int, ...]] = {}
        """The voters of the one that the controller last named, and of any before that counts."""
        self.retired = False
        self._founder: bool | None = None
        self._unseat = -1
        self._normal_view = -1
        self._matched = 0
        self._resuming = False
        """It goes on in its view, once the leader has confirmed the log that the disk gave."""
        self._since = host.now
        self._sent = self._suspected = -math.inf
        self._asker = Asker(host)
        self._hurried: dict[int, int] = {}
        """By follower: the index whose commit it wants to hear of."""
        self._told = 0
        """The commit point that was last sent alone to all followers."""
        self._suspects: dict[int, float] = {}
        self._offers: dict[int, DoViewChange] = {}
        self._responses: dict[int, RecoveryResponse] = {}
        self._pending: tuple[int, StartView] | None = None
        """A view to begin once the log has caught up with its commit point."""

    @abstractmethod
    def lead(self) -> None:
        """`flush` at the leader, in normal status."""

    @abstractmethod
    def follow(self, intake: Intake) -> None:
        """`flush` at a follower, in normal status."""

    @property
    def majority(self) -> int:
        return len(self.voters) // 2 + 1

    @property
    def normal_view(self) -> int:
        return self._normal_view

    @property
    def matched(self) -> int:
        if self.status is not Status.NORMAL:
            return self._matched
        return self.log.last if self.intake is None else self.intake.have

    @property
    def hard_state(self) -> tuple[Any, ...]:
        return self.view, self.voters, self._normal_view, self.numbering

    def resume(self, hard_state: tuple[Any, ...], matched: int) -> None:
        view, voters, normal_view, numbering = hard_state
        if view < 0:
            return
        self._founder, self._normal_view, self._matched = False, normal_view, matched
        self.status, self.numbering = Status.VIEW_CHANGE, numbering
        self._configurations[configuration_of(view)] = voters
        # What a leader knew of its followers is gone, and it may not begin its view twice.
        self._enter(view + (normal_view == view and leader_of(view, voters) == self.host.me))
        if normal_view == self.view:
            self._transition_to_normal()
            self.intake, self._resuming = Intake(self.host, self.leader, matched), True
        self.host.mark("resumed from a disk")

    @property
    def ready(self) -> bool:
        if self._resuming or (self.intake and self.intake.sender_base > self.intake.have):
            return False
        return self.status is not Status.RECOVERING and not self.retired

    @property
    def idle(self) -> bool:
        if self.retired:
            return True
        if self.intake is not None:
            return self.ready and self.host.in_touch(self.leader)
        return self.leads and self._told >= self.log.last

    @property
    def settled(self) -> int:
        return self.log.commit

    def shares_with(self, peer: int, view: int) -> bool:
        return True

    def agreed(self, positions: list[int]) -> int:
        """The highest index that a majority has reached."""
        return sorted(positions, reverse=True)[self.majority - 1]

    def commit_and_complete(self) -> None:
        """At the leader: commit what a majority has, and complete what a majority has applied."""
        feeds, log = [self.feeds[peer] for peer in self.voters if peer in self.feeds], self.log
        log.commit_to(self.agreed([log.last, *[feed.have for feed in feeds]]))
        done = min(log.commit, self.host.applied)
        self.host.complete(min(log.commit, self.agreed([done, *[feed.done for feed in feeds]])))

    def tell_commit(self, more_to_come: bool) -> None:
        """At the leader. If more entries are to come, they take it to all who have not asked."""
        commit = self.log.commit
        if self._told < commit and not more_to_come:
            self._told = commit
            for feed in self.feeds.values():
                feed.tell_commit()
        if self._hurried:
            for peer in [peer for peer, index in self._hurried.items() if index <= commit]:
                del self._hurried[peer]
                if peer in self.feeds:
                    self.feeds[peer].tell_commit()

    def hurry(self) -> None:
        if self.intake is not None:
            self._asker.ask(self.leader)

    def on_config(self, config: Config) -> None:
        self._unseat = max(self._unseat, config.unseat)
        host, voters = self.host, config.voters or tuple(range(self.host.size))
        self._configurations = {config.configuration: voters}
        if config.former:
            self._configurations[config.configuration - 1] = config.former
        absent = set(config.idle).difference(voters, config.former)
        self.retired = host.me in absent
        self._peers = [p for p in range(config.size or host.size) if p not in (host.me, *absent)]
        first = config.configuration * VIEWS_EACH
        if self.status is not Status.RECOVERING and self.view < first:
            heir = self.leader if self.leader in voters else voters[0]
            self.transition_to_view_change(next_view(first, voters, heir))
            host.mark("reconfiguration")
        if self.leads:
            self.feeds = {p: self.feeds.get(p) or Feed(host, p, have=0) for p in self._peers}
        if self._founder is not None:
            return
        self._founder = (host.me, host.incarnations[host.me]) in config.members
        for index, incarnation in config.members:
            host.learn_incarnation(index, incarnation)
        if self._founder and config.seed == host.me:
            self._enter(next_view(first, voters, host.me))
            self._transition_to_leading()

    def on_later_view(self, view: int) -> None:
        if self.status is not Status.RECOVERING and configuration_of(view) in self._configurations:
            self.transition_to_view_change(view)

    def on_message(self, peer: int, view: int, message: Message) -> None:
        if isinstance(message, Recovery):
            self._on_recovery(peer)
        elif self.status is Status.RECOVERING:
            if isinstance(message, RecoveryResponse):
                self._on_recovery_response(peer, message)
        elif view != self.view:
            return
        elif isinstance(message, Append) and self.intake is not None and not self._resuming:
            self.intake.on_append(message)
        elif isinstance(message, Ack) and peer in self.feeds:
            self.feeds[peer].on_ack(message)
        elif isinstance(message, Hurry):
            self._hurried[peer] = message.upto
        elif isinstance(message, Suspect):
            self._on_suspect(peer)
        elif isinstance(message, DoViewChange):
            self._on_do_view_change(peer, message)
        elif isinstance(message, StartView) and self.status is Status.VIEW_CHANGE:
            self._await_view(view, message)

    def tick(self) -> None:
        host = self.host
        if self.retired:
            return
        if self.status is not Status.RECOVERING and self.view <= self._unseat:
            host.mark("leader unseated")
            self.on_later_view(self._unseat + 1)
        for feed in self.feeds.values():
            feed.tick()
        if self.status is not Status.NORMAL and host.now - self._sent >= RESEND:
            self._sent = host.now
            if self.status is Status.RECOVERING:
                self._broadcast(Recovery())
            elif self._pending is None:
                self._offer_log()
        if self._view_has_failed() and host.now - self._suspected >= RESEND:
            self._suspected = host.now
            self._broadcast(Suspect())
            self._on_suspect(host.me)

    def flush(self) -> None:
        if self.retired:
            return
        if self._pending is not None:
            self._follow_when_caught_up(*self._pending)
        elif self.status is Status.VIEW_CHANGE and self.leader == self.host.me:
            self._lead_when_able()
        if self.leads:
            self.lead()
        elif self.intake is not None and self._resuming and self.host.lag == math.inf:
            self.host.catch_up(self.leader, self.intake.have)
        elif self.intake is not None:
            self._resuming = False
            if not self.ready:
                self.host.catch_up(self.leader, self.log.commit)
            self.follow(self.intake)
        else:
            self.host.apply(self.log.commit)

    def _broadcast(self, message: Message) -> None:
        for peer in self._peers:
            self.host.send(peer, message)

    def _enter(self, view: int) -> None:
        assert view > self.view
        self.view, self._since, self._suspected = view, self.host.now, -math.inf
        self.voters = self._configurations[configuration_of(view)]
        self.leader, self.leads = leader_of(view, self.voters), False
        self.feeds, self.intake, self._pending, self._resuming = {}, None, None, False
        self._suspects, self._offers, self._hurried, self._told = {}, {}, {}, 0
        self.host.enter_view(view, self.voters, self.majority)

    # View change

    def _view_has_failed(self) -> bool:
        host = self.host
        if self.status is Status.RECOVERING or host.me not in self.voters:
            return False
        overdue = host.now - self._since > _PATIENCE * host.timing.lease
        if self.status is Status.VIEW_CHANGE and overdue:
            return True
        if self.leader == host.me:
            return sum(map(host.in_touch, self.voters)) < self.majority
        return not host.in_touch(self.leader)

    def _on_suspect(self, peer: int) -> None:
        now = self.host.now
        self._suspects[peer] = now
        recent = [peer for peer, at in self._suspects.items() if now - at < self.host.timing.lease]
        if is_majority(recent, self.voters):
            self.transition_to_view_change(self.view + 1)

    def transition_to_view_change(self, view: int) -> None:
        self._matched = self.matched
        self.host.roll_back()
        self.status = Status.VIEW_CHANGE
        self._enter(view)
        self._sent = self.host.now
        self._offer_log()

    def _own_offer(self) -> DoViewChange:
        known, matched = tuple(self.host.incarnations), max(self._matched, self.log.commit)
        return DoViewChange(known, self._normal_view, matched, *self._start_view())

    def _offer_log(self) -> None:
        if self.leader != self.host.me and not self.retired:
            self.host.send(self.leader, self._own_offer())

    def _on_do_view_change(self, peer: int, offer: DoViewChange) -> None:
        if self.leads:
            self.host.send(peer, self._start_view())
        elif self.leader == self.host.me:
            self._offers[peer] = offer
            self._learn_incarnations(offer.incarnations)

    def _learn_incarnations(self, incarnations: tuple[int, ...]) -> None:
        self.host.grow(len(incarnations))
        for peer, incarnation in enumerate(incarnations):
            if peer != self.host.me:
                self.host.learn_incarnation(peer, incarnation)

    def current(self, answers: dict[int, _Answer]) -> dict[int, _Answer]:
        """The answers whose senders are not known to have restarted since."""
        known = self.host.incarnations
        return {p: each for p, each in answers.items() if each.incarnations[p] == known[p]}

    def _suffice(self, offers: dict[int, DoViewChange]) -> bool:
        """Whether one of them has all that any earlier view has committed, or can still."""
        mine = configuration_of(self.view)
        begun = any(configuration_of(offer.normal_view) == mine for offer in offers.values())
        former = self._configurations.get(mine - 1, ())
        return is_majority(offers, self.voters) and (begun or is_majority(offers, former))

    def _lead_when_able(self) -> None:
        log = self.log
        offers = self.current(self._offers) | {self.host.me: self._own_offer()}
        if not self._suffice(offers):
            return
        latest = max(offer.normal_view for offer in offers.values())
        rivals = [offer for offer in offers.values() if offer.normal_view == latest]
        furthest = max(rivals, key=lambda offer: offer.commit)
        if furthest.commit > log.commit:
            self.host.catch_up(next(p for p in offers if offers[p] is furthest), log.commit)
            return

        best = max(rivals, key=lambda offer: offer.matched)
        longest = max(rivals, key=lambda offer: offer.commit + len(offer.entries))
        if self._departs_from(best):
            return  # The view times out, and the next leader tells this replica so.
        # Only a matched prefix can hold a leader's no-ops, and they win over what they replaced.
        log.replace_uncommitted(longest.commit, longest.entries)
        log.write(best.commit, best.entries[: best.matched - best.commit])
        self.numbering = best.numbering
        self._transition_to_leading()
        self.host.mark("view change")

    def _transition_to_leading(self) -> None:
        if self.host.epoch > self.numbering[0]:
            self.numbering = (self.host.epoch, self.log.last)
        self._transition_to_normal()
        self.feeds = {peer: Feed(self.host, peer, have=0) for peer in self._peers}
        self._broadcast(self._start_view())

    def _start_view(self) -> StartView:
        log = self.log
        entries = tuple(log.between(log.commit, log.last))
        return StartView(log.commit, entries, self.numbering, self.host.fingerprint(log.commit))

    def _departs_from(self, other: StartView | DoViewChange) -> bool:
        """Whether another log lacks what has committed here. `catch_up` compares a shorter one."""
        beyond = self.log.commit - other.commit
        if not 0 <= beyond <= len(other.entries):
            return beyond > 0
        theirs = fingerprint(other.entries[beyond - 1]) if beyond else other.fingerprint
        return differ(theirs, self.host.fingerprint(self.log.commit))

    def _await_view(self, view: int, start: StartView) -> None:
        if self._pending is not None and self._pending[0] >= view:
            return
        if not self._departs_from(start):
            self._pending = (view, start)
        elif voters := self._configurations.get(configuration_of(view)):
            # The message may only be late, so its sender is to judge.
            self.host.catch_up(leader_of(view, voters), self.log.commit)

    def _follow_when_caught_up(self, view: int, start: StartView) -> None:
        if (voters := self._configurations.get(configuration_of(view))) is None:
            self._pending = None  # Its configuration is over.
            return
        if self.log.commit < start.commit:
            self.host.catch_up(leader_of(view, voters), self.log.commit)
            return
        if self.status is Status.RECOVERING:
            self._enter(view)
            self.host.mark("founder joined" if self._founder else "recovery")
        self.log.replace_uncommitted(start.commit, start.entries)
        self.numbering = start.numbering
        self._transition_to_normal()
        self.intake = Intake(self.host, self.leader)

    def _transition_to_normal(self) -> None:
        self.status, self._normal_view, self.start = Status.NORMAL, self.view, self.log.last
        self.leads = self.leader == self.host.me
        self._pending, self._offers, self._responses = None, {}, {}

    # Recovery

    def _on_recovery(self, peer: int) -> None:
        if self.status is Status.NORMAL:
            start = self._start_view() if self.leads else None
            self.host.send(peer, RecoveryResponse(tuple(self.host.incarnations), self.view, start))

    def _on_recovery_response(self, peer: int, response: RecoveryResponse) -> None:
        me = self.host.me
        if response.incarnations[me] != self.host.incarnations[me]:
            return
        self._learn_incarnations(response.incarnations)
        earlier = self.current(self._responses).get(peer)
        if earlier is None or response.view >= earlier.view:
            self._responses[peer] = response
        responses = self.current(self._responses)
        if not responses:
            return
        latest = max(responses.values(), key=lambda each: (each.view, each.start is not None))
        voters = self._configurations.get(configuration_of(latest.view), ())
        # A founder has never taken part, so it has forgotten nothing and a leader's word is enough.
        if not (self._founder or is_majority(responses, voters)):
            return
        if latest.start is not None:
            self._await_view(latest.view, latest.start)
