"""Shares out the events of all groups among one process's clients, with no I/O.

A transaction or a script can publish on any channel in its own group. So channels and patterns are
followed in every group, and a key only in its own.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from typing import Final, NamedTuple

from harmonia.cluster import Cluster
from harmonia.errors import InputError
from harmonia.hosts.client.recipient import Link, Outbox, Recipient
from harmonia.hosts.keyspace.audience import matcher
from harmonia.hosts.keyspace.scan_glob import MAX_PATTERN
from harmonia.wire.events import (
    MAX_PATTERNS,
    MAX_TOPIC_BYTES,
    MAX_TOPICS,
    News,
    Published,
    Topic,
)

TIMEOUT: Final = 4.0
"""Seconds in which every group must confirm a change of subscriptions."""
MAX_UNREAD: Final = 32 << 20
"""Bytes of messages that may wait for one subscriber."""

Name = tuple[Topic, bytes]


class Subscriber:
    """`on_message` gets the name that matched. After `on_lost` it has no subscription left."""

    def __init__(
        self, on_message: Callable[[Name, Published], None], on_lost: Callable[[str], None]
    ) -> None:
        self.on_message = on_message
        self.on_lost = on_lost
        self.names: dict[Topic, dict[bytes, None]] = {kind: {} for kind in Topic}
        """What it has asked for, in that order."""
        self.removed = False


class _Change(NamedTuple):
    version: int
    subscriber: Subscriber
    dropped: list[Name]
    done: Callable[[], None]


class Subscribers:
    """Call `tick` after all else, and then send what `outbox` holds and clear it.

    Invariant: from the confirmation of a subscription on, its subscriber gets each message once,
    in the order of each group's log, or else is lost.
    """

    def __init__(self, cluster: Cluster, timeout: float = TIMEOUT) -> None:
        self.cluster = cluster
        """Its owner may replace it, as replicas and switches are added."""
        self.outbox: Outbox = []
        self.on_ready: Callable[[bytes], None] = lambda key: None
        """Called when the want of a key is confirmed, and after each write that may fill it."""
        self.on_commit: Callable[[int, int], None] = lambda group, index: None
        self._timeout = timeout
        self._recipients = [Recipient(group, self.outbox) for group in range(len(cluster.groups))]
        self._table: dict[Topic, dict[bytes, dict[Subscriber, int]]] = {k: {} for k in Topic}
        """By kind, name and subscriber: the version from which it gets messages."""
        self._counts: dict[Topic, Counter[bytes]] = {kind: Counter() for kind in Topic}
        self._size = self._version = 0
        self._changes: deque[_Change] = deque()
        self._deadlines: deque[float] = deque()
        """Those of the first changes. The next `tick` gives the others theirs."""

    @property
    def deadline(self) -> float:
        own = self._deadlines[0] if self._deadlines else math.inf
        return min(own, *(recipient.deadline for recipient in self._recipients))

    def count(self, kind: Topic) -> int:
        return len(self._counts[kind])

    def check_room(self, kind: Topic, names: Iterable[bytes]) -> None:
        """Raise InputError unless these can be wanted as well."""
        new = set(names).difference(self._counts[kind]) if self._counts[kind] else set(names)
        most = MAX_PATTERNS if kind is Topic.PATTERN else MAX_TOPICS
        if self.count(kind) + len(new) > most:
            raise InputError(f"one process may wait on {most:,} {kind.name.lower()}s at most")
        if self._size + sum(map(len, new)) > MAX_TOPIC_BYTES:
            raise InputError(f"one process may wait on names of {MAX_TOPIC_BYTES:,} bytes in all")
        if kind is Topic.PATTERN and max(map(len, new), default=0) > MAX_PATTERN:
            raise InputError(f"a pattern may have {MAX_PATTERN:,} bytes at most")

    def want(self, key: bytes, group: int) -> None:
        self._count([(Topic.KEY, key)], 1, [self._recipients[group]])

    def unwant(self, key: bytes, group: int) -> None:
        self._count([(Topic.KEY, key)], -1, [self._recipients[group]])

    def change(
        self,
        subscriber: Subscriber,
        add: Sequence[Name],
        drop: Sequence[Name],
        done: Callable[[], None],
    ) -> None:
        """`done` is called once all groups have confirmed it. Until then, make no other change."""
        for kind in {kind for kind, _ in add}:
            self.check_room(kind, (name for each, name in add if each is kind))
        own = subscriber.names
        added = [(kind, name) for kind, name in dict.fromkeys(add) if name not in own[kind]]
        dropped = [(kind, name) for kind, name in dict.fromkeys(drop) if name in own[kind]]
        self._count(dropped, -1, self._recipients)
        self._count(added, 1, self._recipients)
        for kind, name in dropped:
            del own[kind][name]
        for kind, name in added:
            own[kind][name] = None
            self._table[kind].setdefault(name, {})[subscriber] = self._version
        self._changes.append(_Change(self._version, subscriber, dropped, done))

    def remove(self, subscriber: Subscriber) -> None:
        """It hears nothing more, not even of a change that it has begun."""
        names = [(kind, name) for kind, own in subscriber.names.items() for name in own]
        if names:
            self._count(names, -1, self._recipients)
        self._forget(subscriber, names)
        subscriber.names = {kind: {} for kind in Topic}
        subscriber.removed = True

    def _count(self, names: Sequence[Name], step: int, recipients: Sequence[Recipient]) -> None:
        for kind, name in names:
            counts = self._counts[kind]
            before = counts[name]
            counts[name] = count = before + step
            self._size += len(name) * (bool(count) - bool(before))
            if not count:
                del counts[name]
            for recipient in recipients:
                recipient.want(kind, name, count)
        self._version += 1
        for recipient in recipients:
            recipient.commit(self._version)

    def _forget(self, subscriber: Subscriber, names: Iterable[Name]) -> None:
        for kind, name in names:
            del self._table[kind][name][subscriber]
            if not self._table[kind][name]:
                del self._table[kind][name]

    def tick(self, now: float) -> None:
        while self._deadlines and self._deadlines[0] <= now:
            problem = f"a group did not answer in {self._timeout:g} s; see `harmonia status`"
            self._lose(self._end_change().subscriber, problem)
        self._deadlines += [now + self._timeout] * (len(self._changes) - len(self._deadlines))
        for recipient in self._recipients:
            recipient.tick(self.cluster, now)

    def on_progress(self, link: Link, now: float) -> None:
        self._recipients[link.group].on_progress(link, now)

    def on_closed(self, link: Link) -> None:
        self._recipients[link.group].on_closed(link)

    def receive(self, link: Link, news: News, now: float) -> None:
        recipient = self._recipients[link.group]
        if not recipient.accept(link, news, now):
            return
        if recipient.misses(news):
            self._lose_all(recipient.confirmed)
        for message in news.messages:
            self._deliver(message, recipient.confirmed)
        recipient.advance(news, now)
        if news.keys and news.commit:
            self.on_commit(link.group, news.commit)
        for key in news.keys:
            self.on_ready(key)
        while self._changes and self._changes[0].version <= self._confirmed:
            if not (change := self._end_change()).subscriber.removed:
                change.done()

    @property
    def _confirmed(self) -> int:
        return min(recipient.confirmed for recipient in self._recipients)

    def _end_change(self) -> _Change:
        change = self._changes.popleft()
        if self._deadlines:
            self._deadlines.popleft()
        self._forget(change.subscriber, change.dropped)
        return change

    def _deliver(self, message: Published, confirmed: int) -> None:
        kind, channel, _ = message
        names = [(kind, channel)]
        if kind is Topic.CHANNEL and (patterns := self._table[Topic.PATTERN]):
            names += [(Topic.PATTERN, each) for each in patterns if matcher(each)(channel)]
        for name in names:
            for subscriber, since in list(self._table[name[0]].get(name[1], {}).items()):
                if since <= confirmed and not subscriber.removed:
                    subscriber.on_message(name, message)

    def _lose_all(self, confirmed: int) -> None:
        rows = (row for names in self._table.values() for row in names.values())
        begun = {each: None for row in rows for each, since in row.items() if since <= confirmed}
        for subscriber in begun:
            self._lose(subscriber, "it may have missed messages, which no replica keeps any longer")

    def _lose(self, subscriber: Subscriber, reason: str) -> None:
        if not subscriber.removed:
            self.remove(subscriber)
            subscriber.on_lost(reason)
