"""Seeded histories of an ideal store, for testing and timing the checker."""

import dataclasses
import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from harmonia.lab.checker.history import Event
from harmonia.lab.checker.operations import INTEGER


@dataclass(frozen=True)
class Workload:
    """What the clients do."""

    operations: int
    clients: int
    keys: int = 1
    functions: Sequence[str] = ("get", "set")
    values: int | None = None
    """How many values writes draw from. With None, each writes a new one."""
    timeouts: float = 0.1
    """The share that gets no answer. A third each happen in time, late and never."""
    replies: bool = False
    """Whether del and append record Redis's reply."""


def generate(workload: Workload, seed: int) -> list[Event]:
    """A linearizable history."""
    rng = random.Random(seed)
    store: dict[str, str | None] = {}
    events: list[Event] = []
    invoked: dict[int, Event] = {}
    answers: dict[int, Event] = {}
    late: list[Event] = []
    started = 0
    while started < workload.operations or invoked or answers:
        process = rng.randrange(workload.clients)
        if late and rng.random() < 0.1 / workload.clients * len(late):
            _execute(late.pop(rng.randrange(len(late))), store, workload)
        if process in answers:
            events.append(answers.pop(process))
        elif process in invoked:
            request = invoked.pop(process)
            fate = rng.choice(("in time", "late", "never"))
            if rng.random() >= workload.timeouts:
                answers[process] = _execute(request, store, workload)
                continue
            answers[process] = dataclasses.replace(request, type="info")
            if fate == "in time":
                _execute(request, store, workload)
            elif fate == "late":
                late.append(request)
        elif started < workload.operations:
            started += 1
            invoked[process] = _request(process, started, store, workload, rng)
            events.append(invoked[process])
    return events


def with_lost_write(events: list[Event], seed: int) -> list[Event]:
    """A copy in which one more client writes twice, late on, and then reads its first value."""
    place = random.Random(seed).randrange(len(events) // 2, len(events))
    key = events[place].key
    extra = [
        Event("extra", type_, f, key, None if (type_, f) == ("invoke", "get") else value)
        for f, value in (("set", "old"), ("set", "1"), ("get", "old"))
        for type_ in ("invoke", "ok")
    ]
    return [*events[:place], *extra, *events[place:]]


def _request(
    process: int, number: int, store: dict[str, str | None], workload: Workload, rng: random.Random
) -> Event:
    f = rng.choice(workload.functions)
    key = f"k{rng.randrange(workload.keys)}"
    fresh = str(number * 1000 if workload.values is None else rng.randrange(workload.values))
    values = {"set": fresh, "append": f"{fresh},", "cas": [store.get(key), fresh]}
    return Event(process, "invoke", f, key, values.get(f))


def _execute(request: Event, store: dict[str, str | None], workload: Workload) -> Event:
    before = store.get(request.key)
    after: str | None
    result: Any = request.value
    match request.f:
        case "get":
            after = result = before
        case "set":
            after = request.value
        case "del":
            after, result = None, before is not None if workload.replies else None
        case "append":
            after = (before or "") + request.value
            result = len(after) if workload.replies else result
        case "incr" if before is None or INTEGER.fullmatch(before):
            result = int(before or 0) + 1
            after = str(result)
        case "cas" if before == request.value[0]:
            after = request.value[1]
        case _:
            return dataclasses.replace(request, type="fail")
    store[request.key] = after
    return dataclasses.replace(request, type="ok", value=result)
