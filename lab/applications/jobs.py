"""Jobs in a stream, shared out by a consumer group. None is lost, and none is finished twice."""

import random
from collections.abc import Generator, Sequence
from typing import Any, Final

from harmonia.errors import CommandError
from harmonia.lab.applications.routines import Anomaly, Execute, Routine, Wish

_GROUP: Final = "g"
_CONSUMERS: Final = ("p", "q")
_AT_ONCE: Final = 2
_ALL: Final = 10**6


class Jobs:
    """A consumer may drop a job that it was given, and another then claims it."""

    def __init__(self, key: str) -> None:
        self.keys: Sequence[str] = [key]
        self._key = key
        self._has_group = False
        self._begun = 0
        self._ids: dict[int, bytes] = {}
        """By job: its entry, once an answer has shown that."""
        self._given: set[bytes] = set()
        self._open: set[bytes] = set()
        """The entries that nobody has begun to acknowledge."""
        self._acknowledged: set[bytes] = set()

    def write(self, rng: random.Random) -> Routine:
        if not self._has_group:
            yield from self._create_group()
        if (choice := rng.random()) < 0.4:
            return (yield from self._add())
        consumer, claims = rng.choice(_CONSUMERS), choice > 0.8
        entries = yield from (self._claim if claims else self._take)(consumer)
        if not entries:
            return "no job found"
        if rng.random() < 0.25:
            return "job dropped"
        for entry in entries:
            yield from self._acknowledge(entry)
        return "job claimed and done" if claims else "job done"

    def read(self, rng: random.Random) -> Routine:
        known = len(self._ids)
        if not known <= (length := (yield Execute(("XLEN", self._key)))) <= self._begun:
            raise Anomaly(f"jobs: {length} are there, of {known} added and {self._begun} begun")
        if self._has_group:
            yield from self._audit(self._open & self._given)
        return "jobs audited"

    def _create_group(self) -> Generator[Wish, Any, None]:
        try:
            yield Execute(("XGROUP", "CREATE", self._key, _GROUP, 0, "MKSTREAM"))
        except CommandError as error:
            if not str(error).startswith("BUSYGROUP"):
                raise
        self._has_group = True

    def _add(self) -> Routine:
        job = self._begun = self._begun + 1
        self._learn(job, (yield Execute(("XADD", self._key, "*", "job", job))))
        return "job added"

    def _learn(self, job: int, entry: bytes) -> bytes:
        if job not in self._ids:
            self._open.add(entry)
        if self._ids.setdefault(job, entry) != entry:
            raise Anomaly(f"jobs: job {job} is both {self._ids[job]!r} and {entry!r}")
        return entry

    def _take(self, consumer: str) -> Generator[Wish, Any, list[bytes]]:
        added = set(self._open)
        words = ("XREADGROUP", "GROUP", _GROUP, consumer, "COUNT", _AT_ONCE)
        streams = yield Execute((*words, "STREAMS", self._key, ">"))
        rows = streams[0][1] if streams else []
        entries = [self._learn(int(job), entry) for entry, (_, job) in rows]
        if twice := self._given.intersection(entries):
            raise Anomaly(f"jobs: {min(twice)!r} was given out as new twice")
        self._given.update(entries)
        if not entries and added:  # So each has been given out, if only in an answer that was lost.
            yield from self._audit(added)
        return entries

    def _claim(self, consumer: str) -> Generator[Wish, Any, list[bytes]]:
        finished = set(self._acknowledged)
        words = ("XAUTOCLAIM", self._key, _GROUP, consumer, 1, 0, "COUNT", _AT_ONCE)
        _, rows, _ = yield Execute(words)
        entries = [self._learn(int(job), entry) for entry, (_, job) in rows]
        if again := finished.intersection(entries):
            raise Anomaly(f"jobs: {min(again)!r} was claimed after it was done")
        return entries

    def _acknowledge(self, entry: bytes) -> Generator[Wish, Any, None]:
        self._open.discard(entry)
        if (yield Execute(("XACK", self._key, _GROUP, entry.decode()))):
            if entry in self._acknowledged:
                raise Anomaly(f"jobs: {entry!r} was done twice")
            self._acknowledged.add(entry)

    def _audit(self, given: set[bytes]) -> Generator[Wish, Any, None]:
        finished = set(self._acknowledged)
        rows = yield Execute(("XPENDING", self._key, _GROUP, "-", "+", _ALL))
        pending = {row[0] for row in rows}
        if again := finished & pending:
            raise Anomaly(f"jobs: {min(again)!r} is pending after it was done")
        if lost := (given & self._open) - pending:
            raise Anomaly(f"jobs: {min(lost)!r} is neither done nor pending")
