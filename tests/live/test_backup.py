"""Backups that stock Redis loads, and restores of files that stock Redis wrote."""

import contextlib
import json
import os
import signal
import subprocess
import time

import pytest
import redis

from harmonia.controlplane import admin
from harmonia.errors import InputError
from harmonia.hosts import Client
from harmonia.hosts.backup.export import backup
from harmonia.hosts.backup.restore import restore
from harmonia.hosts.backup.scratch import scratch_redis
from harmonia.hosts.keyspace.streams.consumers import HIDDEN
from harmonia.hosts.store.key_specs import pairs
from harmonia.lab.bench.harness import stock
from harmonia.lab.recorder import Recorder
from tests.conftest import HARMONIA, harmonia, wait_until
from tests.hosts.gateway.talk import EVERY_PROTOCOL, MIB

LATER = int(time.time() * 1000) + 10**7
APPENDED = b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$10\r\n1234\xff67890\r\n"
AWKWARD = [
    ["SET", b"", b""],
    ["SET", b"\0\r\n\xff{", bytes(range(256)) * 9000, "PXAT", LATER],
    ["SET", "number", -(2**63)],
    ["MSET", *range(5000)],
    ["RPUSH", "list", b"", bytes(5 * MIB), *range(3000), b""],
    ["PEXPIREAT", "list", LATER + 1],
    ["SADD", "integers", *range(100)],
    ["SADD", "{a}set", b"", *(b"m%d" % n for n in range(3000))],
    ["HSET", "hash", b"", b"", *range(6000)],
    ["ZADD", "scores", "-inf", "a", "inf", "b", 0.1, "c", 1e-310, "d", *range(4000)],
    ["PFADD", "sketch", *range(5000)],
    ["GEOADD", "places", 13.361389, 38.115556, "Palermo"],
    ["RPUSH", "few", 1, b"", 1],
    ["ZADD", "few scores", "-inf", "a", 0.1, "c", 1e-310, "d"],
    ["HSET", "few fields", "a", b"\0"],
    ["PEXPIREAT", "few fields", 2**62 + 1],
    ["SELECT", 15],
    ["SET", "number", "elsewhere", "PXAT", LATER + 2],
]


@contextlib.contextmanager
def stock_redis(file):
    """With its default settings, from this file if it exists."""
    options = (
        "--dir",
        str(file.parent),
        "--dbfilename",
        file.name,
        "--enable-debug-command",
        "yes",
    )
    with stock.plain_redis(*options) as server, redis.Redis(port=server.port) as client:
        yield client


def written(file, commands):
    with stock_redis(file) as server:
        for command in commands:
            server.execute_command(*command)
        server.save()
    return file


def contents(file):
    with stock_redis(file) as server:
        wait_until(lambda: not server.info()["loading"])
        deadlines = [server.pexpiretime(key) for key in ("list", b"\0\r\n\xff{", "few fields")]
        return server.execute_command("DEBUG", "DIGEST"), server.info("keyspace").keys(), deadlines


@pytest.fixture(scope="module")
def bed(start_testbed):
    with start_testbed(EVERY_PROTOCOL) as bed:
        yield bed


@pytest.fixture
def client(bed):
    with Client(bed.cluster) as client:
        client.execute("FLUSHALL")
        yield client


def test_a_file_of_redis_comes_back_the_same_through_five_groups_and_one(
    start_testbed, bed, client, tmp_path
):
    original = written(tmp_path / "original.rdb", AWKWARD)
    result = harmonia("restore", original, "--json", bed=bed)
    assert json.loads(result.stdout) == {"keys": 2514}, result.stderr
    assert client.read("PEXPIRETIME", "list") == LATER + 1
    assert admin.verify(bed.cluster)["agree"]
    assert "2,514 keys" in harmonia("backup", tmp_path / "five.rdb", bed=bed).stdout
    with start_testbed({"spares": 0}) as other:
        restore(other.cluster, tmp_path / "five.rdb")
        backup(other.cluster, tmp_path / "one.rdb")
    assert contents(tmp_path / "one.rdb") == contents(tmp_path / "five.rdb") == contents(original)


STREAMS = [
    *(["XADD", "jobs", f"{n}-1", "n", n, b"", b"\xff"] for n in range(1, 251)),
    *(["XGROUP", "CREATE", "jobs", name, 0] for name in ("workers", "")),
    ["XGROUP", "CREATECONSUMER", "jobs", "workers", "idle"],
    ["XREADGROUP", "GROUP", "workers", "ann", "COUNT", 120, "STREAMS", "jobs", ">"],
    ["XACK", "jobs", "workers", "7-1"],
    ["XCLAIM", "jobs", "workers", "bob", 0, "2-1", "9-1", "TIME", 12345, "RETRYCOUNT", 7],
    ["XDEL", "jobs", "9-1", "250-1"],
    ["XTRIM", "jobs", "MINID", 4],
    ["PEXPIREAT", "jobs", LATER],
    ["XADD", "trimmed", "5-5", "a", 1],
    ["XGROUP", "CREATE", "trimmed", "g", 0],
    ["XREADGROUP", "GROUP", "g", "c", "STREAMS", "trimmed", ">"],
    ["XTRIM", "trimmed", "MAXLEN", 0],
    ["XGROUP", "CREATE", "empty", "g", "$", "MKSTREAM"],
    ["XADD", "plain", f"{2**64 - 1}-{2**64 - 1}", "a", 1],
]


