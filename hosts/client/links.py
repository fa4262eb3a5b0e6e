"""The connections over which a process follows events: sockets and a clock around `Subscribers`."""

import asyncio
import errno
import math
import time
from collections.abc import Callable
from typing import Final

from harmonia import cluster_file
from harmonia.cluster import Cluster
from harmonia.errors import HarmoniaError
from harmonia.hosts.client.lobby import Lobby
from harmonia.hosts.client.recipient import Link
from harmonia.hosts.client.subscribers import TIMEOUT, Subscribers
from harmonia.hosts.poller import Poller
from harmonia.hosts.tcp import Stream, one_message
from harmonia.messages import pack
from harmonia.netns import open_socket
from harmonia.wire import EVENTS_PORT, MAX_COMMAND
from harmonia.wire.events import MAX_TOPIC_BYTES, News

_MAX_NEWS: Final = MAX_COMMAND + 2 * MAX_TOPIC_BYTES


class Links:
    """For one thread at a time, which calls `run` for as long as it waits."""

    def __init__(self, cluster: Cluster, timeout: float = TIMEOUT) -> None:
        self.subscribers = Subscribers(cluster, timeout)
        self.lobby = Lobby(self.subscribers)
        self._netns = cluster.client_netns
        self._file = cluster_file.Reloader(cluster)
        self._poller = Poller()
        self._streams: dict[Link, Stream] = {}

    def run(self, seconds: float) -> None:
        """Take what has come, or else wait for it so long at most."""
        self._poller.run(min(seconds, self.subscribers.deadline - time.monotonic(), 60))
        self.flush()

    def flush(self) -> None:
        subscribers, now = self.subscribers, time.monotonic()
        self.lobby.tick(now)
        subscribers.tick(now)
        for link, follow in subscribers.outbox:
            if follow is None:
                if (stream := self._streams.pop(link, None)) is not None:
                    stream.close()
                continue
            if follow.number == 0:
                self._open(link)
            if link in self._streams:
                self._streams[link].send(pack(follow))
        subscribers.outbox.clear()

    def _open(self, link: Link) -> None:
        """One that cannot be opened is as one that never answers."""
        known, latest = self.subscribers.cluster, self._file.look()
        if len(latest.groups) == len(known.groups) and latest.services[0] == known.services[0]:
            self.subscribers.cluster = known = latest
        try:
            ip = known.groups[link.group].replicas[link.replica].links[link.switch].ip
            tcp = open_socket(self._netns)
        except (IndexError, OSError, HarmoniaError):
            return
        tcp.setblocking(False)
        if tcp.connect_ex((ip, EVENTS_PORT)) not in (0, errno.EINPROGRESS):
            tcp.close()
            return
        subscribers = self.subscribers
        self._streams[link] = Stream(
            self._poller,
            tcp,
            one_message(News, lambda _, news: subscribers.receive(link, news, time.monotonic())),
            _MAX_NEWS,
            on_progress=lambda _: subscribers.on_progress(link, time.monotonic()),
            on_close=lambda _: subscribers.on_closed(link),
        )

    def close(self) -> None:
        """After a fork the poller is the parent's too, so nothing is taken out of it."""
        self._poller.close()
        while self._streams:
            self._streams.popitem()[1].abandon()


class LoopLinks(Links):
    """The running loop drives these. Call `poke` after using `subscribers` or `lobby`."""

    def __init__(self, cluster: Cluster, timeout: float = TIMEOUT) -> None:
        super().__init__(cluster, timeout)
        self.loop = asyncio.get_running_loop()
        self.loop.add_reader(self._poller.fileno(), self._turn)
        self._timer: asyncio.TimerHandle | None = None
        self._due = math.inf
        self._closed = False
        self.on_close: set[Callable[[], None]] = set()
        """Those who wait here add what ends their wait."""

    def poke(self) -> None:
        if (deadline := self.subscribers.deadline) < self._due and not self._closed:
            if self._timer is not None:
                self._timer.cancel()
            self._due = deadline
            self._timer = self.loop.call_later(max(deadline - time.monotonic(), 0), self._on_timer)

    def _on_timer(self) -> None:
        self._due = math.inf
        self._turn()

    def _turn(self) -> None:
        self.run(0)
        self.poke()

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        if self._timer is not None:
            self._timer.cancel()
        if not self.loop.is_closed():
            self.loop.remove_reader(self._poller.fileno())
            for end in list(self.on_close):
                end()
        super().close()
