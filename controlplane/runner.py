"""The controller's end of an application. No caller ever waits for the application's process."""

import collections
import contextlib
import logging
import multiprocessing
import pickle
import subprocess
import threading
import time
from collections.abc import Callable, Hashable
from multiprocessing.connection import Connection
from typing import Final

from harmonia.controlplane.application_process import command
from harmonia.errors import InputError

MAX_WAITING: Final = 4096
"""Digests and packet-ins that an application has not taken yet. More are dropped."""
FIRST_PAUSE: Final = 1.0
LONGEST_PAUSE: Final = 60.0
"""Seconds before a process that has ended is started again. The pause doubles while it keeps on."""

Event = tuple[object, ...]
"""The name of a method of `Application`, and its arguments."""

logger = logging.getLogger(__name__)


class Runner(threading.Thread):
    def __init__(self, application: str, obey: Callable[..., object]) -> None:
        """`obey` takes the name of a method of `Switches`, and its arguments."""
        super().__init__(name=application.rpartition(":")[2], daemon=True)
        self._application = application
        self._obey = obey
        self._news = threading.Condition()
        self._facts: dict[Hashable, Event] = {}
        self._untold: dict[Hashable, Event] = {}
        self._waiting = collections.deque[Event]()
        self._dropped = 0
        self._stopped = threading.Event()
        self._process: subprocess.Popen[bytes] | None = None

    def state(self, subject: Hashable, event: Event | None) -> None:
        """Tell the latest about a subject, or with None forget it. A new process hears it too."""
        with self._news:
            for events in self._facts, self._untold:
                events.pop(subject, None)
                if event is not None:
                    events[subject] = event
            self._news.notify()

    def offer(self, event: Event) -> None:
        with self._news:
            if len(self._waiting) < MAX_WAITING:
                self._waiting.append(event)
                self._news.notify()
                return
            self._dropped += 1
        if self._dropped.bit_count() == 1:
            logger.warning("%s is behind, and has lost %d events", self.name, self._dropped)

    def stop(self) -> None:
        with self._news:
            self._stopped.set()
            if self._process is not None:
                self._process.kill()

    def run(self) -> None:
        pause = FIRST_PAUSE
        while not self._stopped.is_set():
            began = time.monotonic()
            try:
                cause = f"ended with status {self._run_once()}"
            except OSError as error:
                cause = f"cannot start: {error}"
            if time.monotonic() - began > LONGEST_PAUSE:
                pause = FIRST_PAUSE
            if not self._stopped.is_set():
                logger.warning("%s %s; it starts again in %g s", self.name, cause, pause)
            self._stopped.wait(pause)
            pause = min(2 * pause, LONGEST_PAUSE)

    def _run_once(self) -> int:
        (events, their_events), (calls, their_calls) = (
            multiprocessing.Pipe(),
            multiprocessing.Pipe(),
        )
        with their_events, their_calls:
            pipes = their_events.fileno(), their_calls.fileno()
            process = subprocess.Popen(
                command(self._application, *pipes), stdin=subprocess.DEVNULL, pass_fds=pipes
            )
        with self._news:
            self._process, self._untold = process, dict(self._facts)
        threading.Thread(target=self._answer, args=(calls,), daemon=True).start()
        with events, contextlib.suppress(OSError):
            while process.poll() is None and not self._stopped.is_set():
                if event := self._next():
                    events.send(event)
        process.kill()
        return process.wait()

    def _next(self) -> Event | None:
        with self._news:
            self._news.wait_for(lambda: self._untold or self._waiting, FIRST_PAUSE)
            if self._untold:
                return self._untold.pop(next(iter(self._untold)))
            return self._waiting.popleft() if self._waiting else None

    def _answer(self, calls: Connection) -> None:
        with calls, contextlib.suppress(EOFError, OSError):
            while request := calls.recv_bytes():
                try:
                    result = self._obey(*pickle.loads(request))
                except InputError as error:
                    result = error
                except Exception as error:  # Its arguments can be anything.
                    result = InputError(f"{type(error).__name__}: {error}")
                calls.send(result)
