"""XADD and XTRIM.

`*` takes the request's time. With `~`, Redis would trim whole nodes of its tree, and how full those
are is a replica's own affair. Here it trims whole blocks of entries, counted from the first that
the stream ever had.
"""

from dataclasses import dataclass
from typing import Final

from harmonia.hosts.keyspace.execution import Execution, Plan, integer
from harmonia.hosts.keyspace.streams import ids
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import option
from harmonia.hosts.store.interface import Job
from harmonia.hosts.store.key_specs import pairs

BLOCK: Final = 100
_USUAL_LIMIT: Final = 100 * BLOCK
_NO_LIMIT: Final = (1 << 63) - 1
_KEEP_ALL: Final = {b"maxlen": b"%d" % _NO_LIMIT, b"minid": b"0"}
_TOO_SMALL: Final = b"-ERR The ID specified in XADD is equal or smaller"


@dataclass(slots=True)
class _Trim:
    """What `~` asks for."""

    strategy: bytes = b""
    """Empty if the command has no `~`."""
    threshold: bytes = b""
    limit: int = _USUAL_LIMIT


def _take_trim(command: list[bytes]) -> tuple[_Trim, int]:
    """Leave `~` nothing to trim, though Redis still judges it. Also say where the options end."""
    wanted, place = _Trim(), 2
    while place < len(command):
        name, operands = option(command[place]), command[place + 1 : place + 3]
        if name in _KEEP_ALL and operands:
            sign = option(operands[0]) if len(operands) == 2 else b""
            place += 2 if sign in (b"~", b"=") else 1
            if sign == b"~":
                wanted.strategy, wanted.threshold = name, command[place]
                command[place] = _harmless(name, command[place])
        elif name == b"limit" and operands:
            wanted.limit = integer(operands[0]) or _NO_LIMIT
            place += 1
        elif name != b"nomkstream":
            break
        place += 1
    return wanted, place


def _harmless(strategy: bytes, threshold: bytes) -> bytes:
    if strategy == b"minid":
        return _KEEP_ALL[strategy] if ids.parse(threshold) else ids.NONSENSE
    length = integer(threshold)
    return _KEEP_ALL[strategy] if length is not None and length >= 0 else threshold


def add(execution: Execution, command: list[bytes]) -> Plan:
    wanted, place = _take_trim(command)
    if place == len(command):
        return command
    word = command[place].partition(b"\0")[0]
    if word == b"*":
        command[place] = b"%d-*" % execution.now
    elif not ids.parse(word[:-1] + b"0" if word.endswith(b"-*") else word):
        command[place] = ids.NONSENSE
        return ids.later_option(command[0], word) or command
    elif not wanted.strategy:
        return command
    return _add(execution, command, place if word == b"*" else None, wanted)


def _add(execution: Execution, command: list[bytes], star: int | None, wanted: _Trim) -> Job[bytes]:
    key = command[1]
    both = [resp.command(*command), resp.command(b"XLEN", key)]
    store, database = execution.shared.store, execution.database
    reply, length = yield from store.write(both, execution.resp3, database, brief=True)
    if star is not None and reply.startswith(_TOO_SMALL):
        facts = pairs((yield from execution.ask(b"XINFO", b"STREAM", key)))
        last = ids.parse(facts[b"last-generated-id"])
        assert last is not None
        command[star] = bytes(last.successor)
        both[0] = resp.command(*command)
        reply, length = yield from store.write(both, execution.resp3, database, brief=True)
    if wanted.strategy and reply.startswith(b"$") and reply != resp.NIL:
        size = int(length[1:])
        if _worth_a_look(wanted, size):
            yield from _trim_blocks(execution, key, wanted, size)
    return reply


def _worth_a_look(wanted: _Trim, length: int) -> bool:
    """After an XADD. A look costs some round trips, so there is one for each block."""
    if wanted.strategy == b"minid":
        return length < BLOCK or length % BLOCK == 0
    return length >= int(wanted.threshold) + BLOCK or wanted.threshold == b"0"


def trim(execution: Execution, command: list[bytes]) -> Job[bytes]:
    wanted, place = _take_trim(command)
    if place < len(command):
        if refused := ids.later_option(command[0], command[place]):
            return refused
        command[place] = ids.NONSENSE
    reply = yield from execution.write(*command)
    if not wanted.strategy or reply.startswith(b"-"):
        return reply
    length = yield from execution.ask(b"XLEN", command[1])
    return b":%d\r\n" % (yield from _trim_blocks(execution, command[1], wanted, length))


def _trim_blocks(execution: Execution, key: bytes, wanted: _Trim, length: int) -> Job[int]:
    """Return how many entries went. The last block may be a short one."""
    most = min(length, wanted.limit)
    if wanted.strategy == b"maxlen":
        surplus = min(most, max(length - int(wanted.threshold), 0))
    else:
        surplus = yield from _count_before(execution, key, wanted.threshold, most)
    if 0 < surplus < length:
        added = pairs((yield from execution.ask(b"XINFO", b"STREAM", key)))[b"entries-added"]
        surplus = max(surplus - (added - length + surplus) % BLOCK, 0)
    if surplus:
        yield from execution.write(b"XTRIM", key, b"MAXLEN", b"%d" % (length - surplus))
    return surplus


def _count_before(execution: Execution, key: bytes, threshold: bytes, most: int) -> Job[int]:
    """The entries before an ID, up to `most`."""
    bound = ids.parse(threshold)
    assert bound is not None
    count, start, size = 0, b"-", BLOCK
    while count < most and any(bound):
        page = yield from execution.ask(
            b"XRANGE", key, start, b"(" + bytes(bound), b"COUNT", b"%d" % size
        )
        if isinstance(page, resp.Error) and size > 1:  # Too large for one reply.
            size //= 2
            continue
        count += len(page)
        if len(page) < size:
            break
        start = b"(" + page[-1][0]
    return min(count, most)
