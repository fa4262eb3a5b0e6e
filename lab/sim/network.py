"""Switches that run the compiled P4 program, and links that lose, repeat, delay and cut."""

import socket
import struct
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Final

from harmonia.cluster import Cluster, Host
from harmonia.controlplane.switches.tables import Tables
from harmonia.lab.sim.world import Call, World
from harmonia.messages import Message, pack
from harmonia.switch.python.engine import PythonEngine
from harmonia.wire import REQUEST_PORT, Op, Path, Status
from harmonia.wire.codec import HEADER_SIZE, decode

Link = tuple[str, str]
"""From one node to another."""
Receiver = Callable[[int, int, bytes], None]
"""Takes the switch that a datagram came through, its destination port and its payload."""

_FRAME: Final = struct.Struct("!6s6sHBxH4xBB2x4s4sHHH2x")
"""Ethernet, IPv4 and UDP. Hosts here do not check checksums."""
_HEADERS: Final = _FRAME.size
_PORT_AT: Final = 36
"""The place of the destination port."""
_NARROW: Final = HEADER_SIZE + 32
"""The largest payload that crosses a narrow link."""
_REMEMBERED: Final = 1000


@dataclass
class Weather:
    """Chances for each packet on each link."""

    loss: float = 0.0
    duplication: float = 0.0
    straggling: float = 0.0
    """Of a delay of up to `longest` seconds."""
    longest: float = 0.0
    latency: float = 0.0005
    """The usual delay is uniform up to this, so close packets overtake each other."""
    peer_latency: float = 0.0
    """A further delay between hosts, which leaves writes half replicated for longer."""


class SimSwitch:
    """Each boot begins with no tables and no state."""

    def __init__(self, name: str, config: bytes, world: World) -> None:
        self.name = name
        self._config = config
        self._world = world
        self.boots = 0
        self.boot()

    def boot(self) -> None:
        world = self._world
        self.engine = PythonEngine(self._config, world.rng, lambda: round(world.now * 1e9))
        self.tables = Tables()
        self.boots += 1
        self.alive = True

    def write(self, wanted: Tables) -> None:
        held, engine = self.tables, self.engine
        for number, copies in wanted.multicast.items():
            engine.set_multicast(number, copies)
        for (table, key), call in wanted.entries.items():
            if held.entries.get((table, key)) != call:
                engine.set_entry(table, key, *call)
        for table, key in held.entries:
            if (table, key) not in wanted.entries:
                engine.delete_entry(table, key)
        self.tables = wanted


