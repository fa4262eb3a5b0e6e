"""The base of protocols in which every member holds each write, and the controller picks members.

No member's log is ever rewritten, so one is always a prefix of another. A new view begins by
bringing all of them up to the longest (rule 7). A replica outside the view copies from a member,
and the controller takes it in once it is close.
"""

import math
from abc import abstractmethod
from typing import Any, Final, NamedTuple

from harmonia.control import Config
from harmonia.hosts.protocols.feed import Ack, Append, Feed, Intake
from harmonia.hosts.protocols.hurry import Asker, Committed, Hurry
from harmonia.hosts.protocols.interface import RESEND, Host, Protocol
from harmonia.hosts.protocols.log import differ
from harmonia.messages import Message, message

CLOSE_ENOUGH: Final = 1024
"""The lag, in entries, at which a copying replica offers to join."""


@message
class Reconcile(NamedTuple):
    last: int
    agreed: bool
    """The sender has seen every member at `last`, and has begun the view there."""
    fingerprint: int | None = None


class Managed(Protocol):
    serving = False
    """This member has begun the view."""
    leads = False

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self.members: tuple[int, ...] = ()
        self.feeds: dict[int, Feed] = {}
        self.intake: Intake | None = None
        self.view = 0
        self._lineage: int | None = None
        self._member = False
        self._wanted = False
        self._start: int | None = None
        """Where the log stood when this view began. None until the members agree on it."""
        self._lengths: dict[int, int] = {}
        self._announced = (-1, -math.inf)
        self._asker = Asker(host)
        self._hurried: dict[int, int] = {}
        """By member: the index whose commit it wants to hear of."""

    @abstractmethod
    def links(self) -> tuple[int | None, tuple[int, ...]]:
        """The member that feeds this one, if any, and those that it feeds."""

    @abstractmethod
    def advance(self) -> None:
        """`flush`, in a view that has begun."""

    @property
    def committer(self) -> int:
        """The member that is first to know that an entry has committed."""
        return self.members[0]

    @property
    def ready(self) -> bool:
        return self.serving if self._member else self.host.lag <= CLOSE_ENOUGH

    @property
    def idle(self) -> bool:
        """In a view that has begun, a tick only repairs losses."""
        return self.serving or not self._wanted

    @property
    def settled(self) -> int:
        return self.log.last

    @property
    def whole(self) -> bool:
        return self.serving

    @property
    def hard_state(self) -> tuple[Any, ...]:
        return (self._lineage,)

    def resume(self, hard_state: tuple[Any, ...], matched: int) -> None:
        (self._lineage,) = hard_state

    def shares_with(self, peer: int, view: int) -> bool:
        if view != self.view:
            return False
        # Once the view has begun, a late fetch between members would carry entries past the feeds.
        return not self.serving if peer in self.members else self._member

    def on_config(self, config: Config) -> None:
        host = self.host
        if any(index == host.me and life in host.earlier_lives for index, life in config.members):
            return  # The controller may need this log as it is, to let it take that life's place.
        self._wanted = host.me not in config.idle
        if config.view > self.view:
            self._transition_to_view(config)

    def _transition_to_view(self, config: Config) -> None:
        host = self.host
        self._member = (host.me, host.incarnations[host.me]) in config.members
        if not self._member and config.lineage != self._lineage:
            host.discard_uncommitted()
        self.view, self._lineage = config.view, config.lineage
        self.members = tuple(index for index, _ in config.members)
        self.feeds, self.intake, self.serving, self.leads = {}, None, False, False
        self._start, self._lengths, self._announced = None, {}, (-1, -math.inf)
        self._asker, self._hurried = Asker(host), {}
        # A restarted replica is not the member that had its index.
        voters = [index for index in self.members if self._member or index != host.me]
        host.enter_view(config.view, voters, len(voters))

    def on_later_view(self, view: int) -> None:
        """Only the controller changes views."""

    def on_message(self, peer: int, view: int, message: Message) -> None:
        if view != self.view or not self._member:
            return
        if isinstance(message, Append) and self.intake is not None:
            self.intake.on_append(message)
        elif isinstance(message, Ack) and peer in self.feeds:
            self.feeds[peer].on_ack(message)
        elif isinstance(message, Reconcile):
            self._on_reconcile(peer, message)
        elif isinstance(message, Hurry):
            self._hurried[peer] = message.upto
        elif isinstance(message, Committed) and self.serving:
            self.log.commit_to(message.upto)

    def _on_reconcile(self, peer: int, reconcile: Reconcile) -> None:
        if self._start is not None:
            if not reconcile.agreed:
                self.host.send(peer, Reconcile(self._start, agreed=True))
        elif reconcile.agreed:
            assert reconcile.last == self.log.last
            self._transition_to_serving()
        elif differ(reconcile.fingerprint, self.host.fingerprint(reconcile.last)):
            if reconcile.last == self.log.last:  # Or else the shorter one finds it, as it fetches.
                self.host.catch_up(peer, self.log.last)
        else:
            if peer not in self._lengths:
                self.host.send(peer, self._own_length())
            self._lengths[peer] = max(reconcile.last, self._lengths.get(peer, 0))

    def _own_length(self) -> Reconcile:
        return Reconcile(self.log.last, False, self.host.fingerprint(self.log.last))

    def _reconcile(self) -> None:
        host, last = self.host, self.log.last
        self._lengths[host.me] = last
        longest = max(self._lengths, key=self._lengths.__getitem__)
        if self._lengths[longest] > last:
            host.mark("log reconciled")
            host.catch_up(longest, last)
        elif all(self._lengths.get(member) == last for member in self.members):
            self._transition_to_serving()
            return
        if last != self._announced[0] or host.now - self._announced[1] >= RESEND:
            self._announced = (last, host.now)
            self._tell_members(self._own_length())

    def _transition_to_serving(self) -> None:
        self._start, self.serving, self.leads = self.log.last, True, self.members[0] == self.host.me
        self.log.commit_to(self._start)
        self._tell_members(Reconcile(self._start, agreed=True))
        source, targets = self.links()
        self.intake = None if source is None else Intake(self.host, source)
        self.feeds = {peer: Feed(self.host, peer, self._start) for peer in targets}
        self.host.mark("view begun")

    def _tell_members(self, message: Message) -> None:
        for member in self.members:
            if member != self.host.me:
                self.host.send(member, message)

    def on_writes(self, writes: list[bytes]) -> None:
        if self.leads:
            self.host.admit(writes)
        else:
            self.host.refuse(writes)

    def hurry(self) -> None:
        if self.serving and self.committer != self.host.me:
            self._asker.ask(self.committer)

    def _tell_the_hurried(self) -> None:
        for peer in [peer for peer, index in self._hurried.items() if index <= self.log.commit]:
            del self._hurried[peer]
            self.host.send(peer, Committed(self.log.commit))

    def tick(self) -> None:
        for feed in self.feeds.values():
            feed.tick()

    def flush(self) -> None:
        if not self._member:
            if self._wanted and self.members[-1] != self.host.me:
                self.host.catch_up(self.members[-1], self.log.last)
        elif not self.serving:
            self._reconcile()
        if self.serving:
            self.advance()
            if self._hurried:
                self._tell_the_hurried()
        else:
            self.host.apply(self.log.commit)
