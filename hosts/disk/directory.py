"""A replica's data directory. `interface.Disk` describes its methods."""

import contextlib
import itertools
import json
import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, BinaryIO, Final, TypeVar

from harmonia.cluster import Cluster
from harmonia.control.channel import lock
from harmonia.errors import HarmoniaError, InputError
from harmonia.files import make_folder, replacing, sync_folder
from harmonia.hosts.disk import files
from harmonia.hosts.disk.database import Database
from harmonia.hosts.disk.files import LABEL, LOCK, LOG, MARK, Damage, Mark
from harmonia.hosts.disk.interface import Contents, DiskFailed, File, Running

FORMAT: Final = 1
_DATA: Final = (LABEL, f"{LOG}*", MARK, "checkpoint-*")
_DAMAGE: Final = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)

_Result = TypeVar("_Result")


class DataDirectory:
    """One thread syncs the log, and another writes checkpoints. Each calls `wake` when it ends."""

    def __init__(self, cluster: Cluster, name: str, wake: Callable[[], None]) -> None:
        assert cluster.data_dir is not None
        group, index = cluster.locate(name)
        self.path = cluster.data_dir / name
        self._wake = wake
        self._label = {
            "format": FORMAT,
            "replica": name,
            "index": index,
            "group": group,
            "groups": len(cluster.groups),
            "protocol": cluster.groups[group].protocol,
        }
        self.damage = ""
        self.interrupted = files.read_running(self.path)
        self._opened = contextlib.ExitStack()
        self._lock: int | None = None
        self._syncer, self._copier = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        try:
            with self._explained():
                make_folder(self.path, 0o700)
                self._lock = lock(self.path / LOCK, "a replica with this data_dir")
                self._open_or_start_anew()
        except BaseException as error:
            self.close()
            if isinstance(error, DiskFailed):
                raise HarmoniaError(str(error)) from error
            raise

    def _open_or_start_anew(self) -> None:
        try:
            self._open()
            return
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode & 0xFF not in _DAMAGE:
                raise
            cause = f"{LOG}: {error}"
        except Damage as error:
            cause = str(error)
        self._opened.close()
        aside = next(
            p for n in itertools.count(1) if not (p := self.path / f"damaged-{n}").exists()
        )
        aside.mkdir()
        for path in self._data_files():
            path.rename(aside / path.name)
        self.damage = f"its data was damaged ({cause}), and is now in {aside}"
        self._open()

    def _data_files(self) -> list[Path]:
        return [path for pattern in _DATA for path in self.path.glob(pattern)]

    def _open(self) -> None:
        if self._data_files():
            self._check_files()
        else:
            with replacing(self.path / LABEL) as file:
                file.write(json.dumps(self._label).encode() + b"\n")
        self._mark = self._opened.enter_context(contextlib.closing(Mark(self.path / MARK)))
        self._writer = self._opened.enter_context(contextlib.closing(Database(self.path / LOG)))
        self._number, self.found = self._writer.load()
        if (marked := self._mark.read()) > self._number:
            raise Damage(f"{LOG} has lost its last {marked - self._number:,} synced writes")
        self._reader = self._opened.enter_context(contextlib.closing(Database(self.path / LOG)))
        self._written = self.found
        if (checkpoint := self.found.checkpoint.file).name:
            files.check(self.path, checkpoint)
        for path in self.path.glob("checkpoint-*"):
            if path.name != checkpoint.name:
                files.remove(path)
        sync_folder(self.path)

    def _check_files(self) -> None:
        """Without the mark, nothing would show that SQLite's write-ahead log has gone too."""
        if (self.path / LABEL).exists():
            self._check_label()
        for name in LABEL, LOG, MARK:
            if not (self.path / name).exists():
                raise Damage(f"{name} is missing")

    def _check_label(self) -> None:
        try:
            label = json.loads((self.path / LABEL).read_bytes())
            if label["format"] > FORMAT:
                raise InputError(
                    f"{self.path} has format {label['format']}, from a later release of Harmonia;"
                    f" this one reads format {FORMAT}"
                )
            changes = [f"{k} {label[k]}, not {v}" for k, v in self._label.items() if label[k] != v]
        except (ValueError, TypeError, KeyError):
            raise Damage(f"{LABEL} cannot be read") from None
        if changes:
            raise InputError(
                f"{self.path} belongs to another cluster or replica: it has {'; '.join(changes)}."
                " Use that one's cluster file, or another data_dir"
            )

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error, Damage) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            raise DiskFailed(f"{self.path}: {cause}") from error

    def _submit(
        self, thread: ThreadPoolExecutor, work: Callable[..., _Result], *arguments: Any
    ) -> Future[_Result]:
        future = thread.submit(self._explained()(work), *arguments)
        future.add_done_callback(lambda _: self._wake())
        return future

    def write(self, contents: Contents, entries: Sequence[bytes]) -> Future[None]:
        return self._submit(self._syncer, self._write, contents, entries)

    def _write(self, contents: Contents, entries: Sequence[bytes]) -> None:
        old, self._number = self._written, self._number + 1
        self._writer.write(self._number, old, contents, entries)
        self._mark.write(self._number)
        self._written = contents
        if (name := old.checkpoint.file.name) and name != contents.checkpoint.file.name:
            self._copier.submit(files.remove, self.path / name)

    def keep(self, parts: Sequence[BinaryIO]) -> Future[File]:
        return self._submit(self._copier, files.join, self.path, parts)

    def drop(self, file: File) -> None:
        self._copier.submit(files.remove, self.path / file.name)

    def open(self, file: File) -> BinaryIO:
        with self._explained():
            return (self.path / file.name).open("rb")

    def read(self, after: int) -> list[bytes]:
        with self._explained():
            return self._reader.read(after)

    def note_running(self, running: Running) -> None:
        files.write_running(self.path, running)

    def close(self) -> None:
        self._syncer.shutdown()
        self._copier.shutdown()
        self._opened.close()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None
