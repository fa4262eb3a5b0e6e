"""Which of several controllers leads, and the state that only the leader can change.

The leader holds the key `leader` on a lease, which it renews. etcd lets no lease end in under two
seconds, so the others do not wait for that: they take the key once its lease has gone unrenewed for
one. Safety rests on compare-and-swap, and not on that timing. Nothing is watched, so compaction of
etcd's history disturbs nothing, and only changes of the leader or the state add to that history.
"""

import contextlib
import math
import threading
import time
from typing import Final

from harmonia.clock import uptime
from harmonia.cluster import Cluster, Etcd
from harmonia.controlplane.store import file as store
from harmonia.controlplane.store.etcd import Client, EtcdError, Value
from harmonia.controlplane.store.state import State
from harmonia.errors import HarmoniaError, InputError

LEASE_SECONDS: Final = 10
SILENCE: Final = 1.0
"""etcd gives a lease's time in whole seconds, so this is the least that it can show."""
_PAUSE: Final = 0.1
_ALARMS_EVERY: Final = 1.0
_QUICK: Final = 0.35
"""For an answer from one member. A renewal that tries two is still in time."""
_SAVE_SECONDS: Final = 1.0


class Deposed(HarmoniaError):
    """This controller may no longer be the leader."""


class Term:
    """One time as the leader. It is the controller's store for that time."""

    def __init__(self, client: Client, place: str, key: Value, since: float, until: float) -> None:
        self._client = client
        self._place = place
        self._revisions = {"leader": key.revision}
        self.key = key
        """What `leader` holds for as long as this term lasts."""
        self.since = since
        """When the last leader has certainly stopped."""
        self.until = until

    def holds(self) -> bool:
        """Once this has been false, it stays so."""
        if uptime() >= self.until:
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
        self._place = f"{etcd.prefix}state in etcd"
        self._name = name.encode()
        self._client = Client(etcd, _QUICK)
        self._store_client = Client(etcd, _SAVE_SECONDS)
        self._term: Term | None = None
        self._alarms_due = 0.0
        self.alarms: list[str] = []
        """etcd's, as the last term found them."""
        self.standing = "it has only just started"
        """Why this controller does not lead."""

    @property
    def term(self) -> Term | None:
        """The term in which this controller may act now, if any."""
        term = self._term
        return term if term is not None and term.holds() and uptime() >= term.since else None

    def run(self) -> None:
        while True:
            try:
                self.step()
            except EtcdError as error:
                self.standing = str(error)
            time.sleep(_PAUSE)

    def step(self) -> None:
        if self._term is not None and self._term.holds():
            self._renew(self._term)
        else:
            self._stand()

    def _renew(self, term: Term) -> None:
        """The lease outlives a key that someone deletes or overwrites, so the key is read too."""
        client, began = self._client, uptime()
        renewed = client.renew(term.key.lease) and client.get("leader") == term.key
        term.until = began + SILENCE if renewed and term.holds() else -math.inf
        if began >= self._alarms_due:
            self._alarms_due = began + _ALARMS_EVERY
            with contextlib.suppress(EtcdError):  # Some releases tell only their root user.
                self.alarms = client.alarms()

    def _stand(self) -> None:
        client = self._client
        leader = client.get("leader")
        left = client.seconds_left(leader.lease) if leader.lease else -1
        if left > LEASE_SECONDS - 1 - SILENCE:
            self.standing = f"{leader.data.decode(errors='replace')} leads"
            return
        began, lease = uptime(), client.grant(LEASE_SECONDS)
        if won := client.swap("leader", self._name, {"leader": leader.revision}, lease):
            # Without its lease to judge by, the last leader may have renewed a moment ago.
            since = began if left >= 0 else uptime() + SILENCE
            self.standing = "it has been elected, and waits for any earlier leader to stop"
            key = Value(self._name, won, lease)
            self._term = Term(self._store_client, self._place, key, since, began + SILENCE)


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