def streams_in(ask):
    """All but when each consumer was last seen, and the layout."""

    def lasting(item):
        if not isinstance(item, list):
            return item
        if item[:1] not in ([b"length"], [b"name"]):
            return list(map(lasting, item))
        passing = (b"radix-", b"seen-time", b"active-time")
        return {k: lasting(v) for k, v in pairs(item).items() if not k.startswith(passing)}

    return [
        (lasting(ask(b"XINFO", "STREAM", key, "FULL", "COUNT", 0)), ask(b"PEXPIRETIME", key))
        for key in ("jobs", "trimmed", "empty", "plain")
    ]


def test_streams_keep_their_groups_and_pending_entries(bed, client, tmp_path):
    for command in STREAMS:
        client.execute(*command)
    before = streams_in(client.execute)
    assert before[0][0][b"groups"][1][b"pel-count"] == 119
    backup(bed.cluster, tmp_path / "streams.rdb")
    with scratch_redis(tmp_path / "check", tmp_path / "streams.rdb") as server:
        assert streams_in(server.call) == before
    client.execute("FLUSHALL")
    assert restore(bed.cluster, tmp_path / "streams.rdb") == 4
    assert streams_in(client.execute) == before
    assert admin.verify(bed.cluster)["agree"]


def test_a_backup_under_load_has_every_write_that_came_before_it(bed, client, tmp_path):
    with Recorder(bed.cluster, pause=0.02) as recorder:
        for count in (1, 2):
            client.set("count", count)
            backup(bed.cluster, tmp_path / "live.rdb")
            with scratch_redis(tmp_path / "check", tmp_path / "live.rdb") as server:
                assert server.get("count") == b"%d" % count
    assert recorder.errors == []


def test_a_backup_is_private_and_goes_where_a_link_points(bed, client, tmp_path):
    (link := tmp_path / "latest.rdb").symlink_to(real := tmp_path / "real.rdb")
    real.write_text("older")
    backup(bed.cluster, link)
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o600
    assert restore(bed.cluster, link) == 0
    os.mkfifo(pipe := tmp_path / "pipe")
    for command in (backup, restore):
        with pytest.raises(InputError, match="is not"):
            command(bed.cluster, pipe)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_no_copy_behind(bed, client, tmp_path_factory, number):
    folder = tmp_path_factory.mktemp("b")
    command = [*HARMONIA, "backup", folder / "out.rdb", "--cluster", bed.file]
    with subprocess.Popen(command, env=os.environ | {"TMPDIR": str(folder)}) as process:
        wait_until(lambda: any(folder.glob("tmp*")))
        process.send_signal(number)
    assert (process.returncode, list(folder.iterdir())) == (128 + number, [])


def test_the_base_of_an_append_only_file_is_refused_if_commands_follow(bed, client, tmp_path):
    base = written(tmp_path / "appendonly.aof.2.base.rdb", [["SET", "a", 1]])
    (rest := tmp_path / "appendonly.aof.2.incr.aof").write_bytes(APPENDED)
    with pytest.raises(InputError, match="goes on in"):
        restore(bed.cluster, base)
    rest.write_bytes(b"")
    assert restore(bed.cluster, base) == 1


def test_deadlines_of_fields_are_refused(bed, client, tmp_path):
    commands = [["HSET", "h", "f", 1], ["HPEXPIREAT", "h", LATER, "FIELDS", 1, "f"]]
    try:
        file = written(tmp_path / "fields.rdb", commands)
    except redis.ResponseError:
        pytest.skip("fields have no deadlines before Redis 7.4")
    with pytest.raises(InputError, match="fields have deadlines"):
        restore(bed.cluster, file)
    assert client.execute("DBSIZE") == 0


def spoiled(file, change):
    written(file, [["MSET", *range(200)]]).write_bytes(change(file.read_bytes()))


BAD = {
    "Redis cannot load it: .*(checksum|CRC)": lambda f: spoiled(
        f, lambda d: d[:-1] + bytes([d[-1] ^ 1])
    ),
    "Redis cannot load it: .*(Short read|EOF)": lambda f: spoiled(f, lambda d: d[:-100]),
    "version 99": lambda file: spoiled(file, lambda data: b"REDIS0099" + data[9:]),
    "not an RDB file": lambda file: file.write_text("*1\r\n$4\r\nPING\r\n"),
    "cannot be read": lambda file: None,
    "37 bytes after its RDB part": lambda file: spoiled(file, lambda data: data + APPENDED),
    "name Harmonia reserves": lambda file: written(
        file, [["MSET", *range(9000)], ["XGROUP", "CREATE", "s", HIDDEN, 0, "MKSTREAM"]]
    ),
    "an element of over": lambda f: written(f, [["SET", 1, 1], ["SADD", 2, bytes(16 * MIB + 1)]]),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_file_is_refused_before_anything_changes(bed, client, tmp_path, cause):
    BAD[cause](tmp_path / "bad.rdb")
    with pytest.raises(InputError, match=cause):
        restore(bed.cluster, tmp_path / "bad.rdb")
    assert client.execute("DBSIZE") == 0


def test_a_cluster_with_data_is_refused(bed, client, tmp_path):
    client.set("mine", "kept")
    result = harmonia("restore", written(tmp_path / "a.rdb", [["SET", "mine", "other"]]), bed=bed)
    assert (result.returncode, client.get("mine")) == (2, b"kept")
    assert "not empty" in result.stderr
