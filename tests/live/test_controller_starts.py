"""Controllers that start, or come to lead, at an awkward moment."""

import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harmonia import cluster_file
from harmonia.controlplane import admin
from harmonia.errors import HarmoniaError, InputError
from harmonia.hosts import Client
from harmonia.topologies import plan, rpc, testbed
from harmonia.topologies.local import localized
from harmonia.topologies.rundir import RunDir
from tests.conftest import harmonia, wait_until
from tests.live.test_growth import named, readers

ETCD = ("etcd1", "etcd2", "etcd3")


@pytest.mark.skipif(not shutil.which("etcd"), reason="etcd is not installed")
def test_controllers_outlive_a_pause_of_etcd_between_an_edit_and_its_apply(start_testbed):
    settings = {"etcd": {}, "controllers": 2}
    with start_testbed(settings | {"replicas": named("r1", "r2", "r3")}) as bed:
        bed.kill("r1")
        wait_until(lambda: "r1" not in readers(bed))
        settings["replicas"] = named("r4", "r2", "r3")
        folder = RunDir(bed.run_dir)
        edited = localized(plan.read(settings, None), folder, bed.cluster)
        rpc.call(folder.socket, "extend", cluster_file.dump(edited))
        for member in ETCD:
            bed.pause(member)
        time.sleep(2)
        for member in ETCD:
            bed.resume(member)
        wait_until(lambda: "not in force" in harmonia("status", bed=bed).stdout)
        assert [each["part"] for each in bed.ended()] == ["r1"]
        for step in (bed.kill, bed.start):
            for name in ("controller", "controller2"):
                step(name)
        bed.apply(settings)
        assert sorted(readers(bed)) == ["r2", "r3", "r4"]
        assert not admin.status(bed.cluster)["unapplied"]


def test_a_testbed_on_disk_comes_back_from_a_lost_state_and_a_kill_of_all(start_testbed, tmp_path):
    names = ("r1", "r2", "r3")
    settings = {"storage": "disk", "data_dir": str(tmp_path), "replicas": named(*names)}
    with start_testbed(settings) as bed, Client(bed.cluster) as client:
        client.set("precious", "value")
    with pytest.raises(InputError, match="Start it as it was"):
        renamed = [replica | {"name": "r9"} for replica in named("r1")] + named("r2", "r3")
        testbed.up(settings | {"replicas": renamed}, run_dir=bed.run_dir)
    (tmp_path / "controller.json").unlink()
    with pytest.raises(HarmoniaError, match="`harmonia up --rebuild-state`"):
        start_testbed(settings)
    with (
        start_testbed(settings, rebuild_state=True) as bed,
        Client(bed.cluster, timeout=30) as client,
    ):
        assert client.get("precious") == b"value"
        wait_until(lambda: "1 reads (100% fast)" in harmonia("status", bed=bed).stdout)
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(bed.kill, names))
        wait_until(lambda: "the only copies" in admin.status(bed.cluster)["groups"][0]["detail"])
        assert admin.status(bed.cluster)["groups"][0]["detail"].count(" r") == 3
        bed.start("r2")
        assert client.get("precious") == b"value"
