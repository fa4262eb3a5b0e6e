"""What a capture leaves out, and what it does when it is full."""

from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether
from scapy.utils import RawPcapReader

from harmonia.topologies.capture import Recording, is_routine_probe
from harmonia.wire import PEER_PORT, REQUEST_PORT, Form, Op, codec


def test_only_routine_probes_are_left_out():
    def routine(ports=(5, REQUEST_PORT), **fields):
        datagram = IP(src="10.0.0.1", dst="10.0.0.2") / UDP(sport=ports[0], dport=ports[1])
        ether = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
        return is_routine_probe(bytes(ether / datagram / codec.encode(**fields)))

    assert routine(op=Op.PROBE) and routine((REQUEST_PORT, 5), op=Op.PROBE)
    assert not routine(op=Op.PROBE, form=Form.SLOT)
    assert not routine(op=Op.READ)
    assert not routine((PEER_PORT, PEER_PORT), op=Op.PROBE)
    assert not is_routine_probe(b"short")


def test_a_full_recording_goes_on_with_the_latest_frames(tmp_path):
    recording = Recording(tmp_path / "port.pcap", limit=1000)
    for second in range(25):
        recording.add(bytes(84), second, 0)
    kept = {
        path.name: [note.sec for _, note in RawPcapReader(str(path))] for path in tmp_path.iterdir()
    }
    assert kept == {"port.1.pcap": list(range(10, 20)), "port.pcap": list(range(20, 25))}
