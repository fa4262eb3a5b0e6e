"""Sends a large command as the writes that `store.pieces` describes, one after another."""

from collections.abc import Callable
from typing import Final

from harmonia.errors import CommandError, HarmoniaError
from harmonia.hosts.client.calls import Request
from harmonia.hosts.store import pieces, request, resp
from harmonia.hosts.store.command import MAX_QUEUED, Command
from harmonia.wire import Form

SMALL: Final = 16 << 10
"""No command that is packed in so few bytes is large."""
MAX_PARSED: Final = 4096
"""Commands in a write that every replica parses in one step."""
ROOM_WAIT: Final = 0.1
"""Seconds between the tries of a command for whose pieces the group has no room."""


def is_large(command: Command, size: int) -> bool:
    """A read in pieces goes through the log, so it is sent whole for as long as it can be."""
    most = MAX_PARSED if command.kind.writes else MAX_QUEUED
    return size > pieces.MAX_BODY - request.FRAMING or len(command.parts) > most


def in_pieces(
    command: Command,
    key: bytes,
    name: bytes,
    resp3: bool,
    time_and_seed: Callable[[], tuple[int, int]],
) -> Request:
    """The first write, which leads to the others. `name` is this sending's own."""
    stages = pieces.stages(name, pieces.stream(command), pieces.has_scripts(command))
    current, following = next(stages), next(stages, None)

    def make() -> Request:
        payload = request.join([current], *time_and_seed())
        if following is None:
            return Request(key, payload, True, Form.WIDE | Form.RESP3 * resp3)
        return Request(key, payload, True, 0, then=then)

    def then(result: bytes) -> tuple[Request, float] | HarmoniaError:
        nonlocal current, following
        if result == pieces.NO_ROOM:
            return make(), ROOM_WAIT
        if result != resp.OK:
            return CommandError(str(resp.parse_reply(result)))
        assert following is not None
        current, following = following, next(stages, None)
        return make(), 0.0

    return make()
