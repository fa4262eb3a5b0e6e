"""A replica's log. An entry is a request as the switch stamped it; an empty one does nothing."""

import zlib
from collections.abc import Sequence
from typing import Final

WINDOW: Final = 4096
"""The most uncommitted entries."""
MAX_BYTES: Final = 256 << 20
"""No request is accepted while the log holds more."""
BATCH_ENTRIES: Final = 1024
BATCH_BYTES: Final = 1 << 20


class Log:
    """Entries are numbered from 1. Those up to `base` are gone: the store is their checkpoint."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._entries: list[bytes] = []
        self.base = 0
        self.last = 0
        self.commit = 0
        self.size = 0
        """Bytes held."""
        self.saved = 0
        """A journal has taken the entries up to here, and none of them has changed since."""

    def __getitem__(self, index: int) -> bytes:
        assert self.base < index <= self.last
        return self._entries[index - self.base - 1]

    @property
    def room(self) -> int:
        """How many more requests may be accepted."""
        return max(WINDOW - (self.last - self.commit), 0) if self.size < MAX_BYTES else 0

    def between(self, after: int, upto: int) -> list[bytes]:
        assert self.base <= after <= upto <= self.last
        return self._entries[after - self.base : upto - self.base]

    def batch(self, after: int, upto: int) -> list[bytes]:
        """As many of those entries as one message should carry, and at least one if any."""
        return first_batch(self.between(after, min(upto, after + BATCH_ENTRIES)))

    def append(self, entries: Sequence[bytes]) -> None:
        self._entries += entries
        self.last += len(entries)
        self.size += _size(entries)

    def write(self, after: int, entries: Sequence[bytes]) -> None:
        """Put entries in their places. Committed ones stay, and so do any beyond the new ones."""
        assert after <= self.last
        if after == self.last:
            self.append(entries)
            return
        known = max(self.commit, self.base, after)
        entries = entries[known - after :]
        place = slice(known - self.base, known - self.base + len(entries))
        old = self._entries[place]
        if known < self.saved and old[: self.saved - known] != list(entries[: self.saved - known]):
            self.saved = known
        self.size += _size(entries) - _size(old)
        self._entries[place] = entries
        self.last = self.base + len(self._entries)

    def replace_uncommitted(self, after: int, entries: Sequence[bytes]) -> None:
        """Swap everything beyond the commit point for these entries, in one step."""
        assert after <= self.commit
        self.size -= _size(self.between(self.commit, self.last))
        del self._entries[self.commit - self.base :]
        self.last = self.commit
        self.saved = min(self.saved, self.commit)
        self.write(after, entries)

    def take_changes(self) -> tuple[int, list[bytes]]:
        """For a journal: an index, and the entries after it that it does not have as they are."""
        after, self.saved = self.saved, self.last
        return after, self.between(after, self.last)

    def count_as_saved(self, index: int) -> None:
        self.saved = index

    def commit_to(self, index: int) -> None:
        assert index <= self.last
        if index > self.commit:
            self.commit = index

    def cut_for(self, size: int) -> int:
        """The least index to `trim` to, for no more than so many bytes to be held."""
        index, held = self.base, self.size
        while held > size:
            index += 1
            held -= len(self[index])
        return index

    def trim(self, upto: int) -> None:
        """Forget the entries that a checkpoint at `upto` covers."""
        if upto > self.base:
            self.size -= _size(self._entries[: upto - self.base])
            del self._entries[: upto - self.base]
            self.base = upto
            self.last = max(self.last, upto)


def fingerprint(entry: bytes) -> int:
    """An entry has its stamp and its sender's number. So logs that share one agree up to it."""
    return zlib.crc32(entry)


def differ(one: int | None, other: int | None) -> bool:
    """Whether two fingerprints are known, and are not the same."""
    return one is not None and other is not None and one != other


def first_batch(entries: Sequence[bytes]) -> list[bytes]:
    """As many as one message should carry, and at least one if any."""
    batch = list(entries[:BATCH_ENTRIES])
    while len(batch) > 1 and _size(batch) > BATCH_BYTES:
        del batch[len(batch) // 2 :]
    return batch


def _size(entries: Sequence[bytes]) -> int:
    return sum(map(len, entries))
