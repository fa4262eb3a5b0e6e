"""The rule for blocking pops. In the log they never block: the waiting is the client's."""

from typing import Final

from harmonia.hosts.keyspace.execution import Execution, Rule
from harmonia.hosts.store import resp
from harmonia.hosts.store.interface import Job
from harmonia.hosts.store.key_specs import BLOCKING, awaited_keys

_MOVES: Final = (b"blmove", b"brpoplpush")
_OPENING: Final = b"+OK\r\n+QUEUED\r\n*1\r\n"


def _pop(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
    """Within MULTI, Redis does not wait. But that would end the WATCH that detects a change."""
    shared, keys = execution.shared, awaited_keys(arguments)
    if keys and shared.watches.among(arguments) and (yield from execution.ask(b"EXISTS", *keys)):
        reply = yield from execution.write(*arguments)
    else:
        commands = [resp.within_multi(resp.command(*arguments))]
        (reply,) = yield from shared.store.write(commands, execution.resp3, execution.database)
        reply = reply.removeprefix(_OPENING)
    if arguments[0].lower() in _MOVES and reply.startswith(b"$") and reply != resp.NIL:
        shared.events.touch(arguments[2:3])
    return reply


RULES: Final[dict[bytes, Rule]] = dict.fromkeys(BLOCKING, _pop)
