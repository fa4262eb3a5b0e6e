"""Waiting for a new testbed to serve: for as long as it gets on, and saying what it waits for."""

import time
from collections.abc import Callable
from typing import Any, Final

from harmonia.errors import HarmoniaError
from harmonia.topologies.daemon import START_SECONDS

QUIET_SECONDS: Final = 5.0
"""Before the first word of what is awaited, and between two."""


class Patience:
    """Runs out once no replica has loaded, replayed or copied anything for `START_SECONDS`."""

    def __init__(
        self, on_wait: Callable[[str], None], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._on_wait = on_wait
        self._clock = clock
        self._progressed = self._told = clock()
        self._applied: dict[str, int] = {}

    def wait(self, problem: str, overview: dict[str, Any] | None) -> None:
        """Note one more look at a testbed that does not serve yet."""
        now = self._clock()
        groups = overview["groups"] if overview else ()
        replicas = [replica for group in groups for replica in group["replicas"]]
        busy = [r for r in replicas if r["slow"] or r["applied"] > self._applied.get(r["name"], 0)]
        if busy:
            self._progressed = now
            self._applied |= {r["name"]: r["applied"] for r in busy}
        if now - self._progressed > START_SECONDS:
            raise HarmoniaError(
                f"no service, and no progress for {START_SECONDS:g} s; at the last look, {problem}"
            )
        if now - self._told >= QUIET_SECONDS:
            self._told = now
            work = (f"{r['name']} is loading or replaying its data" for r in busy)
            troubles = (f"{r['name']}: {r['trouble']}" for r in replicas if r["trouble"])
            self._on_wait("; ".join([problem, *work, *troubles]))
