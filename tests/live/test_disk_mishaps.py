"""What takes an operator on a live testbed: a fatal entry, and a folder that has lost writes."""

import contextlib
import json
import re
import shutil
import time

import pytest

from harmonia.controlplane import admin
from harmonia.errors import HarmoniaError, Unavailable
from harmonia.hosts import Client
from tests.conftest import harmonia, wait_until
from tests.hosts.gateway.talk import MIB, a_group_each, key_on
from tests.live.test_disk import for_all, on_disk, replica

FAULT = """
import sys

if "replica" in sys.orig_argv:
    from harmonia.hosts.replica.apply.state import ReplicatedState

    sound = ReplicatedState.apply

    def apply(self, after, entries, view):
        if any(b"poison" in entry for entry in entries):
            yield from [0.05] * 4  # Long enough for the entry to reach the disk.
            raise SystemExit("a fault that nothing contains")
        yield from sound(self, after, entries, view)

    ReplicatedState.apply = apply
"""


def restart(bed, names):
    """As a service manager would, whether or not they last."""

    def start(name):
        with contextlib.suppress(HarmoniaError):
            if not bed.running(name):
                bed.start(name)

    for_all(start, names)


def test_an_entry_that_ends_every_replica_is_named_and_skipped(
    start_testbed, tmp_path, monkeypatch, in_turn
):
    protocols = in_turn("pb", "nopaxos")
    (tmp_path / "sitecustomize.py").write_text(FAULT)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    data = tmp_path / "data"
    with start_testbed(on_disk(data, **a_group_each(protocols))) as bed:
        keys = [key_on(protocol, "list", protocols) for protocol in protocols]
        names = [each.name for each in bed.cluster.replicas]

        def poison(key):
            with Client(bed.cluster, timeout=2) as client:
                for count in range(20):
                    client.write("RPUSH", key, count)
                with pytest.raises(HarmoniaError):
                    client.write("RPUSH", key, "poison")

        def named():
            restart(bed, names)
            logs = [
                "".join(bed.log(each.name).read_text() for each in group.replicas)
                for group in bed.cluster.groups
            ]
            found = [re.search(r"entry \d+, named (\w+), which begins .*poison", t) for t in logs]
            return all(found) and [each[1] for each in found]

        for_all(poison, keys)
        entries = wait_until(named, 120)
        for_all(bed.kill, [name for name in names if bed.running(name)])
        for entry in entries:
            assert json.loads(harmonia("skip", data, entry, "--json").stdout)["skipped"]
        for_all(bed.start, names)
        admin.wait_serving(bed.cluster, 60)
        with Client(bed.cluster) as client:
            assert [client.write("RPUSH", key, "after") for key in keys] == [21] * len(keys)
        assert admin.verify(bed.cluster)["agree"]


def test_replicas_with_writes_that_their_group_lost_stay_out_and_can_give_them_back(
    start_testbed, tmp_path
):
    with start_testbed(on_disk(tmp_path / "data")) as bed, Client(bed.cluster) as client:
        first, names = tmp_path / "data" / "r1", ["r1", "r2", "r3"]
        client.write("RPUSH", "list", 0)
        time.sleep(0.3)
        shutil.copytree(first, tmp_path / "old")
        for count in range(99):
            client.write("RPUSH", "list", count)
        time.sleep(0.3)
        for_all(bed.kill, ["controller", *names])
        shutil.rmtree(first)
        shutil.move(tmp_path / "old", first)
        for_all(bed.start, ["controller", "r1"])
        wait_until(lambda: "resumed" in str(admin.status(bed.cluster)["groups"][0]["last_action"]))
        for_all(bed.start, names[1:])
        wait_until(lambda: all("conflicts" in replica(bed, name)["trouble"] for name in names[1:]))
        assert {client.read("LLEN", "list") for _ in range(20)} == {1}

        for_all(bed.kill, names)
        for_all(bed.start, names[1:])
        wait_until(lambda: admin.status(bed.cluster)["groups"][0]["state"] == "unavailable")
        wait_until(lambda: all(replica(bed, name)["applied"] for name in names[1:]))
        assert harmonia("recover", "--force", bed=bed).returncode == 0
        bed.start("r1")
        admin.wait_serving(bed.cluster, 60)
        assert {client.read("LLEN", "list") for _ in range(20)} == {100}


def test_missing_files_and_a_chain_that_dies_at_once_lose_nothing(
    start_testbed, tmp_path, full_size
):
    if not full_size:
        pytest.skip("only with --full-size")
    with start_testbed(on_disk(tmp_path)) as bed, Client(bed.cluster, timeout=30) as client:
        names = ["r1", "r2", "r3"]
        for count in range(100):
            client.write("RPUSH", "list", count)
        for_all(bed.kill, ["controller", *names])
        for file in ("log.sqlite-wal", "mark"):
            (tmp_path / "r1" / file).unlink()
        for_all(bed.start, ["controller", "r1"])
        wait_until(lambda: "mark is missing" in bed.log("r1").read_text())
        with Client(bed.cluster, timeout=1) as early, pytest.raises(Unavailable):
            early.read("LLEN", "list")
        for_all(bed.start, names[1:])
        admin.wait_serving(bed.cluster, 60)
        assert {client.read("LLEN", "list") for _ in range(20)} == {100}

        for step in (bed.pause, bed.kill):
            for_all(step, names)
        wait_until(lambda: all(replica(bed, name)["role"] == "down" for name in names))
        for_all(bed.start, names[1:])
        assert client.write("RPUSH", "list", "after") == 101


def test_overwriting_300_mib_removes_no_replica(start_testbed, tmp_path, full_size):
    if not full_size:
        pytest.skip("only with --full-size")
    with start_testbed(on_disk(tmp_path)) as bed, Client(bed.cluster) as client:
        view = admin.status(bed.cluster)["groups"][0]["view"]
        for count in range(4 * 300):
            client.set(f"key:{count % 300}", count.to_bytes(2) * (MIB // 2))
        assert admin.status(bed.cluster)["groups"][0]["view"] == view


def test_slow_commands_bring_a_checkpoint_however_small_they_are(start_testbed, tmp_path):
    spin = "for i = 1, 1e6 do end return redis.call('INCR', KEYS[1])"
    with start_testbed(on_disk(tmp_path, replicas=1)) as bed, Client(bed.cluster) as client:
        wait_until(lambda: client.execute("EVAL", spin, 1, "n") and [*tmp_path.glob("*/check*")])
        assert int(client.get("n")) * len(spin) < MIB
