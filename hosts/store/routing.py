"""How a command must travel, which its client and its replicas work out alike."""

from collections.abc import Sequence
from typing import Final

from harmonia.hosts.store.arguments import Arguments, cross_group
from harmonia.hosts.store.command import MAX_QUEUED as MAX_QUEUED
from harmonia.hosts.store.command import Command, Kind, Scope
from harmonia.hosts.store.commands import CommandTable
from harmonia.wire import group_of, object_id

_SAMPLE: Final = 64


def route(command: Command, groups: int) -> tuple[bytes, Kind]:
    """The key to send it by, and its kind, which is a wide one unless it has one object ID."""
    keys, kind, scope = command.keys, command.kind, command.scope
    if scope is Scope.NAMED and len(keys) == 1:
        return keys[0], kind
    # With one group it is enough to know that there are several IDs. Wide is never wrong.
    ids = set(map(object_id, keys if groups > 1 else keys[:_SAMPLE]))
    if len({group_of(each, groups) for each in ids}) > 1:
        raise cross_group()
    if scope is not Scope.NAMED or len(ids) != 1 or len(keys) > _SAMPLE:
        kind = Kind.WIDE_WRITE if kind.writes else Kind.WIDE_READ
    return keys[0] if keys else b"", kind


def transaction(
    table: CommandTable, commands: Sequence[Arguments], watched: list[bytes]
) -> Command:
    command = table.transaction(commands, [(0, key, 0) for key in watched])
    table.admit(command)
    return command
