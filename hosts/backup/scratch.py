"""A Redis of this process's own, which reads and writes RDB files so that we need not."""

import contextlib
import functools
import re
import shutil
import subprocess
import time
from collections.abc import Iterable, Iterator, Sequence
from importlib import resources
from pathlib import Path
from typing import Any, Final, NamedTuple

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
    "enable-debug-command": "local",  # For DEBUG RELOAD.
    "loglevel": "warning",
    "sanitize-dump-payload": "yes",
    "proto-max-bulk-len": "1024gb",
    "client-query-buffer-limit": "1024gb",
}
_CAUSE: Final = re.compile(r"# (.*(?:RDB|Can't|FATAL|Short read|signature|EOF).*)")

Command = list[bytes]


class Count(NamedTuple):
    keys: int
    deadlines: int


class Server(redis.Redis):
    """With one connection, so that SELECT holds for all that follows."""

    def call(self, name: bytes, *arguments: bytes | int) -> Any:
        """The reply as Redis gave it. redis-py converts only those to names that are text."""
        return self.execute_command(name, *arguments)  # type: ignore[no-untyped-call]

    def call_all(self, commands: Iterable[Sequence[bytes]]) -> list[Any]:
        pipeline = self.pipeline(transaction=False)
        for command in commands:
            pipeline.execute_command(*command)  # type: ignore[no-untyped-call]
        return pipeline.execute()

    def run(self, script: str, keys: Sequence[bytes], *arguments: bytes | int) -> Any:
        """A script of this package. There a key costs a tenth of what it would in Python."""
        return self.call(b"EVAL", _source(script), len(keys), *keys, *arguments)

    def scan_with(self, script: str, *arguments: int) -> Iterator[list[Any]]:
        """It takes a cursor and a page's size first, and returns the next cursor first."""
        cursor = None
        while cursor != b"0":
            cursor, *results = self.run(script, (), cursor or 0, PAGE, *arguments)
            yield results

    def counts(self) -> dict[int, Count]:
        """For each database that has keys."""
        found: Any = self.info("keyspace")
        return {int(name[2:]): Count(each["keys"], each["expires"]) for name, each in found.items()}


@functools.cache
def _source(script: str) -> bytes:
    return resources.files(__package__).joinpath(script).read_bytes()


def redis_server() -> str:
    if (program := shutil.which("redis-server")) is None:
        raise HarmoniaError("redis-server is not on PATH; install it, or run `make setup`")
    return program


@contextlib.contextmanager
def scratch_redis(folder: Path, file: Path | None = None) -> Iterator[Server]:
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
        pool = redis.ConnectionPool(
            connection_class=redis.UnixDomainSocketConnection,
            max_connections=1,
            path=str(socket),
            protocol=2,
            socket_timeout=None,
            retry=Retry(NoBackoff(), 0),
        )
        with contextlib.closing(pool), Server(connection_pool=pool) as server:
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


def _answers(server: Server) -> bool:
    try:
        server.dbsize()
    except redis.ConnectionError:  # Also while it loads.
        return False
    return True
