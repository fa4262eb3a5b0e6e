"""Carries the group's time into the log, and keeps requests from keys that should be gone."""

import math
from collections.abc import Callable
from typing import Final

from harmonia.cluster import Cluster
from harmonia.hosts.keyspace.keyspace import Keyspace
from harmonia.hosts.store import context
from harmonia.wire import Form, Op
from harmonia.wire.codec import HEADER_SIZE, encode

SPACING: Final = 0.02
"""Seconds between ticks, at least. So keys that expire close together share one."""
_FRESH: Final = 0.001
"""Seconds for which one reading of the group's clock serves."""
_NUMBERS: Final = 1 << 31
_TICK_END: Final = context.tick(0)[-3:]
"""No seed, no commands and no watches."""
_LONGEST_TICK: Final = HEADER_SIZE + len(context.tick(context.MAX_TIME))


def is_tick(write: bytes) -> bool:
    marked = write.startswith(context.MARK, HEADER_SIZE)
    return marked and write.endswith(_TICK_END) and len(write) <= _LONGEST_TICK


class Ticker:
    """A tick is a wide write, which the leader sends through the switch as a client would.

    A healthy group serves a key until its tick comes, a moment after its deadline. After an outage
    that moment would be long past, so the replica then serves nothing until the tick has come.

    A follower may await a deadline that the leader does not know, such as one of an undone write.
    So it sends a tick of its own if the leader's is late.
    """

    def __init__(self, cluster: Cluster, group: int, keyspace: Keyspace) -> None:
        self._group = group
        self._groups = len(cluster.groups)
        self._grace = int(cluster.timing.lease * 1000)
        self._keyspace = keyspace
        self._time = 0
        self._read_at = -math.inf
        self._count = 0
        self._sent = -math.inf
        self._outage: tuple[bool, object] = (True, (0, 0))
        """Whether the replica was out of service at the last step, and its term."""
        self.due = math.inf
        """When `tick` is next worth a call."""

    def observe(
        self, now: float, term: object, serving: bool, time_of_day: Callable[[], int]
    ) -> None:
        """Call it at each step, before any request is looked at."""
        keyspace, state = self._keyspace, (not serving, term)
        self.due = math.inf
        if serving and state == self._outage and now < self._read_at + _FRESH:
            return
        self._time, self._read_at = time_of_day(), now
        if state[0] or state != self._outage:
            keyspace.horizon = self._time
        else:  # The clocks may have been set back, and then no tick would reach the old horizon.
            keyspace.horizon = min(max(keyspace.horizon, self._time - self._grace), self._time)
        self._outage = state

    def tick(self, now: float, nonce: int, commit: int, leads: bool) -> bytes | None:
        """A tick, if the earliest deadline has passed."""
        earliest, out_of_service = self._keyspace.deadlines.earliest, self._outage[0]
        if earliest == math.inf or (out_of_service and not leads):
            return None
        patience = 0 if leads or self._keyspace.overdue else self._grace // 2
        wait = (earliest + 1 + patience - self._time) / 1000
        # Only a reading that is past the deadline makes a tick worth its cost.
        self.due = max(self._read_at + max(wait, _FRESH * (wait > 0)), self._sent + SPACING)
        if now < self.due:
            return None
        self._sent, self.due = now, now + SPACING
        self._count += 1
        return encode(
            context.tick(self._time),
            op=Op.WRITE,
            form=Form.WIDE,
            group=self._group,
            groups=self._groups,
            object_id=self._group,
            request=self._count % _NUMBERS + 1,
            session=nonce + self._count // _NUMBERS,
            index=commit,
        )
