"""A real data directory: what it keeps, what it refuses, and what damage it finds."""

import contextlib
import json
import random
import resource
import shutil
import sqlite3
from pathlib import Path

import pytest

from harmonia import cluster_file
from harmonia.control import Config
from harmonia.errors import HarmoniaError, InputError
from harmonia.hosts.disk.directory import DataDirectory
from harmonia.hosts.disk.interface import Checkpoint, Contents, DiskFailed, HardState

HARD = HardState(
    Config(7, 3, members=((0, 1), (1, 2))), 1, 4, (1, 2, 0), 1, None, (4, (0, 1), (1, 9))
)
FORMAT_1 = Path(__file__).with_name("format-1")


def opened(folder, name="r1", **settings):
    settings = {"storage": "disk", "data_dir": str(folder)} | settings
    return DataDirectory(cluster_file.describe(settings, Path("test")).cluster, name, lambda: None)


def everything(disk, after=0):
    entries = []
    while more := disk.read(after + len(entries)):
        entries += more
    return entries


def fill(disk, count=20):
    """One write for each entry, and then a checkpoint."""
    for index in range(1, count + 1):
        disk.write(Contents(HARD, last=index, commit=index - 1), [b"entry %d;" % index]).result()
    with (disk.path / "spool").open("w+b") as spool:
        spool.write(b"snapshot")
        spool.flush()
        file = disk.keep([spool]).result()
    (disk.path / "spool").unlink()
    contents = Contents(HARD, Checkpoint(file, 5, bytes(range(12)), 4), 2, count, count - 1, count)
    disk.write(contents, []).result()
    return contents


@pytest.fixture
def crashed(tmp_path):
    """The files of a replica that was killed, which still has its write-ahead log."""
    disk = opened(tmp_path / "live")
    contents = fill(disk)
    shutil.copytree(tmp_path / "live", tmp_path / "crashed")
    disk.close()
    return tmp_path / "crashed" / "r1", contents


def test_all_that_was_synced_is_found_after_a_crash(crashed):
    folder, contents = crashed
    disk = opened(folder.parent)
    assert (disk.found, disk.damage) == (contents, "")
    assert everything(disk, 2) == [b"entry %d;" % index for index in range(3, 21)]
    with disk.open(contents.checkpoint.file) as file:
        assert file.read() == b"snapshot"


def test_format_1_opens_whole(tmp_path):
    disk = opened(shutil.copytree(FORMAT_1, tmp_path / "old"))
    assert (disk.damage, disk.found.hard, disk.found[2:]) == ("", HARD, (2, 20, 19, 20))
    assert everything(disk, 2)[-1] == b"entry 20;"


@pytest.mark.parametrize("seed", range(5))
def test_appends_cuts_and_trims_agree_with_a_list(tmp_path, seed):
    rng, log, base, disk = random.Random(seed), [], 0, opened(tmp_path)
    for _ in range(25):
        after = rng.choice((len(log), rng.randint(base, len(log))))
        entries = [rng.randbytes(rng.choice((0, 9))) for _ in range(rng.choice((0, 1, 5, 1500)))]
        log[after:], base = entries, rng.choice((base, rng.randint(base, after)))
        disk.write(Contents(base=base, last=len(log)), entries).result()
        if rng.random() < 0.2:
            disk.close()
            disk = opened(tmp_path)
        assert everything(disk, base) == log[base:]
    disk.close()


def test_a_torn_last_write_is_dropped(tmp_path):
    disk = opened(tmp_path / "live")
    contents = fill(disk)
    mark = (disk.path / "mark").read_bytes()
    disk.write(contents._replace(last=21), [b"never acknowledged"]).result()
    folder = shutil.copytree(tmp_path / "live", tmp_path / "torn") / "r1"
    (folder / "mark").write_bytes(mark)
    log = folder / "log.sqlite-wal"
    log.write_bytes(log.read_bytes()[:-1000])
    torn = opened(folder.parent)
    assert (torn.found, torn.damage) == (contents, "")


def flip(path, at):
    data = bytearray(path.read_bytes())
    data[data.index(at) if isinstance(at, bytes) else at] ^= 1
    path.write_bytes(data)


def flip_an_entry(folder):
    sqlite3.connect(folder / "log.sqlite").execute(
        "PRAGMA wal_checkpoint(TRUNCATE)"
    ).connection.close()
    path = folder / "log.sqlite"
    path.write_bytes(path.read_bytes().replace(b"entry 9;", b"entry 0;"))


DAMAGES = {
    "has lost its last": lambda folder: flip(folder / "log.sqlite-wal", b"entry 9;"),
    "up to entry 9 fails its checksum": flip_an_entry,
    "rdb fails its checksum": lambda folder: flip(next(folder.glob("checkpoint-*")), 3),
    "rdb is missing": lambda folder: next(folder.glob("checkpoint-*")).unlink(),
    "lost its last 21": lambda folder: (folder / "log.sqlite-wal").unlink(),
    "log.sqlite is missing": lambda folder: (folder / "log.sqlite").unlink(),
    "mark is missing": lambda folder: [(folder / f).unlink() for f in ("mark", "log.sqlite-wal")],
    "mark fails its checksum": lambda folder: flip(folder / "mark", 7),
    "replica.json is missing": lambda folder: (folder / "replica.json").unlink(),
    "replica.json cannot be read": lambda folder: (folder / "replica.json").write_text("{"),
}


@pytest.mark.parametrize("cause", DAMAGES)
def test_other_damage_is_named_and_its_files_are_kept(crashed, cause):
    folder, _ = crashed
    DAMAGES[cause](folder)
    left = {path.name for path in folder.glob("*.*") if "sqlite-" not in path.name}
    disk = opened(folder.parent)
    assert cause in disk.damage and str(folder / "damaged-1") in disk.damage
    assert disk.found == Contents()
    assert left <= {path.name for path in (folder / "damaged-1").iterdir()}


def test_an_old_log_is_deleted_by_degrees_and_faster_than_the_new_one_grows(tmp_path):
    disk, entry = opened(tmp_path), bytes(1 << 20)
    disk.write(Contents(last=12), [entry] * 12).result()
    rows = []
    with contextlib.closing(sqlite3.connect(disk.path / "log.sqlite")) as sql:
        for last in range(13, 18):
            disk.write(Contents(base=12, last=last), [entry]).result()
            rows += sql.execute("SELECT count(*) FROM log WHERE last <= 12").fetchone()
    assert rows == [9, 6, 3, 0, 0]
    disk.close()


def test_a_write_that_the_disk_refuses_fails(tmp_path):
    disk, limits = opened(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, limits[1]))
    try:
        failure = disk.write(Contents(last=1), [bytes(2 << 20)]).exception()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert isinstance(failure, DiskFailed) and str(tmp_path) in str(failure)
    disk.close()
    assert opened(tmp_path).found == Contents()


def test_a_folder_in_use_is_refused(tmp_path):
    disk = opened(tmp_path)
    with pytest.raises(HarmoniaError, match="already running"):
        opened(tmp_path)
    disk.close()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"protocol": "vr"}, "protocol chain, not vr"), ({"groups": 2}, "groups 1")],
)
def test_another_clusters_folder_is_refused_and_left_whole(crashed, settings, cause):
    folder, contents = crashed
    with pytest.raises(InputError, match=cause):
        opened(folder.parent, **settings)
    assert opened(folder.parent).found == contents


def test_a_later_format_is_refused(crashed):
    label = crashed[0] / "replica.json"
    label.write_text(json.dumps({"format": 2}))
    with pytest.raises(InputError, match="later release"):
        opened(crashed[0].parent)
