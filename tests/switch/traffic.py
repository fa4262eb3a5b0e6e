"""Seeded scenarios of mixed packets, for Harmonia's programs and for features.p4."""

import functools
import random
import struct

from scapy.utils import checksum

from harmonia.codegen.program import FOR_READS, FOR_WRITES
from harmonia.switch.python.engine import PythonEngine
from harmonia.wire import MAX_LISTED, PEER_PORT, REQUEST_PORT, Form, Mode, Op, codec
from harmonia.wire.key_list import LIST_SIZE, LISTED_FORM
from harmonia.wire.layer import Keys
from tests.switch.replay import FENCE_MACS, PORTS, RANDOM_HOSTS, Scenario, Writes

CLIENTS, REPLICAS = (1, 2), (3, 4, 5)
SERVICE, OTHER_SERVICE = 0x0A0000FE, 0x0A0100FE
SWITCH_MAC, BROADCAST = 0x0200000000FE, 2**48 - 1
GROUPS = 8

# Each group's mode, seq limit, stages, first slot, slots and readers. The last has no entry.
_SERVED = {
    0: (Mode.TRACKED, 40, 8, 0, 2, 1),
    1: (Mode.TRACKED | Mode.WAITING, 2**32 - 1, 8, 1000, 60000, 3),
    2: (0, 2**32 - 1, 3, 0, 0, 0),
    3: (Mode.TRACKED | Mode.SEQUENCED, 500, 1, 100, 7, 1),
    4: (Mode.SPREAD, 2**32 - 1, 3, 0, 0, 3),
    5: (Mode.TRACKED, 2**32 - 1, 2, 200, 1, 0),
    6: (Mode.TRACKED | Mode.WAITING | Mode.BALANCED, 60, 3, 300, 4, 1),
}


def ip_of(port):
    return 0x0A000000 + port


def mac_of(port):
    return 0x020000000000 + port


def ethernet(port, destination, kind, payload):
    return destination.to_bytes(6) + mac_of(port).to_bytes(6) + kind.to_bytes(2) + payload


def udp(port, destination, payload, mac=SWITCH_MAC, ports=(5000, REQUEST_PORT), **ip):
    fragment, ttl, protocol = ip.get("fragment", 0), ip.get("ttl", 64), ip.get("protocol", 17)
    fields = [0x4500, 28 + len(payload), 7, fragment, ttl, protocol, 0, ip_of(port), destination]
    fields[6] = checksum(struct.pack("!HHHHBBHII", *fields))
    headers = struct.pack("!HHHHBBHIIHHHH", *fields, *ports, 8 + len(payload), 0xBEEF)
    return ethernet(port, mac, 0x0800, headers + payload)


def _serve(kind, group, epoch):
    arguments = (epoch, *map(int, _SERVED[group]))
    return kind, "scheduler.groups", (group,), "scheduler.serve", arguments


