"""The commands that take several steps: draws, scans, and those that ask every group."""

import hashlib
from collections.abc import Callable
from typing import Final

from harmonia.errors import InputError
from harmonia.hosts.client import waits
from harmonia.hosts.client.planner import Planner, Procedure
from harmonia.hosts.client.splitting import total
from harmonia.hosts.client.steps import Step
from harmonia.hosts.keyspace.order_forms import ALONE, AMONG, TOO_FEW
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import Arguments, number
from harmonia.hosts.store.key_specs import BLOCKING

_SPARES: Final = 8
"""Candidates for SPOP beyond its count, since other clients may pop some first."""
_DRAWS: Final = 8

Start = Callable[[Planner, int, Arguments], Procedure]
"""Takes the database and the command."""


def _pubsub(planner: Planner, database: int, arguments: Arguments) -> Procedure:
    """The normal path leads to the replica that all subscribers follow."""
    planner.step(database, arguments)  # It raises what is wrong.
    name, verb, *rest = arguments
    return (yield _pinned(planner.step(0, [name, ALONE + verb, *rest])))


def _spop(planner: Planner, database: int, arguments: Arguments) -> Procedure:
    """A draw in the log must sort the set. So from a large one, a read draws candidates first."""
    name, key, *options = arguments
    count = number(options[0]) if options else 1
    wanted = count + count // 8 + _SPARES
    for _ in range(_DRAWS if count and len(options) < 2 else 0):
        drawn = resp.parse_reply(
            (yield planner.step(database, [b"SRANDMEMBER", key, b"%d" % wanted]))
        )
        if not isinstance(drawn, list) or len(drawn) < wanted:
            break
        planner.rng.shuffle(drawn)
        try:
            step = planner.step(database, [name, key, b"%d" % count, AMONG, *drawn])
        except InputError:  # They do not fit a request.
            break
        if (reply := (yield step)) != TOO_FEW:
            return reply if options or reply.startswith(b"-") else reply.partition(b"\r\n")[2]
    return (yield planner.step(database, arguments))


def _read_only_script(planner: Planner, database: int, arguments: Arguments) -> Procedure:
    """A read if the group has the script. If not, it goes through the log, which caches it."""
    planner.step(database, arguments)  # It raises what is wrong, under the command's own name.
    _, source, *rest = arguments
    name = hashlib.sha1(source).hexdigest().encode()
    reply = yield planner.step(database, [b"EVALSHA_RO", name, *rest])
    if reply.startswith(b"-NOSCRIPT"):
        reply = (yield planner.transaction(database, [arguments], ())).removeprefix(b"*1\r\n")
    return reply


def _everywhere(combine: Callable[[list[bytes]], bytes]) -> Start:
    def procedure(planner: Planner, database: int, arguments: Arguments) -> Procedure:
        replies = []
        for group in range(planner.groups):
            replies.append((yield planner.step_in(group, database, arguments)))
            if replies[-1].startswith(b"-"):
                return replies[-1]
        return combine(replies)

    return procedure


def _concatenation(replies: list[bytes]) -> bytes:
    parts = [reply.partition(b"\r\n") for reply in replies]
    count = sum(int(header[1:]) for header, _, _ in parts)
    return b"".join([b"*%d\r\n" % count, *(items for _, _, items in parts)])


def _agreement(replies: list[bytes]) -> bytes:
    """A script exists if every group has it. Any other reply is the same from all."""
    if not replies[0].startswith(b"*"):
        return replies[0]
    flags = [b":%d\r\n" % min(each) for each in zip(*map(resp.parse_reply, replies), strict=True)]
    return b"*%d\r\n" % len(flags) + b"".join(flags)


def _pinned(step: Step) -> Step:
    step.pinned = True
    return step


def _scan_key(planner: Planner, database: int, arguments: Arguments) -> Procedure:
    name, key, cursor, *options = arguments
    return (yield _pinned(planner.step(database, [name, key, ALONE + cursor, *options])))


def _scan(planner: Planner, database: int, arguments: Arguments) -> Procedure:
    """The groups are scanned in turn. The cursor's remainder names one."""
    name, text, *options = arguments
    if not (text.isdigit() and len(text) <= 20):
        return b"-ERR invalid cursor\r\n"
    cursor, group = divmod(int(text), planner.groups)
    reply = yield _pinned(
        planner.step_in(group, database, [name, ALONE + b"%d" % cursor, *options])
    )
    if reply.startswith(b"-"):
        return reply
    _, _, following, keys = reply.split(b"\r\n", 3)
    cursor = (
        int(following) * planner.groups + group if int(following) else (group + 1) % planner.groups
    )
    return b"*2\r\n" + resp.bulk(b"%d" % cursor) + keys


def _random_key(planner: Planner, database: int, arguments: Arguments) -> Procedure:
    for group in planner.rng.sample(range(planner.groups), planner.groups):
        if (reply := (yield planner.step_in(group, database, arguments))) not in waits.NOTHING:
            break
    return reply


_WITH_ONE_GROUP: Final[dict[bytes, Start]] = {
    **dict.fromkeys(BLOCKING, waits.pop),
    **dict.fromkeys((b"xread", b"xreadgroup"), waits.read_streams),
    b"pubsub": _pubsub,
    **dict.fromkeys((b"sscan", b"hscan", b"zscan"), _scan_key),
    b"scan": _scan,
    b"spop": _spop,
    b"eval_ro": _read_only_script,
}
_WITH_SEVERAL: Final[dict[bytes, Start]] = _WITH_ONE_GROUP | {
    b"dbsize": _everywhere(total),
    b"keys": _everywhere(_concatenation),
    b"randomkey": _random_key,
    **dict.fromkeys((b"flushdb", b"flushall", b"script"), _everywhere(_agreement)),
}


def by_name(groups: int) -> dict[bytes, Start]:
    return _WITH_SEVERAL if groups > 1 else _WITH_ONE_GROUP
