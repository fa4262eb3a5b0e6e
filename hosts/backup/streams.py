"""The commands that build a stream anew, with its groups, consumers and pending entries."""

import heapq
import itertools
from collections.abc import Iterator
from typing import Any, Final

from harmonia.errors import InputError
from harmonia.hosts.backup.scratch import PAGE, Command, Server
from harmonia.hosts.keyspace.streams.consumers import HIDDEN
from harmonia.hosts.keyspace.streams.pending import untally
from harmonia.hosts.store.arguments import quote
from harmonia.hosts.store.key_specs import pairs

_ENTRIES: Final = 100
"""Read at once."""
_Fields = dict[bytes, Any]


def rebuild(source: Server, key: bytes, name: bytes, of_replica: bool) -> Iterator[Command]:
    """They make `name` what `key` is. A stream `of_replica` has times in a form of its own.

    Only an entry that exists can be claimed. So one that is pending but gone is added for a moment.
    """
    most = max((pairs(row)[b"pending"] for row in source.call(b"XINFO", b"GROUPS", key)), default=0)
    stream = pairs(source.call(b"XINFO", b"STREAM", key, b"FULL", b"COUNT", most or 1))
    groups = [
        each for each in map(pairs, stream[b"groups"]) if not each[b"name"].startswith(HIDDEN)
    ]
    if len(groups) < len(stream[b"groups"]) and not of_replica:
        raise InputError(f"the stream {quote(key)} has a group whose name Harmonia reserves")
    yield [b"XGROUP", b"CREATE", name, b"", b"0", b"MKSTREAM"]  # It may have no entry and no group.
    yield [b"XGROUP", b"DESTROY", name, b""]
    pending = sorted({row[0] for group in groups for row in group[b"pending"]}, key=_order)
    deleted, begun = [], False
    for identity, fields in _merged(_entries(source, key), pending):
        yield [b"XADD", name, identity, *(fields or [b"", b""])]
        if begun and not fields:
            deleted.append(identity)
        begun = begun or bool(fields)
    for group in groups:
        yield from _group(name, group, of_replica)
    for start in range(0, len(deleted), PAGE):
        yield [b"XDEL", name, *deleted[start : start + PAGE]]
    yield [b"XTRIM", name, b"MAXLEN", b"%d" % stream[b"length"]]  # XDEL would leave a trace.
    added, last_deleted = b"%d" % stream[b"entries-added"], stream[b"max-deleted-entry-id"]
    counts = b"ENTRIESADDED", added, b"MAXDELETEDID", last_deleted
    yield [b"XSETID", name, stream[b"last-generated-id"], *counts]


def _order(identity: bytes) -> tuple[int, ...]:
    return tuple(map(int, identity.split(b"-")))


def _entries(source: Server, key: bytes) -> Iterator[Any]:
    """Each is an ID, and the fields with their values."""
    page = source.call(b"XRANGE", key, b"-", b"+", b"COUNT", _ENTRIES)
    while len(page) == _ENTRIES:
        yield from page[:-1]
        page = source.call(b"XRANGE", key, page[-1][0], b"+", b"COUNT", _ENTRIES)
    yield from page


def _merged(entries: Iterator[Any], pending: list[bytes]) -> Iterator[Any]:
    """In order. A pending entry that is gone has no fields."""
    both = heapq.merge(entries, ((each, ()) for each in pending), key=lambda e: _order(e[0]))
    return (next(same) for _, same in itertools.groupby(both, lambda entry: entry[0]))


def _group(name: bytes, group: _Fields, of_replica: bool) -> Iterator[Command]:
    title, read = group[b"name"], group[b"entries-read"]
    known = () if read is None else (b"ENTRIESREAD", b"%d" % read)
    yield [b"XGROUP", b"CREATE", name, title, group[b"last-delivered-id"], *known]
    for consumer in group[b"consumers"]:
        yield [b"XGROUP", b"CREATECONSUMER", name, title, pairs(consumer)[b"name"]]
    for (consumer, time, count), rows in itertools.groupby(group[b"pending"], lambda row: row[1:]):
        if of_replica:
            time, count = untally(count)
        options = b"TIME", b"%d" % time, b"RETRYCOUNT", b"%d" % count, b"FORCE", b"JUSTID"
        while identities := [row[0] for row in itertools.islice(rows, PAGE)]:
            yield [b"XCLAIM", name, title, consumer, b"0", *identities, *options]
