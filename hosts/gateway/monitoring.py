"""INFO, LATENCY, SLOWLOG, ROLE and WAIT, which show the gateway and the groups behind it."""

import contextlib
import itertools
from collections import defaultdict
from typing import Final, cast

from harmonia.errors import InputError, Unavailable
from harmonia.hosts.gateway import replies
from harmonia.hosts.gateway.meter import Histogram
from harmonia.hosts.gateway.state import State
from harmonia.hosts.gateway.survey import Answer, Count, ReadSlowlog
from harmonia.hosts.keyspace import info as sections
from harmonia.hosts.keyspace.execution import integer
from harmonia.hosts.keyspace.info import Sections
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import Arguments, option, refusal, wrong_arity

INFO_SECONDS: Final = 1.0
"""Then INFO leaves out the data's figures. Clients send it as they connect, also in an outage."""
_OF_THE_DATA: Final = ("Memory", "Stats", "Keyspace")


async def info(state: State, arguments: Arguments) -> bytes:
    parts = [state.service.describe()]
    if any(sections.wants(arguments, title) for title in _OF_THE_DATA):
        with contextlib.suppress(Unavailable):
            parts.append(sections.totals(await state.service.usage(INFO_SECONDS)))
    answers = await state.service.ask(Count())
    return sections.reply(arguments, state.resp3, _sums(answers), *parts, _command_stats(answers))


def _sums(answers: list[Answer]) -> Sections:
    return {
        title: {
            name: sum(cast(int, each.counts[title][name]) for each in answers) for name in names
        }
        for title, names in answers[0].counts.items()
    }


def _histograms(answers: list[Answer]) -> dict[bytes, Histogram]:
    parts: defaultdict[bytes, list[Histogram]] = defaultdict(list)
    for answer in answers:
        for name, histogram in answer.commands.items():
            parts[name].append(histogram)
    return {name: list(map(sum, zip(*parts[name], strict=True))) for name in sorted(parts)}


def _command_stats(answers: list[Answer]) -> Sections:
    fields: dict[str, object] = {}
    for name, (*buckets, micros) in _histograms(answers).items():
        calls = sum(buckets)
        figures = f"calls={calls},usec={micros},usec_per_call={micros / calls:.2f}"
        fields[f"cmdstat_{name.decode()}"] = figures
    return {"Commandstats": fields}


async def latency(state: State, arguments: Arguments) -> bytes:
    match [option(arguments[1]), *arguments[2:]]:
        case [b"latest"]:  # As in a Redis whose latency monitor is off.
            return replies.encode([], state.resp3)
        case [b"histogram", *names]:
            found, wanted = _histograms(await state.service.ask(Count())), set(map(option, names))
            shown = {
                name: _cumulative(found[name]) for name in found if name in wanted or not names
            }
            return replies.encode(shown, state.resp3)
    raise refusal(b"latency", "it has HISTOGRAM and LATEST only")


def _cumulative(histogram: Histogram) -> replies.Value:
    counts = histogram[:-1]
    totals = enumerate(itertools.accumulate(counts))
    buckets: replies.Value = {1 << power: total for power, total in totals if counts[power]}
    return {b"calls": sum(counts), b"histogram_usec": buckets}


async def slowlog(state: State, arguments: Arguments) -> bytes:
    match [option(arguments[1]), *arguments[2:]]:
        case [b"reset"]:
            await state.service.ask(ReadSlowlog(reset=True))
            return resp.OK
        case [b"len"]:
            return replies.encode(len(await _slow_entries(state)), state.resp3)
        case [b"get", *counts] if len(counts) < 2:
            if (count := integer(counts[0]) if counts else 10) is None or count < -1:
                raise InputError("count should be greater than or equal to -1")
            entries = await _slow_entries(state)
            return replies.encode(entries if count < 0 else entries[:count], state.resp3)
        case [b"reset" | b"len" | b"get" as verb, *_]:
            raise wrong_arity(b"slowlog|" + verb)
    raise refusal(b"slowlog", "it has GET, LEN and RESET only")


async def _slow_entries(state: State) -> list[replies.Value]:
    """The newest first. Clients share requests, so none is named."""
    answers = await state.service.ask(ReadSlowlog())
    entries = sorted((each for answer in answers for each in answer.slowlog), reverse=True)
    return [[e.number, int(e.began), e.micros, [*e.arguments], b"", b""] for e in entries]


def role(state: State, arguments: Arguments) -> bytes:
    """A client that asks is looking for where to write, and must not try to reach a replica."""
    return replies.encode([b"master", 0, []], state.resp3)


async def wait(state: State, arguments: Arguments) -> bytes:
    """A write has committed by the time of its reply, so there is nothing left to wait for."""
    if integer(arguments[1]) is None:
        raise InputError("value is not an integer or out of range")
    if (timeout := integer(arguments[2])) is None:
        raise InputError("timeout is not an integer or out of range")
    if timeout < 0:
        raise InputError("timeout is negative")
    copies = min(group.figures.copies for group in await state.service.usage(None))
    return replies.encode(max(copies - 1, 0), state.resp3)
