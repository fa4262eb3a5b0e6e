"""Follows one group's events, with no I/O, and goes on at another replica after a failure."""

import itertools
import math
import secrets
from typing import Final, NamedTuple

from harmonia.cluster import Cluster
from harmonia.hosts.keyspace.audience import Interests
from harmonia.wire.events import WINDOW, Bookmark, Counts, Follow, News, Topic, no_counts

LINGER: Final = 10.0
"""Seconds for which a link stays open although nothing is wanted."""
_PATIENCE: Final = 4
"""Lease times that a replica may take to confirm a change."""


class Link(NamedTuple):
    """One connection to a replica's events port, in a switch's network."""

    group: int
    switch: int
    replica: int
    serial: int


Outbox = list[tuple[Link, Follow | None]]
"""What to send on each link, which its first message opens. None closes it."""


class Recipient:
    """It seeks by asking every replica in every network, and keeps the first link that answers.

    Invariant: the news that `accept` passes is that of one link at a time, whole and in order.
    """

    def __init__(self, group: int, outbox: Outbox) -> None:
        self._group = group
        self._name = secrets.randbits(63)
        self._outbox = outbox
        self._interests = Interests()
        self._changes = no_counts()
        self.version = self.confirmed = 0
        """Of the last change, and of the last that a replica has confirmed."""
        self._sent_version = 0
        self._bookmark: Bookmark | None = None
        self._links: list[Link] = []
        self._serial = 0
        self._sent = self._received = self._weight = self._taken = 0
        """These count on the present links."""
        self._heard = self._busy = -math.inf
        self._asked = math.inf
        """Since when a change has awaited its confirmation."""
        self.deadline = math.inf

    def want(self, kind: Topic, name: bytes, count: int) -> None:
        self._changes[kind][name] = count

    def commit(self, version: int) -> None:
        """Give the changes so far a version. The next `tick` sends them."""
        self.version, self.deadline = version, -math.inf

    def tick(self, cluster: Cluster, now: float) -> None:
        lease = cluster.timing.lease
        self._interests.update(self._changes)
        if self.version > self.confirmed or any(self._interests.counts):
            self._busy = now
        if now >= self._busy + LINGER:
            self._keep(None)
            self._bookmark, self.deadline = None, math.inf
            return
        if not self._links or now >= min(self._heard + lease, self._asked + _PATIENCE * lease):
            self._seek(cluster, now)
        elif self.version > self._sent_version or self._weight - self._taken >= WINDOW // 4:
            self._send(None, self._changes, now)
        self.deadline = self._heard + lease

    def _seek(self, cluster: Cluster, now: float) -> None:
        self._keep(None)
        self._serial += 1
        ways = range(len(cluster.schedulers)), range(len(cluster.groups[self._group].replicas))
        self._links = [Link(self._group, *way, self._serial) for way in itertools.product(*ways)]
        self._sent = self._received = self._weight = 0
        self._heard, self._asked = now, now
        wanted = no_counts()
        for copy, counts in zip(wanted, self._interests.counts, strict=True):
            copy.update(counts)
        self._send(self._bookmark, wanted, now)

    def _send(self, after: Bookmark | None, changes: Counts, now: float) -> None:
        follow = Follow(self._name, self._sent, after, self.version, changes, self._weight)
        self._outbox += [(link, follow) for link in self._links]
        self._sent += 1
        self._changes, self._sent_version, self._taken = no_counts(), self.version, self._weight
        if self.version > self.confirmed:
            self._asked = min(self._asked, now)

    def _keep(self, kept: Link | None) -> None:
        self._outbox += [(link, None) for link in self._links if link != kept]
        self._links = [kept] if kept else []

    def on_progress(self, link: Link, now: float) -> None:
        """Some bytes have come, perhaps of news that takes long."""
        if link in self._links:
            self._heard = now

    def on_closed(self, link: Link) -> None:
        if self._received and link in self._links:
            self._give_up()

    def _give_up(self) -> None:
        self._keep(None)
        self.deadline = -math.inf

    def accept(self, link: Link, news: News, now: float) -> bool:
        """Whether this is the next news. If so, `advance` must follow."""
        if link not in self._links or news.number < self._received:
            return False
        if news.number > self._received:
            self._give_up()
            return False
        self._keep(link)
        self._received, self._weight, self._heard = news.number + 1, news.weight, now
        return True

    def misses(self, news: News) -> bool:
        """Whether messages may lie between the last news and this."""
        return news.after != self._bookmark

    def advance(self, news: News, now: float) -> None:
        self._bookmark = news.after and news.after._replace(number=news.upto)
        if news.version >= self._sent_version:
            self._asked = math.inf
        elif news.version > self.confirmed:
            self._asked = now
        self.confirmed = max(self.confirmed, news.version)
        if news.last:
            self._give_up()
