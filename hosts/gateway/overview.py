"""One worker's `Service`. It answers for its own clients, and asks other workers and the groups."""

import asyncio
import contextlib
import os
import socket
import time
from collections.abc import Collection, Sequence
from typing import Final, NamedTuple

import msgspec

from harmonia import __version__, cluster_file
from harmonia.cluster import Cluster
from harmonia.errors import HarmoniaError, Unavailable
from harmonia.hosts.client.pipelines import Pipeline
from harmonia.hosts.gateway import workers
from harmonia.hosts.gateway.access import Access
from harmonia.hosts.gateway.backend import Backend
from harmonia.hosts.gateway.client_connection import ClientConnection
from harmonia.hosts.gateway.survey import Answer, Count, FindClients, Question
from harmonia.hosts.keyspace.info import USAGE, Sections, Usage
from harmonia.hosts.store import resp
from harmonia.wire import Path
from harmonia.wire.events import Topic

WORKER_SECONDS: Final = 2.0
"""For another worker's answer."""
_QUESTION: Final = msgspec.msgpack.Decoder(Question)


class Place(NamedTuple):
    """Where one process stands in its gateway."""

    port: int
    max_clients: int
    worker: int = 0
    others: Sequence[socket.socket] = ()
    """The channels to the other workers."""
    access: Access = Access()

    @property
    def workers(self) -> int:
        return len(self.others) + 1


