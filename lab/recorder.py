"""Real clients that load a cluster and record a history for the checker."""

import contextlib
import itertools
import random
import secrets
import threading
import time
from collections.abc import Iterator
from typing import Any, Final, Self

from harmonia.cluster import Cluster
from harmonia.errors import CommandError, HarmoniaError, Unavailable, UnknownOutcome
from harmonia.hosts import Client
from harmonia.hosts.client.calls import Done, Reply, Request
from harmonia.hosts.client.pipelines import Batcher
from harmonia.lab.checker.history import Event
from harmonia.lab.connections import Connections
from harmonia.lab.pipelined import MAX_DEPTH, Call, PipelinedClient
from harmonia.lab.threads import Threads
from harmonia.wire import Form, group_of, object_id

MAX_EVENTS: Final = 2_000_000
"""The clients stop there."""
KEYS_PER_GROUP: Final = 6
_GATEWAY_KEYS: Final = 24
"""With those, and more that no other client uses, so that a key list has clean and dirty keys."""
_CONNECTIONS: Final = 10
_CONNECTIONS_WRITE: Final = (0.0, 0.4)
"""The share of writes, in each of a group's two sets of connections."""
_WIDE_SHARE: Final = 0.1
_COUNTERS: Final = KEYS_PER_GROUP // 3
_STRING_WRITES: Final = ("set", "set", "set", "append", "append", "del")


class _WideClient(Client):
    """Sends some requests as wide ones, under another key of the same group."""

    def __init__(self, cluster: Cluster, timeout: float, rng: random.Random, decoy: str) -> None:
        super().__init__(cluster, timeout)
        self._rng, self._decoy = rng, decoy.encode()

    def _call(self, request: Request) -> Reply:
        if self._rng.random() < _WIDE_SHARE:
            request = request._replace(key=self._decoy, form=request.form | Form.WIDE.value)
        return super()._call(request)


