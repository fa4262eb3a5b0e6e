"""What each port may send: in a rack, on a leaf and on a spine."""

import dataclasses

import pytest
from scapy.layers.inet import IP, TCP, UDP, IPOption_NOP, fragment
from scapy.layers.l2 import Dot1AD, Dot1Q, Ether

from harmonia import wire
from harmonia.wire import Mode, Op, Path, codec
from tests.packets.rack import (
    BROADCAST,
    CLIENT,
    FAR_SERVICE,
    HEAD,
    MIDDLE,
    NEIGHBOUR,
    SERVICE,
    SPINE,
    TAIL,
    Host,
    number,
)

A, B = 0xA, 0xB
PROTOCOL_PORTS = wire.REQUEST_PORT, wire.PEER_PORT
REPLICA_OPS = [op for op in Op if op not in (Op.READ, Op.WRITE)]


def to_mac(mac, frame):
    return number(mac).to_bytes(6) + frame[6:]


def test_a_client_cannot_complete_a_write_even_with_a_replicas_addresses(rack, group):
    write = group.write(A)
    for claimed in CLIENT, TAIL:
        forged = group.frame(claimed, Op.COMPLETION, A, epoch=7, lap=1, seq=write.seq)
        assert rack.refuses(CLIENT.port, forged)
    assert group.is_dirty(A)


def test_a_client_sends_only_reads_and_writes(rack, group):
    for op in 0, *REPLICA_OPS, 255:
        assert rack.refuses(CLIENT.port, group.frame(CLIENT, op))
    assert group.probe().seq == 1


def test_a_replica_sends_only_what_a_switch_knows(rack, group):
    for op in 0, Op.UPLOAD, Op.DOWNLOAD, 255:
        assert rack.refuses(HEAD.port, group.frame(HEAD, op))


def test_a_clients_stamp_path_mode_and_origin_are_overwritten(group):
    forged = {"epoch": 99, "lap": 99, "seq": 99, "order": 99, "path": Path.FAST, "mode": 0xFF}
    forged |= {"origin_ip": number(NEIGHBOUR.ip), "origin_port": wire.PEER_PORT}
    sent = group.write(A, **forged), group.read(A, **forged), group.read(B, **forged)
    assert [(one.path, one.stamp) for one in sent] == [
        (Path.NONE, (7, 1, 2)),
        (Path.DIRTY, (7, 0, 0)),
        (Path.FAST, (7, 1, 1)),
    ]
    for one in sent:
        assert (one.mode, one.order) == (Mode.TRACKED, 0)
        assert (one.origin_ip, one.origin_port) == (number(CLIENT.ip), CLIENT.udp)


def test_a_client_cannot_send_a_request_straight_to_a_replica(rack, group):
    frame = group.frame(CLIENT, Op.READ, A, to=HEAD.ip, path=Path.FAST)
    for addressed in frame, to_mac(HEAD.mac, frame), to_mac(BROADCAST, frame):
        assert rack.refuses(CLIENT.port, addressed)


def test_a_request_is_scheduled_whatever_its_mac_address(rack, group):
    for mac in MIDDLE.mac, BROADCAST:
        [write] = rack.exchange(CLIENT.port, to_mac(mac, group.frame(CLIENT, Op.WRITE, A)))
        assert write.to == HEAD


@pytest.mark.parametrize("transport", [TCP, UDP])
def test_only_replicas_use_the_protocol_ports(rack, transport):
    def frame(host, **ports):
        return host.ether(HEAD.mac) / IP(src=host.ip, dst=HEAD.ip) / transport(**ports) / bytes(20)

    for port in PROTOCOL_PORTS:
        assert rack.refuses(CLIENT.port, frame(CLIENT, sport=5000, dport=port))
        assert rack.refuses(CLIENT.port, frame(CLIENT, sport=port, dport=5000))
    between_peers = frame(TAIL, sport=5000, dport=wire.PEER_PORT)
    assert [sent.port for sent in rack.exchange(TAIL.port, between_peers)] == [HEAD.port]
    bulk = frame(CLIENT, sport=5000, dport=wire.BULK_PORT)
    assert [sent.port for sent in rack.exchange(CLIENT.port, bulk)] == [HEAD.port]


def test_a_client_cannot_have_its_reply_sent_to_a_protocol_port(rack, group):
    for port in PROTOCOL_PORTS:
        assert rack.refuses(CLIENT.port, group.frame(Host(HEAD.ip, CLIENT.port, port), Op.READ))


def test_neither_options_nor_tags_hide_a_protocol_port(rack):
    ether, udp = CLIENT.ether(HEAD.mac), UDP(sport=5000, dport=wire.PEER_PORT) / bytes(20)
    ip = {"src": CLIENT.ip, "dst": HEAD.ip}
    assert rack.refuses(CLIENT.port, ether / IP(**ip, options=[IPOption_NOP()] * 4) / udp)
    assert rack.refuses(CLIENT.port, ether / Dot1Q(vlan=0) / IP(**ip) / udp)
    assert rack.refuses(CLIENT.port, ether / Dot1AD(vlan=0) / IP(**ip) / udp)


