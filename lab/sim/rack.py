"""What a simulated process sees of the others: the network, and where messages arrive."""

import typing
from collections.abc import Callable, Sequence
from typing import Any

from harmonia.cluster import Cluster
from harmonia.control import Config, Report
from harmonia.hosts.replica.peers.standing import Envelope
from harmonia.lab.checker.history import Event
from harmonia.lab.sim.invariants import Invariants
from harmonia.lab.sim.network import Network
from harmonia.lab.sim.world import World
from harmonia.messages import Message


class ReplicaAddress(typing.Protocol):
    name: str

    def deliver(self, handler: Callable[..., None], *arguments: Any) -> None: ...

    def on_peer(self, envelope: Envelope, message: Message) -> None: ...

    def on_config(self, config: Config) -> None: ...

    def on_bulk(self, packet: bytes, answer: Callable[[bytes], None]) -> None: ...


class ControllerAddress(typing.Protocol):
    name: str

    def on_report(self, report: Report) -> None: ...


class Rack:
    """`System` adds the processes."""

    replicas: Sequence[ReplicaAddress]
    controller: ControllerAddress

    def __init__(self, world: World, cluster: Cluster, config: bytes) -> None:
        self.world = world
        self.cluster = cluster
        self.history: list[Event] = []
        self.digests: dict[tuple[int, int], tuple[int, int, int, bytes]] = {}
        """The first that was reported of each verification, by its number and index."""
        self.invariants = Invariants(world, cluster.groups[0])
        self.network = Network(world, cluster, config)