class Overview:
    def __init__(
        self,
        cluster: Cluster,
        place: Place,
        backend: Backend,
        clients: Collection[ClientConnection],
    ) -> None:
        self._file = cluster_file.Reloader(cluster)
        self._groups = cluster.groups
        self._place = place
        self._backend = backend
        self._clients = clients
        self._started = time.monotonic()
        self._asking = asyncio.Lock()
        """One question at a time, since each takes a socket for every worker."""
        self.meter = backend.meter
        self.max_clients = place.max_clients * place.workers
        self.accepted = self.rejected = 0

    @property
    def cluster(self) -> Cluster:
        return self._file.look()

    def describe(self) -> Sections:
        uptime = int(time.monotonic() - self._started)
        # The names that several workers follow may be the same, so their counts do not add up.
        topics = {"pubsub_channels": Topic.CHANNEL, "pubsub_patterns": Topic.PATTERN}
        known = {} if self._place.others else topics
        return {
            "Stats": {name: self._backend.listened(kind) for name, kind in known.items()},
            "Server": {
                "process_id": os.getpid(),
                "tcp_port": self._place.port,
                "uptime_in_seconds": uptime,
                "uptime_in_days": uptime // 86400,
            },
            "Clients": {"maxclients": self.max_clients},
            "Harmonia": {
                "harmonia_version": __version__,
                "workers": self._place.workers,
                "worker": self._place.worker,
                "groups": len(self._groups),
                "protocols": ",".join(group.protocol for group in self._groups),
            },
        }

    async def ask(self, question: Question) -> list[Answer]:
        packed = msgspec.msgpack.encode(question)
        async with self._asking:
            asks = (workers.ask(other, packed) for other in self._place.others)
            try:
                answers = await asyncio.wait_for(asyncio.gather(*asks), WORKER_SECONDS)
                theirs = [msgspec.msgpack.decode(each, type=Answer) for each in answers]
            except (OSError, msgspec.DecodeError) as error:
                raise Unavailable("a worker of this gateway does not answer") from error
        return [self._answer(question), *theirs]

    def on_question(self, packed: bytes) -> bytes:
        """Another worker's."""
        return msgspec.msgpack.encode(self._answer(_QUESTION.decode(packed)))

    def _answer(self, question: Question) -> Answer:
        meter = self.meter
        if isinstance(question, Count):
            return Answer(counts=self._counts(), commands=meter.commands)
        if isinstance(question, FindClients):
            return Answer(clients=self._find(question))
        answer = Answer(slowlog=list(meter.slowlog))
        if question.reset:
            meter.slowlog.clear()
        if question.slower_than is not None:
            meter.slower_than = question.slower_than
        return answer

    def _counts(self) -> Sections:
        meter, reads = self.meter, self._backend.reads
        fast = reads[Path.FAST] + reads[Path.SPREAD]
        return {
            "Clients": {
                "connected_clients": len(self._clients),
                "blocked_clients": self._backend.blocked,
            },
            "Stats": {
                "total_connections_received": self.accepted,
                "total_commands_processed": sum(sum(h[:-1]) for h in meter.commands.values()),
                "rejected_connections": self.rejected,
                "keyspace_hits": meter.lookups - meter.misses,
                "keyspace_misses": meter.misses,
            },
            "Harmonia": {
                "fast_reads": fast,
                "waiting_reads": reads[Path.WAIT],
                "normal_reads": reads.total() - fast - reads[Path.WAIT],
            },
        }

    def _find(self, wanted: FindClients) -> dict[int, str]:
        found = {}
        for client in list(self._clients):
            state, kind = client.state, b"pubsub" if any(_subscribed(client)) else b"normal"
            if (
                client.closing
                or (wanted.skip_asker and state.number == wanted.asker)
                or (wanted.numbers is not None and state.number not in wanted.numbers)
                or wanted.kind not in (None, kind)
                or wanted.address not in (None, state.address.encode())
                or wanted.local_address not in (None, state.local_address.encode())
            ):
                continue
            found[state.number] = _line(client)
            if wanted.kill and state.number == wanted.asker:
                state.quitting = True  # It gets its reply first.
            elif wanted.kill:
                client.abort()
        return found

    async def usage(self, patience: float | None) -> list[Usage]:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(patience):
                await self._await_table()
                replies = await asyncio.gather(*map(self._ask_group, range(len(self._groups))))
                return [msgspec.json.decode(reply, type=Usage) for reply in replies]
        raise Unavailable("a group does not answer; see `harmonia status`")

    async def _await_table(self) -> None:
        if self._backend.planner is None:
            outcome: asyncio.Queue[HarmoniaError | None] = asyncio.Queue()
            self._backend.fetch_table(USAGE, outcome.put_nowait)
            if error := await outcome.get():
                raise error

    async def _ask_group(self, group: int) -> bytes:
        """By the normal path, so that one replica answers each time."""
        assert self._backend.planner is not None
        outcome: asyncio.Queue[Sequence[bytes | HarmoniaError]] = asyncio.Queue()
        pipeline = Pipeline(outcome.put_nowait, outcome.put_nowait)
        pipeline.steps.append(self._backend.planner.step_in(group, 0, USAGE))
        pipeline.steps[0].pinned = True
        while pipeline.steps:
            self._backend.run(pipeline)
            replies = await outcome.get()
        value = resp.parse_reply(replies[0]) if isinstance(replies[0], bytes) else replies[0]
        if not isinstance(value, bytes):
            raise Unavailable(f"group {group} does not answer: {value}")
        return value


def _subscribed(client: ClientConnection) -> list[int]:
    own = client.subscriptions
    return [own.count(kind) if own else 0 for kind in (Topic.CHANNEL, Topic.PATTERN, Topic.SHARD)]


def _line(client: ClientConnection) -> str:
    state, queue = client.state, client.state.transaction.queue
    counts = _subscribed(client)
    fields = {
        "id": state.number,
        "addr": state.address,
        "laddr": state.local_address,
        "name": state.name.decode(),
        "age": int(time.monotonic() - state.opened),
        "flags": "P" * any(counts) + "x" * (queue is not None) + "b" * client.waits or "N",
        "db": state.database,
        **dict(zip(("sub", "psub", "ssub"), counts, strict=True)),
        "multi": -1 if queue is None else len(queue),
        "omem": client.unread,
        "tot-mem": client.memory,
        "user": "default",
        "resp": 3 if state.resp3 else 2,
        "lib-name": state.library.decode(),
        "lib-ver": state.library_version.decode(),
    }
    return " ".join(f"{name}={value}" for name, value in fields.items()) + "\n"
