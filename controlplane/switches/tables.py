"""The table entries and multicast groups that a switch should hold."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from typing import Final, NamedTuple

from harmonia.cluster import Cluster, Link, Switch
from harmonia.codegen.program import FOR_READS, FOR_WRITES
from harmonia.controlplane.store.state import Settings
from harmonia.wire import MAX_GROUPS, MAX_REPLICAS, Mode

GROUPS: Final = "Ingress.scheduler.groups"
_ADMISSION: Final = "Ingress.admission."
_SCHEDULER: Final = "Ingress.scheduler."
_FORWARDING: Final = "Ingress.forwarding."
OWNED: Final = (
    *(_ADMISSION + name for name in ("trusted_ports", "services")),
    *(_SCHEDULER + name for name in ("groups", "replicas")),
)
"""Linearizability rests on these tables, so they hold the controller's entries and no others."""
SHARED: Final = (*(_FORWARDING + name for name in ("arp", "macs", "routes")), "Egress.copies")
"""In these, others' entries stay unless the controller needs their keys."""
_FLOOD: Final = 1
_FIRST_MULTICAST: Final = 2
OWN_MULTICAST: Final = range(_FLOOD, _FIRST_MULTICAST + MAX_GROUPS)
_BROADCAST: Final = (1 << 48) - 1

Key = tuple[int | tuple[int, int], ...]
"""An int for each exact field, and (value, prefix length) for an lpm field."""


class Call(NamedTuple):
    action: str
    arguments: tuple[int, ...] = ()


@dataclass
class Tables:
    entries: dict[tuple[str, Key], Call] = field(default_factory=dict)
    """By table and key."""
    multicast: dict[int, tuple[tuple[int, int], ...]] = field(default_factory=dict)
    """By group: the port and instance of each copy, sorted."""
    foreign: set[tuple[str, Key]] = field(default_factory=set)
    """The entries that someone else has put into a shared table."""

    def add(self, table: str, key: Key, action: str, *arguments: int) -> None:
        control = table.rpartition(".")[0]
        self.entries[table, key] = Call(f"{control}.{action}", arguments)

    @property
    def trusted_ports(self) -> set[int]:
        ports = (key[0] for table, key in self.entries if table == _ADMISSION + "trusted_ports")
        return {port for port in ports if isinstance(port, int)}

    @property
    def epochs(self) -> dict[int, int]:
        """The epoch in which the switch serves each group."""
        return {
            key[0]: call.arguments[0]
            for (table, key), call in self.entries.items()
            if table == GROUPS and isinstance(key[0], int)
        }


class Service(NamedTuple):
    """How a switch serves a group. Replicas are given by index."""

    epoch: int
    settings: Settings
    writer: int | None
    normal_reader: int | None
    readers: tuple[int, ...]


def desired(cluster: Cluster, switch: Switch, services: Mapping[int, Service]) -> Tables:
    tables = Tables()
    _trust(tables, cluster, switch)
    _forward(tables, cluster, switch)
    for group, service in services.items():
        _serve(tables, cluster, switch, group, service)
    return tables


def _trust(tables: Tables, cluster: Cluster, switch: Switch) -> None:
    links = [link for replica in cluster.replicas for link in replica.links]
    ports = [link.port for link in links if link.switch == switch.name]
    for port in ports + [trunk.port for trunk in switch.trunks]:
        tables.add(_ADMISSION + "trusted_ports", (port,), "trust")


def _forward(tables: Tables, cluster: Cluster, switch: Switch) -> None:
    own = _mac(switch.mac)
    for network, scheduler in enumerate(cluster.schedulers):
        if switch.service is not None and scheduler != switch:
            continue
        service = _ip(cluster.services[network])
        tables.add(_FORWARDING + "arp", (service,), "answer_arp", own)
        if scheduler == switch:
            tables.add(_ADMISSION + "services", (service,), "schedule_here", len(cluster.groups))
        else:
            port, mac = _trunk(cluster, switch, scheduler.name)
            tables.add(_ADMISSION + "services", (service,), "schedule_elsewhere")
            tables.add(_FORWARDING + "routes", ((service, 32),), "route", port, own, mac)
        for host in (*cluster.clients, *cluster.replicas):
            link = host.links[network]
            port, mac = _next_hop(cluster, switch, scheduler, link)
            tables.add(_FORWARDING + "routes", ((_ip(link.ip), 32),), "route", port, own, mac)
            if link.switch == switch.name:
                tables.add(_FORWARDING + "macs", (mac,), "bridge", port)

    bridged = (call for call in tables.entries.values() if call.action.endswith(".bridge"))
    if ports := sorted({call.arguments[0] for call in bridged}):
        tables.multicast[_FLOOD] = tuple((port, 0) for port in ports)
        tables.add(_FORWARDING + "macs", (_BROADCAST,), "flood", _FLOOD)


def _serve(tables: Tables, cluster: Cluster, switch: Switch, group: int, service: Service) -> None:
    network = cluster.schedulers.index(switch)
    links = [replica.links[network] for replica in cluster.groups[group].replicas]
    choices: dict[int, int | None] = dict(enumerate(service.readers))
    if service.settings.mode & Mode.SEQUENCED:
        copies = []
        for index, link in enumerate(links):
            instance = 1 + group * MAX_REPLICAS + index
            port, mac = _next_hop(cluster, switch, switch, link)
            tables.add("Egress.copies", (instance,), "address", _ip(link.ip), _mac(switch.mac), mac)
            copies.append((port, instance))
        tables.multicast[_FIRST_MULTICAST + group] = tuple(sorted(copies))
        for choice in (FOR_READS, FOR_WRITES):
            tables.add(_SCHEDULER + "replicas", (group, choice), "to_all", _FIRST_MULTICAST + group)
    else:
        choices |= {FOR_READS: service.normal_reader, FOR_WRITES: service.writer}
    for choice, replica in choices.items():
        if replica is not None:
            address = _ip(links[replica].ip)
            tables.add(_SCHEDULER + "replicas", (group, choice), "to_replica", address)
    # Last, so that writing entries in order never lets a request meet half of a group.
    tables.add(GROUPS, (group,), "serve", service.epoch, *service.settings, len(service.readers))


def _next_hop(cluster: Cluster, switch: Switch, scheduler: Switch, link: Link) -> tuple[int, int]:
    """The port and MAC address that lead to a host, in a scheduler's network."""
    if link.switch == switch.name:
        return link.port, _mac(link.mac)
    return _trunk(cluster, switch, link.switch if switch == scheduler else scheduler.name)


def _trunk(cluster: Cluster, switch: Switch, peer: str) -> tuple[int, int]:
    port = next(trunk.port for trunk in switch.trunks if trunk.peer == peer)
    return port, _mac(cluster.switch(peer).mac)


@functools.lru_cache(maxsize=4096)
def _ip(address: str) -> int:
    return int(IPv4Address(address))


def _mac(address: str) -> int:
    return int(address.replace(":", ""), 16)
