"""Traffic that is not Harmonia's, and checksums."""

import contextlib
import socket

import pytest
from ptf import testutils
from scapy.layers.inet import IP
from scapy.layers.l2 import Ether

from harmonia import netns
from harmonia.wire import Mode, Op, codec
from tests.packets.rack import (
    BROADCAST,
    CLIENT,
    HEAD,
    NEIGHBOUR,
    PORTS,
    SERVICE,
    SPINE,
    SWITCH_MAC,
    Sent,
    number,
)
from tests.packets.rig import MTU

KINDS = {
    "ping": testutils.simple_icmp_packet,
    "tcp": testutils.simple_tcp_packet,
    "udp": testutils.simple_udp_packet,
}


def from_client(kind="udp", **fields):
    return bytes(KINDS[kind](**{"eth_src": CLIENT.mac, "ip_src": CLIENT.ip} | fields))


def arp_request(ip):
    sender = {"eth_src": CLIENT.mac, "hw_snd": CLIENT.mac, "ip_snd": CLIENT.ip}
    return bytes(testutils.simple_arp_packet(eth_dst=BROADCAST, ip_tgt=ip, **sender))


@pytest.mark.parametrize("kind", KINDS)
def test_a_known_mac_address_is_bridged_unchanged(rack, kind):
    for size in 60, 14 + MTU:
        frame = from_client(kind, eth_dst=HEAD.mac, ip_dst=HEAD.ip, pktlen=size)
        assert rack.exchange(CLIENT.port, frame) == [Sent(HEAD.port, frame)]


def test_ipv6_is_bridged(rack):
    frame = bytes(testutils.simple_tcpv6_packet(eth_src=CLIENT.mac, eth_dst=NEIGHBOUR.mac))
    assert rack.exchange(CLIENT.port, frame) == [Sent(NEIGHBOUR.port, frame)]


@pytest.mark.parametrize("kind", KINDS)
def test_other_packets_are_routed(rack, kind):
    for ip, hop in (HEAD.ip, HEAD), ("10.1.2.3", SPINE):
        routed = from_client(kind, eth_src=SWITCH_MAC, eth_dst=hop.mac, ip_dst=ip, ip_ttl=1)
        frame = from_client(kind, eth_dst=SWITCH_MAC, ip_dst=ip, ip_ttl=2)
        assert rack.exchange(CLIENT.port, frame) == [Sent(hop.port, routed)]


def test_what_has_no_route_or_no_life_left_is_dropped(rack):
    frames = [from_client(eth_dst=SWITCH_MAC, ip_dst=HEAD.ip, ip_ttl=ttl) for ttl in (0, 1)]
    frames.append(from_client(eth_dst=SWITCH_MAC, ip_dst="10.9.9.9"))
    frames.append(bytes(testutils.simple_eth_packet(eth_dst="02:00:00:00:00:99")))
    assert rack.exchange(CLIENT.port, *frames) == []


def test_the_switch_answers_arp_for_its_service_address(rack):
    answer = testutils.simple_arp_packet(
        arp_op=2,
        eth_src=SWITCH_MAC,
        eth_dst=CLIENT.mac,
        hw_snd=SWITCH_MAC,
        ip_snd=SERVICE,
        hw_tgt=CLIENT.mac,
        ip_tgt=CLIENT.ip,
    )
    assert rack.exchange(CLIENT.port, arp_request(SERVICE)) == [Sent(CLIENT.port, bytes(answer))]


def test_other_arp_requests_are_flooded_but_not_back(rack):
    frame = arp_request(HEAD.ip)
    sent = sorted(rack.exchange(CLIENT.port, frame), key=lambda one: one.port)
    assert sent == [Sent(port, frame) for port in PORTS if port != CLIENT.port]


def test_a_request_can_fill_a_jumbo_frame(group):
    payload = bytes(range(256)) * 40
    payload = payload[: MTU - 28 - codec.HEADER_SIZE]
    assert group.write(1, payload=payload).frame[42 + codec.HEADER_SIZE :] == payload


@contextlib.contextmanager
def kernel_as(rig, host):
    """A UDP socket of the kernel's own, behind the host's port and connected to the service."""
    device = f"dev h{host.port}"
    rig.ip(f"link set {device} address {host.mac}", f"address add {host.ip}/24 {device}")
    try:
        with netns.inside(rig.netns), socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.settimeout(30)
            udp.bind((host.ip, host.udp))
            udp.connect((SERVICE, HEAD.udp))
            yield udp
    finally:
        rig.ip(f"address flush {device}")


@pytest.mark.parametrize("mode", [Mode.TRACKED, Mode.SEQUENCED], ids=["routed", "multicast"])
def test_the_kernel_accepts_a_requests_checksums(rack, mode):
    group = rack.group(mode=mode)
    with kernel_as(rack.rig, HEAD) as udp:
        for payload in b"", b"odd", b"even", bytes([255]) * 8000:
            group.send(CLIENT, Op.WRITE, payload=payload)
            assert udp.recv(MTU)[codec.HEADER_SIZE :] == payload


def test_the_kernel_accepts_a_reply_and_would_not_accept_a_damaged_one(rack, group):
    origin = {"origin_ip": number(CLIENT.ip), "origin_port": CLIENT.udp}
    with kernel_as(rack.rig, CLIENT) as udp:
        reply = group.ask(HEAD, Op.REPLY, request=1, **origin)
        damaged = Ether(reply.frame)
        damaged[IP].chksum ^= 1
        assert [sent.port for sent in rack.exchange(HEAD.port, damaged)] == [CLIENT.port]
        group.ask(HEAD, Op.REPLY, request=2, **origin)
        assert [codec.decode(udp.recv(MTU))["request"] for _ in range(2)] == [1, 2]
