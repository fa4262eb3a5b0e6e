"""The rule for blocking pops. In the log they never block: the waiting is the client's."""

from typing import Final

from harmonia.hosts.keyspace.execution import Execution, Rule
from harmonia.hosts.store import resp
from harmonia.hosts.store.interface import Job
from harmonia.hosts.store.key_specs import BLOCKING, awaited_keys

_OPENING: Final = b"+OK\r\n+QUEUED\r\n*1\r\n"


def _pop(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
    keys = awaited_keys(arguments)
    if keys and (yield from execution.ask(b"EXISTS", *keys)):
        reply = yield from execution.write(*arguments)
        if arguments[0].lower() in (b"blmove", b"brpoplpush") and not reply.startswith(b"-"):
            execution.shared.events.touch(arguments[2:3])
        return reply
    # Nothing will change. Within MULTI, Redis checks the arguments and does not wait.
    commands = [resp.within_multi(resp.command(*arguments))]
    replies = yield from execution.shared.store.write(commands, execution.resp3, execution.database)
    return replies[0].removeprefix(_OPENING)


RULES: Final[dict[bytes, Rule]] = dict.fromkeys(BLOCKING, _pop)
