"""Divides a listed read, so that no pipeline waits for another's key."""

import itertools
from collections.abc import Collection, Sequence

from harmonia.hosts.replica.requests.parser import Part
from harmonia.hosts.store.command import Command
from harmonia.hosts.store.request import Request
from harmonia.wire import Path, object_id
from harmonia.wire.codec import rewrite
from harmonia.wire.key_list import KeyList


def divide(read: bytes, request: Request, keys: KeyList) -> list[Part]:
    """A fast part for the pipelines whose keys are all clean, and a waiting one for the others.

    A pipeline is in one part, which runs as one job. That keeps its order.
    """
    commands = request.commands
    if not keys.dirty or len(request.pipelines) < 2:
        return [_part(read, keys.ids, commands, None)]
    dirty = {each for place, each in enumerate(keys.ids) if keys.dirty >> place & 1}
    waits = [not dirty.isdisjoint(map(object_id, command.keys)) for command in commands]
    clean: list[int] = []
    waiting: list[int] = []
    for start, end in itertools.pairwise(itertools.accumulate(request.pipelines, initial=0)):
        (waiting if True in waits[start:end] else clean).extend(range(start, end))
    if not (clean and waiting):
        return [_part(read, keys.ids, commands, None)]
    early = _part(
        rewrite(read, path=Path.FAST, seq=keys.committed), set(keys.ids) - dirty, commands, clean
    )
    early.early = True
    return [early, _part(read, keys.ids, commands, waiting)]


def _part(
    read: bytes, ids: Collection[int], commands: Sequence[Command], places: list[int] | None
) -> Part:
    part = Part(read)
    part.commands = commands if places is None else [commands[place] for place in places]
    part.ids, part.places = ids, places
    return part
