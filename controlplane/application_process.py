"""An application's own process, which is given its class and two pipes to the controller.

With no pipes it only loads the class. `runner` is the other end.
"""

import ctypes
import importlib
import importlib.util
import inspect
import logging
import numbers
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Final

from harmonia.controlplane.application import Application, Switches
from harmonia.errors import InputError

TICK: Final = 1.0
LOAD_SECONDS: Final = 60
_NICENESS: Final = 10
_PR_SET_PDEATHSIG: Final = 1

logger = logging.getLogger(__name__)


def command(application: str, *pipes: int) -> list[str]:
    module = "harmonia.controlplane.application_process"
    return [sys.executable, "-P", "-u", "-m", module, application, *map(str, pipes)]


def check(application: str) -> None:
    """Refuse a class that cannot be loaded."""
    try:
        done = subprocess.run(
            command(application),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=LOAD_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"application {application} did not load in {LOAD_SECONDS} s") from None
    if done.returncode:
        raise InputError(f"application {application}: {done.stderr.strip()}")


def _load(application: str) -> type[Application]:
    source, _, name = application.rpartition(":")
    if source.endswith(".py"):
        sys.path.append(str(Path(source).parent))
        spec = importlib.util.spec_from_file_location("harmonia_application", source)
        assert spec is not None and spec.loader is not None
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    else:
        module = importlib.import_module(source)
    found = getattr(module, name, None)
    if not (isinstance(found, type) and issubclass(found, Application)):
        raise InputError(f"{source} has no class {name} that derives from Application")
    hooks = [each for each in vars(Application) if each.startswith("on_")]
    for method in dir(found):
        if method.startswith("on_") and method not in hooks:
            raise InputError(f"{method} would never be called; use {', '.join(hooks)}")
    for hook in hooks:
        _check_hook(hook, getattr(found, hook))
    return found


def _check_hook(hook: str, method: object) -> None:
    """A call of a coroutine or a generator would run none of its body."""
    kinds = inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction
    if any(is_kind(method) for is_kind in kinds):
        raise InputError(f"{hook} would never run; write it with no `async` and no `yield`")


def _plain(value: object) -> object:
    """In built-in types. To unpickle any other, the controller would import the user's code."""
    match value:
        case None | bytes():
            return value
        case numbers.Integral():
            return int(value)
        case str():
            return str.__str__(value)
        case tuple() | list():
            return tuple(map(_plain, value))
        case dict():
            return {_plain(name): _plain(each) for name, each in value.items()}
    return str(value)


def _serve(kind: type[Application], events: Connection, calls: Connection) -> None:
    turn = threading.Lock()

    def call(*request: object) -> Any:
        with turn:
            calls.send(_plain(request))
            result = calls.recv()
        if isinstance(result, InputError):
            raise result
        return result

    application, due = kind(Switches(call)), time.monotonic() + TICK
    while True:
        if (left := due - time.monotonic()) > 0 and events.poll(left):
            _deliver(application, *events.recv())
        else:
            _deliver(application, "on_tick")
            due = time.monotonic() + TICK


_failures: dict[str, int] = {}


def _deliver(application: Application, hook: str, *arguments: object) -> None:
    try:
        getattr(application, hook)(*arguments)
    except Exception:
        count = _failures[hook] = _failures.get(hook, 0) + 1
        if count.bit_count() == 1:  # Ever more seldom, since every packet may cause one.
            logger.exception("%s has raised (%d so far)", hook, count)


def main(application: str, *pipes: str) -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    os.nice(_NICENESS)
    name = application.rpartition(":")[2]
    logging.basicConfig(level=logging.INFO, format=f"%(asctime)s %(levelname)s {name}: %(message)s")
    try:
        kind = _load(application)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [f for f in frames if f.filename != __file__ and "importlib" not in f.filename]
        place = f"{theirs[-1].filename}, line {theirs[-1].lineno}: " if theirs else ""
        label = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        sys.exit(f"{place}{label}{error}")
    if pipes:
        descriptors = [int(pipe) for pipe in pipes]
        for descriptor in descriptors:
            os.set_inheritable(descriptor, False)
        _serve(kind, *map(Connection, descriptors))


if __name__ == "__main__":
    main(*sys.argv[1:])