def harmonia_entries():
    def insert(table, key, action, *arguments):
        return "insert", table, key, action, arguments

    routes, macs = "forwarding.routes", "forwarding.macs"
    services, replicas = "admission.services", "scheduler.replicas"
    yield insert(services, (SERVICE,), "schedule_here", GROUPS)
    yield insert(services, (OTHER_SERVICE,), "schedule_elsewhere")
    yield insert("forwarding.arp", (SERVICE,), "answer_arp", SWITCH_MAC)
    yield insert(macs, (BROADCAST,), "flood", 1)
    yield insert(routes, ((0x0A000000, 8),), "route", 6, SWITCH_MAC, mac_of(6))
    yield insert(routes, ((0x0A020000, 15),), "forwarding.refuse")
    yield "multicast", 1, [(port, 0) for port in PORTS]
    yield "multicast", 2, [(3, 1), (4, 2), (4, 3), (5, 4)]
    for port in PORTS:
        yield insert(macs, (mac_of(port),), "bridge", port)
        yield insert(macs, (FENCE_MACS[port],), "bridge", port)
        yield insert(routes, ((ip_of(port), 32),), "route", port, SWITCH_MAC, mac_of(port))
    for port in REPLICAS:
        yield insert("admission.trusted_ports", (port,), "trust")
    # A switch may send a port's copies in any order, so the two on port 4 are addressed alike.
    for instance, port in enumerate((3, 4, 4), start=1):
        yield insert("copies", (instance,), "address", ip_of(port), SWITCH_MAC, mac_of(port))
    for choice, (ip, mac) in enumerate(RANDOM_HOSTS.items()):
        yield insert(routes, ((ip, 32),), "route", 4, SWITCH_MAC, mac)
        for group in 1, 4:
            yield insert(replicas, (group, choice), "to_replica", ip)
    for group in _SERVED:
        yield _serve("insert", group, 1)
    for group in 0, 1, 2, 4, 6:
        yield insert(replicas, (group, FOR_WRITES), "to_replica", ip_of(3))
        yield insert(replicas, (group, FOR_READS), "to_replica", ip_of(5))
    yield insert(replicas, (3, FOR_WRITES), "to_all", 2)
    yield insert(replicas, (3, FOR_READS), "to_all", 2)
    for group in 0, 3, 6:
        yield insert(replicas, (group, 0), "to_replica", ip_of(4))


def harmonia_scenario(pipeline, seed, packets):
    """A Python engine runs alongside, only to learn stamps that make completions plausible."""
    rng = random.Random(seed)
    steps = list(harmonia_entries())
    guide = PythonEngine(pipeline.config, random.Random(0))
    Writes(guide).make(steps)
    stamps = {group: [{}] for group in range(GROUPS)}
    epoch, port = 1, 1
    for _ in range(packets):
        if rng.random() < 0.003:
            epoch += 1
            steps.append(_serve("modify", rng.choice(list(_SERVED)), epoch))
            Writes(guide).make(steps[-1:])
        if rng.random() < 0.3:
            port = rng.choice(CLIENTS * 2 + REPLICAS)
        frame = _request(rng, port, stamps) if rng.random() < 0.8 else _other(rng, port)
        frame = _damage(rng, frame)
        steps.append(("send", port, frame))
        for _, sent in guide.process(port, frame):
            if len(sent) >= 42 + codec.HEADER_SIZE and sent[42 + codec.OP] in (Op.WRITE, Op.NOOP):
                header = codec.decode(sent[42:])
                stamp = {name: header[name] for name in ("epoch", "lap", "seq")}
                stamps.setdefault(header["group"], []).append(stamp)
    return Scenario(pipeline.config, pipeline.p4info, steps)


def _request(rng, port, stamps):
    group = rng.choice([0, 0, 0, 1, 1, 3, 3, 6, 6, *range(GROUPS)])
    if port in CLIENTS and rng.random() < 0.93:
        op = rng.choice([Op.READ, Op.READ, Op.WRITE])
    else:
        op = rng.choice([Op.COMPLETION] * 5 + list(Op))
    fields = {
        "op": op,
        "group": group,
        "groups": GROUPS if rng.random() < 0.97 else 1,
        "object_id": _object(rng),
        "form": rng.choice([0] * 9 + [Form.KEY, Form.BULK, Form.WIDE, Form.NORMAL]),
        "session": rng.getrandbits(64),
        "origin_ip": ip_of(rng.choice(PORTS)),
        "origin_port": 5000,
    }
    if op == Op.PROBE:
        fields["form"] = rng.choice([0, Form.SLOT, Form.SLOT | Form.KEY])
        fields |= {"replica": rng.randrange(4), "index": rng.choice([0, 1, 2, 70_000])}
    size = rng.choice([8972 - codec.HEADER_SIZE, 1500]) if rng.random() < 0.01 else rng.randrange(9)
    body = _filler(size)
    if rng.random() < 0.25:
        fields["form"] |= rng.choice([LISTED_FORM] * 9 + [Form.LISTED])
        ids = [_object(rng) for _ in range(MAX_LISTED)]
        count = rng.choice([0, 1, 2, 3, MAX_LISTED, rng.randrange(MAX_LISTED + 4)])
        body = bytes(Keys(count=count, dirty=5, ids=ids)) + body[LIST_SIZE:]
    payload = codec.encode(body, **fields, **rng.choice(stamps[group][-6:]))
    return udp(port, rng.choice([SERVICE] * 20 + [OTHER_SERVICE, ip_of(3)]), payload)


