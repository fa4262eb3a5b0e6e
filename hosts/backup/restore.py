"""`harmonia restore`: an RDB file goes in as ordinary writes, so it fits any number of groups."""

import itertools
import tempfile
from collections.abc import Iterable
from pathlib import Path

from tqdm import tqdm

from harmonia.cluster import Cluster
from harmonia.errors import CommandError, HarmoniaError, InputError
from harmonia.hosts.backup import contents, rdb
from harmonia.hosts.backup.scratch import Command, scratch_redis
from harmonia.hosts.client.blocking import Client
from harmonia.hosts.store import pieces
from harmonia.hosts.store.command import DATABASES
from harmonia.hosts.store.server import temporary_disk
from harmonia.wire import group_of, object_id


def restore(cluster: Cluster, path: Path) -> int:
    """Load the file into an empty cluster, and return its number of keys."""
    rdb.check_kind(path)
    with (
        tempfile.TemporaryDirectory(dir=temporary_disk()) as folder,
        scratch_redis(Path(folder) / "redis", path) as source,
    ):
        rdb.check_whole(path)
        rdb.check_contents(path, source)
        counts = source.counts()
        _require_empty(cluster)
        total = sum(each.keys for each in counts.values())
        pages: dict[int, list[contents.Page]] = {database: [] for database in counts}
        with tqdm(desc="checking", total=total, unit="key", disable=None) as progress:
            for database in counts:
                source.select(database)
                for page in contents.survey(source):
                    pages[database].append(page)
                    progress.update(sum(map(len, page)))
        with tqdm(desc="restoring", total=total, unit="key", disable=None) as progress:
            for database, count in counts.items():
                source.select(database)
                with Client(cluster, database=database) as client:
                    sender = _Sender(client, len(cluster.groups))
                    for page in pages[database]:
                        sender.set(contents.strings(source, page))
                        dates = contents.deadlines(source, page) if count.deadlines else ()
                        sender.add(itertools.chain(contents.commands(source, page), dates))
                        progress.update(sum(map(len, page)))
                    sender.finish()
    return total


def _require_empty(cluster: Cluster) -> None:
    for database in range(DATABASES):
        with Client(cluster, database=database) as client:
            if count := client.execute("DBSIZE"):
                raise InputError(
                    f"the cluster is not empty: database {database} has {count:,} keys. Nothing was"
                    " changed; send FLUSHALL first if they may go"
                )


class _Queue:
    """One group's next transaction. Its MSET goes first, since nothing comes before a key's SET."""

    def __init__(self) -> None:
        self.mset = [b"MSET"]
        self.commands: list[Command] = []
        self.weight = 0


class _Sender:
    def __init__(self, client: Client, groups: int) -> None:
        self._client = client
        self._queues = [_Queue() for _ in range(groups)]

    def set(self, strings: list[tuple[bytes, bytes]]) -> None:
        shares = [strings]
        if len(self._queues) > 1:
            shares = [[] for _ in self._queues]
            for pair in strings:
                shares[self._group(pair[0])].append(pair)
        for group, share in enumerate(shares):
            self._queues[group].mset += (words := list(itertools.chain.from_iterable(share)))
            self._grow(group, words)

    def add(self, commands: Iterable[tuple[bytes, Command]]) -> None:
        """Each comes with its one key."""
        for key, command in commands:
            self._queues[group := self._group(key)].commands.append(command)
            self._grow(group, command)

    def finish(self) -> None:
        for group, queue in enumerate(self._queues):
            if queue.weight:
                self._commit(group)

    def _group(self, key: bytes) -> int:
        return group_of(object_id(key), len(self._queues))

    def _grow(self, group: int, words: Command) -> None:
        queue = self._queues[group]
        queue.weight += pieces.weight(words)
        if queue.weight >= contents.BYTES:
            self._commit(group)

    def _commit(self, group: int) -> None:
        queue, self._queues[group] = self._queues[group], _Queue()
        commands = [queue.mset] * (len(queue.mset) > 1) + queue.commands
        try:
            for reply in self._client.transaction(commands):
                if isinstance(reply, CommandError):
                    raise reply
        except HarmoniaError as error:
            raise HarmoniaError(
                f"the restore stopped, and a part of the file is in the cluster: {error}. Send"
                " FLUSHALL before you try again"
            ) from error
