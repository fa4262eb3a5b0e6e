"""Runs the store's jobs one after another, and tells a busy store from a dead one."""

import math
from collections import deque
from typing import Final

from harmonia.hosts.store.interface import Job, Store

PAUSE: Final = -math.inf
"""What a job yields between the slices of some long work of its own."""
AWAIT_COMMIT: Final = math.inf
"""What a job yields while it waits for the protocol and not for the store."""


class Worker:
    """Jobs end in the order in which they were added, and none begins before the last has ended.

    So the store is always in a state that the queue has reached, or will reach in the same order.
    Those who add jobs bound their number: by the log's window, and by refusing reads.
    """

    def __init__(self, store: Store, patience: float) -> None:
        self._store = store
        self._patience = patience
        self.added = 0
        self.slow = False
        """Every turn for `patience` seconds or more has left work undone."""
        self._jobs: deque[Job[None]] = deque()
        self.deferred: Job[None] | None = None
        """The last job, if it awaits `release` or a later job."""
        self.ripe = False
        """That job is worth a turn, and the next step is to release it."""
        self._steps = 0
        self._checked: tuple[int, float] | None = None
        self._resume_at = math.inf
        self._busy_since = math.inf
        """Since when every turn has left work undone."""
        self.overran = False
        """The job that is running, or one before it, has outlasted a turn."""
        self.working = False
        """A job waits for the store."""
        self.hung = False
        """The store did nothing for that job between the last two checks."""

    @property
    def idle(self) -> bool:
        return not self._jobs

    @property
    def awaits_commit(self) -> bool:
        return self.overran and not self.working

    @property
    def deadline(self) -> float:
        """When `run` is next due."""
        if not self._jobs:
            return math.inf
        if not self.overran:
            return -math.inf
        return min(self._resume_at, math.inf if self.slow else self._busy_since + self._patience)

    def clear(self) -> None:
        self._jobs.clear()
        self.deferred, self.ripe = None, False
        self._rest()

    def _rest(self) -> None:
        self._resume_at = self._busy_since = math.inf
        self.overran = self.working = self.slow = self.hung = False

    def add(self, job: Job[None]) -> None:
        self.release()
        self._jobs.append(job)
        self.added += 1

    def defer(self, job: Job[None]) -> None:
        """Add a job that nobody waits for. It keeps its place, but is not worth a turn yet."""
        self.release()
        self.deferred = job

    def ripen(self) -> None:
        """This step's messages leave first, so that peers work while the deferred job runs."""
        self.ripe = self.deferred is not None

    def release(self) -> None:
        if self.deferred is not None:
            self._jobs.append(self.deferred)
            self.deferred, self.ripe = None, False
            self.added += 1

    def run(self, now: float) -> None:
        """Take a turn. A job's StoreFailed passes through, and `clear` must follow it."""
        jobs = self._jobs
        if not jobs:
            return
        self._store.begin_turn()
        while jobs:
            wait = next(jobs[0], None)
            if wait is not None:
                self._resume_at, self._busy_since = now + wait, min(self._busy_since, now)
                self.overran, self.working = True, wait != AWAIT_COMMIT
                self.slow = now >= self._busy_since + self._patience
                self._steps += wait == PAUSE
                return
            jobs.popleft()
            self._steps += 1
            self.hung = False
        self._rest()

    def check_progress(self) -> None:
        """Call it once a beat."""
        asked = self.working or not (self.idle or self.overran)
        state = (self._steps, self._store.progress()) if asked else None
        self.hung = state is not None and state == self._checked
        self._checked = state