def _object(rng):
    return rng.choice([0, 2**32 - 1, rng.getrandbits(32), *range(1, 10**9, 87654321)])


def _other(rng, port):
    peer = rng.choice(PORTS)
    mac = rng.choice([SWITCH_MAC, SWITCH_MAC, mac_of(peer), BROADCAST])
    ip = rng.choice([ip_of(peer), ip_of(peer), SERVICE, 0x0A030001, 0x0A040001, 0x0B000001])
    if rng.random() < 0.2:
        sender = mac_of(port).to_bytes(6) + ip_of(port).to_bytes(4)
        body = struct.pack("!HHBBH10s6xI", 1, 0x0800, 6, 4, rng.choice([1, 1, 2]), sender, ip)
        return ethernet(port, mac, 0x0806, body)
    return udp(
        port,
        ip,
        _filler(rng.randrange(80)),
        mac,
        ports=rng.choices([53, 5000, 6000, REQUEST_PORT, PEER_PORT], k=2),
        protocol=rng.choice([1, 6, 17]),
        ttl=rng.choice([0, 1, 2, 64, 64, 255]),
        fragment=rng.choice([0, 0, 0x4000, 0x2000, 0x0010]),
    )


def _filler(size):
    return (bytes(range(251)) * 36)[:size]


def _damage(rng, frame):
    chance = rng.random()
    if chance < 0.04:
        return frame[: rng.randrange(14, 110)]
    if chance < 0.12:
        place = rng.randrange(14, min(len(frame), 100))
        return frame[:place] + rng.randbytes(1) + frame[place + 1 :]
    if chance < 0.14 and len(frame) < 2000:
        tags = rng.choice([b"\x81\x00\x20\x05", b"\x88\xa8\x00\x00\x81\x00\xe0\x07"])
        return frame[:12] + tags + frame[12:]
    return frame


_ANY, _ODD_AND_HIGH = (0, 0), (2**127 + 1, 2**127 + 1)


