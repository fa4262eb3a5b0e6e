"""The switches and hosts of a cluster file. Whatever it leaves out gets the testbed's value."""

import ipaddress
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Final
from urllib.parse import quote, unquote

from harmonia.cluster import (
    PROTOCOLS,
    QUORUM_PROTOCOLS,
    Endpoint,
    Group,
    Host,
    Link,
    Replica,
    Switch,
    Trunk,
    controller_name,
)
from harmonia.cluster_file.table import Table, suggest
from harmonia.wire import MAX_GROUPS, MAX_REPLICAS

MAX_SCHEDULERS: Final = 16
MAX_CONTROLLERS: Final = 5
MAX_RACKS: Final = 32
MAX_CLIENTS: Final = 250
MAX_PORT: Final = 510
"""Ports have 9 bits, and the last number means "drop"."""
RESERVED_NAMES: Final = ("controller", "gateway", "supervisor", "pcap", "logs", "netns")
"""The testbed has processes or folders of these names."""

GROUP_KEYS = ("protocol", "replicas", "spares")
_SWITCH_KEYS = ("name", "mac", "grpc", "service", "leaf", "device_id", "interfaces", "trunks")
_REPLICA_KEYS = ("name", "links", "control", "spare")
_INTERFACE = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,14}")
_ADDRESS = re.compile(r"([a-z0-9_][a-z0-9_.-]*|\[[0-9a-f:.]+\]):([0-9]{1,5})")
_FIRST_REPLICA, _FIRST_CLIENT = 1 << 8, 100 << 8


def control_socket(run_dir: Path, name: str) -> str:
    """The default control endpoint of a replica or of the controller."""
    return str(run_dir / f"{name}.sock")


def grpc_socket(run_dir: Path, name: str) -> str:
    """The default gRPC target of a switch."""
    return "unix:" + quote(str(run_dir / f"{name}.grpc"))


def interface_name(node: str, number: int) -> str:
    """Mininet's name for an interface, within Linux's 15 characters."""
    return f"{node[:8]}-eth{number}"


def host_and_port(text: str) -> tuple[str, int] | None:
    """An IPv6 address stands in brackets, and keeps them."""
    match = _ADDRESS.fullmatch(text.lower())
    if not match or not 0 < int(match[2]) < 65536:
        return None
    if match[1].startswith("["):
        try:
            ipaddress.IPv6Address(match[1][1:-1])
        except ValueError:
            return None
    return match[1], int(match[2])


def is_local(host: str) -> bool:
    """Whether traffic to this host stays on the machine."""
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


@dataclass(frozen=True)
class _Seat:
    """A replica's place in the file."""

    table: Table
    group: int
    index: int
    spare: bool


