"""The order of writes: which enter the log, and when the switch hears that they are complete."""

import operator
from collections import Counter
from typing import Final

from harmonia.hosts.protocols.log import Log
from harmonia.hosts.replica.position import last_stamped
from harmonia.hosts.replica.requests.handler import RequestHandler
from harmonia.wire import Form, Mode, Op, Status
from harmonia.wire.codec import EPOCH, FORM, HEADER_SIZE, MODE, OP, REQUEST_ID, STAMP

_STAMP_OF: Final = operator.itemgetter(STAMP)
_TRACKED: Final = Mode.TRACKED.value
_BULK: Final = Form.BULK.value
_COMPLETION: Final = Op.COMPLETION.to_bytes()
_LOOK_BACK: Final = 16


class WriteOrder:
    """Invariant: the stamps of tracked writes grow along the log (rule 1)."""

    def __init__(self, log: Log, handler: RequestHandler, marks: Counter[str]) -> None:
        self._log = log
        self._handler = handler
        self.inspect = handler.inspect
        self._marks = marks
        self._completed = self._vouched = 0
        self._completion: list[bytes] = []

    def admit(self, writes: list[bytes], applied: bytes) -> None:
        """`applied` is the stamp of the last write applied, which the log may have forgotten."""
        log = self._log
        newest = (self._last_write(log.base, log.last) or b"")[STAMP] or applied
        room, entries = log.room, []
        if any(write[FORM] & _BULK for write in writes):
            writes = self._without_copies(writes)
        if len(writes) > room:
            self._handler.refuse(writes[room:])
        for write in sorted(writes[:room], key=_STAMP_OF):
            if self.is_late(write, newest):
                self._handler.refuse([write], Status.LATE)
                self._marks["late write refused"] += 1
            elif entry := self.inspect(write):
                entries.append(entry)
                newest = write[STAMP]
        log.append(entries)

    def _without_copies(self, writes: list[bytes]) -> list[bytes]:
        """Drop the retry of a large write that is still to commit, as if the network had lost it.

        It would log the whole body again, which slows the log and so brings more retries.
        """
        log = self._log
        pending = {entry[REQUEST_ID] for entry in log.between(log.commit, log.last)}
        kept = []
        for write in writes:
            if write[FORM] & _BULK and write[REQUEST_ID] in pending:
                self._marks["copy of a large write dropped"] += 1
            else:
                kept.append(write)
                pending.add(write[REQUEST_ID])
        return kept

    @staticmethod
    def is_late(write: bytes, newest: bytes) -> bool:
        """A completion speaks for all lower stamps, so none may enter the log after it."""
        return write[STAMP] <= newest and write[MODE] & _TRACKED != 0

    def complete(self, index: int, epoch: int) -> None:
        assert index <= self._log.commit
        if index <= self._completed:
            return
        write = self._last_write(max(self._completed, self._log.base), index)
        self._completed = index
        if write and write[MODE] & _TRACKED and int.from_bytes(write[EPOCH]) == epoch:
            self._completion = [write[:OP] + _COMPLETION + write[OP + 1 : HEADER_SIZE]]

    def take_completion(self) -> list[bytes]:
        completion, self._completion = self._completion, []
        return completion

    def vouch(self, index: int) -> None:
        """Clients are about to hear of the log up to an index, which may not have committed."""
        self._vouched = index

    @property
    def exposed(self) -> int:
        """The index up to which packets may show the log, or vouch for it."""
        return min(max(self._log.commit, self._vouched), self._log.last)

    def restart(self) -> None:
        """The log has been emptied."""
        self._completed = 0

    def _last_write(self, after: int, upto: int) -> bytes | None:
        for end in range(upto, after, -_LOOK_BACK):
            if write := last_stamped(self._log.between(max(end - _LOOK_BACK, after), end)):
                return write
        return None