def test_other_versions_and_groups_are_refused(rack, group):
    for host in CLIENT, HEAD:
        assert rack.refuses(host.port, group.frame(host, Op.WRITE, version=wire.VERSION + 1))
        for index in wire.MAX_GROUPS, wire.MAX_GROUPS + group.index, 255:
            assert rack.refuses(host.port, host.frame(Op.WRITE, group=index))
    assert group.probe().seq == 1


def test_a_packet_cut_short_anywhere_changes_nothing(rack, group):
    frame = group.frame(CLIENT, Op.WRITE, A, payload=b"")
    before = rack.runtime.count("refused", CLIENT.port)
    cuts = [frame[:size] for size in range(15, len(frame))]
    assert rack.exchange(CLIENT.port, *cuts) == []
    assert rack.runtime.count("refused", CLIENT.port) == before + len(cuts)
    assert group.probe().seq == 1
    assert [sent.seq for sent in rack.exchange(CLIENT.port, frame)] == [2]


def test_padding_does_not_pass_for_a_header(rack, group):
    frame = Ether(group.frame(CLIENT, Op.WRITE, A))
    frame[UDP].len = 8 + codec.HEADER_SIZE - 1
    assert rack.refuses(CLIENT.port, frame)


@pytest.mark.parametrize("size", [8, 64])
def test_a_fragmented_request_is_not_scheduled(rack, group, size):
    frame = Ether(group.frame(CLIENT, Op.WRITE, A, payload=bytes(100)))
    first, *rest = fragment(frame, size)
    assert rack.refuses(CLIENT.port, first)
    assert rack.exchange(CLIENT.port, *rest) == []
    assert group.probe().seq == 1


def test_a_replica_gets_no_first_fragment_from_a_client(rack, group):
    frame = Ether(to_mac(HEAD.mac, group.frame(CLIENT, Op.WRITE, A, to=HEAD.ip)))
    assert rack.refuses(CLIENT.port, fragment(frame, 8)[0])


def test_a_later_fragment_that_looks_like_a_request_is_not_one(rack, group):
    frame = Ether(group.frame(CLIENT, Op.WRITE, A))
    frame[IP].frag = 1
    assert rack.exchange(CLIENT.port, frame) == []
    assert group.probe().seq == 1


def test_a_leaf_passes_requests_up_untouched(rack, group):
    for host, op in (CLIENT, Op.WRITE), (CLIENT, Op.READ), (TAIL, Op.COMPLETION):
        frame = group.frame(host, op, A, to=FAR_SERVICE, epoch=7, lap=1, seq=50)
        [sent] = rack.exchange(host.port, frame)
        assert (sent.to, sent.frame[34:]) == (SPINE, frame[34:])
    probe = group.probe()
    assert (probe.seq, probe.order) == (1, 1)


def test_a_leaf_passes_up_no_forgery(rack, group):
    for op in REPLICA_OPS:
        assert rack.refuses(CLIENT.port, group.frame(CLIENT, op, to=FAR_SERVICE))
    as_replica = dataclasses.replace(CLIENT, udp=wire.REQUEST_PORT)
    assert rack.refuses(CLIENT.port, group.frame(as_replica, Op.READ, to=FAR_SERVICE))


def test_a_leaf_does_not_bridge_a_request_past_the_spine(rack, group):
    for mac in HEAD.mac, BROADCAST:
        frame = to_mac(mac, group.frame(CLIENT, Op.READ, A, to=FAR_SERVICE, path=Path.FAST))
        assert [sent.port for sent in rack.exchange(CLIENT.port, frame)] == [SPINE.port]


def test_a_leaf_delivers_what_a_spine_has_scheduled(rack, group):
    frame = group.frame(SPINE, Op.READ, A, to=MIDDLE.ip, path=Path.FAST, epoch=3, lap=1, seq=50)
    [sent] = rack.exchange(SPINE.port, frame)
    assert (sent.to, sent.frame[34:]) == (MIDDLE, frame[34:])


def test_a_spine_schedules_what_comes_up_a_trunk(rack, group):
    client, replica = Host("10.1.0.104", SPINE.port, 50000), Host("10.1.0.1", SPINE.port, 7400)
    write = group.ask(client, Op.WRITE, A, to=SERVICE, seq=99)
    assert (write.to, write.seq, write.origin_ip) == (HEAD, 2, number(client.ip))
    assert group.send(replica, Op.COMPLETION, A, epoch=7, lap=1, seq=2) == []
    assert not group.is_dirty(A)
    origin = {"origin_ip": write.origin_ip, "origin_port": write.origin_port}
    assert group.ask(TAIL, Op.REPLY, **origin).to == client
