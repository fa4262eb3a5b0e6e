"""Who listens to which channels. It is no part of the replicated state."""

import functools
from typing import Final

from harmonia.hosts.keyspace import scan_glob
from harmonia.wire.events import MAX_PATTERNS, Counts, Topic, no_counts

matcher: Final = functools.lru_cache(maxsize=4 * MAX_PATTERNS)(scan_glob.matcher)


class Interests:
    """What the clients of one recipient want."""

    def __init__(self) -> None:
        self.counts = no_counts()

    def update(self, changes: Counts) -> None:
        for counts, changed in zip(self.counts, changes, strict=True):
            counts.update(changed)
            for name in [name for name, count in changed.items() if count <= 0]:
                del counts[name]

    @property
    def listens(self) -> bool:
        return any(self.counts[: Topic.KEY])

    def receivers(self, kind: Topic, channel: bytes) -> int:
        """As in Redis, a client counts once for the channel, and once for each matching pattern."""
        found = self.counts[kind].get(channel, 0)
        if kind is Topic.CHANNEL:
            for pattern, count in self.counts[Topic.PATTERN].items():
                if matcher(pattern)(channel):
                    found += count
        return found


class Audience:
    """All recipients go to one replica of a group, which therefore knows the whole audience."""

    def __init__(self) -> None:
        self.members: dict[int, Interests] = {}
        """By their recipients' names."""

    def receivers(self, kind: Topic, channel: bytes) -> int:
        return sum(each.receivers(kind, channel) for each in self.members.values())

    def subscribers(self, kind: Topic, name: bytes) -> int:
        return sum(each.counts[kind].get(name, 0) for each in self.members.values())

    def names(self, kind: Topic) -> set[bytes]:
        return {name for each in self.members.values() for name in each.counts[kind]}
