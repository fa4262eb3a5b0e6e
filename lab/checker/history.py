"""History files: JSON Lines of events in real-time order. docs/histories.md has the format."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Final

from harmonia.errors import HarmoniaError, InputError
from harmonia.text import read_text

VERSION: Final = 1
MAX_BYTES: Final = 512 << 20
TYPES: Final = ("invoke", "ok", "fail", "info")
FUNCTIONS: Final = ("get", "set", "del", "append", "incr", "cas")


@dataclass(frozen=True, slots=True)
class Event:
    """The start of an operation, or its answer."""

    process: int | str
    type: str
    f: str
    key: str
    value: Any = None
    line: int = field(default=0, compare=False, repr=False)
    """Where it stood in its file, or 0."""


def load(path: str | Path) -> list[Event]:
    """The events of a history file."""
    events = []
    for number, line in enumerate(read_text(Path(path), MAX_BYTES).split("\n"), start=1):
        # Joining files that each start with a byte-order mark leaves marks on later lines.
        if text := line.lstrip("\ufeff").strip():
            try:
                events.append(_parse(text, number))
            except InputError as error:
                raise InputError(f"{path}: line {number}: {error}") from None
    return events


def save(path: str | Path, events: Iterable[Event]) -> None:
    """Write a history file. Its first event also carries the format's version."""
    try:
        with Path(path).open("w", encoding="utf-8") as file:
            for number, event in enumerate(events):
                fields = {
                    "process": event.process,
                    "type": event.type,
                    "f": event.f,
                    "key": event.key,
                    "value": event.value,
                }
                if number == 0:
                    fields["version"] = VERSION
                file.write(json.dumps(fields) + "\n")
    except OSError as error:
        raise HarmoniaError(f"{path}: cannot be written: {error.strerror}") from error


def _parse(text: str, line: int) -> Event:
    try:
        fields = _DECODER.decode(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"not JSON ({error.msg}, column {error.colno}); a history has one object on each line"
        ) from None
    except (ValueError, RecursionError):
        raise InputError("holds a number that is too long, or lists nested too deeply") from None
    if not isinstance(fields, dict):
        raise InputError("not a JSON object; a history has one object on each line")
    if fields.get("version", VERSION) not in (VERSION, str(VERSION)):
        raise InputError(
            f"history version {fields['version']!r:.40} is not known; this release reads {VERSION}"
        )
    return Event(
        _name(fields, "process"),
        _choice(fields, "type", TYPES),
        _choice(fields, "f", FUNCTIONS),
        str(_name(fields, "key")),
        fields.get("value"),
        line,
    )


def _fold_names(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = {name.strip().lower(): value for name, value in pairs}
    if len(fields) < len(pairs):
        raise InputError("a field is given twice")
    return fields


def _number(text: str) -> float:
    """Data frames write the integer 1 as 1.0."""
    whole, _, fraction = text.partition(".")
    return int(whole) if set(fraction) == {"0"} else float(text)


_DECODER: Final = json.JSONDecoder(object_pairs_hook=_fold_names, parse_float=_number)


def _required(fields: dict[str, Any], name: str) -> Any:
    if name not in fields:
        raise InputError(f'the field "{name}" is missing')
    return fields[name]


def _name(fields: dict[str, Any], name: str) -> int | str:
    value = _required(fields, name)
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise InputError(f'"{name}" must be a string or an integer, not {json.dumps(value):.40}')
    return value


def _choice(fields: dict[str, Any], name: str, choices: tuple[str, ...]) -> str:
    value = _required(fields, name)
    word = value.strip().lower() if isinstance(value, str) else None
    if word not in choices:
        raise InputError(f'"{name}" is {json.dumps(value):.40}; use one of {", ".join(choices)}')
    return word
