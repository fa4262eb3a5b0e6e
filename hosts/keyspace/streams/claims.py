"""XCLAIM and XAUTOCLAIM. The rule judges what is idle, and Redis then claims without a condition.

Each begins with a trial that asks for an idle time which no entry has. Redis then finds all errors,
and claims nothing. It does drop the entries it meets that have been deleted from the stream.
"""

from typing import Final

from harmonia.hosts.keyspace.execution import Execution, integer
from harmonia.hosts.keyspace.streams import consumers, ids
from harmonia.hosts.keyspace.streams.pending import PAGE, Group, Pending, tally
from harmonia.hosts.store import grammar, resp
from harmonia.hosts.store.interface import Job

_NEVER: Final = b"%d" % ((1 << 63) - 1)
_EMPTY: Final = b"*0\r\n"
_CLAIM: Final = {b"force": 0, b"justid": 0, b"idle": 1, b"time": 1, b"retrycount": 1, b"lastid": 1}
_AUTO: Final = grammar.Grammar(6, {b"count": 1, b"justid": 0})
_USUAL_COUNT: Final = 100
_MOST_COUNT: Final = (1 << 59) - 1
_LOOKS: Final = 10
"""XAUTOCLAIM looks at so many entries for each that it may claim."""


def _trial(command: list[bytes], rules: grammar.Grammar) -> list[bytes]:
    trial = list(command)
    if integer(command[4]) is not None:
        trial[4] = _NEVER
    for name, place, operands in grammar.options(command, rules):
        if name == b"force" and name in rules.operands:
            trial[place] = b"JUSTID"
        elif name == b"count" and operands and 0 < (integer(operands[0]) or 0) <= _MOST_COUNT:
            trial[place + 1] = b"1"  # Redis would allocate room for them all.
    return trial


def _unknown(command: list[bytes], rules: grammar.Grammar) -> bool:
    return any(each.name not in rules.operands for each in grammar.options(command, rules))


def claim(execution: Execution, command: list[bytes]) -> Job[bytes]:
    if command[2].startswith(consumers.HIDDEN):
        return consumers.reserved(command[0])
    names: list[bytes] = []
    for word in command[5:]:
        if (parsed := ids.parse(word)) is None:
            break
        names.append(bytes(parsed))
        if len(names) % PAGE == 0:
            yield 0.0
    rules = grammar.Grammar(5 + len(names), _CLAIM)
    if (reply := (yield from execution.write(*_trial(command, rules)))).startswith(b"-"):
        return reply
    if _unknown(command, rules):
        return b"-ERR syntax error\r\n"
    group, consumer, least = Group(execution, *command[1:3]), command[3], int(command[4])
    now = time = execution.now
    given = {}
    for name, _, operands in grammar.options(command, rules):
        given[name] = operands
        if name in (b"idle", b"time"):
            time = now - int(operands[0]) if name == b"idle" else int(operands[0])
    time = time if 0 <= time <= now else now
    count = int(given.get(b"retrycount", [b"-1"])[0])
    found, tallies = (yield from group.find(names)), []
    for name in names:
        old = found.get(name)
        if old.has_idled(least, now) if old else b"force" in given:
            before = old.deliveries if old else 1
            deliveries = count if count >= 0 else before + (b"justid" not in given)
            found[name] = Pending(name, consumer, time, deliveries)
            tallies.append((name, tally(time, deliveries)))
    options = [name for name in (b"force", b"justid") if name in given]
    reply = yield from group.deliver(consumer, tallies, *options)
    yield from consumers.note_visit(group, consumer, reply != _EMPTY, reply != _EMPTY)
    return reply


def claim_idle(execution: Execution, command: list[bytes]) -> Job[bytes]:
    if command[2].startswith(consumers.HIDDEN):
        return consumers.reserved(command[0])
    group, consumer, start = Group(execution, *command[1:3]), command[3], command[5]
    trial = _trial(command, _AUTO)
    judged = yield from execution.read(b"XPENDING", group.key, group.name, start, b"+", b"0")
    if not judged.startswith(b"-ERR"):  # The start is valid.
        trial[5] = b"+"
    if (reply := (yield from execution.write(*trial))).startswith(b"-"):
        return reply
    if _unknown(command, _AUTO):
        return b"-ERR syntax error\r\n"
    given = {name: operands for name, _, operands in grammar.options(command, _AUTO)}
    count = int(given[b"count"][0]) if b"count" in given else _USUAL_COUNT
    idle, deleted, cursor = yield from _sweep(group, consumer, start, int(command[4]), count)
    options = [b"JUSTID"] * (b"justid" in given)
    tallies = [(each.id, tally(execution.now, each.deliveries + (not options))) for each in idle]
    claimed = yield from group.deliver(consumer, tallies, *options)
    yield from consumers.note_visit(group, consumer, bool(idle), bool(idle))
    if claimed.startswith(b"-"):
        return claimed
    gone = b"*%d\r\n%b" % (len(deleted), b"".join(map(resp.bulk, deleted)))
    return b"*3\r\n" + resp.bulk(cursor) + claimed + gone


def _sweep(
    group: Group, consumer: bytes, start: bytes, least: int, count: int
) -> Job[tuple[list[Pending], list[bytes], bytes]]:
    """Up to `count` entries that are idle, or deleted and now dropped. And where to go on."""
    execution, looks = group.execution, _LOOKS * count
    idle: list[Pending] = []
    deleted: list[bytes] = []
    while (size := min(count - len(idle) - len(deleted), looks, PAGE)) > 0:
        if not (page := (yield from group.pending(start, b"+", size))):
            break
        names = [each.id for each in page]
        yield from execution.write(b"XCLAIM", group.key, group.name, consumer, _NEVER, *names)
        kept = yield from group.pending(names[0], names[-1], size)
        idle += [each for each in kept if each.has_idled(least, execution.now)]
        alive = {each.id for each in kept}
        deleted += [name for name in names if name not in alive]
        start, looks = b"(" + names[-1], looks - len(page)
    following = yield from group.pending(start, b"+", 1)
    return idle, deleted, following[0].id if following else b"0-0"
