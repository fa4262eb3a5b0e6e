"""The store over a real Redis."""

import os
import re
import signal
import tempfile
from pathlib import Path

import pytest

from harmonia.errors import HarmoniaError
from harmonia.hosts.store import capacity, connection, resp
from harmonia.hosts.store.interface import OVER_LIMIT, RepliesTooLarge, StoreFailed
from harmonia.hosts.store.redis_store import RedisStore
from tests.conftest import wait_until

MIB = 1 << 20


def pack(command):
    return resp.command(*(command.encode().split() if isinstance(command, str) else command))


def run(store, *commands):
    return store.wait(store.write(list(map(pack, commands))))


def reload(store):
    store.wait(store.save())
    store.wait(store.load(wait_until(lambda: store.wait(store.saved()))))


def test_a_snapshot_holds_the_writes_before_it_and_no_others(store):
    run(store, "INCR n", "RPUSH list a b")
    store.wait(store.save())
    run(store, "INCR n", "SET later 1")
    snapshot = wait_until(lambda: store.wait(store.saved()))
    snapshot.seek(0, os.SEEK_END)
    snapshot.write(b"whatever follows the data")
    snapshot.flush()
    store.wait(store.load(snapshot))
    assert run(store, "GET n", "LLEN list", "EXISTS later") == [
        b"$1\r\n1\r\n",
        b":2\r\n",
        b":0\r\n",
    ]


@pytest.mark.parametrize("meddle", [lambda s: None, lambda s: run(s, "SORT_RO z ALPHA"), reload])
def test_neither_a_read_nor_a_snapshot_changes_what_a_write_does(store, meddle):
    run(store, "ZADD z 1 a " + " ".join(f"2 m{n}" for n in range(200)), "ZREMRANGEBYSCORE z 2 2")
    run(store, "ZADD y 1 a")
    meddle(store)
    replies = run(store, "ZADD z -0 b", "ZADD y -0 b", "ZSCORE z b", "ZSCORE y b")
    assert replies[2:] == [b"$2\r\n-0\r\n"] * 2


def test_replies_of_any_shape_are_told_apart(store):
    values = [b"", b"\r\n", b"$24\r\n", b"-OOM", bytes(range(256)) * 1000]
    run(store, *[(b"RPUSH", b"l", value) for value in values])
    commands = [pack(f"LINDEX l {n}") for n in range(6)]
    assert store.wait(store.read(commands, True)) == [*map(resp.bulk, values), b"_\r\n"]
    assert store.wait(store.read(commands, False)) == [*map(resp.bulk, values), resp.NIL]


@pytest.mark.parametrize("resp3", [False, True])
def test_the_buffer_that_a_value_came_in_does_not_count_as_data(store, resp3):
    size = 4 * MIB - 64  # With its header, it fills an allocation.
    before = store.wait(store.memory())
    for count in (1, 2, 3):
        store.wait(store.write([pack((b"SET", b"%d" % count, bytes(size)))], resp3))
        assert 0 <= store.wait(store.memory()) - before - count * size < MIB // 4
    run(store, "FLUSHALL")
    assert abs(store.wait(store.memory()) - before) < MIB // 4


def test_a_huge_read_costs_redis_little_memory(store):
    run(store, (b"SET", b"k", bytes(MIB)))
    with pytest.raises(RepliesTooLarge):
        store.wait(store.read([pack("MGET" + " k" * 3000)]))
    assert store.wait(store.get([b"k"] * 3000)) is None
    status = Path(f"/proc/{store._server._process.pid}/status").read_text()
    assert int(re.search(r"VmHWM:\s*(\d+)", status)[1]) << 10 < 300 * MIB
    assert len(store.wait(store.read([pack("MGET" + " k" * 63)]))[0]) > 63 * MIB


def test_a_write_with_a_huge_reply_runs_once_and_the_next_goes_on(store, monkeypatch):
    run(store, *[(b"RPUSH", b"l", bytes(MIB))] * 3)
    monkeypatch.setattr(connection, "MAX_REPLY", MIB)
    assert run(store, "INCR n", "LPOP l 2", "LLEN l") == [b":1\r\n", OVER_LIMIT, b":1\r\n"]


