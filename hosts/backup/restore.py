"""`harmonia restore`: an RDB file goes in as ordinary writes, so it fits any number of groups."""

import itertools
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Final

from tqdm import tqdm

from harmonia.cluster import Cluster
from harmonia.errors import CommandError, HarmoniaError, InputError
from harmonia.hosts.backup import rdb
from harmonia.hosts.backup.scratch import PAGE, each_key, pages, scratch_redis, sizes
from harmonia.hosts.client.blocking import Client
from harmonia.hosts.store.arguments import quote
from harmonia.hosts.store.command import DATABASES
from harmonia.hosts.store.server import temporary_disk
from harmonia.wire import MAX_VALUE, group_of, object_id

if TYPE_CHECKING:
    import redis

_BYTES: Final = 256 << 10
"""A command, or a transaction, takes more until it has passed this."""
_WORD_BYTES: Final = 64
_SHORT: Final = 16 << 10

Command = list[bytes]


def restore(cluster: Cluster, path: Path) -> int:
    """Load the file into an empty cluster, and return its number of keys."""
    rdb.check_kind(path)
    with (
        tempfile.TemporaryDirectory(dir=temporary_disk()) as folder,
        scratch_redis(Path(folder) / "redis", path) as source,
    ):
        rdb.check_whole(path)
        rdb.check_contents(path, source)
        counts = sizes(source)
        _require_empty(cluster)
        total = sum(counts.values())
        with tqdm(desc="checking", total=total, unit="key", disable=None) as progress:
            for database in counts:
                for _ in _commands(source, database, progress):
                    pass
        with tqdm(desc="restoring", total=total, unit="key", disable=None) as progress:
            for database in counts:
                _send(cluster, database, _commands(source, database, progress))
    return total


def _require_empty(cluster: Cluster) -> None:
    for database in range(DATABASES):
        with Client(cluster, database=database) as client:
            if count := client.execute("DBSIZE"):
                raise InputError(
                    f"the cluster is not empty: database {database} has {count:,} keys. Nothing was"
                    " changed; send FLUSHALL first if they may go"
                )


def _commands(source: "redis.Redis", database: int, progress: Any) -> Iterator[Command]:
    """Each names one key. InputError for what the cluster would refuse."""
    for keys in pages(source, database):
        times, kinds = (each_key(source, name, keys) for name in ("PEXPIRETIME", "TYPE"))
        strings = [key for key, kind in zip(keys, kinds, strict=True) if kind == b"string"]
        lengths = zip(strings, each_key(source, "STRLEN", strings), strict=True)
        short = [key for key, length in lengths if length <= _SHORT]
        values = dict(zip(short, each_key(source, "GET", short), strict=True))
        for key, deadline, kind in zip(keys, times, kinds, strict=True):
            if len(key) > MAX_VALUE:
                raise InputError(f"the key {quote(key)} is longer than {MAX_VALUE:,} bytes")
            if key not in values and kind != b"none":
                yield [b"DEL", key]  # A scan may give a key twice.
                yield from _pieces(key, *_elements(source, key, kind))
            elif values.get(key) is not None:
                yield [b"SET", key, values[key]]
            if deadline >= 0:
                yield [b"PEXPIREAT", key, b"%d" % deadline]
        progress.update(len(keys))


def _elements(source: Any, key: bytes, kind: bytes) -> tuple[bytes, Iterable[tuple[bytes, ...]]]:
    """The command that adds to a value, and the arguments for each of its elements."""

    def ranges(command: str, step: int, *options: str) -> Iterator[Any]:
        starts = itertools.count(0, step)
        calls = (source.execute_command(command, key, n, n + step - 1, *options) for n in starts)
        return itertools.takewhile(bool, calls)

    match kind:
        case b"string":
            return b"APPEND", ((piece,) for piece in ranges("GETRANGE", _BYTES))
        case b"list":
            return b"RPUSH", ((item,) for page in ranges("LRANGE", PAGE) for item in page)
        case b"set":
            return b"SADD", ((member,) for member in source.sscan_iter(key, count=PAGE))
        case b"hash":
            return b"HSET", source.hscan_iter(key, count=PAGE)
        case b"zset":
            scored = ranges("ZRANGE", PAGE, "WITHSCORES")
            return b"ZADD", (p for page in scored for p in zip(page[1::2], page[::2], strict=True))
    raise InputError(f"the key {quote(key)} is a {kind.decode()}, which Harmonia does not serve")


def _pieces(key: bytes, name: bytes, elements: Iterable[tuple[bytes, ...]]) -> Iterator[Command]:
    command, size = [name, key], 0
    for element in elements:
        if max(map(len, element)) > MAX_VALUE:
            raise InputError(f"the key {quote(key)} has an element of over {MAX_VALUE:,} bytes")
        command += element
        if (size := size + _size(element)) >= _BYTES:
            yield command
            command, size = [name, key], 0
    if size:
        yield command


def _size(words: Iterable[bytes]) -> int:
    return sum(len(word) + _WORD_BYTES for word in words)


def _send(cluster: Cluster, database: int, commands: Iterable[Command]) -> None:
    """As transactions, each within one group."""
    queues: dict[int, list[Command]] = defaultdict(list)
    queued: dict[int, int] = defaultdict(int)
    with Client(cluster, database=database) as client:
        for command in commands:
            group = group_of(object_id(command[1]), len(cluster.groups))
            queues[group].append(command)
            queued[group] += _size(command)
            if queued[group] >= _BYTES:
                _commit(client, queues.pop(group))
                del queued[group]
        for queue in queues.values():
            _commit(client, queue)


def _commit(client: Client, commands: list[Command]) -> None:
    """Short strings go first and together. Nothing comes before a key's SET, so that is safe."""
    pairs = [word for command in commands if command[0] == b"SET" for word in command[1:]]
    others = [command for command in commands if command[0] != b"SET"]
    try:
        for reply in client.transaction([[b"MSET", *pairs]] * bool(pairs) + others):
            if isinstance(reply, CommandError):
                raise reply
    except HarmoniaError as error:
        raise HarmoniaError(
            f"the restore stopped, and a part of the file is in the cluster: {error}. Send FLUSHALL"
            " before you try again"
        ) from error
