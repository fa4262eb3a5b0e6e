"""Typed access to one table of a cluster file. Every error names the file, the key and the fix."""

import difflib
import ipaddress
import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NoReturn, TypeVar

from harmonia.cluster_file.units import Measure
from harmonia.errors import InputError

Choice = TypeVar("Choice", bound=str)

_NAME = re.compile(r"[a-z][a-z0-9_-]{0,31}")
_MAC = re.compile(r"[0-9a-f]{2}(:[0-9a-f]{2}){5}")
_SIZE = re.compile(r"([0-9]{1,18}(?:\.[0-9]{1,9})?) ?([kmgt])?(i?b)?")
_UP_TO_LAST_SPECIAL = re.compile(r".*\$[^/]*|~[^/]*")
_WHOLE_VARIABLE = re.compile(r"(?:\$\{|(?:^|/)\$)([A-Za-z_][A-Za-z0-9_]*)")


def show(value: object) -> str:
    """A value as it would stand in the file, cut to fit a one-line message."""
    text = json.dumps(value, default=str)
    return text if len(text) <= 60 else text[:57] + "..."


def suggest(word: str, known: Sequence[str]) -> str:
    """The fix for a word that is not among the known ones."""
    close = difflib.get_close_matches(word, known, n=1)
    return f"did you mean {close[0]}?" if close else f"use one of {', '.join(known)}"


