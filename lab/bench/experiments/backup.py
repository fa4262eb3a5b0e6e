"""How fast data moves in and out: restore beside pipelined SETs, and backup beside Redis's own."""

import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Final

import redis

from harmonia.errors import HarmoniaError
from harmonia.hosts.backup.export import backup
from harmonia.hosts.backup.restore import restore
from harmonia.hosts.store import resp
from harmonia.lab.bench.harness import stock
from harmonia.lab.bench.harness.bench import Bench
from harmonia.lab.bench.results import Plot, Point, Result, Target

LEAST_RESTORE_RATE: Final = 0.6
MOST_BACKUP_TIME: Final = 10.0


def run(bench: Bench) -> Result:
    keys = bench.size(1_000_000, 50_000)
    bench.plan(4)
    points: list[Point] = []

    def seconds(what: str, action: Callable[[], object]) -> float:
        began = time.perf_counter()
        if action() != keys:
            raise HarmoniaError(f"{what} did not move all {keys:,} keys")
        taken = time.perf_counter() - began
        points.append({"what": what, "keys": keys, "seconds": taken, "keys_per_s": keys / taken})
        bench.step()
        return taken

    with tempfile.TemporaryDirectory() as name, bench.testbed(redis_port=0) as bed:
        port = bed.redis_port
        assert port is not None
        sets, theirs, ours = _sets(keys), Path(name) / "redis.rdb", Path(name) / "harmonia.rdb"
        # By default Redis waits five seconds for more replicas before it begins.
        with stock.plain_redis("--repl-diskless-sync-delay", "0") as plain:
            _redis_cli(plain.port, "--pipe", given=sets)
            own = seconds("redis-cli --rdb", lambda: _redis_cli(plain.port, "--rdb", str(theirs)))
        piped = seconds("pipelined SETs", lambda: _redis_cli(port, "--pipe", given=sets))
        saved = seconds("backup", lambda: backup(bed.cluster, ours))
        with redis.Redis(stock.HOST, port, socket_timeout=None) as client:
            client.flushall()
        restored = seconds("restore", lambda: restore(bed.cluster, theirs))
    return Result(
        "Backup and restore",
        "The paper has no backups.",
        f"A chain of three with no quota, and {keys:,} keys of {stock.VALUE_BYTES} bytes. The SETs "
        "go through the gateway from `redis-cli --pipe`. `redis-cli --rdb` copies a plain Redis "
        "with the same keys, and its file is the one that is restored. Each runs once.",
        points,
        [
            Target(
                "restore's rate over that of SETs", piped / restored, at_least=LEAST_RESTORE_RATE
            ),
            Target("backup's time over Redis's", saved / own, at_most=MOST_BACKUP_TIME),
        ],
        [Plot("Time", "what", "seconds", "", "s", ("keys",), kind="bar")],
    )


def _sets(keys: int) -> bytes:
    size = stock.VALUE_BYTES
    return b"".join(resp.command(b"SET", b"key:%d" % n, b"%0*d" % (size, n)) for n in range(keys))


def _redis_cli(port: int, *options: str, given: bytes = b"") -> object:
    """Return the number of keys afterwards."""
    command = [stock.program("redis-cli"), "-h", stock.HOST, "-p", str(port), *options]
    result = subprocess.run(command, input=given, capture_output=True)
    if result.returncode:
        raise HarmoniaError(f"redis-cli failed: {result.stderr[-300:].decode(errors='replace')}")
    with redis.Redis(stock.HOST, port) as client:
        return client.dbsize()
