"""What a protocol is given to work with: the log, and Harmonia's rules behind a few verbs."""

import math
from collections import Counter
from collections.abc import Iterable

from harmonia.hosts.replica.parts import Life, Parts
from harmonia.wire import Status


class ReplicaHost:
    """`protocols.interface.Host` describes each member. The parts behind it own the state."""

    def __init__(self, parts: Parts, life: Life, marks: Counter[str]) -> None:
        self._parts = parts
        self._life = life
        self._marks = marks
        self._standing = standing = life.standing
        self.me = standing.me
        self.timing = standing.timing
        self.incarnations = standing.incarnations
        self.log = parts.log
        self.enter_view = standing.enter_view
        self.grow = standing.grow
        self.learn_incarnation = standing.learn_incarnation
        self.in_touch = standing.in_touch
        self.send = standing.send
        self.inspect = life.order.inspect
        self.serve = life.gate.take_normal
        self.catch_up = life.fetcher.fetch
        self.fingerprint = parts.data.fingerprint
        self.roll_back = parts.executor.roll_back

    @property
    def size(self) -> int:
        return len(self.incarnations)

    @property
    def now(self) -> float:
        return self._standing.now

    @property
    def epoch(self) -> int:
        return self._standing.epoch

    @property
    def leased(self) -> bool:
        return self._standing.leased

    @property
    def earlier_lives(self) -> range:
        return self._parts.data.earlier_lives

    @property
    def applied(self) -> int:
        return self._parts.executor.applied

    @property
    def lag(self) -> float:
        return math.inf if self._parts.worker.slow else self._life.fetcher.lag

    def admit(self, writes: list[bytes]) -> None:
        self._life.order.admit(writes, self._parts.executor.guard.stamp)

    def refuse(self, requests: list[bytes]) -> None:
        self._parts.handler.refuse(requests)

    def apply(self, upto: int, answer: bool = False, speculative: bool = False) -> None:
        parts = self._parts
        if upto > parts.executor.applied:
            parts.data.use()
            parts.executor.apply(upto, self._standing.term.view if answer else None, speculative)
        if answer:
            self._life.order.vouch(upto)

    def vote(self, entries: Iterable[tuple[int, bytes]]) -> None:
        needed = self._standing.lease.needed.to_bytes()
        if votes := [(entry, index, needed) for index, entry in entries]:
            self._life.order.vouch(self.log.last)
            self._parts.handler.answer(votes, Status.LOGGED, self._standing.term.view)

    def complete(self, index: int) -> None:
        self._life.order.complete(index, self._standing.epoch)

    def discard_uncommitted(self) -> None:
        self._life.stop_transfers()
        log = self.log
        if log.commit < log.last and self.earlier_lives and self.applied <= log.commit:
            log.replace_uncommitted(log.commit, [])
            self.mark("uncommitted entries dropped")
        elif log.commit < log.last:
            self.wipe()

    def wipe(self) -> None:
        self._life.stop_transfers()
        self._parts.data.set_aside(self._standing.generation, self._standing.term.view)
        self._life.order.restart()

    def mark(self, event: str) -> None:
        self._marks[event] += 1
