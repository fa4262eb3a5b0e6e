"""The names in a replica's folder, and the files there that SQLite does not manage."""

import contextlib
import os
import secrets
import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, Final

import msgspec

from harmonia.files import sync_folder
from harmonia.hosts.disk.interface import DiskFailed, File, Running

LABEL: Final = "replica.json"
LOG: Final = "log.sqlite"
MARK: Final = "mark"
RUNNING: Final = "running"
LOCK: Final = "lock"
_PIECE: Final = 1 << 20
_SYNC_EVERY: Final = 8 << 20
"""Or the log's next sync could have to wait for a whole checkpoint."""
_MARK: Final = struct.Struct("!QI")


class Damage(DiskFailed):
    """A file is not as it was written."""


def _pieces(descriptor: int) -> Iterator[bytes]:
    offset = 0
    while piece := os.pread(descriptor, _PIECE, offset):
        offset += len(piece)
        yield piece


def join(folder: Path, parts: Sequence[BinaryIO]) -> File:
    """Copy files into a new checkpoint."""
    path, size, crc = folder / f"checkpoint-{secrets.token_hex(6)}.rdb", 0, 0
    try:
        with path.open("xb") as file:
            for piece in (piece for part in parts for piece in _pieces(part.fileno())):
                file.write(piece)
                size, crc = size + len(piece), zlib.crc32(piece, crc)
                if size % _SYNC_EVERY < len(piece):
                    os.fdatasync(file.fileno())
            file.flush()
            os.fsync(file.fileno())
        sync_folder(folder)
    except OSError:
        path.unlink(missing_ok=True)
        raise
    return File(path.name, size, crc)


def check(folder: Path, file: File) -> None:
    size = crc = 0
    try:
        with (folder / file.name).open("rb") as opened:
            for piece in _pieces(opened.fileno()):
                size, crc = size + len(piece), zlib.crc32(piece, crc)
    except FileNotFoundError:
        raise Damage(f"{file.name} is missing") from None
    if (size, crc) != file[1:]:
        raise Damage(f"{file.name} fails its checksum")


def remove(path: Path) -> None:
    """Unlinking alone frees nothing while the Redis that loaded the file runs."""
    with contextlib.suppress(FileNotFoundError):
        os.truncate(path, 0)
        path.unlink()


def write_running(folder: Path, running: Running) -> None:
    """It is only a hint, so a disk that is full does not stop a replay."""
    with contextlib.suppress(OSError):
        (folder / RUNNING).unlink(missing_ok=True)  # On ext4, to overwrite it would flush it.
        if running.text:
            (folder / RUNNING).write_bytes(msgspec.json.encode(running))


def read_running(folder: Path) -> Running:
    try:
        return msgspec.json.decode((folder / RUNNING).read_bytes(), type=Running)
    except (OSError, ValueError, msgspec.DecodeError):
        return Running()


class Mark:
    """The number of the last write that was synced. It is itself never synced, so it may be lower.

    SQLite takes a bad frame anywhere in its write-ahead log for a torn end, and drops all after it.
    The mark tells that loss from a write that was never acknowledged.
    """

    def __init__(self, path: Path) -> None:
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)

    def read(self) -> int:
        """A power cut may leave it empty, or filled with zeros."""
        data = os.pread(self._descriptor, _MARK.size, 0).ljust(_MARK.size, b"\0")
        number, crc = _MARK.unpack(data)
        if any(data) and crc != zlib.crc32(number.to_bytes(8)):
            raise Damage("mark fails its checksum")
        return int(number)

    def write(self, number: int) -> None:
        os.pwrite(self._descriptor, _MARK.pack(number, zlib.crc32(number.to_bytes(8))), 0)

    def close(self) -> None:
        os.close(self._descriptor)
