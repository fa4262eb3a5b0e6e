"""What a cluster consists of. `cluster_file` reads one from TOML.

Each scheduling switch has a network of its own, and every host has an address in each. Requests go
to the switch's service address in that network, so changing switch is changing address.
"""

import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Final, Literal, NamedTuple

from harmonia.errors import InputError
from harmonia.traits import TRAITS, Traits

PROTOCOLS: Final = (*TRAITS,)
QUORUM_PROTOCOLS: Final = (*(name for name in TRAITS if TRAITS[name].elects),)
PRIMARY_PROTOCOLS: Final = (*(name for name in TRAITS if TRAITS[name].primary),)
DIRTY_SETS: Final = ("table", "sketch")
READS: Final = ("wait", "paper")
CHOICES: Final = ("load", "weights", "uniform")
EVICTIONS: Final = (
    *("none", "allkeys-lru", "allkeys-random"),
    *("volatile-lru", "volatile-random", "volatile-ttl"),
)
STORAGES: Final = ("memory", "disk")
MAX_WORKERS: Final = 64
"""Processes of one gateway."""

Endpoint = str | tuple[str, int]
"""A control socket: the path of a Unix socket, or a UDP address."""


def endpoint_text(endpoint: Endpoint) -> str:
    """As a cluster file has it."""
    return endpoint if isinstance(endpoint, str) else f"{endpoint[0]}:{endpoint[1]}"


@dataclass(frozen=True)
class Link:
    """A host's attachment to one network."""

    ip: str
    mac: str
    switch: str
    """The switch that the cable goes to: the network's own switch, or a leaf."""
    port: int


@dataclass(frozen=True)
class Host:
    """A machine that runs clients or a gateway."""

    name: str
    links: tuple[Link, ...]
    """One for each of `Cluster.schedulers`, in that order."""


@dataclass(frozen=True)
class Replica(Host):
    """A machine that runs a replica agent and its Redis."""

    control: Endpoint
    spare: bool = False
    """Wired up, but outside the group until `harmonia replica add`."""


@dataclass(frozen=True)
class Trunk:
    """A cable between a leaf and a spine, as one end sees it."""

    port: int
    peer: str
    peer_port: int


@dataclass(frozen=True)
class Tls:
    """PEM files for mutual TLS."""

    ca: Path
    certificate: Path
    key: Path


@dataclass(frozen=True)
class Switch:
    """A P4 switch."""

    name: str
    mac: str
    grpc: str
    """The gRPC target of its P4Runtime server."""
    service: str | None
    """The IP address that requests are sent to. A leaf has none, and only forwards."""
    device_id: int = 1
    interfaces: dict[int, str] = field(default_factory=dict)
    """The network interface of each port, for the embedded engines and BMv2."""
    trunks: tuple[Trunk, ...] = ()


@dataclass(frozen=True)
class Group:
    """A replica group, which stores one shard of the keys."""

    protocol: str
    replicas: tuple[Replica, ...]
    """A replica's place here is its index on the wire."""

    @property
    def traits(self) -> Traits:
        """A protocol may also be declared by adding its name to the lists above."""
        name = self.protocol
        return TRAITS.get(name) or Traits("", name in QUORUM_PROTOCOLS, name in PRIMARY_PROTOCOLS)

    @property
    def elects(self) -> bool:
        return self.traits.elects


@dataclass(frozen=True)
class Timing:
    """Seconds. docs/failures.md relates them to the gaps in service."""

    tick: float = 0.01
    beat: float = 0.1
    """Between lease beats, probes of the switches, and reports to the controller."""
    lease: float = 0.5
    """The life of a lease, and the silence after which a replica or a switch counts as failed."""
    drift: float = 0.05
    """The clock assumption: the rates of any two replicas' clocks differ by at most this share."""


@dataclass(frozen=True)
class Etcd:
    """Where several controllers keep their state, and choose their leader."""

    endpoints: tuple[str, ...] = ()
    """URLs. Only a testbed needs none, as it starts its own."""
    prefix: str = "/harmonia/"
    ca: Path | None = None
    certificate: Path | None = None
    key: Path | None = None


class Origin(NamedTuple):
    """The file that a cluster was read from, as it was then."""

    path: Path
    version: tuple[int, ...]


