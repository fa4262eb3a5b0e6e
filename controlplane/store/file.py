"""The controller's state file: versioned JSON, replaced atomically, with one owner at a time."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any, Final

import msgspec

from harmonia.control.channel import lock
from harmonia.controlplane.store.state import GroupState, Machines, Member, Settings, State
from harmonia.errors import HarmoniaError, InputError
from harmonia.files import replacing
from harmonia.text import read_text

FORMAT: Final = 2
MAX_BYTES: Final = 4 << 20


class StateFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = lock(path.with_name(path.name + ".lock"), "another controller")

    def load(self) -> State | None:
        """The stored state, or None if there never was one."""
        if not self._path.exists():
            return None
        return decode(read_text(self._path, MAX_BYTES), str(self._path))

    def save(self, state: State) -> None:
        """Return only once the state would survive a power cut."""
        try:
            with replacing(self._path) as file:
                file.write(encode(state))
        except OSError as error:
            raise HarmoniaError(f"cannot write {self._path}: {error.strerror}") from error

    def set_aside(self, suffix: str = ".replaced") -> Path | None:
        """Rename the file, if there is one, and return where it is now."""
        if not self._path.exists():
            return None
        return self._path.replace(self._path.with_name(self._path.name + suffix))

    def close(self) -> None:
        os.close(self._lock)


def encode(state: State) -> bytes:
    groups = [_write_group(group) for group in state.groups]
    stored = {"format": FORMAT, "owner": state.owner, "groups": groups}
    if state.machines is not None:
        stored["machines"] = msgspec.to_builtins(state.machines)
    return json.dumps(stored, indent=1).encode() + b"\n"


def decode(text: str | bytes, place: str) -> State:
    try:
        stored = json.loads(text)
        if stored["format"] == 1:
            _migrate(stored)
        elif stored["format"] != FORMAT:
            raise InputError(
                f"{place}: format {stored['format']} is from a later release of Harmonia;"
                f" this one reads format {FORMAT}"
            )
        machines = msgspec.convert(stored.get("machines"), Machines | None, str_keys=True)
        return State(stored["owner"], tuple(map(_read_group, stored["groups"])), machines)
    except (ValueError, KeyError, TypeError, msgspec.ValidationError) as error:
        raise InputError(
            f"{place}: the controller's state is damaged ({error!r}). Restore the file, or"
            " run `harmonia recover --rebuild-state` to make a new one from the replicas"
        ) from error


def _migrate(stored: dict[str, Any]) -> None:
    """Format 1 had no counter, since incarnations were readings of the wall clock.

    Nor had it voters or spares, which the controller takes from the cluster file.
    """
    for group in stored["groups"]:
        incarnations = (member["incarnation"] for member in group["members"])
        group["last_incarnation"] = max(incarnations, default=0)
        group |= {"configuration": 0, "voters": [], "former": [], "spares": None}


def _write_group(group: GroupState) -> dict[str, Any]:
    return dataclasses.asdict(group) | {
        "settings": group.settings._asdict(),
        "members": [member._asdict() for member in group.members],
    }


def _read_group(stored: dict[str, Any]) -> GroupState:
    nested: dict[str, Any] = {
        **{name: tuple(stored[name]) for name in ("replicas", "idle", "voters", "former")},
        "spares": None if stored["spares"] is None else tuple(stored["spares"]),
        "settings": Settings(**stored["settings"]),
        "members": tuple(Member(**member) for member in stored["members"]),
    }
    plain = {field.name: stored[field.name] for field in dataclasses.fields(GroupState)}
    return GroupState(**plain | nested)
