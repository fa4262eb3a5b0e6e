"""The rules for commands that set, move or show a deadline.

A command that Redis is bound to refuse goes to it unchanged, so that the error is its own.
"""

from typing import Final, NamedTuple

from harmonia.hosts.keyspace.deadlines import LATEST, SHIFT, Deadlines
from harmonia.hosts.keyspace.execution import Execution, Plan, Rule, integer
from harmonia.hosts.store import grammar
from harmonia.hosts.store.command import TimedSet
from harmonia.hosts.store.interface import Job


class _Unit(NamedTuple):
    milliseconds: int
    relative: bool


_UNITS: Final = {
    b"ex": _Unit(1000, True),
    b"px": _Unit(1, True),
    b"exat": _Unit(1000, False),
    b"pxat": _Unit(1, False),
}
_EX, _PX, _EXAT, _PXAT = _UNITS.values()
_SET_UNTIL: Final = b"*5\r\n$3\r\nSET\r\n$%d\r\n%b\r\n$%d\r\n%b\r\n$4\r\nPXAT\r\n$16\r\n%d\r\n"


def _deadline(execution: Execution, amount: int, unit: _Unit) -> int | None:
    """None where Redis's arithmetic would overflow."""
    deadline = amount * unit.milliseconds
    if deadline < -(1 << 63) or (deadline := deadline + execution.now * unit.relative) >= 1 << 63:
        return None
    return min(max(deadline, 0), LATEST)


def _with_deadline(execution: Execution, command: list[bytes], place: int, deadline: int) -> Plan:
    """Run a command, with the deadline put in its place."""
    command[place] = b"%d" % (deadline + SHIFT)
    if deadline <= execution.now:
        return _expire_at_once(execution, command, deadline)
    execution.shared.deadlines.note(execution.database, command[1], deadline)
    return command


def _expire_at_once(execution: Execution, command: list[bytes], deadline: int) -> Job[bytes]:
    reply = yield from execution.write(*command)
    if (yield from execution.ask(b"PEXPIRETIME", command[1])) == deadline + SHIFT:
        yield from execution.write(b"UNLINK", command[1])
    return reply


def _by_option(execution: Execution, arguments: list[bytes]) -> Plan:
    """SET and GETEX. Redis lets one unit be repeated, and then the last amount counts."""
    given = [each for each in grammar.options(arguments) if each.name in _UNITS]
    if len({each.name for each in given}) != 1 or not given[-1].operands:
        return arguments
    name, place, (text,) = given[-1]
    if (amount := integer(text)) is None or amount <= 0:
        return arguments
    command = list(arguments)
    for each in given:
        command[each.place : each.place + 2] = b"PXAT", b"0"
    if (deadline := _deadline(execution, amount, _UNITS[name])) is None:
        return command
    return _with_deadline(execution, command, place + 1, deadline)


def usual_set(deadlines: Deadlines, command: TimedSet) -> bytes:
    """What SET's rule makes of it, in RESP, at a fraction of the cost."""
    time, key, value = command.time, command.keys[0], command.value
    deadline = (time if time > deadlines.time else deadlines.time) + command.lifetime
    deadlines.note(command.database, key, deadline)
    return _SET_UNTIL % (len(key), key, len(value), value, deadline + SHIFT)


def _setex(unit: _Unit) -> Rule:
    def rule(execution: Execution, arguments: list[bytes]) -> Plan:
        name, key, text, value = arguments
        if (amount := integer(text)) is None or amount <= 0:
            return arguments
        if (deadline := _deadline(execution, amount, unit)) is None:
            return [name, key, b"0", value]
        return _with_deadline(execution, [b"SET", key, value, b"PXAT", b""], 4, deadline)

    return rule


def _expire(unit: _Unit) -> Rule:
    def rule(execution: Execution, arguments: list[bytes]) -> Plan:
        if (amount := integer(arguments[2])) is None:
            return arguments
        if (deadline := _deadline(execution, amount, unit)) is None:
            return b"-ERR invalid expire time in '%b' command\r\n" % arguments[0].lower()
        return _with_deadline(execution, [b"PEXPIREAT", *arguments[1:]], 2, deadline)

    return rule


def _show(unit: _Unit) -> Rule:
    def rule(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
        time = yield from execution.ask(b"PEXPIRETIME", arguments[1])
        if time >= 0:
            left = max(time - SHIFT - execution.now * unit.relative, 0)
            time = (left + unit.milliseconds // 2) // unit.milliseconds
        return b":%d\r\n" % time

    return rule


def _rename(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
    reply = yield from execution.write(*arguments)
    yield from execution.shared.deadlines.follow(execution.database, arguments[2])
    return reply


def _time(execution: Execution, arguments: list[bytes]) -> bytes:
    seconds, micros = (b"%d" % part for part in divmod(execution.now * 1000, 1_000_000))
    return b"*2\r\n$%d\r\n%b\r\n$%d\r\n%b\r\n" % (len(seconds), seconds, len(micros), micros)


RULES: Final[dict[bytes, Rule]] = {
    b"set": _by_option,
    b"getex": _by_option,
    b"setex": _setex(_EX),
    b"psetex": _setex(_PX),
    b"expire": _expire(_EX),
    b"pexpire": _expire(_PX),
    b"expireat": _expire(_EXAT),
    b"pexpireat": _expire(_PXAT),
    b"ttl": _show(_EX),
    b"pttl": _show(_PX),
    b"expiretime": _show(_EXAT),
    b"pexpiretime": _show(_PXAT),
    b"rename": _rename,
    b"renamenx": _rename,
    b"time": _time,
}