class Table:
    """A TOML table whose keys are matched whatever their letter case.

    A getter whose default is None makes its key a required one.
    """

    def __init__(
        self,
        data: Mapping[str, object],
        keys: Sequence[str] | None,
        origin: Path,
        parent: "Table | None" = None,
        step: str = "",
    ) -> None:
        self.origin = origin
        self.place: str = parent.place + step if parent else ""
        self._top_keys: Sequence[str] = parent._top_keys if parent else keys or ()
        self.data: dict[str, object] = {}
        for written, value in data.items():
            key = written.strip().lower().replace("-", "_")
            label = written if written.isprintable() else show(written)
            if keys is not None and key not in keys:
                # In TOML, all that follows a [table] line belongs to that table.
                if key in self._top_keys:
                    self.fail(label, "is a top-level key; move it above the first [table]")
                self.fail(label, f"unknown key; {suggest(key, keys)}")
            if key in self.data:
                self.fail(label, "is given twice; remove one")
            self.data[key] = value

    def __contains__(self, key: str) -> bool:
        return key in self.data

    def fail(self, key: str, problem: str) -> NoReturn:
        raise InputError(f"{self.origin}: {self.place}{key}: {problem}")

    def expected(self, key: str, wanted: str) -> NoReturn:
        if key not in self.data:
            self.fail(key, f"is missing; set it to {wanted}")
        self.fail(key, f"must be {wanted}, not {show(self.data[key])}")

    def integer(self, key: str, default: int | None, low: int, high: int) -> int:
        value = self.data.get(key, default)
        if isinstance(value, bool) or not isinstance(value, int) or not low <= value <= high:
            self.expected(key, f"a whole number from {low} to {high}")
        return value

    def number(
        self, key: str, default: float | None, low: float, high: float, measure: Measure
    ) -> float:
        """A bare number, or a text with a unit."""
        value = self.data.get(key, default)
        if isinstance(value, str):
            value = measure.read(value)
        if (
            isinstance(value, bool)
            or not isinstance(value, int | float)
            or not low <= value <= high
        ):
            self.expected(key, measure.wanted(low, high))
        return float(value)

    def size(self, key: str, low: int, high: int) -> int:
        """Bytes, as a number or with one of Redis's units: "1k" is 1,000 and "1kb" 1,024."""
        value = self.data.get(key)
        if isinstance(value, str) and (found := _SIZE.fullmatch(value.strip().lower())):
            unit = 1024 if found[3] else 1000
            value = int(float(found[1]) * unit ** " kmgt".index(found[2] or " "))
        if isinstance(value, bool) or not isinstance(value, int) or not low <= value <= high:
            self.expected(key, f'a size such as "512mb" or "2gb", of at least "{low >> 20}mb"')
        return value

    def flag(self, key: str, default: bool) -> bool:
        value = self.data.get(key, default)
        if not isinstance(value, bool):
            self.expected(key, "true or false, without quotes")
        return value

    def text(self, key: str, default: str | None, wanted: str) -> str:
        value = self.data.get(key, default)
        if not isinstance(value, str) or not value.strip() or "\0" in value:
            self.expected(key, f"{wanted}, in quotes")
        return value.strip()

    def texts(self, key: str, wanted: str, low: int, high: int) -> list[str]:
        """A list, or one text with commas between its items."""
        value = self.data.get(key, [])
        if isinstance(value, str):
            value = value.split(",")
        if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
            self.expected(key, f"a list of {wanted}, in square brackets")
        if not low <= len(value) <= high:
            self.fail(key, f"has {len(value)} entries; give from {low} to {high}")
        return [item.strip() for item in value]

    def choice(self, key: str, default: str, choices: Sequence[Choice]) -> Choice:
        word = self.text(key, default, f"one of {', '.join(choices)}").lower().replace("_", "-")
        for choice in choices:
            if choice == word:
                return choice
        self.fail(key, f"{show(self.data[key])} is unknown; {suggest(word, choices)}")

    def name(self, key: str, default: str | None) -> str:
        wanted = "a letter followed by up to 31 letters, digits, - or _"
        name = self.text(key, default, wanted).lower()
        if not _NAME.fullmatch(name):
            self.expected(key, wanted)
        return name

    def path(self, key: str, default: Path | None = None) -> Path:
        """A relative path starts at the file's folder."""
        if default is not None and key not in self:
            return default
        return self.resolve(key, self.text(key, None, "a path"))

    def resolve(self, key: str, path: str) -> Path:
        """With `~` and variables expanded, unless a file or folder really has such a name."""
        folder = self.origin.absolute().parent
        if path.startswith("~/"):
            folder, path = Path.home(), path[2:]
        if (special := _UP_TO_LAST_SPECIAL.match(path)) and not os.path.lexists(
            folder / special[0]
        ):
            for name in _WHOLE_VARIABLE.findall(path):
                if not os.environ.get(name):
                    self.fail(key, f"the variable {name} is not set; set it, or write the path out")
            path = os.path.expanduser(os.path.expandvars(path))
        return folder / path

    def ip(self, key: str, default: str | None = None) -> str:
        wanted = "one machine's IPv4 address, such as 10.1.1.1"
        try:
            address = ipaddress.IPv4Address(self.text(key, default, wanted))
        except ValueError:
            self.expected(key, wanted)
        if address.is_unspecified or address.is_multicast or address.is_reserved:
            self.expected(key, wanted)
        return str(address)

    def mac(self, key: str, default: str | None = None) -> str:
        wanted = "a unicast MAC address, such as 02:00:00:00:00:01"
        mac = self.text(key, default, wanted).lower().replace("-", ":")
        if not _MAC.fullmatch(mac) or int(mac[:2], 16) & 1 or mac == "00:00:00:00:00:00":
            self.expected(key, wanted)
        return mac

    def table(self, key: str, keys: Sequence[str] | None) -> "Table":
        """A nested table, which is empty if the key is absent."""
        value = self.data.get(key, {})
        if not isinstance(value, Mapping):
            self.expected(key, "a table")
        return Table(value, keys, self.origin, self, f"{key}.")

    def lists(self, key: str) -> bool:
        """Whether the key holds a list of tables, as opposed to a count."""
        return isinstance(self.data.get(key), list)

    def tables(self, key: str, keys: Sequence[str], low: int, high: int) -> list["Table"]:
        value = self.data.get(key, [])
        if not isinstance(value, list) or not all(isinstance(item, Mapping) for item in value):
            self.expected(key, "a list of tables")
        if not low <= len(value) <= high:
            self.fail(key, f"has {len(value)} entries; give from {low} to {high}")
        return [
            Table(item, keys, self.origin, self, f"{key}[{index}].")
            for index, item in enumerate(value)
        ]

    def entries(
        self, key: str, keys: Sequence[str], default: int, low: int, high: int
    ) -> list["Table"]:
        """A list of tables, where a count stands for that many empty ones."""
        if self.lists(key):
            return self.tables(key, keys, low, high)
        if isinstance(self.data.get(key), Mapping):
            self.fail(key, f"is one table; write [[{key}]], with double brackets, for each entry")
        return self.blanks(key, self.integer(key, default, low, high))

    def blanks(self, key: str, count: int) -> list["Table"]:
        return [Table({}, (), self.origin, self, f"{key}[{n}].") for n in range(count)]
