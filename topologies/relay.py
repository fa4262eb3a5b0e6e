"""Delays and drops frames in the middle of cables, as netem would. It takes a cluster file."""

import contextlib
import heapq
import itertools
import random
import select
import socket
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Final

from harmonia import cluster_file
from harmonia.cluster_file.links import Shape
from harmonia.switch.ports import open_port, receive_frame
from harmonia.topologies import links

READY: Final = "relay.ready"
_BURST: Final = 32
_LOOK_SECONDS: Final = 0.2


@dataclass
class _Direction:
    source: socket.socket
    sink: socket.socket
    shape: Shape
    queued: int = 0


class _Relay:
    def __init__(self) -> None:
        self._poller = select.epoll()
        self._directions: dict[int, _Direction] = {}
        self._open: dict[tuple[int, ...], list[socket.socket]] = {}
        """By the kernel's indices of a cable's two interfaces."""
        self._due: list[tuple[float, int, _Direction, bytes]] = []
        self._numbers = itertools.count()

    def follow(self, cables: dict[tuple[str, ...], Shape]) -> None:
        """Take up the cables whose interfaces exist, and let go of those that are gone."""
        present = {name: index for index, name in socket.if_nameindex()}
        for indices in [each for each in self._open if not set(each) <= set(present.values())]:
            for raw in self._open.pop(indices):
                del self._directions[raw.fileno()]
                raw.close()
        for names, shape in cables.items():
            indices = tuple(present.get(name, 0) for name in names)
            if all(indices) and indices not in self._open:
                ports = self._open[indices] = list(map(open_port, names, indices))
                for source, sink in itertools.permutations(ports):
                    self._directions[source.fileno()] = _Direction(source, sink, shape)
                    self._poller.register(source, select.EPOLLIN)

    def run_until(self, end: float) -> None:
        while (now := time.monotonic()) < end:
            while self._due and self._due[0][0] <= now:
                _, _, direction, frame = heapq.heappop(self._due)
                direction.queued -= 1
                with contextlib.suppress(OSError):
                    direction.sink.send(frame)
            # epoll's own timeout is in whole milliseconds.
            wake = min(self._due[0][0], end) if self._due else end
            select.select([self._poller], [], [], max(wake - time.monotonic(), 0))
            for descriptor, _ in self._poller.poll(0):
                with contextlib.suppress(OSError):  # An empty queue ends the burst.
                    self._take(self._directions[descriptor])

    def _take(self, direction: _Direction) -> None:
        shape = direction.shape
        for _ in range(_BURST):
            frame = receive_frame(direction.source)
            if random.random() >= shape.loss and direction.queued < links.MAX_QUEUED:
                due = time.monotonic() + shape.delay + random.uniform(-shape.jitter, shape.jitter)
                heapq.heappush(self._due, (due, next(self._numbers), direction, frame))
                direction.queued += 1


def main(path: Path) -> None:
    file, relay, cluster = cluster_file.Reloader(cluster_file.load(path)), _Relay(), None
    while True:
        if cluster is not (cluster := file.look()):
            shapes = links.shapes(cluster_file.read(path)).items()
            cables = {tuple(map(links.relay_interface, ends)): shape for ends, shape in shapes}
        relay.follow(cables)
        if not path.with_name(READY).exists():
            path.with_name(READY).touch()
        relay.run_until(time.monotonic() + _LOOK_SECONDS)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
