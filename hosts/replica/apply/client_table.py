"""The replicated table that makes a retried write take effect once (rule 6).

A session has one write outstanding, and the table keeps its last. Each write names a log index
that was committed before the write was first sent, so any earlier execution of it lies after that
index. Records more than `RETENTION` entries old are dropped, and a write whose index is that old is
refused. Both depend on the log alone, so all replicas decide alike.
"""

import itertools
from collections import deque
from collections.abc import Iterable, Mapping
from enum import Enum, auto
from typing import Final

RETENTION: Final = 1 << 20
MAX_RESULT_BYTES: Final = 64 << 20
"""Past this the oldest large results go, and their retries learn only "unknown outcome"."""
MAX_SAVED_RESULT: Final = 1 << 20
"""A snapshot has no larger result, since writing one would delay a beat."""
SHARDS: Final = 127
_SWEEP_EVERY: Final = RETENTION // (8 * SHARDS)
"""Entries. So each shard is swept eight times in the life of a record."""
_SMALL_RESULT: Final = 64
_BOOKKEEPING: Final = 200

Record = tuple[int, int, bytes | None]
"""Request number, log index and result."""
Identity = tuple[int, int, int]
"""A write's request number, its session, and the committed index that it names."""


class Verdict(Enum):
    """Why a write does not run."""

    REPEAT = auto()
    SUPERSEDED = auto()
    EXPIRED = auto()


class ClientTable:
    """In shards, so that no resizing, sweep or copy of it takes long enough to delay a beat."""

    def __init__(self) -> None:
        self.shards: list[dict[int, Record]] = [{} for _ in range(SHARDS)]
        """Each by session."""
        self._unswept = itertools.cycle(self.shards)
        self._swept = 0
        self._large: deque[tuple[int, int, int]] = deque()
        """The session, index and cost of each large result, oldest first."""
        self._large_cost = 0
        self._unsaved: dict[tuple[int, int], bytes] = {}
        """By session and index: the results that are too large for a record."""

    def judge(self, writes: Iterable[Identity], indexes: Iterable[int]) -> dict[int, Verdict]:
        """Enter the writes that are new, and return the verdicts on the others by index."""
        shards, refused = self.shards, {}
        for (request, session, since), index in zip(writes, indexes, strict=True):
            records = shards[session % SHARDS]
            record = records.get(session)
            if record is not None and record[0] >= request and index - record[1] <= RETENTION:
                refused[index] = Verdict.REPEAT if record[0] == request else Verdict.SUPERSEDED
            elif 0 < since < index <= since + RETENTION:
                records[session] = (request, index, None)
            else:
                refused[index] = Verdict.EXPIRED
        return refused

    def remember(
        self, writes: Iterable[Identity], indexes: Iterable[int], results: Iterable[bytes]
    ) -> None:
        shards = self.shards
        for (request, session, _), index, result in zip(writes, indexes, results, strict=True):
            shards[session % SHARDS][session] = (request, index, result)
            if len(result) > _SMALL_RESULT:
                if len(result) > MAX_SAVED_RESULT:
                    shards[session % SHARDS][session] = (request, index, None)
                    self._unsaved[session, index] = result
                self._large.append((session, index, len(result) + _BOOKKEEPING))
                self._large_cost += len(result) + _BOOKKEEPING
                self._bound_results()

    def record(self, session: int) -> Record | None:
        return self.shards[session % SHARDS].get(session)

    def result(self, session: int, request: int) -> bytes | None:
        if (record := self.record(session)) is None or record[0] != request:
            return None
        return self._unsaved.get((session, record[1])) if record[2] is None else record[2]

    def restore(self, records: Mapping[int, Record | None]) -> None:
        """Put these sessions back as they were, or as a snapshot has them."""
        for session, record in records.items():
            if record is None:
                self.shards[session % SHARDS].pop(session, None)
            elif record[2] is None:
                self.shards[session % SHARDS][session] = record
            else:
                self.remember([(record[0], session, 0)], [record[1]], [record[2]])

    def sweep(self, stable: int) -> None:
        """Drop a shard's old records if it is time. No entry up to `stable` is applied again."""
        if stable >= self._swept + _SWEEP_EVERY:
            self._swept, oldest, records = stable, stable - RETENTION, next(self._unswept)
            for session in [each for each, record in records.items() if record[1] < oldest]:
                del records[session]

    def _bound_results(self) -> None:
        while self._large_cost > MAX_RESULT_BYTES and len(self._large) > 1:
            session, index, cost = self._large.popleft()
            self._large_cost -= cost
            self._unsaved.pop((session, index), None)
            if (record := self.record(session)) is not None and record[1] == index:
                self.shards[session % SHARDS][session] = (record[0], index, None)
