"""Tells recipients of the events that have committed.

Only the replica that is first to know of a commit serves them, while it holds its lease. Its log
has every write that was ever answered, so it can say where the present is. At any other replica a
recipient waits in silence, in case that one takes over.
"""

import math
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Final, NamedTuple

from harmonia.hosts.keyspace.audience import Interests
from harmonia.hosts.keyspace.events import Events, weight
from harmonia.hosts.replica.peers.lease import Term
from harmonia.wire.events import (
    MAX_PATTERNS,
    MAX_TOPICS,
    WINDOW,
    Bookmark,
    Counts,
    Follow,
    News,
    Published,
    Topic,
    no_counts,
)

_SCAN: Final = 2048
"""Messages that one step looks through for one recipient."""
_NEWS_WEIGHT: Final = 1024


class Office(NamedTuple):
    """A stretch of time for which a replica serves recipients."""

    owner: int
    generation: int
    term: Term


class _Staged(NamedTuple):
    present: int
    """The changes hold once the log has committed up to here."""
    version: int
    changes: Counts


@dataclass(eq=False)
class _Recipient:
    """As one of its links shows it."""

    name: int
    told: Bookmark | None
    """Where its last news ended."""
    served: bool = False
    cursor: int = 0
    """The messages up to here are told, or are not wanted."""
    interests: Interests = field(default_factory=Interests)
    keys: set[bytes] = field(default_factory=set)
    """Its next news has these."""
    asked: Counts = field(default_factory=no_counts)
    version: int = 0
    """That of `asked`."""
    staged: _Staged | None = None
    confirmed: int = 0
    heard: int = 0
    spoken: int = 0
    weight: int = 0
    taken: int = 0
    due: float = -math.inf
    """When it gets news even if there is none."""


