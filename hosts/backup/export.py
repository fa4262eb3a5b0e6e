"""`harmonia backup`: a snapshot of each group, joined into one file with true deadlines."""

import contextlib
import itertools
import os
import secrets
import shutil
import tempfile
import time
from pathlib import Path
from typing import BinaryIO, Final

from tqdm import tqdm

from harmonia.cluster import Cluster
from harmonia.errors import HarmoniaError, InputError, Unavailable, UnknownOutcome
from harmonia.files import replacing
from harmonia.hosts.backup import streams
from harmonia.hosts.backup.scratch import PAGE, Server, scratch_redis
from harmonia.hosts.client import requests
from harmonia.hosts.client.blocking import Client
from harmonia.hosts.client.calls import BULK_WAIT, Bulk
from harmonia.hosts.keyspace.deadlines import SHIFT
from harmonia.hosts.replica.apply.snapshot import NO_SNAPSHOT
from harmonia.hosts.replica.peers.transfer import BACKUP, Chunk
from harmonia.hosts.store.interface import BOOKKEEPING
from harmonia.hosts.store.server import temporary_disk
from harmonia.messages import unpack
from harmonia.wire import Op, group_of, object_id
from harmonia.wire.codec import HEADER_SIZE, encode, reader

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
        server = stack.enter_context(scratch_redis(folder / "redis"))
        dump = folder / "redis" / "dump.rdb"
        for part in parts:
            with part:
                dump.symlink_to(f"/proc/{os.getpid()}/fd/{part.fileno()}")
                server.call(b"DEBUG", b"RELOAD", b"NOSAVE", b"NOFLUSH", b"MERGE")
                dump.unlink()
        _convert(server)
        server.save()
        with dump.open("rb") as saved:
            shutil.copyfileobj(saved, file)
        return sum(count.keys for count in server.counts().values())


def _convert(server: Server) -> None:
    """From the form in which replicas hold the data to that of any Redis."""
    server.select(BOOKKEEPING)
    server.flushdb()
    for database, count in tqdm(server.counts().items(), "converting", unit="db", disable=None):
        server.select(database)
        for key in set(server.scan_iter(count=10 * PAGE, _type="stream")):
            if server.call(b"XINFO", b"GROUPS", key):
                _convert_stream(server, key)
        if count.deadlines:
            pages = server.scan_with("unshift.lua", SHIFT)
            for key in {key for (distant,) in pages for key in distant}:
                server.call(b"PEXPIREAT", key, server.call(b"PEXPIRETIME", key) - SHIFT)


def _convert_stream(server: Server, key: bytes) -> None:
    deadline, name = server.call(b"PEXPIRETIME", key), secrets.token_bytes(16)
    commands = streams.rebuild(server, key, name, of_replica=True)
    while some := list(itertools.islice(commands, PAGE)):
        server.call_all(some)
    server.call(b"RENAME", name, key)
    if deadline >= 0:
        server.call(b"PEXPIREAT", key, deadline)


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
