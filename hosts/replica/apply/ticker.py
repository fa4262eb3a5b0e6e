"""Carries the group's time into the log, and keeps requests from keys that should be gone."""

import math
from collections.abc import Callable, Sequence
from typing import Final

from harmonia.cluster import Cluster
from harmonia.hosts.keyspace.keyspace import Keyspace
from harmonia.hosts.replica.worker import Worker
from harmonia.hosts.store import request
from harmonia.hosts.store.command import Place
from harmonia.hosts.store.interface import Job
from harmonia.wire import MAX_LISTED, Form, Op, object_id
from harmonia.wire.codec import HEADER_SIZE, encode
from harmonia.wire.key_list import LIST_SIZE, LISTED_FORM, pack_list

SPACING: Final = 0.02
"""Seconds between ticks, at least. So keys that expire close together share one."""
_FRESH: Final = 0.001
"""Seconds for which one reading of the group's clock serves while a deadline is near."""
_LAX: Final = 0.05
"""The same while none is."""
_NUMBERS: Final = 1 << 31
_MOST_NAMED: Final = 4 * MAX_LISTED
"""More keys than this expire by one wide tick, which is cheaper than naming them."""
_FRAMING: Final = HEADER_SIZE + LIST_SIZE + request.FRAMING + 48
_PLACE_FRAMING: Final = 5


class Ticker:
    """A tick is a write, which the leader sends through the switch as a client would. It names the
    keys that are due, so that no others become dirty.

    A healthy group serves a key until its tick comes, a moment after its deadline. After an outage
    that moment would be long past, so the replica then serves nothing until the tick has come.

    A follower may await a deadline that the leader does not know, such as one of an undone write.
    So it sends a tick of its own if the leader's is late.
    """

    def __init__(self, cluster: Cluster, group: int, keyspace: Keyspace, worker: Worker) -> None:
        self._worker = worker
        self._room = cluster.datagram - _FRAMING
        self._ready: list[tuple[int, bytes]] = []
        """The form and the payload of each write that is to be sent."""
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
        near = keyspace.deadlines.earliest < self._time + 2000 * _LAX
        if serving and state == self._outage and now < self._read_at + (_FRESH if near else _LAX):
            return
        self._time, self._read_at = time_of_day(), now
        if state[0] or state != self._outage:
            keyspace.set_cutoff(self._time)
        else:  # The clocks may have been set back, and then no tick would reach the old cutoff.
            keyspace.set_cutoff(min(max(keyspace.cutoff, self._time - self._grace), self._time))
        self._outage = state

    def tick(self, now: float, nonce: int, commit: int, leads: bool) -> list[bytes]:
        """The ticks to send, and whatever `send` was given."""
        if self._keyspace.deadlines.earliest < math.inf and self._is_due(now, leads):
            self._sent, self.due = now, now + SPACING
            if self._worker.idle:
                self._worker.add(self._name_keys(self._time))
            else:
                self._ready.append((Form.WIDE, request.tick(self._time)))
        if not self._ready:
            return []
        ready, self._ready = self._ready, []
        return [self._packet(form, payload, nonce, commit) for form, payload in ready]

    def _is_due(self, now: float, leads: bool) -> bool:
        earliest, out_of_service = self._keyspace.deadlines.earliest, self._outage[0]
        if out_of_service and not leads:
            return False
        patience = 0 if leads or self._keyspace.overdue else self._grace // 2
        wait = (earliest + 1 + patience - self._time) / 1000
        # Only a reading that is past the deadline makes a tick worth its cost.
        self.due = max(self._read_at + max(wait, _FRESH * (wait > 0)), self._sent + SPACING)
        return now >= self.due

    def _name_keys(self, time: int) -> Job[None]:
        places = (yield from self._keyspace.deadlines.due(time, _MOST_NAMED)) or []
        if places and all(self.can_name(key) for _, key in places):
            self.send(places, lambda named: request.tick(time, named))
        else:
            self._ready.append((Form.WIDE, request.tick(time)))

    def can_name(self, key: bytes) -> bool:
        return len(key) + _PLACE_FRAMING <= self._room

    def send(self, places: Sequence[Place], pack: Callable[[list[Place]], bytes]) -> int:
        """Share out keys among writes that list them, and return how many that takes."""
        shares: list[list[Place]] = []
        room = 0
        for place in places:
            size = len(place[1]) + _PLACE_FRAMING
            if size > room or len(shares[-1]) == MAX_LISTED:
                shares.append([])
                room = self._room
            shares[-1].append(place)
            room -= size
        for named in shares:
            listed = pack_list({object_id(key) for _, key in named})
            self._ready.append((LISTED_FORM, listed + pack(named)))
        return len(shares)

    def _packet(self, form: int, payload: bytes, nonce: int, commit: int) -> bytes:
        self._count += 1
        return encode(
            payload,
            op=Op.WRITE,
            form=form,
            group=self._group,
            groups=self._groups,
            object_id=self._group,
            request=self._count % _NUMBERS + 1,
            session=nonce + self._count // _NUMBERS,
            index=commit,
        )
