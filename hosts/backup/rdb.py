"""Refuses a file of which a restore would leave something out."""

import re
import subprocess
from pathlib import Path
from typing import Any, Final

from harmonia.errors import InputError
from harmonia.hosts.backup.scratch import redis_server
from harmonia.hosts.store.interface import BOOKKEEPING

_SIGNATURE: Final = re.compile(rb"REDIS[0-9]{4}|VALKEY[0-9]{3}")
_END: Final = re.compile(rb"\[offset ([0-9]+)\] \\o/ RDB looks OK")
_BASE: Final = re.compile(r"(.+)\.[0-9]+\.base\.rdb")
_EXPIRING_FIELDS: Final = ("subexpiry", "keys_with_volatile_items")
"""What Redis and Valkey call the number of hashes that have them."""
_CONVERT: Final = "load it in Redis, send SAVE, and restore the dump.rdb that this writes"


def check_kind(path: Path) -> None:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not an RDB file, but a folder, pipe or device")
        with path.open("rb") as file:
            start = file.read(9)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if not _SIGNATURE.fullmatch(start):
        advice = f". If it is an append-only file, {_CONVERT}" if start.startswith(b"*") else ""
        raise InputError(f"{path} is not an RDB file{advice}")


def check_whole(path: Path) -> None:
    """An append-only file begins as an RDB file does, and Redis ignores what follows that part."""
    command = ["redis-check-rdb", str(path.absolute())]  # The server is that too, by this name.
    report = subprocess.run(command, executable=redis_server(), capture_output=True).stdout
    if not (ends := _END.findall(report)):
        cause = " ".join(report[-300:].decode(errors="replace").split())
        raise InputError(f"{path}: redis-check-rdb finds fault with it: {cause}")
    if (rest := path.stat().st_size - int(ends[-1])) > 0:
        raise InputError(
            f"{path} has {rest:,} bytes after its RDB part, as an append-only file has; {_CONVERT}"
        )
    if base := _BASE.fullmatch(path.name):
        for other in sorted(path.parent.glob("*.incr.aof")):
            if other.name.startswith(base[1] + ".") and other.stat().st_size:
                raise InputError(
                    f"{path} is a part of an append-only file, which goes on in {other}; {_CONVERT}"
                )


def check_contents(path: Path, loaded: Any) -> None:
    """`loaded` is a Redis that has the file."""
    for name, counts in loaded.info("keyspace").items():
        if name == f"db{BOOKKEEPING}":
            raise InputError(f"{path} has keys in database {BOOKKEEPING}, which Harmonia has not")
        if hashes := sum(counts.get(field, 0) for field in _EXPIRING_FIELDS):
            raise InputError(
                f"{path}: database {name[2:]} has hashes whose fields have deadlines ({hashes:,} of"
                " them). In Harmonia only whole keys can; remove the deadlines with HPERSIST"
            )
    if loaded.function_list():
        raise InputError(f"{path} has functions, which Harmonia does not serve")
