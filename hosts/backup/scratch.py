"""A Redis of this process's own, which reads and writes RDB files so that we need not."""

import contextlib
import re
import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Final

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from harmonia.errors import HarmoniaError, InputError
from harmonia.hosts.store.interface import BOOKKEEPING
from harmonia.hosts.store.server import die_with_parent

PAGE: Final = 1000
_OPTIONS: Final = {
    "port": "0",
    "save": "",
    "databases": str(BOOKKEEPING + 1),
    "loglevel": "warning",
    "sanitize-dump-payload": "yes",
    "proto-max-bulk-len": "1024gb",
    "client-query-buffer-limit": "1024gb",
}
_CAUSE: Final = re.compile(r"# (.*(?:RDB|Can't|FATAL|Short read|signature|EOF).*)")


def redis_server() -> str:
    if (program := shutil.which("redis-server")) is None:
        raise HarmoniaError("redis-server is not on PATH; install it, or run `make setup`")
    return program


@contextlib.contextmanager
def scratch_redis(folder: Path, file: Path | None = None) -> Iterator["redis.Redis"]:
    """It loads the file first, and InputError says why it would not. SAVE writes `dump.rdb`."""
    program = redis_server()
    folder.mkdir()
    if file is not None:
        (folder / "dump.rdb").symlink_to(file.absolute())
    socket, log = folder / "redis.sock", folder / "log"
    options = _OPTIONS | {"unixsocket": str(socket)}
    words = [word for name, value in options.items() for word in (f"--{name}", value)]
    with log.open("wb") as output:
        process = subprocess.Popen(
            [program, *words], cwd=folder, stdout=output, stderr=output, preexec_fn=die_with_parent
        )
    try:
        # With one connection, SELECT holds for all that follows.
        pool = redis.ConnectionPool(
            connection_class=redis.UnixDomainSocketConnection,
            max_connections=1,
            path=str(socket),
            protocol=2,
            socket_timeout=None,
            retry=Retry(NoBackoff(), 0),
        )
        with redis.Redis.from_pool(pool) as server:
            while not _answers(server):
                if process.poll() is not None:
                    text = log.read_text(errors="replace")
                    cause = found[1] if (found := _CAUSE.search(text)) else text[-300:].strip()
                    if "signature" in cause or "format version" in cause:
                        cause += "; put a redis-server like the one that wrote it first on PATH"
                    raise InputError(f"{file}: Redis cannot load it: {cause}")
                time.sleep(0.01)
            yield server
    except redis.RedisError as error:
        raise HarmoniaError(f"the Redis in {folder} failed: {error}") from error
    finally:
        process.kill()
        process.wait()
        shutil.rmtree(folder)


def _answers(server: "redis.Redis") -> bool:
    try:
        server.dbsize()
    except redis.ConnectionError:  # Also while it loads.
        return False
    return True


def sizes(server: "redis.Redis") -> dict[int, int]:
    """The number of keys in each database that has any."""
    found: Any = server.info("keyspace")
    return {int(name[2:]): each["keys"] for name, each in found.items()}


def pages(server: "redis.Redis", database: int) -> Iterator[list[bytes]]:
    """Its keys, of which one may come twice. The database stays selected."""
    server.select(database)
    page: Any = server.scan(0, count=PAGE)
    yield page[1]
    while page[0]:
        page = server.scan(page[0], count=PAGE)
        yield page[1]


def each_key(server: Any, command: str, keys: list[bytes]) -> list[Any]:
    pipeline = server.pipeline(transaction=False)
    for key in keys:
        pipeline.execute_command(command, key)
    return list(pipeline.execute(raise_on_error=True))
