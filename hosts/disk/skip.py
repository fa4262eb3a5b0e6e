"""Takes an entry out of the logs of stopped replicas. docs/disk.md says when that is needed."""

import contextlib
import os
import sqlite3
from pathlib import Path

from harmonia.control.channel import lock
from harmonia.errors import HarmoniaError, InputError
from harmonia.files import replacing
from harmonia.hosts.disk import files
from harmonia.hosts.disk.database import Database
from harmonia.hosts.disk.entries import blank, name_of


def _folders(data_dir: Path) -> list[Path]:
    if not (folders := sorted(path.parent for path in data_dir.glob(f"*/{files.LOG}"))):
        raise InputError(f"{data_dir} holds no replica's folder; give the cluster's data_dir")
    return folders


def interrupted(data_dir: Path) -> dict[str, str]:
    """By replica: what it was applying when it last ended, if that is known."""
    texts = {folder.name: files.read_running(folder).text for folder in _folders(data_dir)}
    return {replica: text for replica, text in texts.items() if text}


def skip(data_dir: Path, name: str) -> list[str]:
    """Blank the entry, and its retries, in each folder or in none. Return whose logs had it."""
    with contextlib.ExitStack() as stack:
        found: list[tuple[Path, Database, dict[int, bytes]]] = []
        try:
            for folder in _folders(data_dir):
                database = stack.enter_context(contextlib.closing(Database(folder / files.LOG)))
                if _copies(database, name):
                    holder = f"{folder.name}, which must be stopped for this,"
                    stack.callback(os.close, lock(folder / files.LOCK, holder))
                    found.append((folder, database, copies := _copies(database, name)))
                    if min(copies) <= database.state()[1].checkpoint.applied:
                        raise InputError(
                            f"{folder.name} has applied {name} and gone on, so it must stay."
                            " A replica that it ends can start with an empty folder"
                        )
            for folder, database, copies in found:
                with replacing(folder / f"skipped-{name}") as file:
                    file.write(copies[min(copies)])
                database.replace({index: blank(entry) for index, entry in copies.items()})
                (folder / files.RUNNING).unlink(missing_ok=True)
        except (sqlite3.Error, files.Damage) as error:
            raise HarmoniaError(f"{folder}: {error}") from error
    if not found:
        raise InputError(f"no log in {data_dir} has an entry named {name!r}")
    return [folder.name for folder, _, _ in found]


def _copies(database: Database, name: str) -> dict[int, bytes]:
    numbered = database.entries(database.state()[1].base)
    return {index: entry for index, entry in numbered if name and name_of(entry) == name}