class Recorder:
    """A context manager whose clients run in threads, on keys that no earlier run has used.

    Each group has its own clients. Half of them only read, so that reads go on while writes wait.
    Every value written is unique, and a third of the keys are counters, which show a write that
    was lost or repeated. A tenth of the requests are wide.
    """

    def __init__(
        self,
        cluster: Cluster,
        seed: int = 0,
        clients: int = 6,
        pause: float = 0.005,
        timeout: float = 1.0,
        pipelines: bool = False,
        gateway: int | None = None,
    ) -> None:
        """`clients` serve each group, and each waits about `pause` seconds between requests.

        With `pipelines`, each group also has two pipelining clients, as if behind one gateway.
        With the port of a `gateway` on this machine, it has twenty plain Redis connections.
        """
        self._pipelines, self._gateway = pipelines, gateway
        self.events: list[Event] = []
        """In real-time order."""
        self.errors: list[str] = []
        """What went wrong other than by timing out. Each ends its client."""
        self._cluster = cluster
        self._seed, self._clients, self._pause, self._timeout = seed, clients, pause, timeout
        groups = range(len(cluster.groups))
        prefix = f"history:{secrets.token_hex(4)}"
        count = _GATEWAY_KEYS if gateway else KEYS_PER_GROUP
        self.keys = [list(itertools.islice(self._keys(prefix, g), count)) for g in groups]
        """By group."""
        self._served: dict[tuple[int, bool], list[float]] = {
            (group, writes): [] for group in groups for writes in (False, True)
        }
        self._lock = threading.Lock()
        self._threads = Threads()

    def __enter__(self) -> Self:
        groups = len(self.keys)
        for work, count in (
            (self._work, groups * self._clients),
            (self._pipeline, groups if self._pipelines else 0),
            (self._connect, groups * len(_CONNECTIONS_WRITE) if self._gateway else 0),
        ):
            for number in range(count):
                self._threads.start(work, number)
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def stop(self) -> None:
        """Wait for the requests that are under way."""
        self._threads.stop()

    def read_all(self, timeout: float = 10.0) -> dict[str, str | None]:
        """Read and record every key once more, which shows any write that was lost at the end."""
        values = {}
        with Client(self._cluster, timeout) as client:
            for key in itertools.chain(*self.keys):
                answer = self._call(client, Event("final", "invoke", "get", key))
                if answer.type != "ok":
                    raise Unavailable(f"the final read of {key} got no answer in {timeout:g} s")
                values[key] = answer.value
        return values

    def longest_gap(self, start: float, end: float, writes: bool) -> float:
        """The longest time between these `time.monotonic` instants in which some group
        acknowledged no write, or no read."""
        gap = 0.0
        with self._lock:
            for group in range(len(self.keys)):
                times = [start, *(t for t in self._served[group, writes] if start < t < end), end]
                gap = max(gap, *(after - before for before, after in itertools.pairwise(times)))
        return gap

    def served_since(self, instant: float) -> bool:
        """Whether every group has acknowledged a read and a write since then."""
        return all(times and times[-1] > instant for times in self._served.values())

    def _keys(self, prefix: str, group: int) -> Iterator[str]:
        for number in itertools.count():
            key = f"{prefix}:{number}"
            if group_of(object_id(key.encode()), len(self._cluster.groups)) == group:
                yield key

    def _work(self, process: int, /) -> None:
        rng = random.Random(f"{self._seed} {process}")
        keys = self.keys[process // self._clients][:KEYS_PER_GROUP]
        share_of_writes = 0.0 if process % self._clients % 2 else 0.7
        # One impatient writer leaves writes of unknown outcome in even a short outage.
        timeout = self._timeout if process % self._clients else self._timeout / 5
        decoy = next(self._keys("decoy", process // self._clients))
        try:
            with _WideClient(self._cluster, timeout, rng, decoy) as client:
                for number in itertools.count():
                    call = _choose(rng, keys, share_of_writes, f"{process}.{number};")
                    self._call(client, Event(process, "invoke", *call))
                    stopping = self._threads.stopping.wait(rng.uniform(0, 2 * self._pause))
                    if stopping or len(self.events) >= MAX_EVENTS:
                        return
        except (HarmoniaError, OSError) as error:
            self.errors.append(f"client {process}: {error}")

    def _pipeline(self, group: int, /) -> None:
        rng = random.Random(f"{self._seed} pipelines {group}")
        keys = self.keys[group][:KEYS_PER_GROUP]
        values = (f"p{group}.{number};" for number in itertools.count())
        pair = [PipelinedClient(f"p{group}{x}", keys[:_COUNTERS], self._keep) for x in "ab"]
        try:
            with _Sender(self._cluster, self._timeout) as sender:
                batcher = Batcher(self._cluster, sender.submit)
                while not self._threads.stopping.wait(rng.uniform(0, 8 * self._pause)):
                    if len(self.events) >= MAX_EVENTS:
                        return
                    for client in pair:
                        share, depth = rng.choice((0.0, 0.7, 1.0)), rng.randint(1, MAX_DEPTH)
                        client.start(_choose(rng, keys, share, next(values)) for _ in range(depth))
                    while any(client.pipeline.steps for client in pair):
                        for client in pair:
                            client.offer(batcher)
                        batcher.flush()
        except (HarmoniaError, OSError) as error:
            self.errors.append(f"pipelines of group {group}: {error}")

    def _connect(self, number: int, /) -> None:
        assert self._gateway
        rng = random.Random(f"{self._seed} connections {number}")
        group, kind = divmod(number, len(_CONNECTIONS_WRITE))
        keys, share = self.keys[group], _CONNECTIONS_WRITE[kind]
        values = (f"c{number}.{count};" for count in itertools.count())
        connections = Connections(f"c{number}", self._gateway, _CONNECTIONS, self._keep)
        try:
            with contextlib.closing(connections):
                while not self._threads.stopping.wait(rng.uniform(0, 8 * self._pause)):
                    if len(self.events) >= MAX_EVENTS:
                        return
                    connections.exchange(
                        [_choose_command(rng, keys, share, values) for _ in range(_CONNECTIONS)]
                    )
        except HarmoniaError as error:
            self.errors.append(f"connections of group {group}: {error}")

    def _keep(self, event: Event) -> None:
        with self._lock:
            self.events.append(event)

    def _call(self, client: Client, request: Event) -> Event:
        self._keep(request)
        try:
            outcome, value = "ok", _send(client, request)
        except Unavailable:
            outcome, value = "fail", request.value
        except UnknownOutcome:
            outcome, value = "info", request.value
        except CommandError as error:
            raise CommandError(f"{request.f} {request.key}: {error}") from error
        answer = Event(request.process, outcome, request.f, request.key, value)
        group = group_of(object_id(request.key.encode()), len(self.keys))
        with self._lock:
            self.events.append(answer)
            if outcome == "ok":
                self._served[group, request.f != "get"].append(time.monotonic())
        return answer


class _Sender(Client):
    def submit(self, request: Request, done: Done) -> None:
        try:
            reply = self._call(request)
        except HarmoniaError as error:
            done(error)
        else:
            done(reply)


def _choose(rng: random.Random, keys: list[str], share_of_writes: float, value: str) -> Call:
    key, f = rng.choice(keys), "get"
    if rng.random() < share_of_writes:
        f = "incr" if key in keys[:_COUNTERS] else rng.choice(_STRING_WRITES)
    return f, key, value if f in ("set", "append") else None


def _choose_command(
    rng: random.Random, keys: list[str], share_of_writes: float, values: Iterator[str]
) -> list[Call]:
    """One call, or now and then the calls of an MGET or an MSET."""
    f, _, value = call = _choose(rng, keys, share_of_writes, next(values))
    if f not in ("get", "set") or rng.random() < 0.8:
        return [call]
    return [(f, key, value and next(values)) for key in rng.sample(keys[_COUNTERS:], 3)]


def _send(client: Client, request: Event) -> Any:
    """Make a request, and return what the history should hold as its result."""
    match request.f:
        case "get":
            value = client.get(request.key)
            return None if value is None else value.decode(errors="backslashreplace")
        case "del":
            return client.delete(request.key)
        case "incr":
            return client.write("INCR", request.key)
    client.write(request.f.upper(), request.key, request.value)
    return request.value