class Herald:
    """Invariant: a link's news has every wanted message after its bookmark once, in order.

    Where that cannot be, the next news begins at another bookmark, which its recipient sees.
    """

    def __init__(self, events: Events, pause: float, marks: Counter[str]) -> None:
        """`pause` is the longest that a recipient goes without news."""
        self._events = events
        self._pause = pause
        self._marks = marks
        self.recipients: dict[Hashable, _Recipient] = {}
        self._asking: dict[Hashable, _Recipient] = {}
        """Those that await a confirmation or more messages. Most steps need look at no other."""
        self._due = -math.inf
        """When all are next looked at, if nothing is released."""
        self._office: Office | None = None
        self._certain = 0
        self._news: list[tuple[Hashable, News]] = []
        self.behind = False
        """Another step is due at once."""

    def on_follow(self, link: Hashable, follow: Follow) -> None:
        if follow.number == 0:
            self.recipients.setdefault(link, _Recipient(follow.name, follow.after))
        recipient = self.recipients.get(link)
        if recipient is None or follow.number != recipient.heard:
            return  # If one was lost, its sender will give this link up.
        recipient.heard += 1
        self._asking[link] = recipient
        recipient.version, recipient.taken, self.behind = follow.version, follow.taken, True
        for kind, asked in zip(Topic, recipient.asked, strict=True):
            asked.update(follow.changes[kind])
            most = MAX_PATTERNS if kind is Topic.PATTERN else MAX_TOPICS
            if len(asked) + len(recipient.interests.counts[kind]) > 3 * most:
                self.on_unfollow(link)

    def on_unfollow(self, link: Hashable) -> None:
        self._asking.pop(link, None)
        if (recipient := self.recipients.pop(link, None)) is not None:
            self._recount(recipient.name)
            self._await(recipient, dict.fromkeys(recipient.interests.counts[Topic.KEY], 0))

    def attend(self, office: Office | None, present: int) -> bool:
        """Take up what recipients have asked. Return whether any of them waits for a commit."""
        if office != self._office:
            self._dismiss()
            self._office = office
        if office is None:
            return False
        waiting = bool(self._events.unreleased)
        for recipient in self._asking.values():
            if recipient.staged is None and recipient.version > recipient.confirmed:
                self._stage(recipient, office, present)
            waiting |= recipient.staged is not None
        return waiting

    def _dismiss(self) -> None:
        for link, recipient in list(self.recipients.items()):
            if recipient.served:
                self._tell(link, recipient, [], last=True)
                self.on_unfollow(link)
                self.behind = True

    def _stage(self, recipient: _Recipient, office: Office, present: int) -> None:
        changes, recipient.asked = recipient.asked, no_counts()
        recipient.staged = _Staged(present, recipient.version, changes)
        self._await(recipient, changes[Topic.KEY])  # Later entries may be applied ahead.
        begun, recipient.served = recipient.served, True
        if self._events.audience.members.get(recipient.name) is not recipient.interests:
            self._recount(recipient.name)
        if begun:
            return
        if recipient.told is not None and recipient.told[:2] == office[:2]:
            recipient.cursor = recipient.told.number
            recipient.interests.update(changes)
            self._marks["recipient resumed"] += 1
        else:
            recipient.told = None

    def _recount(self, name: int) -> None:
        """A recipient has several links while it seeks, and one that is dead may linger."""
        members = self._events.audience.members
        if links := [
            each for each in self.recipients.values() if each.name == name and each.served
        ]:
            members[name] = max(links, key=lambda each: each.version).interests
        else:
            members.pop(name, None)

    def _await(self, recipient: _Recipient, changes: dict[bytes, int]) -> None:
        awaited, own = self._events.awaited, recipient.interests.counts[Topic.KEY]
        for key, count in changes.items():
            awaited[key] += (count > 0) - (key in own)
            if not awaited[key]:
                del awaited[key]
        recipient.interests.update(({}, {}, {}, changes))

    def release(self, certain: int, now: float) -> list[tuple[Hashable, News]]:
        """The log up to an index has committed, and has been applied for good."""
        events, self.behind, before = self._events, False, self._events.released
        keys, self._certain = events.release(certain), certain
        if everyone := bool(keys or events.released > before or now >= self._due):
            self._due = now + self._pause / 2
        for link, recipient in list((self.recipients if everyone else self._asking).items()):
            if recipient.served:
                recipient.keys |= recipient.interests.counts[Topic.KEY].keys() & keys
                if recipient.weight - recipient.taken < WINDOW:
                    self._serve(link, recipient, now)
        news, self._news = self._news, []
        return news

    def _serve(self, link: Hashable, recipient: _Recipient, now: float) -> None:
        released, staged = self._events.released, recipient.staged
        if recipient.told is not None and not self._reaches(recipient):
            self._marks["recipient left behind"] += 1
            self._begin(recipient)
        messages = self._gather(recipient) if recipient.told and recipient.cursor < released else []
        if recipient.told is not None and recipient.cursor < released:
            self._asking[link], self.behind = recipient, True
        elif staged is not None and staged.present <= self._certain:
            self._confirm(recipient, staged)
        elif recipient.version <= recipient.confirmed:
            self._asking.pop(link, None)
        if messages or recipient.keys or now >= recipient.due:
            recipient.due = now + self._pause
            self._tell(link, recipient, messages)

    def _reaches(self, recipient: _Recipient) -> bool:
        """Whether all that it may want is still kept."""
        return recipient.cursor >= self._events.forgotten or not recipient.interests.listens

    def _begin(self, recipient: _Recipient) -> None:
        assert self._office is not None
        recipient.cursor = max(self._events.released, self._events.forgotten)
        recipient.told, recipient.due = Bookmark(*self._office[:2], recipient.cursor), -math.inf

    def _gather(self, recipient: _Recipient) -> list[Published]:
        events, found, room = self._events, [], WINDOW // 4
        if not recipient.interests.listens:
            recipient.cursor = events.released
        end = min(events.released, recipient.cursor + _SCAN)
        while recipient.cursor < end and room > 0:
            recipient.cursor += 1
            message = events.messages[recipient.cursor]
            if recipient.interests.receivers(message.kind, message.channel):
                found.append(message)
                room -= weight(message)
        return found

    def _confirm(self, recipient: _Recipient, staged: _Staged) -> None:
        if recipient.told is None or recipient.cursor > self._events.published:
            self._begin(recipient)
        recipient.interests.update(staged.changes)
        recipient.keys.update(key for key, count in staged.changes[Topic.KEY].items() if count)
        recipient.staged, recipient.confirmed, recipient.due = None, staged.version, -math.inf
        self.behind |= recipient.version > recipient.confirmed

    def _tell(
        self, link: Hashable, recipient: _Recipient, messages: list[Published], last: bool = False
    ) -> None:
        after, upto, keys = recipient.told, recipient.cursor, sorted(recipient.keys)
        recipient.weight += _NEWS_WEIGHT + sum(map(weight, messages)) + sum(map(len, keys))
        counts, version = (recipient.spoken, recipient.weight), recipient.confirmed
        news = News(*counts, after, upto, messages, keys, version, self._certain, last)
        self._news.append((link, news))
        recipient.spoken += 1
        recipient.told = after and after._replace(number=upto)
        recipient.keys.clear()
