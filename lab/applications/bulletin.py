"""Posts on a channel. A subscriber gets each once and in order, or is told that it may not have."""

import itertools
import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

from harmonia.lab.applications.routines import Anomaly, Execute, Routine, Transaction

_FIRST: Final = 2 * 10**6
"""Past the values of the simulator's other clients."""


@dataclass
class _Post:
    """The times are those of the bulletin's own count."""

    began: int
    committed_by: float = math.inf
    follows: bytes | None = None
    """The post that some subscriber got just before it."""


class Bulletin:
    """The channel has the name of the key, in which a transaction also leaves its post."""

    def __init__(self, key: str, bare: bool = True) -> None:
        """A `bare` PUBLISH goes to the first group, so only a key of that group may use one."""
        self.keys: Sequence[str] = [key]
        self.channel = key
        self._bare = bare
        self._clock = itertools.count()
        self._posts: dict[bytes, _Post] = {}
        self.listeners: list[Listener] = []

    def write(self, rng: random.Random) -> Routine:
        text = f"<{_FIRST + len(self._posts)}>"
        self._posts[text.encode()] = _Post(self.now())
        publish = ("PUBLISH", self.channel, text)
        if self._bare and rng.random() < 0.7:
            yield Execute(publish)
        else:
            yield Transaction([publish, ("SET", self.channel, text)])
        self._on_committed(text.encode())
        return "post"

    def read(self, rng: random.Random) -> Routine:
        """A post that shows in the key has committed, though its writer may never learn that."""
        if (text := (yield Execute(("GET", self.channel)))) is not None:
            self._on_committed(text)
        return "last post seen"

    def now(self) -> int:
        return next(self._clock)

    def find(self, text: bytes) -> _Post:
        if text not in self._posts:
            raise Anomaly(f"bulletin: nobody posted {text!r}")
        return self._posts[text]

    def _on_committed(self, text: bytes) -> None:
        if (post := self.find(text)).committed_by == math.inf:
            post.committed_by = self.now()
            for listener in self.listeners:
                listener.expect(text, post)


class Listener:
    """One subscription. Make it before subscribing, and `begin` it once that is confirmed."""

    def __init__(self, bulletin: Bulletin) -> None:
        self._bulletin = bulletin
        self._asked = bulletin.now()
        self._begun = math.inf
        self._got: dict[bytes, None] = {}
        self._latest_start = -1
        self.owed: dict[bytes, _Post] = {}
        """The posts that must still come, in the order in which they proved to have committed."""

    def begin(self) -> None:
        self._begun = self._bulletin.now()
        self._bulletin.listeners.append(self)

    def end(self) -> None:
        """It was told that it may have missed posts, and so is owed none."""
        if self in self._bulletin.listeners:
            self._bulletin.listeners.remove(self)

    def expect(self, text: bytes, post: _Post) -> None:
        if post.began > self._begun and text not in self._got:
            self.owed[text] = post

    def on_message(self, text: bytes) -> None:
        post, previous = self._bulletin.find(text), next(reversed(self._got), None)
        if text in self._got:
            raise Anomaly(f"bulletin: {text!r} came twice")
        if post.committed_by < self._asked:
            raise Anomaly(f"bulletin: {text!r} is older than the subscription")
        if post.committed_by < self._latest_start:
            raise Anomaly(f"bulletin: {text!r} came after a later post")
        self.owed.pop(text, None)
        for missed, earlier in itertools.islice(self.owed.items(), 1):
            if earlier.committed_by < post.began:
                raise Anomaly(f"bulletin: {missed!r} was missed")
        post.follows = post.follows or previous
        if previous not in (None, post.follows):
            raise Anomaly(f"bulletin: subscribers differ on what came before {text!r}")
        self._got[text], self._latest_start = None, max(self._latest_start, post.began)
