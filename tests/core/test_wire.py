from scapy.layers.inet import IP, UDP

from harmonia.wire import FIELDS, Harmonia, codec


def test_the_codec_and_the_scapy_layer_agree():
    fields = {name: number for number, name in enumerate(FIELDS, 1)}
    packet = codec.encode(b"payload", **fields)
    assert packet == bytes(Harmonia(**fields) / b"payload")
    assert codec.decode(packet) == fields
    assert codec.decode(codec.rewrite(packet, seq=99)) == fields | {"seq": 99}


def test_version_1_keeps_its_layout():
    packet = codec.encode(op=2, group=3, epoch=4, lap=5, seq=6, object_id=7, session=8, index=9)
    assert packet.hex(" ", 4) == (
        "01020000 00000003 00000004 00000005 00000006 00000000 00000007 00000000"
        " 00000000 00000008 00000000 00000009 00000000 00000001"
    )


def test_stamps_order_by_epoch_then_lap_then_seq():
    triples = [(1, 1, 2**32 - 1), (1, 2, 1), (1, 2, 256), (2, 0, 0)]
    stamps = [codec.encode(epoch=e, lap=lap, seq=s)[codec.STAMP] for e, lap, s in triples]
    assert stamps == sorted(stamps)


def test_the_layer_is_bound_to_its_port_and_takes_names():
    request = IP() / UDP() / Harmonia(op="WRITE", form="KEY+WIDE", mode=["TRACKED"], request=5)
    seen = IP(bytes(request))
    assert (seen.dport, seen.op, int(seen.form), int(seen.mode)) == (7400, 2, 9, 1)
    assert seen.sport not in (7400, 7401) and seen.form.WIDE and not seen.form.BULK
    for number in 5, 6:
        header = bytes(Harmonia(op="REPLY", request=number))
        reply = IP(bytes(IP() / UDP(sport=7400, dport=seen.sport) / header))
        assert bool(reply.answers(request)) is (reply[Harmonia].request == 5)
