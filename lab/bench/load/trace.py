"""Reads a trace in the CSV format of Twitter's cache traces, and packs it for the generator."""

import enum
import itertools
import math
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Final, NamedTuple

from harmonia.errors import InputError
from harmonia.text import read_text

MAX_BYTES: Final = 128 << 20
"""About two million requests."""
_COLUMNS: Final = "timestamp,key,key size,value size,client,operation,TTL"
_PADDING: Final = ' \t\xa0"'
"""What a spreadsheet or an editor may put around a cell."""
_MAX_NUMBER: Final = 2**32 - 1
_RECORD: Final = struct.Struct("=qIIII")
"""As `struct traced` in trace.h."""


class Verb(enum.IntEnum):
    GET = 0
    SET = 1
    DEL = 2


_VERBS: Final = {
    **dict.fromkeys(("get", "gets"), Verb.GET),
    **dict.fromkeys(("set", "add", "replace", "cas"), Verb.SET),
    **dict.fromkeys(("append", "prepend", "incr", "decr"), Verb.SET),
    "delete": Verb.DEL,
}


class Request(NamedTuple):
    at: float
    """Seconds since the first."""
    verb: Verb
    key: int
    """Keys are numbered as they first appear."""
    size: int
    lifetime: int


@dataclass(frozen=True)
class Trace:
    requests: list[Request]

    def preparation(self) -> list[Request]:
        """Writes that leave each key as the trace found it: a first read with a size was a hit."""
        firsts = {request.key: request for request in reversed(self.requests)}
        return [
            Request(0, Verb.SET if verb is Verb.GET and size else Verb.DEL, key, size, 0)
            for _, verb, key, size, _ in firsts.values()
        ]

    def reached(self, replies: int) -> float:
        """The trace's own time, once so many of its requests have been answered."""
        return self.requests[min(replies, len(self.requests) - 1)].at


def read(path: Path) -> Trace:
    requests = list(_parse(path))
    if not requests:
        raise InputError(f"{path}: holds no requests; each line needs {_COLUMNS}")
    requests.sort(key=lambda request: request.at)
    return Trace(list(_spread(requests)))


def _parse(path: Path) -> Iterator[Request]:
    numbers: dict[str, int] = {}
    lines = enumerate(read_text(path, MAX_BYTES).split("\n"), 1)
    filled = ((number, line) for number, line in lines if line.strip(_PADDING + ","))
    for place, (number, line) in enumerate(filled):
        # The published traces quote nothing, so a quote in a key must not join lines.
        row = [cell.strip(_PADDING) for cell in line.split(",")]
        try:
            if place or not row[0].lower().startswith("time"):
                yield _request(row, numbers)
        except ValueError as error:
            raise InputError(f"{path}: line {number}: {error}") from error


def _request(row: list[str], numbers: dict[str, int]) -> Request:
    if len(row) < 7:
        raise ValueError(f"has {len(row)} of the 7 columns {_COLUMNS}")
    # A key may hold commas, and the published traces do not quote it.
    at, *key, _, size, _, operation, lifetime = row
    if (verb := _VERBS.get(operation.lower())) is None:
        raise ValueError(f"the operation {operation[:40]!r} is none of {', '.join(_VERBS)}")
    number = numbers.setdefault(",".join(key), len(numbers))
    figures = math.ceil(_number("value size", size)), math.ceil(_number("TTL", lifetime))
    return Request(_number("timestamp", at), verb, number, *figures)


def _number(column: str, text: str) -> float:
    try:
        if 0 <= (value := float(text)) <= _MAX_NUMBER:
            return value
    except ValueError:
        pass
    raise ValueError(f"the {column} {text[:40]!r} is not a number from 0 to {_MAX_NUMBER}")


def _spread(requests: list[Request]) -> Iterator[Request]:
    """Timestamps in whole seconds would send each second's requests in one burst."""
    grain = 1 if all(request.at.is_integer() for request in requests) else 0
    for at, together in itertools.groupby(requests, key=lambda request: request.at):
        burst, since = list(together), at - requests[0].at
        for place, request in enumerate(burst):
            yield Request(since + grain * place / len(burst), *request[1:])


def pack(requests: Iterable[Request], largest: int, path: Path) -> None:
    """Values are cut to `largest` bytes."""
    with path.open("wb") as file:
        for at, verb, key, size, lifetime in requests:
            file.write(_RECORD.pack(round(at * 1e9), verb, key, min(size, largest), lifetime))
