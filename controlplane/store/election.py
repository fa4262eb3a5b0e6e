"""Which of several controllers leads, and the state that only the leader can change.

The leader holds the key `leader` on a lease, which it renews. etcd lets no lease end in under two
seconds, so the others do not wait for that: they take the key once its lease has gone unrenewed for
one. Safety rests on compare-and-swap, and not on that timing. Nothing is watched, so compaction of
etcd's history disturbs nothing, and only changes of the leader or the state add to that history.
"""

import contextlib
import functools
import math
import threading
import time
from typing import Final

from harmonia.cluster import Cluster, Etcd
from harmonia.controlplane.store import file as store
from harmonia.controlplane.store.etcd import Client, EtcdError
from harmonia.controlplane.store.state import State
from harmonia.errors import HarmoniaError, InputError

LEASE_SECONDS: Final = 10
SILENCE: Final = 1.0
"""etcd gives a lease's time in whole seconds, so this is the least that it can show."""
_PAUSE: Final = 0.1
_QUICK: Final = 0.35
"""For an answer from one member. A renewal that tries two is still in time."""
_SAVE_SECONDS: Final = 1.0

_clock: Final = functools.partial(time.clock_gettime, time.CLOCK_BOOTTIME)


class Deposed(HarmoniaError):
    """This controller may no longer be the leader."""


class Term:
    """One time as the leader. It is the controller's store for that time."""

    def __init__(self, etcd: Etcd, revision: int, lease: int, until: float) -> None:
        self._client = Client(etcd, _SAVE_SECONDS)
        self._place = f"{etcd.prefix}state in etcd"
        self._revisions = {"leader": revision}
        self.lease = lease
        self.until = until

    def holds(self) -> bool:
        """Once this has been false, it stays so."""
        if _clock() >= self.until:
            self.until = -math.inf
        return self.until > -math.inf

    def load(self) -> State | None:
        try:
            found = self._client.get("state")
        except EtcdError as error:
            raise self._end(str(error)) from error
        self._revisions["state"] = found.revision
        return store.decode(found.data, self._place) if found.revision else None

    def save(self, state: State) -> None:
        try:
            revision = self._client.swap("state", store.encode(state), self._revisions)
        except EtcdError as error:
            raise self._end(str(error)) from error
        if revision is None:
            raise self._end("another has changed the leader or the state")
        self._revisions["state"] = revision

    def _end(self, cause: str) -> Deposed:
        self.until = -math.inf
        return Deposed(cause)


class Election(threading.Thread):
    """Renews the term while there is one, and otherwise looks for the chance to begin one."""

    def __init__(self, etcd: Etcd, name: str) -> None:
        super().__init__(name="election", daemon=True)
        self._etcd = etcd
        self._name = name
        self._client = Client(etcd, _QUICK)
        self.term: Term | None = None
        self.standing = "it has only just started"
        """Why this controller does not lead."""

    def run(self) -> None:
        while True:
            try:
                self.step()
            except EtcdError as error:
                self.standing = str(error)
            time.sleep(_PAUSE)

    def step(self) -> None:
        client, term, began = self._client, self.term, _clock()
        if term is not None and term.holds():
            renewed = client.renew(term.lease) and term.holds()
            term.until = began + SILENCE if renewed else -math.inf
            return
        leader = client.get("leader")
        if leader.revision and client.seconds_left(leader.lease) > LEASE_SECONDS - 1 - SILENCE:
            self.standing = f"{leader.data.decode(errors='replace')} leads"
            return
        began, lease = _clock(), client.grant(LEASE_SECONDS)
        if won := client.swap("leader", self._name.encode(), {"leader": leader.revision}, lease):
            self.term = Term(self._etcd, won, lease, began + SILENCE)


def move_state(cluster: Cluster) -> str:
    """Put the state file's contents into etcd, and rename the file. Return what was done."""
    if cluster.etcd is None:
        raise InputError("the cluster file has no [etcd] to move the state to")
    client, place = Client(cluster.etcd, 5 * _SAVE_SECONDS), f"{cluster.etcd.prefix}state"
    with contextlib.closing(store.StateFile(cluster.state_file)) as file:
        if (state := file.load()) is None:
            raise InputError(f"there is no {cluster.state_file}; run this where the controller ran")
        if client.swap("state", store.encode(state), {"state": 0}) is None:
            raise HarmoniaError(
                f"etcd already has {place}. If that is another cluster's, choose another prefix; if"
                " it is to be replaced, stop all controllers and delete it with `etcdctl del`"
            )
        old = file.set_aside(".moved")
    return f"moved the state to {place} in etcd, and renamed its file to {old}"
