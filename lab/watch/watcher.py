"""Follows a cluster from a thread, and puts what it has seen on a page. It only reads."""

import contextlib
import threading
import time
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any, Final, Self

import jinja2

from harmonia.cluster import Cluster
from harmonia.controlplane import admin
from harmonia.errors import HarmoniaError
from harmonia.lab.threads import Threads
from harmonia.lab.watch.timeline import Timeline
from harmonia.topologies.testbed import Testbed

_LEAST_PAUSE: Final = 0.05


class Watcher:
    """Watches for the length of a `with` block. Given the testbed, it also sees kills."""

    def __init__(self, cluster: Cluster, bed: Testbed | None = None) -> None:
        self._cluster, self._bed = cluster, bed
        self._timeline = Timeline()
        self._began = time.monotonic()
        self._lock = threading.Lock()
        self._threads = Threads()

    def __enter__(self) -> Self:
        self._threads.start(self._repeat, self._ask_controller)
        # A controller that is paused keeps its caller waiting, and must not hide a kill.
        if self._bed is not None:
            self._threads.start(self._repeat, self._ask_testbed)
        return self

    def __exit__(self, *exception: object) -> None:
        self._threads.stop()

    def note(self, kind: str, text: str) -> None:
        """Add a "fault" or a "repair" that no look would show, such as a dropped link."""
        with self._lock:
            self._timeline.note(self._now(), kind, text)

    def _now(self) -> float:
        return round(time.monotonic() - self._began, 3)

    def _repeat(self, look: Callable[[], None]) -> None:
        look()
        while not self._threads.stopping.wait(max(self._cluster.timing.beat / 4, _LEAST_PAUSE)):
            look()

    def _ask_controller(self) -> None:
        try:
            overview = admin.overview(self._cluster)
        except HarmoniaError as error:
            with self._lock:
                self._timeline.see_silence(self._now(), str(error))
        else:
            with self._lock:
                self._timeline.see(self._now(), overview)

    def _ask_testbed(self) -> None:
        assert self._bed
        with contextlib.suppress(HarmoniaError):
            ended = {each["part"]: each["cause"] for each in self._bed.ended()}
            with self._lock:
                self._timeline.see_ended(self._now(), ended)

    def seen(self, last_seconds: float | None = None) -> dict[str, Any]:
        """What the page draws: all of the run, or for a live page the samples of its end."""
        with self._lock:
            timeline, live = self._timeline, last_seconds is not None
            end = self._now() if live or not timeline.samples else timeline.samples[-1].at
            begin = 0 if last_seconds is None else max(end - last_seconds, 0)
            return {
                "live": live,
                "span": [begin, end],
                "beat": self._cluster.timing.beat,
                "overview": timeline.overview,
                "problem": timeline.problem,
                "ended": timeline.ended,
                "samples": [each._asdict() for each in timeline.samples if each.at >= begin],
                "events": [each._asdict() for each in timeline.events],
            }

    def save(self, path: Path, title: str) -> None:
        path.write_text(render(title, self.seen()), encoding="utf-8")


def render(title: str, seen: dict[str, Any]) -> str:
    source = resources.files(__package__).joinpath("page.html.j2").read_text("utf-8")
    return jinja2.Environment(autoescape=True).from_string(source).render(title=title, seen=seen)
