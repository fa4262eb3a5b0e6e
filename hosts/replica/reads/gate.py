"""Decides, for each read of a step, whether it runs now, waits, or goes another way."""

from collections import Counter
from collections.abc import Callable

from harmonia.hosts.replica.reads.guard import Guard
from harmonia.hosts.replica.reads.reader import Reader
from harmonia.hosts.replica.reads.waits import Waits
from harmonia.hosts.replica.requests.handler import RequestHandler
from harmonia.wire import Path
from harmonia.wire.codec import STAMP


class ReadGate:
    """Invariant: a read reaches the reader only under a lease, and only past its guard.

    In a step, call `begin`, then one of `serve`, `hand_back` and `turn_away`, and then `release`.
    """

    def __init__(
        self,
        reader: Reader,
        handler: RequestHandler,
        use_data: Callable[[], None],
        patience: float,
        marks: Counter[str],
    ) -> None:
        self._reader = reader
        self._handler = handler
        self._use_data = use_data
        self._waits = Waits(handler, patience, marks)
        self._guard = Guard()
        self.normal: list[bytes] = []
        """The reads that the protocol has passed in this step."""

    @property
    def waiting(self) -> bool:
        return bool(self._waits.behind.count or self._waits.held.count)

    def awaits_commit(self, unapplied: bool) -> bool:
        """Whether reads wait for entries that are in the log already."""
        return bool(self._waits.held.count or (unapplied and self._waits.behind.count))

    def take_normal(self, reads: list[bytes]) -> None:
        self.normal += reads

    def begin(self, term: object, guard: Guard, now: float) -> None:
        self._guard = guard
        self._waits.enter(term, guard, now)

    def serve(self, fast: list[bytes], bound: list[bytes], current: bool) -> None:
        """Check this step's reads and those that have waited, and queue those that pass.

        A `current` replica has applied all that has committed anywhere.
        """
        guard, waits, normal, self.normal = self._guard, self._waits, self.normal, []
        if fast and guard.ahead:
            guard.completed(fast[-1][STAMP])
        passed, rejected = guard.sort(fast)
        hold = None
        if rejected or bound or waits.behind.count:
            waited, hold = waits.sort(guard, rejected, bound, current)
            passed += waited
        if passed or normal:
            self._use_data()
            self._reader.serve(passed + normal, hold)

    def hand_back(self, reads: list[bytes]) -> None:
        """The replica may not read."""
        normal, self.normal = self.normal, []
        self._handler.refuse(normal)
        self._waits.hand_back(reads, Path.NO_LEASE)
        self._waits.give_up()

    def turn_away(self, reads: list[bytes]) -> None:
        """The store is at long work, and another replica may be free."""
        normal, self.normal = self.normal, []
        self._reader.turn_away(reads + normal)

    def release(self) -> None:
        """Answer the reads whose results have committed, and end the waits that last too long."""
        self._waits.release(self._guard)