class Nodes:
    """Reads the nodes, and refuses a name, address or port that two of them claim."""

    def __init__(self, top: Table, run_dir: Path) -> None:
        self._top = top
        self._run_dir = run_dir
        self._claims = {("name", name): "a part of the testbed" for name in RESERVED_NAMES}
        self._ports: defaultdict[str, set[int]] = defaultdict(set)
        self.wired = False
        """Whether the file gives any links, as one for real hosts does."""
        self.remote_control: list[tuple[Table, str]] = []
        self.remote_grpc: list[Table] = []

        self.controllers = self._read_controllers()
        switches = self._read_switches()
        self._spines = [switch for switch, _ in switches if switch.service is not None]
        self._leaves = [switch for switch, _ in switches if switch.service is None]
        trunks = self._read_trunks(switches)
        self.groups = self._read_groups()
        self.clients = self._read_clients()
        self.switches = tuple(
            replace(switch, trunks=trunks[switch.name], interfaces=self._interfaces(switch, table))
            for switch, table in switches
        )

    def _claim(self, table: Table, key: str, kind: str, value: str) -> None:
        if owner := self._claims.get((kind, value)):
            table.fail(key, f"duplicate {kind} {value}, which {owner} has too; choose another")
        self._claims[kind, value] = table.place + key

    def _claim_port(self, table: Table, key: str, switch: str, port: int) -> None:
        if port > MAX_PORT:
            self._top.fail("replicas", f"{switch} has only {MAX_PORT} ports; use fewer hosts on it")
        self._claim(table, key, "port", f"{port} of {switch}")
        self._ports[switch].add(port)

    def _free_port(self, switch: str) -> int:
        return max(self._ports[switch], default=0) + 1

    def _name(self, table: Table, default: str) -> str:
        name = table.name("name", default)
        self._claim(table, "name", "name", name)
        return name

    def _address(self, table: Table, key: str, text: str, wanted: str) -> tuple[str, int]:
        if (address := host_and_port(text)) is None:
            table.expected(key, wanted)
        if not (host := address[0]).strip("0.[:]"):
            table.fail(key, f"{host} means every address; give the one that others reach it at")
        return address

    def _endpoint(self, table: Table, key: str, name: str) -> Endpoint:
        wanted = "IPV4-ADDRESS:PORT, or the path of a Unix socket"
        text = table.text(key, control_socket(self._run_dir, name), wanted)
        if "/" in text or text.endswith(".sock"):
            path = str(table.resolve(key, text))
            self._claim(table, key, "endpoint", path)
            return path
        host, port = self._address(table, key, text, wanted)
        try:
            host = str(ipaddress.IPv4Address("127.0.0.1" if host == "localhost" else host))
        except ValueError:
            table.expected(key, wanted)
        self._claim(table, key, "endpoint", f"{host}:{port}")
        if not is_local(host):
            self.remote_control.append((table, key))
        return host, port

    def _grpc(self, table: Table, name: str) -> str:
        wanted = "HOST:PORT or unix:PATH"
        text = table.text("grpc", grpc_socket(self._run_dir, name), wanted)
        if text.lower().startswith("unix:"):
            return "unix:" + quote(str(table.resolve("grpc", re.sub("^//", "", unquote(text[5:])))))
        host, port = self._address(table, "grpc", text, wanted)
        if not is_local(host):
            self.remote_grpc.append(table)
        return f"{host}:{port}"

    def _read_controllers(self) -> tuple[Endpoint, ...]:
        top = self._top
        if "controllers" not in top:
            return (self._endpoint(top, "controller", "controller"),)
        if "controller" in top:
            top.fail("controller", "is given beside `controllers`; list it among those")
        if isinstance(top.data["controllers"], list | str):
            texts = top.texts("controllers", "endpoints", 1, MAX_CONTROLLERS)
        else:
            names = map(controller_name, range(top.integer("controllers", 1, 1, MAX_CONTROLLERS)))
            texts = [control_socket(self._run_dir, name) for name in names]
        table = Table({f"controllers[{n}]": t for n, t in enumerate(texts)}, None, top.origin)
        endpoints = tuple(self._endpoint(table, key, "controller") for key in table.data)
        if len(set(map(type, endpoints))) > 1:
            top.fail("controllers", "mixes Unix sockets and addresses; use one kind")
        for index in range(1, len(endpoints)):
            self._claim(top, "controllers", "name", controller_name(index))
        return endpoints

    def _read_switches(self) -> list[tuple[Switch, Table]]:
        top = self._top
        most = MAX_SCHEDULERS + (MAX_RACKS + 1 if top.lists("switches") else 0)
        tables = top.entries("switches", _SWITCH_KEYS, 2, 1, most)
        spines = [table for table in tables if not table.flag("leaf", False)]
        leaves = [table for table in tables if table.flag("leaf", False)]
        if not 1 <= len(spines) <= MAX_SCHEDULERS:
            top.fail("switches", f"give from 1 to {MAX_SCHEDULERS} switches that are not leaves")
        default = "leaf-spine" if leaves else "rack"
        topology = top.choice("topology", default, ("rack", "leaf-spine"))
        if topology == "rack" and leaves:
            leaves[0].fail("leaf", 'a rack has no leaves; set topology = "leaf-spine"')
        if topology == "leaf-spine" and not leaves:
            # One more leaf holds the clients, so that they outlive any rack.
            leaves = top.blanks("racks", top.integer("racks", 3, 1, MAX_RACKS) + 1)
        elif "racks" in top:
            top.fail("racks", 'needs topology = "leaf-spine" and no leaves among the switches')
        return [(self._switch(table, n, False), table) for n, table in enumerate(spines, 1)] + [
            (self._switch(table, n, True), table) for n, table in enumerate(leaves, 1)
        ]

    def _switch(self, table: Table, number: int, leaf: bool) -> Switch:
        name = self._name(table, f"{'l' if leaf else 's'}{number}")
        mac = table.mac("mac", f"02:00:00:00:{leaf:02x}:{number:02x}")
        self._claim(table, "mac", "MAC address", mac)
        service = None
        if not leaf:
            service = table.ip("service", f"10.{number}.0.1")
            self._claim(table, "service", "address", service)
        elif "service" in table:
            table.fail("service", "a leaf only forwards and has no service address; remove it")
        grpc, device_id = self._grpc(table, name), table.integer("device_id", 1, 0, 2**63 - 1)
        self._claim(table, "grpc", "target", f"{grpc} (device {device_id})")
        return Switch(name, mac, grpc, service, device_id)

    def _read_trunks(self, switches: list[tuple[Switch, Table]]) -> dict[str, tuple[Trunk, ...]]:
        """Each leaf lists its cables, one to every spine. The spines' ends follow from them."""
        trunks: dict[str, tuple[Trunk, ...]] = {switch.name: () for switch, _ in switches}
        spines = [spine.name for spine in self._spines]
        for switch, table in switches:
            if switch.service is not None:
                if "trunks" in table:
                    table.fail("trunks", "belong to leaves; list the cable at its leaf")
                continue
            cables = self._one_per_spine(table, "trunks", ("port", "peer", "peer_port"))
            for cable, spine in zip(cables, spines, strict=True):
                if cable.name("peer", spine) != spine:
                    cable.expected("peer", f"{spine}, since trunks are in the spines' order")
                port = cable.integer("port", self._free_port(switch.name), 0, MAX_PORT)
                peer_port = cable.integer("peer_port", self._free_port(spine), 0, MAX_PORT)
                self._claim_port(cable, "port", switch.name, port)
                self._claim_port(cable, "peer_port", spine, peer_port)
                trunks[switch.name] += (Trunk(port, spine, peer_port),)
                trunks[spine] += (Trunk(peer_port, switch.name, port),)
        return trunks

    def _one_per_spine(self, table: Table, key: str, keys: tuple[str, ...]) -> list[Table]:
        if key not in table:
            return table.blanks(key, len(self._spines))
        tables = table.tables(key, keys, 0, MAX_SCHEDULERS)
        if len(tables) != len(self._spines):
            names = ", ".join(spine.name for spine in self._spines)
            table.fail(key, f"has {len(tables)} entries; give one for each of {names}, in order")
        return tables

    def _interfaces(self, switch: Switch, table: Table) -> dict[int, str]:
        ports = sorted(self._ports[switch.name])
        if "interfaces" not in table:
            return {port: interface_name(switch.name, port) for port in ports}
        given = table.table("interfaces", None)
        interfaces = {}
        for key in given.data:
            if not re.fullmatch("0|[1-9][0-9]{0,2}", key) or int(key) > MAX_PORT:
                given.fail(repr(key), f"is not a port; use a number from 0 to {MAX_PORT}")
            name = interfaces[int(key)] = given.text(key, None, "an interface's name")
            if not _INTERFACE.fullmatch(name):
                given.expected(key, "an interface's name of up to 15 letters, digits, ., - or _")
            self._claim(given, key, "interface", f"{name} of {switch.name}")
        for port in ports:
            if port not in interfaces:
                owner = self._claims["port", f"{port} of {switch.name}"]
                given.fail(str(port), f"is missing, but {owner} uses it; name its interface")
        return interfaces

    def _read_groups(self) -> tuple[Group, ...]:
        top = self._top
        tables = top.entries("groups", GROUP_KEYS, 1, 1, MAX_GROUPS)
        if top.lists("replicas") and (len(tables) > 1 or "replicas" in tables[0]):
            top.fail("replicas", "a list here is for one group; use [[groups.replicas]] in each")
        protocol = top.choice("protocol", "chain", PROTOCOLS)
        top.entries("replicas", _REPLICA_KEYS, 3, 1, MAX_REPLICAS)
        top.integer("spares", 0, 0, MAX_REPLICAS - 1)
        protocols = [table.choice("protocol", protocol, PROTOCOLS) for table in tables]
        seats = [s for g, table in enumerate(tables) for s in self._seats(table, g, protocols[g])]
        # Members are numbered before spares, so r1 to rN are the ones that run.
        numbered = enumerate(sorted(seats, key=lambda seat: seat.spare), 1)
        replicas = {seat: self._replica(seat, number) for number, seat in numbered}
        return tuple(
            Group(protocol, tuple(replicas[seat] for seat in seats if seat.group == group))
            for group, protocol in enumerate(protocols)
        )

    def _seats(self, group: Table, number: int, protocol: str) -> list[_Seat]:
        owner = group if "replicas" in group else self._top
        tables = owner.entries("replicas", _REPLICA_KEYS, 3, 1, MAX_REPLICAS)
        seats = [_Seat(t, number, i, t.flag("spare", False)) for i, t in enumerate(tables)]
        if all(seat.spare for seat in seats):
            owner.fail("replicas", "all are spares; at least one must be a member")
        # A top-level count of spares passes over the groups that chose a protocol which elects.
        elects = protocol in QUORUM_PROTOCOLS
        source = group if "spares" in group or (elects and "protocol" in group) else self._top
        room = MAX_REPLICAS - len(seats)
        default = 0 if elects or owner.lists("replicas") else min(2, room)
        spares = source.integer("spares", default, 0, MAX_REPLICAS - 1)
        if spares > room:
            source.fail("spares", f"a group holds {MAX_REPLICAS}, spares included; use {room}")
        if elects and (voters := sum(not seat.spare for seat in seats)) < 3:
            owner.fail("replicas", f"{voters} is too few for a {protocol} quorum; use 3 or more")
        blanks = enumerate(source.blanks("spares", spares), len(seats))
        return seats + [_Seat(table, number, index, True) for index, table in blanks]

    def _replica(self, seat: _Seat, number: int) -> Replica:
        name = self._name(seat.table, f"r{number}")
        racks = self._leaves[:-1] or self._leaves
        leaf = racks[(seat.group + seat.index) % len(racks)] if racks else None
        links = self._links(seat.table, _FIRST_REPLICA + number, leaf)
        control = self._endpoint(seat.table, "control", name)
        if isinstance(control, str) != isinstance(self.controllers[0], str):
            kind = "the path of a Unix socket" if isinstance(control, tuple) else "ADDRESS:PORT"
            seat.table.expected("control", f"{kind}, as `controller` is")
        return Replica(name, links, control, seat.spare)

    def _read_clients(self) -> tuple[Host, ...]:
        tables = self._top.entries("clients", ("name", "links"), 1, 1, MAX_CLIENTS)
        leaf = self._leaves[-1] if self._leaves else None
        return tuple(
            Host(self._name(table, f"c{n}"), self._links(table, _FIRST_CLIENT + n, leaf))
            for n, table in enumerate(tables, 1)
        )

    def _links(self, host: Table, number: int, leaf: Switch | None) -> tuple[Link, ...]:
        """In a rack each link is a cable. Under a leaf, all are addresses on the first's cable."""
        given = "links" in host
        self.wired |= given
        links: list[Link] = []
        tables = self._one_per_spine(host, "links", ("ip", "mac", "switch", "port"))
        for network, (table, spine) in enumerate(zip(tables, self._spines, strict=True), 1):
            octets = bytes([10, network]) + number.to_bytes(2)
            ip = table.ip("ip", None if given else str(ipaddress.IPv4Address(octets)))
            self._claim(table, "ip", "address", ip)
            if leaf and links:
                links.append(self._alias(table, ip, links[0]))
                continue
            mac = table.mac("mac", None if given else "02:00:" + octets.hex(":"))
            self._claim(table, "mac", "MAC address", mac)
            switch = table.name("switch", (leaf or spine).name)
            allowed = [switch.name for switch in self._leaves or [spine]]
            if switch not in allowed:
                table.fail("switch", f"this link cannot go to {switch}; {suggest(switch, allowed)}")
            port = table.integer("port", None, 0, MAX_PORT) if given else self._free_port(switch)
            self._claim_port(table, "port", switch, port)
            links.append(Link(ip, mac, switch, port))
        return tuple(links)

    @staticmethod
    def _alias(table: Table, ip: str, first: Link) -> Link:
        mac, switch = table.mac("mac", first.mac), table.name("switch", first.switch)
        link = Link(ip, mac, switch, table.integer("port", first.port, 0, MAX_PORT))
        for key in ("mac", "switch", "port"):
            if getattr(link, key) != getattr(first, key):
                table.fail(key, "differs from the first link, but a host has one leaf; remove it")
        return link
