"""The two checks that a read must pass, or wait for, at any replica (rules 3 and 4)."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Final

from harmonia.wire import Form, Path
from harmonia.wire.codec import FORM, NO_STAMP, OBJECT, STAMP

EVERY_KEY: Final = -1
"""Stands for the object ID of a wide write that may change any key."""
_WIDE: Final = Form.WIDE.value

Touched = Callable[[bytes], Iterable[int] | None]
"""Gives the object IDs that a wide request can change or show, or None for all."""


class Guard:
    """Remembers versions in the agent, deletes included, so that Redis holds plain keys.

    Invariant: a read that `sort` passes sees every write up to its stamp, and of its key only
    committed ones. For that, each key's last write beyond the commit point is pending or unread.
    """

    def __init__(self, stamp: bytes = NO_STAMP, touched: Touched = lambda write: None) -> None:
        self._touched = touched
        self.stamp = stamp
        """The stamp of the last write applied."""
        self.pending: dict[int, bytes] = {}
        """By object ID: the last write applied that may be uncommitted. At most one log window."""
        self.certain = NO_STAMP
        """The applied writes up to this stamp have committed, though they may still be pending."""
        self._newest = NO_STAMP
        self._batches: deque[tuple[int, bytes, dict[int, bytes]]] = deque()
        self._unread: deque[tuple[int, list[bytes], dict[int, bytes]]] = deque()
        """The batches that no read has needed yet. Many commit first, and so cost nothing."""

    @property
    def ahead(self) -> bool:
        """Whether a write that may be uncommitted has been applied."""
        return bool(self._batches)

    def applied_ahead(self, index: int, writes: list[bytes]) -> None:
        """Note writes up to `index` that were applied before they were known to be committed."""
        if writes:
            versions: dict[int, bytes] = {}
            self._newest = writes[-1][STAMP]
            self._batches.append((index, self._newest, versions))
            self._unread.append((index, writes, versions))

    def _read_writes(self) -> None:
        while self._unread:
            _, writes, versions = self._unread.popleft()
            for write in writes:
                if not write[FORM] & _WIDE:
                    versions[int.from_bytes(write[OBJECT])] = write[STAMP]
                elif (ids := self._touched(write)) is None:
                    versions[EVERY_KEY] = write[STAMP]
                else:
                    versions.update(dict.fromkeys(ids, write[STAMP]))
            self.pending.update(versions)

    def committed(self, index: int) -> None:
        while self._unread and self._unread[0][0] <= index:
            self._unread.popleft()
        while self._batches and self._batches[0][0] <= index:
            _, last, versions = self._batches.popleft()
            self.certain = max(self.certain, last)
            for object_id, stamp in versions.items():
                if self.pending.get(object_id) is stamp:
                    del self.pending[object_id]

    def completed(self, stamp: bytes) -> None:
        """The switch has named this last-committed point, and the lease has held since.

        Without the lease it could be a later view's, which dropped a write that is applied here.
        """
        self.certain = max(self.certain, min(stamp, self.stamp))

    def sort(self, reads: list[bytes]) -> tuple[list[bytes], list[tuple[bytes, Path]]]:
        """The fast reads that may be served now, and the others with the reason."""
        passed, rejected = [], []
        applied, newest = self.stamp, self._newest if self._batches else NO_STAMP
        for read in reads:
            stamp = read[STAMP]
            if stamp > applied:
                rejected.append((read, Path.BEHIND))
            elif newest > stamp and self.sees(read) > stamp:
                rejected.append((read, Path.AHEAD))
            else:
                passed.append(read)
        return passed, rejected

    def has_applied(self, bound: bytes) -> bool:
        return bound <= self.stamp

    def doubts(self, reads: list[bytes]) -> dict[bytes, bytes]:
        """The reads that would find a write which may be uncommitted, each with the last such."""
        certain = self.certain
        if not self._batches or self._newest <= certain:
            return {}
        return {read: stamp for read in reads if (stamp := self.sees(read)) > certain}

    def sees(self, read: bytes) -> bytes:
        """The stamp of the last pending write whose effect a read would find."""
        if self._unread:
            self._read_writes()
        pending = self.pending
        latest = pending.get(EVERY_KEY, NO_STAMP)
        if not read[FORM] & _WIDE:
            return max(latest, pending.get(int.from_bytes(read[OBJECT]), NO_STAMP))
        if (ids := self._touched(read)) is None:
            return self._newest if self._batches else NO_STAMP
        for name in pending.keys() & ids:
            latest = max(latest, pending[name])
        return latest