@dataclass(frozen=True)
class Cluster:
    """Everything that the roles must agree on."""

    groups: tuple[Group, ...]
    switches: tuple[Switch, ...]
    clients: tuple[Host, ...]
    controller: Endpoint
    run_dir: Path
    """Sockets, logs and Redis's working folders."""
    state_file: Path
    """The controller's store."""
    harmonia: bool = True
    dirty_set: Literal["table", "sketch"] = "table"
    stages: int = 3
    slots: int = 65536
    """In each stage of a switch. The groups get equal shares."""
    seq_limit: int = 2**32 - 1
    """The last seq of a lap."""
    mtu: int = 9000
    scripts: bool = True
    max_memory: int | None = None
    """The bytes past which a group refuses to grow. With None, each replica's machine decides."""
    kept_entries: int = 16384
    """Committed log entries kept for peers that fall behind. Beyond them it takes a snapshot."""
    timing: Timing = field(default_factory=Timing)
    secret_file: Path | None = None
    """Holds the key that authenticates control datagrams."""
    tls: Tls | None = None
    client_netns: Path | None = None
    """The network namespace in which clients open their sockets, if not their own."""
    reads: Literal["wait", "paper"] = "wait"
    """Whether a read of a dirty key waits at any replica, or takes the normal path."""
    choice: Literal["load", "weights", "uniform"] = "load"
    """How the switch picks the replica for a read."""
    data_dir: Path | None = None
    """Holds a folder for each replica. With None, data lives in memory only."""
    checkpoint_bytes: int = 16 << 20
    """The least that the log on disk grows between two checkpoints."""
    other_controllers: tuple[Endpoint, ...] = ()
    etcd: Etcd | None = None
    eviction: str = "none"
    """One of `EVICTIONS`: which keys make room once a group has reached `max_memory`."""
    split_commands: bool = False
    """Whether MGET and its kin run group by group when their keys span groups."""
    templates: Path | None = None
    """A folder whose files extend or replace the P4 templates."""
    applications: tuple[str, ...] = ()
    """Classes that run with the controller, each as MODULE:CLASS or /PATH.py:CLASS."""
    packet_log: bool = False
    """Whether BMv2 logs each packet's way through the program."""
    origin: Origin | None = field(default=None, compare=False)

    @property
    def controllers(self) -> tuple[Endpoint, ...]:
        return (self.controller, *self.other_controllers)

    @property
    def roster(self) -> int:
        """A checksum of what `apply` can change, by which roles compare their files."""
        hosts = [[(r.name, r.links, r.control) for r in group.replicas] for group in self.groups]
        switches = [(s.name, s.mac, s.service, s.trunks) for s in self.switches]
        machines = (hosts, self.clients, switches, self.controllers)
        return zlib.crc32(repr((machines, self.max_memory, self.eviction)).encode()) + 1

    @property
    def schedulers(self) -> tuple[Switch, ...]:
        """The switches that can serve a group. A place here is a switch's index on the wire."""
        return tuple(switch for switch in self.switches if switch.service is not None)

    @property
    def services(self) -> tuple[str, ...]:
        """The service address of each scheduler."""
        return tuple(switch.service for switch in self.switches if switch.service is not None)

    @property
    def replicas(self) -> tuple[Replica, ...]:
        return tuple(replica for group in self.groups for replica in group.replicas)

    @property
    def datagram(self) -> int:
        """The most bytes in a UDP payload, after 20 of IP header and 8 of UDP."""
        return self.mtu - 28

    def home(self, group: int) -> int:
        """The scheduler that a group starts on: the first in a rack, each in turn on spines."""
        spines = len(self.schedulers) < len(self.switches)
        return group % len(self.schedulers) if spines else 0

    def locate(self, name: str) -> tuple[int, int]:
        """The group and the index of the replica with this name."""
        for number, group in enumerate(self.groups):
            for index, replica in enumerate(group.replicas):
                if replica.name == name.lower():
                    return number, index
        names = ", ".join(replica.name for replica in self.replicas)
        raise InputError(f"there is no replica {name!r}; the replicas are {names}")

    def switch(self, name: str) -> Switch:
        """The switch with this name."""
        for switch in self.switches:
            if switch.name == name.lower():
                return switch
        names = ", ".join(switch.name for switch in self.switches)
        raise InputError(f"there is no switch {name!r}; the switches are {names}")


def controller_name(index: int) -> str:
    return f"controller{index + 1}" if index else "controller"


def check_workers(count: int) -> None:
    if isinstance(count, bool) or not isinstance(count, int) or not 1 <= count <= MAX_WORKERS:
        raise InputError(f"a gateway has from 1 to {MAX_WORKERS} workers, not {count!r}")
