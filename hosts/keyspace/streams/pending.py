"""A group's pending entries: when each was last delivered, and how often. Also XPENDING.

Redis takes a delivery's time from its own clock, and will not be given one that is ahead of that.
But it keeps any count. So the count that Redis holds is a *tally*, with the time in its high bits,
and the time that Redis holds is never used.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Final, NamedTuple

from harmonia.hosts.keyspace.execution import Execution, Plan, integer
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import option
from harmonia.hosts.store.interface import Job

MAX_DELIVERIES: Final = 1_000_000
"""The count stops here. Redis may add a few, and still not reach the time's bits."""
PAGE: Final = 1000
_COUNT_BITS: Final = 20
_LATEST: Final = (1 << (63 - _COUNT_BITS)) - 1
"""In the year 2248."""
_ROW: Final = b"*4\r\n%b%b:%d\r\n:%d\r\n"


def tally(time: int, deliveries: int) -> int:
    return min(time, _LATEST) << _COUNT_BITS | min(deliveries, MAX_DELIVERIES)


def untally(number: int) -> tuple[int, int]:
    """The time, and the deliveries."""
    return divmod(number, 1 << _COUNT_BITS)


class Pending(NamedTuple):
    id: bytes
    consumer: bytes
    time: int
    deliveries: int

    @classmethod
    def of(cls, row: Sequence[Any]) -> "Pending":
        """From a row of Redis's XPENDING."""
        return cls(row[0], row[1], *untally(row[3]))

    def has_idled(self, least: int, now: int) -> bool:
        return least <= 0 or now - self.time >= least


@dataclass(frozen=True, slots=True)
class Group:
    execution: Execution
    key: bytes
    name: bytes

    def pending(self, start: bytes, end: bytes, count: int, *consumer: bytes) -> Job[list[Pending]]:
        """Nothing, if Redis objects."""
        command = b"XPENDING", self.key, self.name, start, end, b"%d" % count, *consumer
        rows = yield from self.execution.ask(*command)
        return [] if isinstance(rows, resp.Error) else list(map(Pending.of, rows))

    def find(self, ids: Sequence[bytes]) -> Job[dict[bytes, Pending]]:
        """Those of these entries that are pending."""
        found: dict[bytes, Pending] = {}
        execution = self.execution
        for first in range(0, len(ids), PAGE):
            commands = [
                resp.command(b"XPENDING", self.key, self.name, each, each, b"1")
                for each in ids[first : first + PAGE]
            ]
            replies = yield from execution.shared.store.read(commands, False, execution.database)
            found |= {row[0]: Pending.of(row) for each in replies for row in resp.parse_reply(each)}
        return found

    def deliver(
        self, consumer: bytes, tallies: Iterable[tuple[bytes, int]], *options: bytes
    ) -> Job[bytes]:
        """Give entries to a consumer, each with its tally. The reply is that of one XCLAIM."""
        count, items = 0, []
        for number, run in itertools.groupby(tallies, lambda each: each[1]):
            ids = [each for each, _ in run]
            reply = yield from self.execution.write(
                b"XCLAIM", self.key, self.name, consumer, b"0", *ids,
                b"RETRYCOUNT", b"%d" % number, *options,
            )  # fmt: skip
            if reply.startswith(b"-"):
                return reply
            header, _, rest = reply.partition(b"\r\n")
            count += int(header[1:])
            items.append(rest)
        return b"*%d\r\n%b" % (count, b"".join(items))


def show(execution: Execution, command: list[bytes]) -> Plan:
    """The summary shows no time. Redis refuses any other form that is too short for a range."""
    filtered = len(command) > 3 and option(command[3]) == b"idle"
    place = 5 if filtered else 3
    if len(command) < place + 3 or (count := integer(command[place + 2])) is None:
        return command
    return _show(execution, command, place, (integer(command[4]) or 0) if filtered else 0, count)


def _show(
    execution: Execution, command: list[bytes], place: int, least: int, count: int
) -> Job[bytes]:
    start, end, _, *consumer = command[place : place + 4]
    trial = yield from execution.read(*command[: place + 2], b"0", *command[place + 3 :])
    if trial.startswith(b"-"):
        return trial
    group, now = Group(execution, command[1], command[2]), execution.now
    rows: list[bytes] = []
    size = min(count, PAGE)
    while len(rows) < count:
        page = yield from group.pending(start, end, size, *consumer)
        rows += [
            _ROW % (resp.bulk(name), resp.bulk(owner), max(now - time, 0), deliveries)
            for name, owner, time, deliveries in page
            if least <= 0 or now - time >= least
        ]
        if len(page) < size:
            break
        start, size = b"(" + page[-1].id, min(2 * size, PAGE)
    rows = rows[: max(count, 0)]
    return b"*%d\r\n%b" % (len(rows), b"".join(rows))
