"""Compiling and running as jobs. Lua computes on a thread, so its replica goes on beating."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from queue import Empty, SimpleQueue
from typing import Any, Final

from harmonia.hosts.lua import compiler
from harmonia.hosts.lua.compiler import Script
from harmonia.hosts.lua.machine import Machine, Stopped
from harmonia.hosts.store.interface import Job

Call = Callable[[list[bytes], bool], Job[bytes]]
"""Runs a command, in RESP3 if the flag is set. Gives its reply in RESP, which may be an error."""

_SLICE: Final = 0.005
_PAUSE: Final = -math.inf
_STOP_WAIT: Final = 0.05
"""How long closing waits for the thread. One that takes longer still ends, and calls nothing."""
_compiled: Final = compiler.Cache()


class _Thread(threading.Thread):
    """Puts what its work returns or raises in `events`. The work may put more there before.

    Its caller holds `baton`, except while it waits for an event. So work that takes the baton can
    act in the caller's place.
    """

    def __init__(self, work: Callable[[], object]) -> None:
        super().__init__(name="lua", daemon=True)
        self.events: SimpleQueue[object] = SimpleQueue()
        self.baton = threading.Lock()
        self.baton.acquire()
        self.pause_at = time.monotonic() + _SLICE
        self._work = work

    def run(self) -> None:
        try:
            self.events.put(self._work())
        except Exception as failure:
            self.events.put(failure)
        finally:
            del self._work

    def next_event(self) -> Job[Any]:
        while True:
            if (left := self.pause_at - time.monotonic()) <= 0:
                yield _PAUSE
                self.pause_at = time.monotonic() + _SLICE
                continue
            self.baton.release()
            try:
                event = self.events.get(timeout=left)
            except Empty:
                continue
            finally:
                self.baton.acquire()
            if isinstance(event, Exception):
                raise event
            return event


def prepare(source: bytes) -> Job[Script]:
    """Compile a script, unless that was done lately."""
    if (known := _compiled.get(source)) is not None:
        return known
    thread = _Thread(lambda: compiler.script(source))
    thread.start()
    script: Script = yield from thread.next_event()
    _compiled.put(source, script)
    return script


def run(
    script: Script,
    keys: Sequence[bytes],
    arguments: Sequence[bytes],
    call: Call,
    seed: int,
    resp3: bool,
    version: int = 2,
) -> Job[bytes]:
    """The script's reply in RESP. What `call` raises passes through, and closing stops Lua."""
    if script.error is not None:
        return script.error
    replies: SimpleQueue[bytes | None] = SimpleQueue()

    def ask(command: list[bytes], in_resp3: bool) -> bytes:
        """On Lua's thread. To wake the caller's costs more than a command, so that one gets only
        those that have to wait, or that come when a pause is due."""
        job = call(command, in_resp3)
        event: object = job
        if time.monotonic() < thread.pause_at:
            with thread.baton:
                if machine.stopped:
                    raise Stopped
                try:
                    event = _resumed(next(job), job)
                except StopIteration as end:
                    result: bytes = end.value
                    return result
                except Exception as failure:
                    event = failure
        thread.events.put(event)
        if (reply := replies.get()) is None:
            raise Stopped
        return reply

    machine = Machine(ask, version)
    thread = _Thread(lambda: machine.run(script, keys, arguments, seed, resp3))
    thread.start()
    try:
        while not isinstance(event := (yield from thread.next_event()), bytes):
            replies.put((yield from event))
        return event
    except BaseException:
        machine.stopped = True
        replies.put(None)
        thread.baton.release()
        thread.join(_STOP_WAIT)
        raise


def _resumed(wait: float, job: Job[bytes]) -> Job[bytes]:
    yield wait
    return (yield from job)
