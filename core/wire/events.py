"""What a recipient and a replica say to each other on the events port. See docs/events.md."""

from enum import IntEnum
from typing import Final, NamedTuple

from harmonia.messages import message

MAX_RECIPIENTS: Final = 2048
"""Of one replica. A further one is turned away, and tries again."""
MAX_TOPICS: Final = 65536
"""Of each kind that one recipient wants, but for patterns."""
MAX_PATTERNS: Final = 1024
MAX_TOPIC_BYTES: Final = 16 << 20
"""Of all their names together."""
WINDOW: Final = 1 << 20
"""The weight of the news that a replica sends ahead of its recipient's word."""


class Topic(IntEnum):
    """The kinds of names that a recipient can want events for."""

    CHANNEL = 0
    PATTERN = 1
    SHARD = 2
    """A channel of SPUBLISH, which no pattern matches."""
    KEY = 3


Counts = tuple[dict[bytes, int], dict[bytes, int], dict[bytes, int], dict[bytes, int]]
"""By `Topic` and name: how many clients want it."""


def no_counts() -> Counts:
    return {}, {}, {}, {}


class Published(NamedTuple):
    kind: Topic
    channel: bytes
    payload: bytes


class Bookmark(NamedTuple):
    """A place among a group's messages, which every replica numbers alike, in the log's order."""

    owner: int
    generation: int
    """These two name the log."""
    number: int


@message
class Follow(NamedTuple):
    name: int
    """The same on all links of one recipient, so that its clients count once."""
    number: int
    """Counts from 0 on each link."""
    after: Bookmark | None
    """In a link's first: where to resume, or None for the present."""
    version: int
    changes: Counts
    """A link's first has all that is wanted. A count of 0 drops a name."""
    taken: int
    """The `weight` of the last news that has arrived."""


@message
class News(NamedTuple):
    number: int
    weight: int
    """Of all news on this link so far."""
    after: Bookmark | None
    upto: int
    """It has each wanted message after the bookmark, up to this number."""
    messages: list[Published]
    keys: list[bytes]
    """Those that are worth another look."""
    version: int
    """The changes up to this one hold for all later news."""
    commit: int
    """A log index that has committed, or 0. A write that names one saves a round trip."""
    last: bool = False
    """This replica serves the link no longer."""
