"""A cache that is too small for its keys. Any may go, but none comes back, and some must stay."""

import random
from collections.abc import Sequence
from typing import Final

from harmonia.lab.applications.routines import Anomaly, Execute, Routine

_LIFE: Final = 10**6
"""Milliseconds, and longer than any run."""
_AT_ONCE: Final = 6


class Cache:
    """Each key is set once with a deadline, and perhaps once more with none."""

    def __init__(self, prefix: str, volatile: bool) -> None:
        """Under a `volatile` policy only keys with a deadline may be evicted."""
        self._prefix = prefix
        self._volatile = volatile
        self._begun: list[str] = []
        self.keys: Sequence[str] = self._begun
        self._settled: list[str] = []
        """The keys whose writes have all been acknowledged."""
        self._lasting: set[str] = set()
        self._gone: set[str] = set()

    def write(self, rng: random.Random) -> Routine:
        self._begun.append(key := f"{self._prefix}{len(self._begun)}")
        yield Execute(("SET", key, key, "PX", _LIFE))
        if rng.random() < 0.3:
            yield Execute(("SET", key, key))
            self._lasting.add(key)
        self._settled.append(key)
        return "key cached"

    def read(self, rng: random.Random) -> Routine:
        if not (keys := rng.sample(self._settled, min(len(self._settled), _AT_ONCE))):
            return "cache empty"
        gone = self._gone.intersection(keys)
        values = yield Execute(("MGET", *keys))
        for key, value in zip(keys, values, strict=True):
            if value is None and self._volatile and key in self._lasting:
                raise Anomaly(f"cache: {key} was evicted though it has no deadline")
            if value is None:
                self._gone.add(key)
            elif key in gone:
                raise Anomaly(f"cache: {key} came back")
        return "cache missed" if None in values else "cache hit"
