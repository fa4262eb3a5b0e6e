"""The applications of `lab/applications` on a real cluster, through the Python client."""

import contextlib
import itertools
import math
import random
import secrets
import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, Final, Self

from harmonia.cluster import Cluster
from harmonia.errors import CommandError, HarmoniaError, Unavailable, UnknownOutcome, WatchFailed
from harmonia.hosts import Client
from harmonia.hosts.client.subscriptions import MessagesMissed, Subscription
from harmonia.lab.applications.bank import Bank
from harmonia.lab.applications.bulletin import Bulletin, Listener
from harmonia.lab.applications.counter import WatchedCounter
from harmonia.lab.applications.jobs import Jobs
from harmonia.lab.applications.lock import Lock
from harmonia.lab.applications.routines import Anomaly, Application, Execute, Routine, Watch, Wish
from harmonia.lab.threads import Threads
from harmonia.wire import group_of, object_id

_SHARES_OF_WRITES: Final = (0.8, 0.8, 0.0)
"""Of each group's clients. One only reads, so that reads go on while writes wait."""
_LIVES: Final = (0.1, 0.4, 1.5)
"""Of a lock, in leases."""
_TIMEOUT: Final = 1.0
_PATIENCE: Final = 10.0
"""Seconds in which a subscriber must get the last posts."""


class Applications:
    """A context manager whose clients run in threads, on keys that no earlier run has used."""

    def __init__(self, cluster: Cluster, seed: int, pause: float, errors: list[str]) -> None:
        """What goes wrong other than by timing out is added to `errors`, and ends its client."""
        self._cluster, self._seed, self._pause, self._errors = cluster, seed, pause, errors
        prefix = f"applications:{secrets.token_hex(4)}"
        self.groups = [self._make(prefix, group) for group in range(len(cluster.groups))]
        self.done: Counter[str] = Counter()
        """How often each thing was done to its end."""
        self._turn = threading.Lock()
        """Held while a routine runs, and not while it waits for an answer."""
        self._threads = Threads()

    def _make(self, prefix: str, group: int) -> tuple[Application, ...]:
        names, timing = (f"{prefix}:{n}" for n in itertools.count()), self._cluster.timing
        groups = len(self._cluster.groups)
        keys = (key for key in names if group_of(object_id(key.encode()), groups) == group)
        return (
            Bank(list(itertools.islice(keys, 5))),
            WatchedCounter(next(keys)),
            Lock(next(keys), time.time, [leases * timing.lease for leases in _LIVES], timing),
            Jobs(next(keys)),
            Bulletin(next(keys), bare=group == 0),
        )

    def __enter__(self) -> Self:
        for place in itertools.product(range(len(self.groups)), range(len(_SHARES_OF_WRITES))):
            self._threads.start(self._with_client, self._work, *place)
        for application in itertools.chain(*self.groups):
            if isinstance(application, Bulletin):
                self._threads.start(self._with_client, self._subscribe, application)
        return self

    def _with_client(self, work: Callable[..., None], *arguments: Any) -> None:
        try:
            with Client(self._cluster, _TIMEOUT) as client:
                work(client, *arguments)
        except (HarmoniaError, OSError) as error:
            self._errors.append(f"applications: {error}")

    def __exit__(self, *_: object) -> None:
        self._threads.stop()

    def conclude(self, client: Client) -> None:
        """Read all once more, which shows any write that was lost at the end."""
        for application in itertools.chain(*self.groups):
            self.follow(client, application.read(random.Random(self._seed)))

    def delete_keys(self, client: Client) -> None:
        for application in itertools.chain(*self.groups):
            client.execute("DEL", *application.keys)

    def follow(self, client: Client, routine: Routine) -> None:
        answer: Any = None
        while True:
            with self._turn:
                try:
                    failed = isinstance(answer, CommandError)
                    wish = routine.throw(answer) if failed else routine.send(answer)
                except StopIteration as end:
                    self.done[end.value] += 1
                    return
            try:
                answer = _fulfil(client, wish)
            except CommandError as error:
                answer = error

    def _work(self, client: Client, group: int, number: int) -> None:
        rng = random.Random(f"{self._seed} applications {group} {number}")
        while not self._threads.stopping.wait(rng.uniform(0, 2 * self._pause)):
            application = rng.choice(self.groups[group])
            writes = rng.random() < _SHARES_OF_WRITES[number]
            with contextlib.suppress(Unavailable, UnknownOutcome, WatchFailed):
                self.follow(client, (application.write if writes else application.read)(rng))

    def _subscribe(self, client: Client, bulletin: Bulletin) -> None:
        """It subscribes anew whenever it is told that it may have missed posts."""
        while not self._threads.stopping.is_set():
            listener = Listener(bulletin)
            try:
                with client.subscribe(bulletin.channel) as subscription:
                    self._listen(subscription, listener)
            except (Unavailable, MessagesMissed):
                with self._turn:
                    self.done["subscriber closed"] += 1
                    listener.end()

    def _listen(self, subscription: Subscription, listener: Listener) -> None:
        with self._turn:
            listener.begin()
        patient_until = math.inf
        while listener.owed or not self._threads.stopping.is_set():
            if self._threads.stopping.is_set():
                patient_until = min(patient_until, time.monotonic() + _PATIENCE)
            if time.monotonic() > patient_until:
                raise Anomaly("bulletin: a subscriber neither gets a post nor is closed")
            if (message := subscription.get(_TIMEOUT / 10)) is not None:
                with self._turn:
                    listener.on_message(message.data)
                    self.done["post delivered"] += 1


def _fulfil(client: Client, wish: Wish) -> Any:
    if isinstance(wish, Execute):
        name, *arguments = wish.words
        return client.execute(str(name), *arguments)
    if isinstance(wish, Watch):
        return client.watch(wish.key)
    return client.transaction(wish.commands, wish.watched)