def features_scenario(pipeline, seed, packets):
    rng = random.Random(seed)
    macs, prefixes = "macs", "prefixes"
    steps = [("insert", macs, (FENCE_MACS[port],), "to", (port,)) for port in PORTS]
    steps += [
        ("multicast", 7, [(2, 0), (3, 1), (4, 2), (5, 3), (6, 0)]),
        ("insert", macs, (mac_of(2),), "flood", (7,)),
        ("insert", macs, (mac_of(3),), "flood", (8,)),
        ("insert", macs, (mac_of(4),), "drop", ()),
        ("insert", macs, (mac_of(5),), "leave", (5,)),
        ("insert", prefixes, ((0, 0), 1), "to", (4,)),
        ("insert", prefixes, ((2**63, 1), 1), "smaller", (2**63 + 2**62,)),
        ("insert", prefixes, ((2**64 - 2**24, 40), 1), "to", (77,)),
        ("insert", prefixes, ((0, 64), 2), "to", (3,)),
        ("insert", prefixes, ((0, 1), 2), "smaller", (2**40,)),
        ("insert", "routes", ((0, 0),), "rewrite", (2**128 - 2, 2)),
        ("insert", "routes", ((2**127, 1),), "rewrite", (2**64, 3)),
        ("insert", "routes", ((2**128 - 2**28, 100),), "rewrite", (1, 4)),
        ("insert", "filters", (_ANY, (0, 65535), _ANY, _ANY, 1), "to", (5,)),
        ("insert", "filters", (_ODD_AND_HIGH, (0, 65535), _ANY, _ANY, 30), "rewrite", (2**100, 2)),
        ("insert", "filters", (_ANY, (1, 32767), _ANY, _ANY, 20), "to", (3,)),
        ("insert", "filters", (_ANY, (0, 65535), (5, 7), (2**127, 1), 40), "drop", ()),
    ]
    for count in range(packets):
        if count == packets // 2:
            steps += [("multicast", 7, None), ("multicast", 8, [(3, 3), (1, 1)])]
            steps.append(("delete", prefixes, ((2**63, 1), 1)))
            steps.append(("modify", macs, (mac_of(4),), "to", (3,)))
            steps.append(("delete", "filters", (_ODD_AND_HIGH, (0, 65535), _ANY, _ANY, 30)))
            steps.append(("insert", "filters", (_ANY, (13, 40000), _ANY, _ANY, 10), "to", (4,)))
            steps.append(("modify", "filters", (_ANY, (1, 32767), _ANY, _ANY, 20), "to", (2,)))
        steps.append(("send", 1 + count // 50 % 2, rng.choice([_sums, _labelled])(rng)))
    return Scenario(pipeline.config, pipeline.p4info, steps)


def _number(rng, width):
    edges = [0, 1, 13, 2**width - 1, 2**width - 5, 2 ** (width - 1), 2 ** (width - 1) - 1]
    return rng.choice([*edges, *(rng.getrandbits(width) for _ in range(4))]) % 2**width


def _labelled(rng):
    """BMv2 would look ahead past a frame's end, so none is cut that short."""
    labels = [rng.getrandbits(15) << 1 for _ in range(rng.choice([1, 1, 2, 2, 3, 3, 4]))]
    labels[-1] |= 1
    kind = rng.choice([0, 5, 9, 15])
    either = (kind << 12 | rng.getrandbits(12)).to_bytes(2) + bytes(2 * (kind > 5))
    if rng.random() < 0.2 and (skipped := labels[0] >> 1 & 7):
        either = b"\x60".ljust(skipped, b"s")
    spare = rng.choice([0, 1] * 10 + [8])
    middle = (spare << 128 | _number(rng, 128)) << 4 | rng.randrange(15)
    wide = rng.randbytes(1) + middle.to_bytes(17) + _number(rng, 128).to_bytes(16)
    body = either + wide + _number(rng, 16).to_bytes(2) + rng.randbytes(20)
    start = ethernet(1, mac_of(rng.choice([1, 1, 1, 2])), 0x88B7, b"")
    start += b"".join(label.to_bytes(2) for label in labels)
    return start + (body[: rng.randrange(12, 55)] if rng.random() < 0.05 else body)


def _sums(rng):
    number = functools.partial(_number, rng)
    op, b = rng.randrange(32), number(64)
    packed = rng.choice([1, 2, number(3)]) << 77 | number(64) << 13 | number(13)
    body = struct.pack("!B10sQHHQ", op, packed.to_bytes(10), b, number(16), number(16), number(64))
    total = checksum(struct.pack("!BQ", op, b)) if rng.random() < 0.5 else 0
    body += _filler(16) + total.to_bytes(2) + bytes(8) + _filler(rng.choice([0] * 30 + [5, 8000]))
    body = b"\x88\xb6" + _filler(7) + body if rng.random() < 0.4 else b"\x88\xb5" + body
    if rng.random() < 0.3:
        body = b"\x81\x00" + number(16).to_bytes(2) + body
    frame = mac_of(rng.choice([1] * 8 + [2, 2, 3, 4, 5])).to_bytes(6) + bytes(range(6)) + body
    return frame[: rng.randrange(28, 70)] if rng.random() < 0.03 else frame
