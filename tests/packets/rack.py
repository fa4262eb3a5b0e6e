"""The network that the packet tests play: hosts around one switch, and its replica groups.

The switch is a rack's scheduler for SERVICE, and also a leaf below the spine that has FAR_SERVICE.
"""

import functools
import ipaddress
import itertools
import struct
from dataclasses import dataclass

from ptf import testutils
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from harmonia import wire
from harmonia.codegen.program import DECISION_BITS, FOR_READS, FOR_WRITES, Decision
from harmonia.wire import Mode, Op, Path, Status, codec

SWITCH_MAC = "02:00:00:00:ff:fe"
BROADCAST = "ff:ff:ff:ff:ff:ff"
SERVICE = "10.0.0.254"
FAR_SERVICE = "10.1.0.254"
GROUPS = wire.MAX_GROUPS
SLOTS_EACH = 2048

_FLOOD = 100
_BATCH = 24
"""BMv2's capture buffer holds about 30 frames from a port, and drops the rest."""
_IP, _UDP, _HARMONIA = 14, 34, 42


@dataclass(frozen=True)
class Host:
    ip: str
    port: int
    udp: int

    @property
    def mac(self):
        return "02:00:" + ipaddress.ip_address(self.ip).packed.hex(":")

    def ether(self, dst=SWITCH_MAC):
        return Ether(src=self.mac, dst=dst)

    def frame(self, op, to=SERVICE, payload=b"key", **fields):
        """A Harmonia packet from this host. Its UDP checksum is that of some other payload."""
        packet = codec.encode(payload, op=op, **{"groups": GROUPS} | fields)
        return _headers(self, to, len(packet)) + packet


@functools.cache
def _headers(host, to, size):
    udp = UDP(sport=host.udp, dport=wire.REQUEST_PORT)
    return bytes(host.ether() / IP(src=host.ip, dst=to) / udp / bytes(size))[:_HARMONIA]


REPLICAS = [Host(f"10.0.0.{1 + i}", 1 + i % 3, wire.REQUEST_PORT) for i in range(wire.MAX_REPLICAS)]
HEAD, MIDDLE, TAIL = REPLICAS[:3]
CLIENT = Host("10.0.0.104", 4, 50004)
NEIGHBOUR = Host("10.0.0.105", 5, 50005)
SPINE = Host(FAR_SERVICE, 6, wire.REQUEST_PORT)
PORTS = range(1, 7)


def number(address):
    """An IP or MAC address as a table's key or parameter."""
    return (
        int(address.replace(":", ""), 16) if ":" in address else int(ipaddress.ip_address(address))
    )


@dataclass(frozen=True)
class Sent:
    """A frame that the switch sent. The fields of its Harmonia header are attributes."""

    port: int
    frame: bytes

    def __getattr__(self, field):
        if field not in wire.FIELDS:
            raise AttributeError(field)
        return codec.decode(self.packet)[field]

    @property
    def packet(self):
        return self.frame[_HARMONIA:]

    @property
    def to(self):
        [udp] = struct.unpack_from("!H", self.frame, _UDP + 2)
        return Host(str(ipaddress.ip_address(self.frame[_IP + 16 : _UDP])), self.port, udp)

    @property
    def stamp(self):
        return self.epoch, self.lap, self.seq

    @property
    def refused(self):
        return (self.op, self.status) == (Op.REPLY, Status.FULL)


class Rack:
    """Programs a rig. Registers cannot be cleared, so each test gets groups that none has used."""

    def __init__(self, rig, pipeline, tofino=False):
        self.rig = rig
        self.tofino = tofino
        self.runtime = rig.runtime
        self._pipeline = pipeline
        self._unused = []
        self._fences = itertools.count(1)

    def make_room(self, groups):
        """Start afresh if fewer groups than this are unused."""
        if len(self._unused) < groups:
            self.rig.push(self._pipeline)
            self._install()
            self._unused = list(range(GROUPS))

    def group(self, **options):
        """A group whose registers and counters are all zero."""
        return Group(self, self._unused.pop(), **options)

    def exchange(self, port, *frames):
        """Send frames into one port, and return all that the switch sends for them."""
        sent = []
        for start in range(0, len(frames), _BATCH):
            for frame in frames[start : start + _BATCH]:
                self.rig.send(port, frame)
            sent += self._until_fence(port)
        return sent

    def refuses(self, port, frame):
        """Whether the frame is dropped, and counted against its port."""
        before = self.runtime.count("refused", port)
        return not self.exchange(port, frame) and self.runtime.count("refused", port) == before + 1

    def _until_fence(self, port):
        """Ports keep their order. So once each has sent a fence, nothing else is on its way.

        A broadcast fences the other ports, and an ARP request the one that it enters by.
        """
        mark = b"\x06\xfe" + next(self._fences).to_bytes(4)
        self.rig.send(port, _FENCES[0][:6] + mark + _FENCES[0][12:])
        self.rig.send(port, _FENCES[1][:22] + mark + _FENCES[1][28:])
        sent, waiting = [], set(PORTS)
        while waiting:
            out, frame = self.rig.receive()
            if mark in (frame[:6], frame[6:12]):
                waiting.remove(out)
            else:
                sent.append(Sent(out, frame))
        return sent

    def _install(self):
        insert = self.runtime.insert
        for host in HEAD, MIDDLE, TAIL, SPINE:
            insert("trusted_ports", (host.port,), "trust")
        insert("services", (number(SERVICE),), "schedule_here", (GROUPS,))
        insert("services", (number(FAR_SERVICE),), "schedule_elsewhere")
        insert("arp", (number(SERVICE),), "answer_arp", (number(SWITCH_MAC),))
        self.runtime.multicast(_FLOOD, [(port, 0) for port in PORTS])
        insert("macs", (number(BROADCAST),), "flood", (_FLOOD,))
        for host in HEAD, MIDDLE, TAIL, CLIENT, NEIGHBOUR:
            insert("macs", (number(host.mac),), "bridge", (host.port,))
        routes = {(number(host.ip), 32): host for host in (*REPLICAS, CLIENT, NEIGHBOUR)}
        for prefix, host in (routes | {(number("10.1.0.0"), 16): SPINE}).items():
            insert("routes", (prefix,), "route", (host.port, number(SWITCH_MAC), number(host.mac)))


