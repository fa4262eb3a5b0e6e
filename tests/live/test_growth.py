"""`harmonia apply` on a live testbed, under load."""

import contextlib
import dataclasses
import json
import time

import pytest

from harmonia.controlplane import admin
from harmonia.errors import InputError
from harmonia.hosts import Client
from harmonia.lab.checker.check import check
from harmonia.lab.recorder import Recorder
from tests.conftest import harmonia, wait_until
from tests.hosts.gateway.talk import MIB, OK, Line


@contextlib.contextmanager
def checked_load(bed):
    with Recorder(bed.cluster, pause=0.01) as recorder:
        wait_until(lambda: recorder.served_since(0))
        yield recorder
        end = time.monotonic()
        wait_until(lambda: recorder.served_since(end))
    recorder.read_all()
    assert (check(recorder.events).outcome, recorder.errors) == ("ok", [])
    assert admin.verify(bed.cluster)["agree"]


def readers(bed):
    return [r["name"] for r in admin.status(bed.cluster)["groups"][0]["replicas"] if r["reader"]]


def named(*names):
    """A capital letter marks a spare. Addresses follow the place, so they are given."""

    def links(number):
        mac = f"02:00:00:{number:02x}:00:"
        return [{"ip": f"10.{k}.1.{number}", "mac": f"{mac}0{k}", "port": number} for k in (1, 2)]

    return [{"name": n, "spare": n.isupper(), "links": links(20 + int(n[1:]))} for n in names]


@pytest.mark.in_turn("nopaxos")
@pytest.mark.parametrize("protocol", ["chain", "vr", "nopaxos"])
def test_replicas_a_client_and_a_switch_come_and_go(start_testbed, protocol):
    engine = "python" if protocol == "chain" else "auto"
    small = {"protocol": protocol, "spares": 0}
    large = small | {"replicas": 5, "clients": 2, "switches": 3}
    with start_testbed(small, engine=engine, redis_port=0) as bed, Line(bed.redis_port) as line:
        assert line.call("SET", "large", bytes(MIB)) == OK
        with checked_load(bed):
            assert bed.changes(large) == [
                *("add switch s3", "add client c2", "group 0: add r4", "group 0: add r5")
            ]
            bed.apply(large)
            assert (readers(bed), bed.changes(large)) == (["r1", "r2", "r3", "r4", "r5"], [])
            admin.failover(bed.cluster, "s3")
            for _ in range(10):  # The gateway is older than the switch and than some replicas.
                assert line.ask("GET", "large") == bytes(MIB)
            second = dataclasses.replace(bed.cluster, client_netns=bed.netns("c2"))
            with Client(second) as client:
                assert client.read("STRLEN", "large") == MIB
            bed.apply(small)
            assert readers(bed) == ["r1", "r2", "r3"]
            assert not (bed.run_dir / "netns" / "r5").exists()


@pytest.mark.in_turn("vr")
@pytest.mark.parametrize("protocol", ["pb", "vr"])
def test_a_dead_machine_is_replaced_in_its_place(start_testbed, tmp_path, protocol):
    settings = {"protocol": protocol, "storage": "disk", "data_dir": str(tmp_path)}
    with start_testbed(settings | {"replicas": named("r1", "r2", "r3")}) as bed, checked_load(bed):
        bed.kill("r1")
        wait_until(lambda: "r1" not in readers(bed))
        bed.apply(settings | {"replicas": named("r4", "r2", "r3")})
        assert sorted(readers(bed)) == ["r2", "r3", "r4"]
        bed.apply(settings | {"replicas": named("r4", "R2", "r3", "r5")})
        bed.kill("controller")
        bed.start("controller")
        admin.wait_serving(bed.cluster, 30)
        assert sorted(readers(bed)) == ["r3", "r4", "r5"]


@pytest.fixture(scope="module")
def bed(start_testbed):
    with start_testbed({"protocol": "vr"}) as bed:
        yield bed


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"protocol": "chain"}, "their protocols cannot change"),
        ({"groups": 2}, "number of groups"),
        ({"mtu": 1500}, "mtu differs"),
        ({"storage": "disk", "data_dir": "/nonexistent"}, "differs"),
        ({"replicas": [{"name": name} for name in ("r1", "r3", "r4")]}, "r3 has moved"),
        ({"replicas": [{"name": name} for name in ("r1", "r2", "r9")]}, "too few replicas"),
        ({"switches": [{"name": "s2"}]}, "only the last can be retired"),
    ],
)
def test_what_is_not_safe_is_refused(bed, change, cause):
    before = bed.file.read_text()
    with pytest.raises(InputError, match=cause):
        bed.apply({"protocol": "vr"} | change)
    assert bed.file.read_text() == before


def test_the_command_shows_the_change_first(bed, tmp_path):
    file = tmp_path / "cluster.toml"
    file.write_text('protocol = "vr"\nspares = 1\n')
    unasked = harmonia("apply", file, bed=bed)
    assert (unasked.returncode, unasked.stdout) == (2, "group 0: add r4, as a spare\n")
    assert not json.loads(harmonia("apply", file, "--dry-run", "--json", bed=bed).stdout)["applied"]
    assert harmonia("apply", file, "--yes", bed=bed).stdout.endswith("Applied.\n")
    assert harmonia("apply", file, bed=bed).stdout == "There is nothing to change.\n"
    assert harmonia("replica", "add", "r4", bed=bed).returncode == 0
    wait_until(lambda: "r4" in readers(bed))
