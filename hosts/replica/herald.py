"""Tells followers of the events that have committed.

Only the replica that is first to know of a commit serves them, while it holds its lease. Its log
has every write that was ever answered, so it can say where the present is. At any other replica a
follower waits in silence, in case that one takes over.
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
"""Messages that one step looks through for one follower."""
_NEWS_WEIGHT: Final = 1024


class Office(NamedTuple):
    """A stretch of time for which a replica serves followers."""

    owner: int
    generation: int
    term: Term


class _Staged(NamedTuple):
    present: int
    """The changes hold once the log has committed up to here."""
    version: int
    changes: Counts


@dataclass(eq=False)
class _Follower:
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

    Where that cannot be, the next news begins at another bookmark, which its follower sees.
    """

    def __init__(self, events: Events, pause: float, marks: Counter[str]) -> None:
        """`pause` is the longest that a follower goes without news."""
        self._events = events
        self._pause = pause
        self._marks = marks
        self.followers: dict[Hashable, _Follower] = {}
        self._asking: dict[Hashable, _Follower] = {}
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
            self.followers.setdefault(link, _Follower(follow.name, follow.after))
        follower = self.followers.get(link)
        if follower is None or follow.number != follower.heard:
            return  # If one was lost, its sender will give this link up.
        follower.heard += 1
        self._asking[link] = follower
        follower.version, follower.taken, self.behind = follow.version, follow.taken, True
        for kind, asked in zip(Topic, follower.asked, strict=True):
            asked.update(follow.changes[kind])
            most = MAX_PATTERNS if kind is Topic.PATTERN else MAX_TOPICS
            if len(asked) + len(follower.interests.counts[kind]) > 3 * most:
                self.on_unfollow(link)

    def on_unfollow(self, link: Hashable) -> None:
        self._asking.pop(link, None)
        if (follower := self.followers.pop(link, None)) is not None:
            self._recount(follower.name)
            self._await(follower, dict.fromkeys(follower.interests.counts[Topic.KEY], 0))

    def attend(self, office: Office | None, present: int) -> bool:
        """Take up what followers have asked. Return whether any of them waits for a commit."""
        if office != self._office:
            self._dismiss()
            self._office = office
        if office is None:
            return False
        waiting = bool(self._events.unreleased)
        for follower in self._asking.values():
            if follower.staged is None and follower.version > follower.confirmed:
                self._stage(follower, office, present)
            waiting |= follower.staged is not None
        return waiting

    def _dismiss(self) -> None:
        for link, follower in list(self.followers.items()):
            if follower.served:
                self._tell(link, follower, [], last=True)
                self.on_unfollow(link)
                self.behind = True

    def _stage(self, follower: _Follower, office: Office, present: int) -> None:
        changes, follower.asked = follower.asked, no_counts()
        follower.staged = _Staged(present, follower.version, changes)
        self._await(follower, changes[Topic.KEY])  # Later entries may be applied ahead.
        begun, follower.served = follower.served, True
        if self._events.audience.members.get(follower.name) is not follower.interests:
            self._recount(follower.name)
        if begun:
            return
        if follower.told is not None and follower.told[:2] == office[:2]:
            follower.cursor = follower.told.number
            follower.interests.update(changes)
            self._marks["follower resumed"] += 1
        else:
            follower.told = None

    def _recount(self, name: int) -> None:
        """A follower has several links while it seeks, and one that is dead may linger."""
        members = self._events.audience.members
        if links := [each for each in self.followers.values() if each.name == name and each.served]:
            members[name] = max(links, key=lambda each: each.version).interests
        else:
            members.pop(name, None)

    def _await(self, follower: _Follower, changes: dict[bytes, int]) -> None:
        awaited, own = self._events.awaited, follower.interests.counts[Topic.KEY]
        for key, count in changes.items():
            awaited[key] += (count > 0) - (key in own)
            if not awaited[key]:
                del awaited[key]
        follower.interests.update(({}, {}, {}, changes))

    def release(self, certain: int, now: float) -> list[tuple[Hashable, News]]:
        """The log up to an index has committed, and has been applied for good."""
        events, self.behind, before = self._events, False, self._events.released
        keys, self._certain = events.release(certain), certain
        if everyone := bool(keys or events.released > before or now >= self._due):
            self._due = now + self._pause / 2
        for link, follower in list((self.followers if everyone else self._asking).items()):
            if follower.served:
                follower.keys |= follower.interests.counts[Topic.KEY].keys() & keys
                if follower.weight - follower.taken < WINDOW:
                    self._serve(link, follower, now)
        news, self._news = self._news, []
        return news

    def _serve(self, link: Hashable, follower: _Follower, now: float) -> None:
        released, staged = self._events.released, follower.staged
        if follower.told is not None and not self._reaches(follower):
            self._marks["follower left behind"] += 1
            self._begin(follower)
        messages = self._gather(follower) if follower.told and follower.cursor < released else []
        if follower.told is not None and follower.cursor < released:
            self._asking[link], self.behind = follower, True
        elif staged is not None and staged.present <= self._certain:
            self._confirm(follower, staged)
        elif follower.version <= follower.confirmed:
            self._asking.pop(link, None)
        if messages or follower.keys or now >= follower.due:
            follower.due = now + self._pause
            self._tell(link, follower, messages)

    def _reaches(self, follower: _Follower) -> bool:
        """Whether all that it may want is still kept."""
        return follower.cursor >= self._events.forgotten or not follower.interests.listens

    def _begin(self, follower: _Follower) -> None:
        assert self._office is not None
        follower.cursor = max(self._events.released, self._events.forgotten)
        follower.told, follower.due = Bookmark(*self._office[:2], follower.cursor), -math.inf

    def _gather(self, follower: _Follower) -> list[Published]:
        events, found, room = self._events, [], WINDOW // 4
        if not follower.interests.listens:
            follower.cursor = events.released
        end = min(events.released, follower.cursor + _SCAN)
        while follower.cursor < end and room > 0:
            follower.cursor += 1
            message = events.messages[follower.cursor]
            if follower.interests.receivers(message.kind, message.channel):
                found.append(message)
                room -= weight(message)
        return found

    def _confirm(self, follower: _Follower, staged: _Staged) -> None:
        if follower.told is None or follower.cursor > self._events.published:
            self._begin(follower)
        follower.interests.update(staged.changes)
        follower.keys.update(key for key, count in staged.changes[Topic.KEY].items() if count)
        follower.staged, follower.confirmed, follower.due = None, staged.version, -math.inf
        self.behind |= follower.version > follower.confirmed

    def _tell(
        self, link: Hashable, follower: _Follower, messages: list[Published], last: bool = False
    ) -> None:
        after, upto, keys = follower.told, follower.cursor, sorted(follower.keys)
        follower.weight += _NEWS_WEIGHT + sum(map(weight, messages)) + sum(map(len, keys))
        counts, version = (follower.spoken, follower.weight), follower.confirmed
        news = News(*counts, after, upto, messages, keys, version, self._certain, last)
        self._news.append((link, news))
        follower.spoken += 1
        follower.told = after and after._replace(number=upto)
        follower.keys.clear()
