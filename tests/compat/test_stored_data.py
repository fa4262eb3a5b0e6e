"""Data directories that b99ceec wrote open whole. stored_data.py tells what is in them."""

import contextlib
import hashlib
import json
import tarfile
import time
from pathlib import Path

import pytest

from harmonia import cluster_file
from harmonia.controlplane import admin
from harmonia.hosts.disk.directory import DataDirectory
from harmonia.hosts.keyspace.deadlines import SHIFT
from harmonia.hosts.replica.machine import Replica
from harmonia.hosts.store.redis_store import RedisStore
from harmonia.wire import group_of, object_id
from tests.compat.stored_data import FATAL, KEPT_SCRIPT, connect, dump, tags

ARCHIVES = Path(__file__).with_name("release-b99ceec") / "data"
ORDINARY = ("five-groups", "checkpointed")


def unpack(name, folder):
    """The cluster's settings, and the data that it should have."""
    with tarfile.open(ARCHIVES / f"{name}.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    settings = json.loads((folder / "settings.json").read_text())
    data = json.loads((folder / "data.json").read_text())
    return settings | {"data_dir": str(folder / "data_dir")}, data


def undisturbed(name, data):
    """A fatal SET may or may not have been logged, so either of its values will do."""
    if name != "fatal-set":
        return data
    either = {repr(b"old"), repr(FATAL[name][2].encode())}
    return {key: facts[1] in either or facts for key, facts in data.items()}


def replayed(cluster, group, run_dir):
    """The data of the group's longest log, all of it taken as committed."""
    with contextlib.ExitStack() as stack:

        def opened(name):
            disk = DataDirectory(cluster, name, lambda: None)
            assert disk.damage == ""
            return contextlib.closing(disk)

        lengths = {}
        for replica in cluster.groups[group].replicas:
            with opened(replica.name) as disk:
                lengths[replica.name] = disk.found.last
                disk.write(disk.found._replace(commit=disk.found.last), []).result()
        name = max(lengths, key=lengths.get)
        disk = stack.enter_context(opened(name))
        store = stack.enter_context(contextlib.closing(RedisStore(run_dir / name)))
        replica = Replica(cluster, *cluster.locate(name), 1, store, time.monotonic(), disk=disk)
        give_up, report = time.monotonic() + 60, None
        while report is None or report.log.applied < lengths[name]:
            assert time.monotonic() < give_up, report
            time.sleep(min(max(replica.deadline - time.monotonic(), 0), 0.01))
            report = replica.flush(time.monotonic(), time.time()).report
        return dump(SHIFT, unix_socket_path=str(run_dir / name / "redis.sock"))


@pytest.mark.parametrize("name", [*ORDINARY, *FATAL])
def test_each_log_replays_to_the_data_that_it_gave(name, tmp_path, run_dir):
    settings, data = unpack(name, tmp_path)
    cluster = cluster_file.describe(settings | {"timing": {}}, Path("test")).cluster
    count = len(cluster.groups)
    for group in range(count):
        own = {
            key: facts
            for key, facts in data.items()
            if group_of(object_id(key.split()[1].encode()), count) == group
        }
        assert undisturbed(name, replayed(cluster, group, run_dir)) == undisturbed(name, own) != {}


@pytest.mark.parametrize("name", [*ORDINARY, *FATAL])
def test_the_cluster_comes_up_whole(name, tmp_path, start_testbed, full_size):
    if name not in ("five-groups", "fatal-draw") and not full_size:
        pytest.skip("only with --full-size")
    settings, data = unpack(name, tmp_path)
    with start_testbed(settings, redis_port=0) as bed, connect(port=bed.redis_port) as client:
        assert undisturbed(name, dump(port=bed.redis_port)) == undisturbed(name, data)
        script = hashlib.sha1(KEPT_SCRIPT.encode()).hexdigest()
        for tag in tags(len(bed.cluster.groups)):
            write = ("EVALSHA", script, 1) if name in ORDINARY else ("INCR",)
            assert client.execute_command(*write, f"{tag}new") == 1
        assert admin.verify(bed.cluster)["agree"]
