"""Runs application.c: GETs and SETs from stock connections, which redis-benchmark cannot mix."""

import contextlib
import itertools
import subprocess
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Final

import redis

from harmonia.errors import HarmoniaError
from harmonia.lab.bench.load import native

KEYS: Final = 10_000
VALUE_BYTES: Final = 128
WARM_UP: Final = 1.0
_LOADED_AT_ONCE: Final = 500


@dataclass(frozen=True)
class Mix:
    connections: int
    write_ratio: float = 0.0
    zipf: float = 0.0

    def __str__(self) -> str:
        writes = f"{self.write_ratio:.0%} writes" if self.write_ratio else "read-only"
        return f"{self.connections} connections, {writes}" + f", zipf {self.zipf}" * bool(self.zipf)


def preload(host: str, port: int) -> None:
    """A key's value is the key repeated, so that every reply can be checked."""
    with redis.Redis(host, port) as server:
        for start in range(0, KEYS, _LOADED_AT_ONCE):
            numbers = range(start, start + _LOADED_AT_ONCE)
            keys = (b"%0*d" % (native.KEY_SIZE, number) for number in numbers)
            server.mset({key: key * (VALUE_BYTES // native.KEY_SIZE) for key in keys})


@contextlib.contextmanager
def running(
    host: str, ports: Sequence[int], mix: Mix, seconds: float, seed: int
) -> Iterator[Callable[[], float]]:
    """Entered after the warm-up. The function waits for the end, and gives requests a second."""
    options = asdict(mix) | {"host": host, "ports": ",".join(map(str, ports)), "seed": seed}
    options |= {"keys": KEYS, "value_size": VALUE_BYTES, "warm_up": WARM_UP, "seconds": seconds}
    command = [str(native.program("application"))]
    command += itertools.starmap("{}={}".format, options.items())
    pipe = subprocess.PIPE
    with subprocess.Popen(
        command, stdout=pipe, stderr=pipe, text=True, errors="replace"
    ) as process:

        def line() -> str:
            assert process.stdout is not None and process.stderr is not None
            if not (text := process.stdout.readline()):
                raise HarmoniaError(f"the load failed at {mix}: {process.stderr.read().strip()}")
            return text

        try:
            line()
            yield lambda: int(line()) / seconds
        finally:
            process.kill()
