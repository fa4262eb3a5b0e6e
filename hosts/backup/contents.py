"""Reads a scratch Redis's data as the commands that build it. Small keys are read many at once."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, Final, NamedTuple

from harmonia.errors import InputError
from harmonia.hosts.backup import streams
from harmonia.hosts.backup.scratch import PAGE, Command, Server
from harmonia.hosts.store import pieces
from harmonia.hosts.store.arguments import quote
from harmonia.wire import MAX_COMMAND, MAX_VALUE

BYTES: Final = 512 << 10
"""A command takes more elements until its weight has passed this."""
_SMALL: Final = 16 << 10


class Page(NamedTuple):
    """Keys. One may be on two pages."""

    strings: list[bytes]
    collections: list[bytes]
    others: list[bytes]
    """Those that are large, or of another type."""


def survey(source: Server) -> Iterator[Page]:
    """Of the selected database. InputError for what the cluster would refuse."""
    for strings, collections, others in source.scan_with("survey.lua", _SMALL):
        for key in others:
            for command in _large(source, key):
                if max(map(len, command)) > MAX_VALUE or pieces.weight(command) > MAX_COMMAND // 2:
                    raise InputError(
                        f"the key {quote(key)} has a name or an element of over"
                        f" {MAX_VALUE >> 20} MiB"
                    )
        yield Page(strings, collections, others)


def strings(source: Server, page: Page) -> list[tuple[bytes, bytes]]:
    """The small ones, with their values."""
    values = source.call(b"MGET", *page.strings) if page.strings else ()
    return [pair for pair in zip(page.strings, values, strict=True) if pair[1] is not None]


def commands(source: Server, page: Page) -> Iterator[tuple[bytes, Command]]:
    """Those for all but the small strings, each with its key."""
    for command in source.run("collections.lua", page.collections):
        if command[0] == b"RPUSH":
            yield command[1], [b"DEL", command[1]]
        yield command[1], command
    for key in page.others:
        for command in _large(source, key):
            yield key, command


def deadlines(source: Server, page: Page) -> Iterator[tuple[bytes, Command]]:
    keys = list(itertools.chain(*page))
    for key, time in zip(keys, source.call_all((b"PEXPIRETIME", k) for k in keys), strict=True):
        if time != -1:  # -2 is that of a key that has just expired, after its value was read.
            yield key, [b"PEXPIREAT", key, b"%d" % time]


def _large(source: Server, key: bytes) -> Iterator[Command]:
    yield [b"DEL", key]
    if (kind := source.call(b"TYPE", key)) == b"stream":
        yield from streams.rebuild(source, key, key, of_replica=False)
    elif kind != b"none":
        yield from _gathered(key, *_elements(source, key, kind))


def _elements(source: Server, key: bytes, kind: bytes) -> tuple[bytes, Iterable[Any]]:
    """The command that adds to a value, and the arguments for each of its elements."""

    def ranges(command: bytes, step: int, *options: bytes) -> Iterator[Any]:
        starts = itertools.count(0, step)
        calls = (source.call(command, key, n, n + step - 1, *options) for n in starts)
        return itertools.takewhile(bool, calls)

    match kind:
        case b"string":
            return b"APPEND", ((piece,) for piece in ranges(b"GETRANGE", BYTES))
        case b"list":
            return b"RPUSH", ((item,) for page in ranges(b"LRANGE", PAGE) for item in page)
        case b"set":
            return b"SADD", ((member,) for member in source.sscan_iter(key, count=PAGE))
        case b"hash":
            return b"HSET", source.hscan_iter(key, count=PAGE)
        case b"zset":
            scored = ranges(b"ZRANGE", PAGE, b"WITHSCORES")
            return b"ZADD", (p for page in scored for p in zip(page[1::2], page[::2], strict=True))
    raise InputError(f"the key {quote(key)} is a {kind.decode()}, which Harmonia does not serve")


def _gathered(key: bytes, name: bytes, elements: Iterable[Any]) -> Iterator[Command]:
    command, size = [name, key], 0
    for element in elements:
        command += element
        if (size := size + pieces.weight(element)) >= BYTES:
            yield command
            command, size = [name, key], 0
    if size:
        yield command
