"""A researcher beside the controller: own entries, the shell, Scapy, and the dirty set."""

import json
import os

import pexpect
import pytest
from p4.v1 import p4runtime_pb2 as pb

from harmonia.codegen.build import build
from harmonia.codegen.program import Program
from harmonia.controlplane import admin
from harmonia.controlplane.switches.p4runtime import Connection
from harmonia.controlplane.switches.tables import Tables
from harmonia.hosts import Client
from harmonia.wire import Op, codec, object_id
from tests.conftest import HARMONIA, harmonia, wait_until
from tests.live.load import settle
from tests.switch import traffic
from tests.switch.network import Network
from tests.switch.servers import Controller


@pytest.fixture(scope="module", params=["ebpf", "python", "bmv2"])
def bed(start_testbed, request):
    with start_testbed({"replicas": 2, "spares": 0}, engine=request.param) as bed:
        yield bed


def is_up(bed):
    return admin.status(bed.cluster)["switches"][0]["up"]


def test_a_fresh_rack_refuses_nothing(bed):
    with Client(bed.cluster) as client:
        client.set("a", "1")
    assert [switch["refused_packets"] for switch in admin.status(bed.cluster)["switches"]] == [0, 0]


def test_the_dirty_set_shows_a_write_in_flight(bed):
    def look(*key):
        done = harmonia("dirty-set", *key, "--json", bed=bed)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    assert "0 of 196,608 slots are in use" in harmonia("dirty-set", bed=bed).stdout
    assert "is clean" in harmonia("dirty-set", "held", bed=bed).stdout
    parts = ("controller", "r1", "r2")
    write = codec.encode(op=Op.WRITE, object_id=object_id(b"held"))
    address = bed.cluster.services[0], 7400
    send = f"import socket; socket.socket(type=2).sendto({write!r}, {address!r})"
    for part in parts:
        bed.pause(part)
    try:
        bed.run("c1", HARMONIA[0], "-c", send)
        found, key = look(), look("held")
        assert not look("other")["dirty"]
    finally:
        for part in reversed(parts):
            bed.resume(part)
    assert found["seq"] == found["last_committed"] + 1
    assert found["slots"] == key["slots"][:1]
    assert (found["slots"][0]["seq"], key["dirty"]) == (found["seq"], True)
    assert found["slots"][0]["object_id"] == object_id(b"held")
    assert key["why"] == f"write {found['seq']} to its object ID has not completed"
    settle(bed)


def test_the_controller_leaves_alone_what_it_does_not_own(bed):
    target = bed.cluster.switches[0].grpc
    with Controller(target, 3 << 64) as user:
        assert user.news()[0] == "OK"
        user.p4info = user.get_pipeline("P4INFO_AND_COOKIE").p4info
        group = {"multicast_group_id": 500, "replicas": [{"egress_port": 1}]}
        own = [
            user.entry("routes", [], "forwarding.refuse"),
            user.entry("routes", [(b"\x0b\0\0\1", 32)], "forwarding.refuse"),
            pb.Entity(packet_replication_engine_entry={"multicast_group_entry": group}),
        ]
        forged = user.entry("trusted_ports", [b"\x63"], "trust")
        assert user.write(*(("INSERT", each) for each in [*own, forged])) == ["OK"] * 4
        wait_until(lambda: not is_up(bed))
    wait_until(lambda: is_up(bed))
    admin.failover(bed.cluster, "s1")
    settle(bed)
    with Controller(target, 1) as reader:
        everything = reader.read(pb.Entity(table_entry={}), own[2])
    assert [each in everything for each in [*own, forged]] == [True, True, True, False]


def test_the_shell_cannot_write_with_no_controller_and_completes_names(bed, tmp_path):
    env = os.environ | {
        "HARMONIA_RUN_DIR": str(bed.run_dir),
        "HOME": str(tmp_path),
        "TERM": "vt100",
    }
    bed.kill("controller")
    with pexpect.spawn(HARMONIA[0], [*HARMONIA[1:], "shell", "s1"], env=env, timeout=90) as shell:
        shell.expect("P4Runtime sh")
        shell.send("multicast_gr\t")
        assert shell.expect(["oup_entry", "Traceback"]) == 0
        shell.sendline("(77).add(1).insert()")
        shell.expect("PERMISSION_DENIED")
    down = harmonia("status", bed=bed)
    assert f"controller was killed on request (log: {bed.log('controller')})" in down.stderr
    bed.start("controller")
    settle(bed)


@pytest.mark.root
def test_a_new_pipeline_adds_no_copies_on_bmv2():
    with Network("bmv2", (1, 2)) as rig:
        for dirty_set in "table", "sketch", "table":
            pipeline, wanted = build(Program(dirty_set=dirty_set)), Tables(multicast={1: ((2, 0),)})
            wanted.add("Ingress.forwarding.macs", (traffic.BROADCAST,), "flood", 1)
            connection = Connection(rig.grpc, 1, None, lambda: None)
            assert connection.ensure_pipeline(pipeline.p4info, pipeline.config)
            connection.reconcile(connection.read_tables(), wanted)
            connection.close()
            frames = [
                traffic.ethernet(1, traffic.BROADCAST, 0x9000, bytes([n]) * 50) for n in (1, 2)
            ]
            for frame in frames:
                rig.send(1, frame)
            assert [rig.receive()[1] for _ in frames] == frames
