"""`harmonia backup`: a snapshot of each group, joined into one file with true deadlines."""

import contextlib
import itertools
import os
import shutil
import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, Final

from tqdm import tqdm

from harmonia.cluster import Cluster
from harmonia.errors import HarmoniaError, InputError, Unavailable, UnknownOutcome
from harmonia.files import replacing
from harmonia.hosts.backup.scratch import each_key, pages, scratch_redis, sizes
from harmonia.hosts.client import requests
from harmonia.hosts.client.blocking import Client
from harmonia.hosts.client.calls import BULK_WAIT, Bulk
from harmonia.hosts.keyspace.deadlines import SHIFT
from harmonia.hosts.replica.apply.snapshot import NO_SNAPSHOT
from harmonia.hosts.replica.peers.transfer import BACKUP, Chunk
from harmonia.hosts.store.command import DATABASES
from harmonia.hosts.store.server import temporary_disk
from harmonia.messages import unpack
from harmonia.wire import Op, group_of, object_id
from harmonia.wire.codec import HEADER_SIZE, encode, reader

if TYPE_CHECKING:
    import redis

ATTEMPTS: Final = 5
PATIENCE: Final = 300.0
"""Seconds for a replica to write its snapshot."""
_POLL: Final = 0.05
_CHECK_EVERY: Final = 2.0
_PLACE: Final = reader("replica", "index").unpack_from


def backup(cluster: Cluster, path: Path) -> int:
    """Write the file, and return its number of keys. Each group is as it was at one moment."""
    real = Path(os.path.realpath(path))
    if not (real.is_file() if os.path.lexists(real) else real.parent.is_dir()):
        raise InputError(f"{path} is not the name of a file in a folder that exists")
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(replacing(path, 0o600))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=temporary_disk())))
        # These have no names, so they go with this process however it ends.
        parts = [stack.enter_context(tempfile.TemporaryFile(dir=folder)) for _ in cluster.groups]
        with _Downloader(cluster) as downloader:
            for group, part in enumerate(parts):
                downloader.download(group, part)
        target = stack.enter_context(scratch_redis(folder / "all"))
        for group, part in enumerate(parts):
            name = Path(f"/proc/{os.getpid()}/fd/{part.fileno()}")
            with part, scratch_redis(folder / "one", name) as source:
                _merge(source, target, group)
        target.save()
        with (folder / "all" / "dump.rdb").open("rb") as saved:
            shutil.copyfileobj(saved, file)
        return sum(sizes(target).values())


def _merge(source: "redis.Redis", target: "redis.Redis", group: int) -> None:
    counts = {number: count for number, count in sizes(source).items() if number < DATABASES}
    total = sum(counts.values())
    with tqdm(desc=f"converting group {group}", total=total, unit="key", disable=None) as progress:
        for database in counts:
            target.select(database)
            for keys in pages(source, database):
                pipeline = target.pipeline(transaction=False)
                dumps, times = (each_key(source, name, keys) for name in ("DUMP", "PEXPIRETIME"))
                for key, dump, shifted in zip(keys, dumps, times, strict=True):
                    deadline = max(shifted - SHIFT, 1) if shifted >= 0 else 0
                    pipeline.restore(key, deadline, dump, replace=True, absttl=True)
                pipeline.execute()
                progress.update(len(keys))


class _Downloader(Client):
    def download(self, group: int, file: BinaryIO) -> None:
        for attempt in range(1, ATTEMPTS + 1):
            try:
                file.truncate(file.seek(0))
                self._download(group, file)
                return file.flush()
            except (ConnectionError, TimeoutError, Unavailable, UnknownOutcome) as error:
                if attempt == ATTEMPTS:
                    raise HarmoniaError(f"group {group} gave no snapshot: {error}") from error

    def _barrier(self, group: int) -> tuple[int, int, int]:
        """A write that changes nothing. Return its switch, who answered, and its log index."""
        names = (b"%d" % number for number in itertools.count())
        key = next(n for n in names if group_of(object_id(n), len(self._cluster.groups)) == group)
        reply = self._call(requests.command(True, "SETRANGE", key, 0, ""))
        replica, index = _PLACE(reply.packet)
        return reply.switch, replica, index

    def _download(self, group: int, file: BinaryIO) -> None:
        switch, replica, index = self._barrier(group)
        name, heard, checked = NO_SNAPSHOT, time.monotonic(), time.monotonic()
        with tqdm(
            desc=f"copying group {group}", unit="B", unit_scale=True, disable=None
        ) as progress:
            while time.monotonic() - heard < PATIENCE:
                request = encode(BACKUP.pack(*name, file.tell(), index), op=Op.DOWNLOAD)
                answer = self._endpoints.exchange(
                    Bulk(switch, group, replica, request), 4 * BULK_WAIT
                )
                chunk = unpack(answer[HEADER_SIZE:])[0] if answer[HEADER_SIZE:] else None
                if not isinstance(chunk, Chunk):
                    time.sleep(_POLL)
                    if time.monotonic() - max(heard, checked) > _CHECK_EVERY:
                        # The replica may have lost its role, and would then never give one.
                        (switch, replica, _), checked = self._barrier(group), time.monotonic()
                elif chunk.snapshot != name or chunk.data:
                    if chunk.snapshot != name:
                        name = chunk.snapshot
                        file.truncate(file.seek(0))
                        progress.reset(chunk.description)
                    progress.update(file.write(chunk.data))
                    heard = time.monotonic()
                else:
                    return
        raise HarmoniaError(f"group {group} gave no snapshot in time; see `harmonia status`")