class Network:
    def __init__(self, world: World, cluster: Cluster, config: bytes) -> None:
        self._world = world
        self._random = world.rng.random
        self.weather = Weather()
        self.cuts: set[tuple[str, str]] = set()
        """Directed. A cut between two hosts holds whatever lies between them."""
        self.narrow: set[tuple[str, int]] = set()
        """The links, each a host and a switch, that drop large packets."""
        self.blocked: set[tuple[str, str]] = set()
        """Directed pairs of replicas between which beats pass, and no other message."""
        self.delays: dict[tuple[str, str], float] = {}
        """Directed, and on top of the weather's."""
        self.losses: dict[tuple[str, str], float] = {}
        """Directed, and in place of the weather's."""
        self.filters: list[Callable[[str, str, object], bool]] = []
        """Each says whether a message from one replica to another is lost."""
        self.carried: deque[Call] = deque(maxlen=_REMEMBERED)
        """The latest deliveries, for a fault to repeat."""
        self.straggling_until = 0.0
        """By then the last straggler has arrived."""
        self.misrouting = 0.0
        """The chance that a request for one replica also goes to another."""
        self._replicas = [replica.name for replica in cluster.replicas]
        self.switches = [SimSwitch(each.name, config, world) for each in cluster.schedulers]
        self._macs = [_mac(each.mac) for each in cluster.schedulers]
        self._services = [socket.inet_aton(service) for service in cluster.services]
        self._links: dict[tuple[str, int], tuple[int, bytes, bytes]] = {}
        self._ways: dict[object, tuple[Link, int, bytes]] = {}
        """The link, switch port and headers of each kind and size of datagram sent so far."""
        self._ports: dict[tuple[int, int], str] = {}
        self._receivers: dict[str, Receiver] = {}

    def attach(self, host: Host, receiver: Receiver) -> None:
        self._receivers[host.name] = receiver
        for switch, link in enumerate(host.links):
            self._links[host.name, switch] = (link.port, _mac(link.mac), socket.inet_aton(link.ip))
            self._ports[switch, link.port] = host.name

    def carry(self, link: Link, call: Call, slowness: float = 0.0) -> None:
        """Make a call for each copy that crosses a link."""
        weather, chance, schedule = self.weather, self._random, self._world.schedule
        loss = self.losses.get(link, weather.loss) if self.losses else weather.loss
        if (self.cuts and link in self.cuts) or (loss and chance() < loss):
            if self._world.tracing:
                self._world.note("network", "drops it between {} and {}".format(*link))
            return
        self.carried.append(call)
        delay = self.delays.get(link, 0.0) if self.delays else 0.0
        if not (weather.duplication or weather.straggling):
            schedule(delay + (weather.latency + slowness) * chance(), call)
            return
        for _ in range(1 + (chance() < weather.duplication)):
            limit = weather.longest if chance() < weather.straggling else weather.latency
            schedule(delay + (limit + slowness) * chance(), call)
            if limit > weather.latency:
                self.straggling_until = max(self.straggling_until, self._world.now + delay + limit)

    def filters_out(self, source: str, target: str, message: object) -> bool:
        lost = any(loses(source, target, message) for loses in self.filters)
        if lost:
            self._world.note("network", f"drops {type(message).__name__} on its way to {target}")
        return lost

    def carry_through(self, switch: int, link: Link, call: Call) -> None:
        """The same for ordinary traffic between hosts, which any programmed switch forwards."""
        through, cuts = self.switches[switch], self.cuts
        cut = cuts and ((link[0], through.name) in cuts or (through.name, link[1]) in cuts)
        if through.alive and through.tables.entries and not cut:
            self.carry(link, call, self.weather.peer_latency)

    def stops(self, switch: int, link: Link, message: Message) -> bool:
        """Whether a message between replicas, other than a beat, meets one of those two faults."""
        if link in self.blocked:
            return True
        narrow = not self.narrow.isdisjoint((end, switch) for end in link)
        return narrow and len(pack(message)) > _NARROW

    def send(
        self, host: str, switch: int, port: int, payload: bytes, to: str | None = None
    ) -> None:
        """Send a datagram to the request port of a switch's service address, or of host `to`."""
        size = len(payload)
        if self.narrow and size > _NARROW and (host, switch) in self.narrow:
            return
        if (way := self._ways.get(key := (host, switch, port, size, to))) is None:
            way = self._ways[key] = self._way(*key)
        link, ingress, headers = way
        self.carry(link, (self._switch, (switch, ingress, headers + payload)))

    def _way(
        self, host: str, switch: int, port: int, size: int, to: str | None
    ) -> tuple[Link, int, bytes]:
        ingress, mac, ip = self._links[host, switch]
        _, to_mac, to_ip = self._links[to, switch] if to else (0, b"", b"")
        headers = _FRAME.pack(
            *(to_mac or self._macs[switch], mac, 0x0800),
            *(0x45, 28 + size, 64, socket.IPPROTO_UDP, ip, to_ip or self._services[switch]),
            *(port, REQUEST_PORT, 8 + size),
        )
        return (host, self.switches[switch].name), ingress, headers

    def _switch(self, index: int, ingress: int, frame: bytes) -> None:
        switch = self.switches[index]
        if not switch.alive:
            return
        leaving = switch.engine.process(ingress, frame)
        if self._world.tracing:
            self._trace(index, ingress, frame, leaving)
        for egress, out in leaving:
            if (host := self._ports.get((index, egress))) is None:
                continue
            port, payload, hosts = out[_PORT_AT] << 8 | out[_PORT_AT + 1], out[_HEADERS:], [host]
            request = self.misrouting and port == REQUEST_PORT and host in self._replicas
            if request and self._random() < self.misrouting:
                hosts.append(self._world.rng.choice(self._replicas))
            for each in hosts:
                if not (self.narrow and len(payload) > _NARROW and (each, index) in self.narrow):
                    self.carry((switch.name, each), (self._receivers[each], (index, port, payload)))

    def _trace(self, index: int, port: int, frame: bytes, leaving: list[tuple[int, bytes]]) -> None:
        packet = (leaving[0][1] if leaving else frame)[_HEADERS:]
        if decode(packet)["op"] != Op.PROBE:
            to = ",".join(self._ports.get((index, egress), "?") for egress, _ in leaving) or "."
            text = f"{self._ports[index, port]} > {to}: {_describe(packet)}"
            self._world.note(self.switches[index].name, text)


def _describe(packet: bytes) -> str:
    header = decode(packet)
    words = [Op(header["op"]).name]
    if header["op"] == Op.REPLY:
        words.append(Status(header["status"]).name)
    if header["path"]:
        words.append(Path(header["path"]).name.lower())
    words.append("stamp {epoch}.{lap}.{seq}".format_map(header))
    if header["session"]:
        words.append(f"request {header['session'] & 0xFFFF:04x}#{header['request']}")
    return " ".join([*words, repr(packet[HEADER_SIZE:][:48])])


def _mac(address: str) -> bytes:
    return bytes.fromhex(address.replace(":", ""))
