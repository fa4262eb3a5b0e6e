"""Reads back what a replica's earlier lives left on its disk."""

from collections.abc import Iterator

from harmonia.hosts.protocols.log import BATCH_ENTRIES
from harmonia.hosts.replica.apply.interface import Remains
from harmonia.hosts.replica.durability.journal import Journal
from harmonia.hosts.replica.position import Position, last_stamped
from harmonia.hosts.store.interface import StoreFailed
from harmonia.wire.codec import STAMP


def remains(journal: Journal, me: int) -> Remains | None:
    """The entries that may not have committed are put in the log, and not applied."""
    found = journal.contents
    checkpoint, hard = found.checkpoint, found.hard
    if not (found.last or hard.since):
        return None
    start = checkpoint.applied
    end = found.last if hard.kept else max(found.commit, start)
    return Remains(
        start=Position(start, min(found.commit, start), checkpoint.stamp),
        file=journal.disk.open(checkpoint.file) if checkpoint.file.name else None,
        description=checkpoint.description,
        replayed=_batches(journal, start, end),
        end=Position(end, found.commit, _last_stamp(journal, start, end) or checkpoint.stamp),
        rest=_batches(journal, end, found.last),
        kept=hard.kept,
        lives=range(hard.since, hard.incarnations[me] + 1) if hard.since else range(0),
    )


def _batches(journal: Journal, after: int, upto: int) -> Iterator[list[bytes]]:
    while after < upto:
        if not (entries := journal.read(after, upto)):
            journal.fail(f"entry {after + 1:,} is missing from its log")
            raise StoreFailed(journal.halted)
        after += len(entries)
        yield entries


def _last_stamp(journal: Journal, after: int, upto: int) -> bytes | None:
    for end in range(upto, after, -BATCH_ENTRIES):
        batches = _batches(journal, max(end - BATCH_ENTRIES, after), end)
        if write := last_stamped([entry for batch in batches for entry in batch]):
            return write[STAMP]
    return None