_FENCES = (
    bytes(testutils.simple_eth_packet(eth_dst=BROADCAST, eth_type=0x88B5)),
    bytes(testutils.simple_arp_packet(eth_dst=BROADCAST, ip_tgt=SERVICE)),
)


class Group:
    """A chain of HEAD, MIDDLE and TAIL, or with Mode.SEQUENCED the same three under NOPaxos."""

    def __init__(self, rack, index, mode=Mode.TRACKED, **entry):
        self.rack = rack
        self.index = index
        self._entry = {
            "epoch": 7,
            "mode": mode,
            "seq_limit": 2**32 - 1,
            "stages": 3,
            "first_slot": index * SLOTS_EACH,
            "slots": SLOTS_EACH,
            "readers": 3,
        } | entry
        rack.runtime.insert("groups", (index,), "serve", self._parameters())
        self._add_replicas(Mode.SEQUENCED in mode)

    def change(self, **entry):
        self._entry |= entry
        self.rack.runtime.modify("groups", (self.index,), "serve", self._parameters())

    def frame(self, host, op, key=0, **fields):
        return host.frame(op, group=self.index, object_id=key, **fields)

    def send(self, host, op, key=0, **fields):
        """All that the switch sends for one packet."""
        return self.rack.exchange(host.port, self.frame(host, op, key, **fields))

    def ask(self, host, op, key=0, **fields):
        """The one frame that the switch sends for a packet."""
        [sent] = self.send(host, op, key, **fields)
        return sent

    def each(self, op, keys):
        """What the switch sends for a client's request on each key, in the order of the keys."""
        frames = [self.frame(CLIENT, op, key, request=i) for i, key in enumerate(keys)]
        sent = sorted(self.rack.exchange(CLIENT.port, *frames), key=lambda one: one.request)
        assert len(sent) == len(frames)
        return sent

    def read(self, key, **fields):
        return self.ask(CLIENT, Op.READ, key, **fields)

    def write(self, key, **fields):
        return self.ask(CLIENT, Op.WRITE, key, **fields)

    def probe(self):
        return self.ask(HEAD, Op.PROBE)

    def complete(self, write, **changes):
        stamp = {"epoch": write.epoch, "lap": write.lap, "seq": write.seq} | changes
        assert self.send(TAIL, Op.COMPLETION, write.object_id, **stamp) == []

    def open(self):
        """Open the fast path as a leader does, with a write of nothing."""
        self.complete(self.send(HEAD, Op.NOOP)[0])
        return self

    def is_dirty(self, key):
        return {Path.DIRTY: True, Path.WAIT: True, Path.FAST: False}[self.read(key).path]

    def waits_for(self, key, write):
        """Whether a read waits for exactly this write, or on Tofino for the group's last."""
        read, bound = self.read(key), self.probe() if self.rack.tofino else write
        return (read.path, read.stamp) == (Path.WAIT, bound.stamp)

    def counts(self):
        """The counters that are not zero."""
        first = self.index << DECISION_BITS
        counts = {each: self.rack.runtime.count("decisions", first + each) for each in Decision}
        return {decision: count for decision, count in counts.items() if count}

    def _parameters(self):
        mask = {"slots": self._entry["slots"] - 1} if self.rack.tofino else {}
        return (self._entry | mask).values()

    def _add_replicas(self, sequenced):
        runtime, index = self.rack.runtime, self.index
        for choice, host in enumerate(REPLICAS[: self._entry["readers"]]):
            runtime.insert("replicas", (index, choice), "to_replica", (number(host.ip),))
        if not sequenced:
            runtime.insert("replicas", (index, FOR_WRITES), "to_replica", (number(HEAD.ip),))
            runtime.insert("replicas", (index, FOR_READS), "to_replica", (number(TAIL.ip),))
            return
        copies = dict(enumerate(REPLICAS[:3], start=index * wire.MAX_REPLICAS))
        runtime.multicast(1 + index, [(host.port, instance) for instance, host in copies.items()])
        for instance, host in copies.items():
            addresses = number(host.ip), number(SWITCH_MAC), number(host.mac)
            runtime.insert("copies", (instance,), "address", addresses)
        for choice in FOR_READS, FOR_WRITES:
            runtime.insert("replicas", (index, choice), "to_all", (1 + index,))
