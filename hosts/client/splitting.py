"""Commands whose keys span groups, where the cluster file has `split_commands`.

Each group gets the command with its own keys, one group after another. So each part is atomic, and
the whole is not. The first part that fails ends the command, with its error.
"""

from collections import defaultdict
from collections.abc import Generator, Sequence

from harmonia.hosts.client.planner import Planner, Procedure
from harmonia.hosts.client.steps import Step
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import Arguments, wrong_arity
from harmonia.hosts.store.command import Scope
from harmonia.wire import group_of, object_id


def split(planner: Planner, database: int, arguments: Arguments) -> Procedure:
    groups, parts = _divide(planner, arguments)
    replies = yield from _in_turn([planner.step(database, part) for part in parts.values()])
    return _combine(arguments, groups, replies)


def is_bulk_operation(planner: Planner, queue: Sequence[Arguments]) -> bool:
    """Whether a transaction is one command that may be split, and more work on single keys of it.

    Libraries give the keys of an MSET their deadlines so.
    """
    if not queue or queue[0][0].lower() not in planner.splittable:
        return False
    first, *others = map(planner.table.judge, queue)
    if first.arguments[0].lower() == b"mset" and len(first.arguments) % 2 == 0:
        return False  # Redis queues it, and its error is one of the transaction's replies.
    keys = set(first.keys)
    return all(c.scope is Scope.NAMED and len(c.keys) == 1 and c.keys[0] in keys for c in others)


def split_transaction(planner: Planner, database: int, queue: Sequence[Arguments]) -> Procedure:
    """It must be a bulk operation."""
    first, *others = queue
    groups, parts = _divide(planner, first)
    owners = [_group(planner, planner.table.judge(each).keys[0]) for each in others]
    queues: dict[int, list[Arguments]] = {group: [part] for group, part in parts.items()}
    for group, arguments in zip(owners, others, strict=True):
        queues[group].append(arguments)
    replies = yield from _in_turn([planner.transaction(database, q, ()) for q in queues.values()])
    if replies[-1].startswith(b"-"):
        return replies[-1]
    items = {group: iter(_items(reply)) for group, reply in zip(queues, replies, strict=True)}
    combined = _combine(first, groups, [next(each) for each in items.values()])
    return _array([combined, *(next(items[group]) for group in owners)])


def total(replies: list[bytes]) -> bytes:
    return b":%d\r\n" % sum(int(reply[1:]) for reply in replies)


def _group(planner: Planner, key: bytes) -> int:
    return group_of(object_id(key), planner.groups)


def _divide(planner: Planner, arguments: Arguments) -> tuple[list[int], dict[int, list[bytes]]]:
    """The group of each key, and each group's command."""
    name = arguments[0].lower()
    stride = 2 if name == b"mset" else 1
    if len(arguments) == 1 or (len(arguments) - 1) % stride:
        raise wrong_arity(name)
    groups = [_group(planner, key) for key in arguments[1::stride]]
    parts: defaultdict[int, list[bytes]] = defaultdict(lambda: [name])
    for place, group in zip(range(1, len(arguments), stride), groups, strict=True):
        parts[group] += arguments[place : place + stride]
    return groups, parts


def _in_turn(steps: Sequence[Step]) -> Generator[Step, bytes, list[bytes]]:
    replies: list[bytes] = []
    for step in steps:
        step.sequel = bool(replies) and step.command.kind.writes
        replies.append((yield step))
        if replies[-1].startswith(b"-"):
            break
    return replies


def _combine(arguments: Arguments, groups: list[int], replies: list[bytes]) -> bytes:
    """The replies are in the order in which their groups first appear."""
    if errors := [reply for reply in replies if reply.startswith(b"-")]:
        return errors[0]
    if (name := arguments[0].lower()) != b"mget":
        return resp.OK if name == b"mset" else total(replies)
    values = {g: iter(_items(r)) for g, r in zip(dict.fromkeys(groups), replies, strict=True)}
    return _array([next(values[group]) for group in groups])


def _items(array: bytes) -> list[bytes]:
    return resp.split(array.partition(b"\r\n")[2])[0]


def _array(items: list[bytes]) -> bytes:
    return b"".join([b"*%d\r\n" % len(items), *items])
