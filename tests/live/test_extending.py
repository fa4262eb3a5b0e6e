"""The hot-key example, and hooks, applications, kept entries and registers on a live rack."""

import json
import os
import re
import subprocess
import sys
from importlib import resources
from pathlib import Path

import pytest
import redis

from harmonia.cli.main import main
from harmonia.controlplane import admin
from harmonia.controlplane.switches.reader import THRIFT_CLI, Reader
from harmonia.hosts import Client
from harmonia.topologies.machine import which
from harmonia.wire import object_id
from tests.conftest import wait_until

EVERY_HOOK = Path(__file__).with_name("every-hook")
HOT_KEYS = Path(str(resources.files("harmonia.topologies"))) / "examples" / "hot-keys"


@pytest.fixture
def command(capsys, monkeypatch):
    """The command line, in this process. It gives the parsed JSON, or the error."""

    def run(bed, line, status=0):
        monkeypatch.setenv("HARMONIA_RUN_DIR", str(bed.run_dir))
        assert main([*line.split(), "--json"]) == status, capsys.readouterr().err
        out, err = capsys.readouterr()
        return err if status else json.loads(out)

    return run


def entries(bed, switch, table):
    with Reader(bed.cluster.switch(switch), None) as reader:
        return reader.entries(table)


def logged(bed, pattern):
    return wait_until(lambda: re.search(pattern, bed.log("controller").read_text()))


@pytest.mark.parametrize("engine", ["ebpf", "bmv2"])
def test_the_example_lists_the_hot_keys_across_a_failover(start_testbed, engine):
    settings, file = {"replicas": 2, "spares": 0}, HOT_KEYS / "cluster.toml"
    with (
        start_testbed(settings, file=file, engine=engine, redis_port=0) as bed,
        redis.Redis(port=bed.redis_port) as stock,
    ):

        def heat_until_listed(request, switch, *keys):
            def listed():
                for _ in range(20):
                    request()
                return {entry.match["object_id"] for entry in entries(bed, switch, "hot")}

            wait_until(lambda: listed() >= set(map(object_id, keys)))

        stock.mset(dict.fromkeys(["alone", "first", "second", "later", "cold"], 1))
        # The two come only in key lists, and always together.
        heat_until_listed(
            lambda: stock.pipeline(False).get("first").get("second").execute(),
            "s1",
            b"first",
            b"second",
        )
        heat_until_listed(lambda: stock.incr("alone"), "s1", b"alone")
        assert stock.get("cold") == b"1"

        bed.kill("s1")
        before = {entry.match["object_id"] for entry in entries(bed, "s2", "hot")}
        assert before == set(map(object_id, [b"alone", b"first", b"second"]))
        keys = b"alone", b"first", b"second", b"later"
        heat_until_listed(lambda: stock.mget(keys), "s2", *keys)
        script = [sys.executable, HOT_KEYS / "hot_keys.py"]
        env = os.environ | {"HARMONIA_RUN_DIR": str(bed.run_dir)}
        names = subprocess.check_output(script, env=env, text=True).split()[1::2]
        assert sorted(names) == ["'alone'", "'first'", "'later'", "'second'"]


@pytest.fixture(scope="module", params=["ebpf", "python", "bmv2"])
def bed(start_testbed, request, full_size):
    if request.param == "python" and not full_size:
        pytest.skip("needs --full-size")
    with start_testbed(file=EVERY_HOOK / "cluster.toml", engine=request.param) as bed:
        yield bed


def test_a_packet_out_meets_the_applications_entry_and_comes_back(bed):
    for switch in "s1", "s2":
        logged(bed, f"Echo: ready {switch}: entries cannot be kept in Ingress.scheduler.groups")
        logged(bed, f"packet {switch} True {{'port': 510, 'reason': 9}}")
        fields = {"tag": 0x123, "wide": 1 << 71 | 1, "fixed": 42}
        logged(bed, f"digest {switch} seen_t {fields}")


def test_a_register_is_read_by_name(bed, command):
    if bed.engine == "bmv2" and not which(THRIFT_CLI):
        assert "is not on PATH" in command(bed, "registers last_object", 1)
        return
    with Client(bed.cluster) as client:
        client.set("k", "v")
    cells = {"2": 0xFFFFFFFF << 32 | object_id(b"k")}
    assert command(bed, "registers stamper.lap")["cells"] == {"0": 1}
    if bed.engine == "bmv2":
        assert "last_object[2] fills or exceeds" in command(bed, "registers last_object", 1)
    else:
        assert command(bed, "registers last_object")["cells"] == cells
    assert command(bed, "registers last_object 1 --switch s2")["cells"] == {"1": 0}
    assert "cells 0 to 3" in command(bed, "registers last_object 4", 2)
    assert "SwitchIngress.last_object" in command(bed, "registers lost_object", 2)


def test_an_application_that_raises_ends_or_hangs_holds_up_nothing(bed):
    logged(bed, "RuntimeError: a nuisance")
    logged(bed, "Nuisance ended with status 3")
    logged(bed, "stuck in process")
    bed.kill("s1")
    with Client(bed.cluster) as client:
        client.set("k", "after")
    logged(bed, r"Echo: group 0 is in epoch \d+ on s2")
    bed.start("s1")
    admin.wait_started(bed.cluster, 60)


def test_entries_outlast_the_controller_and_a_switch(bed, command):
    key = "reasons src=02:00:00:00:00:00/8 type=1..5 ingress_port=0 --priority 7"
    epoch = admin.overview(bed.cluster)["groups"][0]["epoch"]
    added = command(bed, f"table add {key} --action because reason=0x11")
    assert added.pop("switches") == ["s1", "s2"]
    assert added in command(bed, "table list reasons --switch s2")
    assert admin.overview(bed.cluster)["groups"][0]["epoch"] == epoch

    stuck = int(logged(bed, r"stuck in process (\d+)")[1])
    os.kill(bed.pids("controller")[0], 9)
    wait_until(lambda: not Path(f"/proc/{stuck}/exe").exists() and not bed.running("controller"))
    bed.kill("s1")
    for part in "controller", "s1":
        bed.start(part)
    admin.wait_started(bed.cluster, 60)
    wait_until(lambda: len(entries(bed, "s1", "reasons")) == 2)
    assert added in command(bed, "table list reasons --switch s1")

    command(bed, f"table delete {key}")
    assert [len(entries(bed, switch, "reasons")) for switch in ("s1", "s2")] == [1, 1]
    assert "keeps no such entry" in command(bed, f"table delete {key}", 1)
