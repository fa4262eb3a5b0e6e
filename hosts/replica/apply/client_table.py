"""The replicated table that makes a retried write take effect once (rule 6).

A session has one write outstanding, and the table keeps its last. Each write names a log index
that was committed before the write was first sent, so any earlier execution of it lies after that
index. Records more than `RETENTION` entries old are dropped, and a write whose index is that old is
refused. Both depend on the log alone, so all replicas decide alike.
"""

import itertools
from collections import deque
from collections.abc import Mapping
from enum import Enum, auto
from typing import Final

RETENTION: Final = 1 << 20
MAX_RESULT_BYTES: Final = 64 << 20
"""Past this the oldest large results go, and their retries learn only "unknown outcome"."""
MAX_SAVED_RESULT: Final = 1 << 20
"""A snapshot has no larger result, since writing one would delay a beat."""
SHARDS: Final = 127
_SMALL_RESULT: Final = 64
_BOOKKEEPING: Final = 200

Record = tuple[int, int, bytes | None]
"""Request number, log index and result."""


class Verdict(Enum):
    NEW = auto()
    REPEAT = auto()
    SUPERSEDED = auto()
    EXPIRED = auto()


_NEW: Final = Verdict.NEW


class ClientTable:
    """In shards, so that no resizing, sweep or copy of it takes long enough to delay a beat."""

    def __init__(self) -> None:
        self.shards: list[dict[int, Record]] = [{} for _ in range(SHARDS)]
        """Each by session, oldest first."""
        self._unswept = itertools.cycle(self.shards)
        self._large: deque[tuple[int, int, int]] = deque()
        """The session, index and cost of each large result, oldest first."""
        self._large_cost = 0
        self._unsaved: dict[tuple[int, int], bytes] = {}
        """By session and index: the results that are too large for a record."""

    def judge(self, session: int, request: int, since: int, index: int) -> Verdict:
        """Decide on the write at `index`, and enter it if it is new."""
        records = self.shards[session % SHARDS]
        record = records.get(session)
        if record is not None and record[0] >= request and index - record[1] <= RETENTION:
            return Verdict.REPEAT if record[0] == request else Verdict.SUPERSEDED
        if not 0 < since < index <= since + RETENTION:
            return Verdict.EXPIRED
        if record is not None:
            del records[session]  # Its next record goes to the end.
        records[session] = (request, index, None)
        return _NEW

    def remember(self, session: int, request: int, index: int, result: bytes) -> None:
        self.shards[session % SHARDS][session] = (request, index, result)
        if len(result) > _SMALL_RESULT:
            if len(result) > MAX_SAVED_RESULT:
                self.shards[session % SHARDS][session] = (request, index, None)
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
                self.remember(session, record[0], record[1], record[2])

    def sweep(self, stable: int) -> None:
        """Drop the old records of the next shard. No entry up to `stable` will be applied again."""
        records = next(self._unswept)
        old = itertools.takewhile(lambda each: stable - records[each][1] > RETENTION, records)
        for session in list(old):
            del records[session]

    def _bound_results(self) -> None:
        while self._large_cost > MAX_RESULT_BYTES and len(self._large) > 1:
            session, index, cost = self._large.popleft()
            self._large_cost -= cost
            self._unsaved.pop((session, index), None)
            if (record := self.record(session)) is not None and record[1] == index:
                self.shards[session % SHARDS][session] = (record[0], index, None)
