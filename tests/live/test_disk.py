"""Data on disk, on a live testbed."""

import json
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harmonia.controlplane import admin
from harmonia.errors import HarmoniaError
from harmonia.hosts import Client
from harmonia.lab.bench.load import generator
from harmonia.lab.bench.load.generator import Load
from harmonia.lab.chaos import own_redis
from harmonia.lab.checker.check import check
from harmonia.lab.recorder import Recorder
from tests.conftest import wait_until
from tests.hosts.gateway.talk import MIB, a_group_each, key_on


def on_disk(folder, **settings):
    return {"storage": "disk", "data_dir": str(folder), "spares": 0} | settings


def for_all(action, names):
    with ThreadPoolExecutor(len(names)) as pool:
        list(pool.map(action, names))


def replica(bed, name):
    groups = admin.status(bed.cluster)["groups"]
    return next(each for group in groups for each in group["replicas"] if each["name"] == name)


def test_every_protocol_comes_back_after_all_are_killed(start_testbed, tmp_path, in_turn):
    protocols = in_turn("craq", "vr")
    with (
        start_testbed(on_disk(tmp_path, **a_group_each(protocols))) as bed,
        Client(bed.cluster) as client,
    ):
        later = int(time.time() * 1000) + 10**6
        script = client.execute("SCRIPT", "LOAD", "return 7")
        for protocol in protocols:
            client.write("SET", key_on(protocol, "late", protocols), 1, "PXAT", later)
            for count in range(17):  # Enough for a checkpoint.
                client.set(key_on(protocol, "large", protocols), bytes([count]) * MIB)
        wait_until(lambda: len(list(tmp_path.glob("r*/checkpoint-*"))) == 3 * len(protocols))
        parts = [each.name for each in bed.cluster.replicas] + ["controller"]
        with Recorder(bed.cluster, pause=0.02) as recorder:
            wait_until(lambda: recorder.served_since(0))
            for protocol in protocols:
                client.write("SET", key_on(protocol, "soon", protocols), 1, "PX", 1500)
            expired = time.monotonic() + 1.5
            for step in (bed.pause, bed.kill):
                for_all(step, parts)
            time.sleep(max(expired - time.monotonic(), 0))  # A restart alone can be quicker.
            for_all(bed.start, parts)
            admin.wait_serving(bed.cluster, 60)
            back = time.monotonic()
            wait_until(lambda: recorder.served_since(back))
        recorder.read_all()
        assert (check(recorder.events).outcome, recorder.errors) == ("ok", [])
        for protocol in protocols:
            assert client.read("PEXPIRETIME", key_on(protocol, "late", protocols)) == later
            assert client.get(key_on(protocol, "large", protocols)) == bytes([16]) * MIB
            assert client.get(key_on(protocol, "soon", protocols)) is None
            assert client.execute("EVALSHA", script, 1, key_on(protocol, "any", protocols)) == 7
        assert admin.verify(bed.cluster)["agree"]


def test_a_data_dir_outlives_down_and_damage_is_mended(start_testbed, tmp_path):
    settings = on_disk(tmp_path / "data")
    with start_testbed(settings) as bed, Client(bed.cluster) as client:
        client.set("precious", "value")
    log = tmp_path / "data" / "r2" / "log.sqlite"
    for path in log.parent.glob("log.sqlite*"):
        path.write_bytes(path.read_bytes().replace(b"precious", b"worthles"))
    with start_testbed(settings) as bed, Client(bed.cluster) as client:
        assert client.get("precious") == b"value"
        assert own_redis.call(bed, "r2", "GET", "precious") == "value"
        assert "its data was damaged" in bed.log("r2").read_text()

        with pytest.raises(HarmoniaError, match="already running"):
            start_testbed(settings)

        bed.kill("r3")
        shutil.move(tmp_path / "data" / "r3", tmp_path / "r3")
    with start_testbed(on_disk(tmp_path / "other")) as bed:
        bed.kill("r3")
        shutil.rmtree(tmp_path / "other" / "r3")
        shutil.move(tmp_path / "r3", tmp_path / "other" / "r3")
        try:
            bed.start("r3")
        except HarmoniaError as error:  # It may refuse before it is seen to listen.
            assert "belongs to another cluster" in str(error)
        wait_until(lambda: "belongs to another cluster" in bed.log("r3").read_text())
        wait_until(lambda: not bed.running("r3"))
        with Client(bed.cluster) as client:
            assert client.get("precious") is None
    assert json.loads((tmp_path / "data" / "controller.json").read_text())["groups"]


def test_a_replica_that_restarts_alone_fetches_only_what_it_missed(start_testbed, tmp_path):
    with start_testbed(on_disk(tmp_path)) as bed:
        bed.kill("r2")
        missed = 2 * bed.cluster.kept_entries  # More than any peer has in memory.
        load = Load(keys=100, count=missed, write_ratio=1, warm_up=0, seconds=60, window=512)
        assert generator.run(bed.cluster, load).writes.count == missed
        bed.start("r2")
        admin.wait_serving(bed.cluster, 60)
        assert admin.verify(bed.cluster)["agree"]
        # A snapshot of these 100 keys would have spared it the writes.
        replicas = admin.status(bed.cluster)["groups"][0]["replicas"]
        assert {each["name"]: each["write_commands"] for each in replicas}["r2"] >= missed


def test_a_full_disk_takes_its_replica_out_until_it_is_mended(start_testbed, tmp_path):
    small = tmp_path / "r1"
    small.mkdir()
    mounted = subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "small", small])
    if mounted.returncode:
        pytest.skip("no file system can be mounted here")
    try:
        with start_testbed(on_disk(tmp_path)) as bed, Client(bed.cluster) as client:
            for count in range(1, 5):
                assert client.write("RPUSH", "list", bytes(MIB)) == count
            assert "disk is full" in replica(bed, "r1")["trouble"]
            assert not replica(bed, "r1")["reader"]
            subprocess.run(["mount", "-o", "remount,size=64m", small], check=True)
            bed.kill("r1")
            bed.start("r1")
            admin.wait_serving(bed.cluster, 30)
            assert own_redis.call(bed, "r1", "LLEN", "list") == 4
    finally:
        subprocess.run(["umount", "--lazy", small], check=True)