def test_a_write_that_returns_data_and_keeps_it_ends_its_pipeline(store):
    commands = ["SET a 1", "set a 1 NX", "INCR n", "LPOP l", "SORT l", "SET a 1 nx GeT"]
    parsed = [store.table.parse(command.encode().split()) for command in commands]
    assert list(map(store.table.copies, parsed)) == [False] * 4 + [True] * 2


@pytest.mark.parametrize(
    ("order", "error"),
    [
        ("CONFIG SET maxmemory 1", "OOM"),
        ("CONFIG SET min-replicas-to-write 1", "NOREPLICAS"),
        ("ACL SETUSER default -set", "NOPERM"),
    ],
)
def test_a_refusal_that_other_replicas_would_not_share_is_a_failure(store, order, error):
    assert run(store, "SET a x", "INCR a", "LPOP a")[2].startswith(b"-WRONGTYPE")
    run(store, order)
    with pytest.raises(StoreFailed, match=error):
        run(store, "SET a 1")
    store.wait(store.load(None))
    assert run(store, "SET a 1") == [b"+OK\r\n"]


def test_a_long_command_yields_and_shows_progress_and_a_stopped_redis_shows_none(store):
    spin = b"""
        local function now() local t = redis.call('TIME') return t[1] + t[2] / 1e6 end
        local ends = now() + 0.3
        while now() < ends do end"""
    job, seen = store.read([pack((b"EVAL", spin, b"0"))]), []
    store.begin_turn()
    for _ in job:
        seen.append(store.progress())
        store.begin_turn()
    assert seen[0] < seen[-1]

    pid = store._server._process.pid
    os.kill(pid, signal.SIGSTOP)
    os.waitid(os.P_PID, pid, os.WSTOPPED | os.WNOWAIT)
    job, before = store.get([b"k"]), store.progress()
    for _ in range(3):
        store.begin_turn()
        next(job)
    assert store.progress() == before


def test_the_cpu_time_has_redis_s_work_and_no_waiting(store):
    def redis_cpu():
        (info,) = run(store, "INFO cpu")
        return sum(map(float, re.findall(rb"used_cpu_(?:sys|user):(\S+)", info)))

    run(store, (b"SET", b"k", b"x" * 4000))
    before, began = store.cpu(), redis_cpu()
    run(store, "LCS k k LEN")
    work = redis_cpu() - began
    run(store, "DEBUG SLEEP 0.5")
    assert 0 < work <= store.cpu() - before < work + 0.25


def test_a_dead_redis_is_reported(store):
    store._server._process.kill()
    store._server._process.wait()
    with pytest.raises(StoreFailed, match="closed the connection"):
        store.wait(store.get([b"a"]))
    with pytest.raises(HarmoniaError, match="redis-server ended"):
        store.check_alive()


def test_snapshots_stay_out_of_a_run_directory_that_is_in_memory(store, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        killed = RedisStore(Path(folder))
        killed._server._kill()
        second = RedisStore(Path(folder))
        run(second, "SET a 1")
        reload(second)
        assert list(tmp_path.iterdir()) == [second._server.scratch]
        second.close()
        killed.close()
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("line", "file"), [("0::/a/b", "a/memory.max"), ("7:memory:/a", "memory/memory.limit_in_bytes")]
)
def test_the_default_capacity_heeds_a_control_group(tmp_path, monkeypatch, line, file):
    (tmp_path / "own").write_text(f"3:cpu:/c\n{line}\n")
    (tmp_path / file).parent.mkdir()
    (tmp_path / file).write_text(f"{600 * MIB}\n")
    monkeypatch.setattr(capacity, "_CGROUPS", tmp_path)
    monkeypatch.setattr(capacity, "_OWN_CGROUPS", tmp_path / "own")
    assert capacity.safe_capacity(3) == 100 * MIB
