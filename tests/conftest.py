"""Fixtures and helpers for the tests that run a live testbed."""

import collections
import contextlib
import gc
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from harmonia.cluster import PROTOCOLS

# gRPC would start its threads anew in the child of a fork, and can abort it before its exec.
os.environ["GRPC_ENABLE_FORK_SUPPORT"] = "0"

HARMONIA = (sys.executable, "-P", "-m", "harmonia.cli")


def pytest_addoption(parser):
    parser.addoption(
        "--full-size", action="store_true", help="use gigabytes of data, in every protocol"
    )
    parser.addoption(
        "--every-protocol",
        action="store_true",
        help="run the tests that use in_turn on each protocol",
    )


def pytest_configure(config):
    config.addinivalue_line(
        "markers",
        "in_turn(*protocols): of the test's `protocol` parameters only one runs, the next of these "
        "(or of all) for each such test in a file; --every-protocol runs them all",
    )
    # A shell's background job ignores SIGINT, and nohup SIGHUP. The commands under test would
    # inherit that, but they do not inherit a handler.
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
        signal.signal(signal.SIGHUP, lambda number, frame: None)


def wait_until(condition, timeout=30):
    """Poll until the condition gives something true, and return that."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still {result!r} after {timeout} s"
        time.sleep(0.05)
    return result


def harmonia(*arguments, bed=None, env=None, **options):
    """Run the command line, against the given testbed if there is one."""
    env = os.environ | ({"HARMONIA_RUN_DIR": str(bed.run_dir)} if bed else {}) | (env or {})
    options = {"capture_output": True, "text": True, "timeout": 120, "input": ""} | options
    return subprocess.run([*HARMONIA, *map(str, arguments)], env=env, **options)


def free_port():
    with socket.socket() as trial:
        trial.bind(("127.0.0.1", 0))
        return trial.getsockname()[1]


def require_testbed(engine="auto"):
    """Skip the test, with the reason, where no testbed can run on this engine."""
    from harmonia.topologies import engines, machine

    if os.geteuid() != 0:
        pytest.skip("needs root")
    if obstacle := machine.obstacle() or engines.obstacle(engine):
        pytest.skip(obstacle)


@contextlib.contextmanager
def scratch_run_dir():
    """Shorter than pytest's folders, which are too long for Unix sockets."""
    from harmonia.topologies.testbed import down

    with tempfile.TemporaryDirectory(prefix="harmonia-", dir="/tmp") as folder:
        try:
            yield Path(folder)
        finally:
            if os.geteuid() == 0:
                down(Path(folder))


@pytest.fixture(scope="session")
def full_size(request):
    return request.config.getoption("--full-size")


@pytest.fixture(scope="module", params=PROTOCOLS)
def protocol(request):
    return request.param


@pytest.fixture(scope="session")
def in_turn(request):
    """For a testbed with a group per protocol: gives back those named, or all of them in a soak."""
    return lambda *protocols: PROTOCOLS if _whole_matrix(request.config) else protocols


def _whole_matrix(config):
    return config.getoption("--every-protocol") or config.getoption("--full-size")


@pytest.fixture
def run_dir(monkeypatch):
    """A private HARMONIA_RUN_DIR. Any testbed in it is taken down after the test."""
    with scratch_run_dir() as folder:
        monkeypatch.setenv("HARMONIA_RUN_DIR", str(folder))
        yield folder


_run_dirs = []


@pytest.fixture(scope="session")
def start_testbed():
    """`testbed.up` in a run directory of its own. Use what it returns in a `with` block."""
    from harmonia.topologies.testbed import up

    with contextlib.ExitStack() as stack:

        def start(settings=None, **options):
            require_testbed(options.get("engine", "auto"))
            _run_dirs.append(stack.enter_context(scratch_run_dir()))
            return stack.enter_context(up(settings, run_dir=_run_dirs[-1], **options))

        yield start


@pytest.fixture
def testbed(start_testbed):
    """The default rack, fresh for one test."""
    with start_testbed() as bed:
        yield bed


_MARKERS = {
    "start_testbed": ["root"],
    "racks": ["root", "patient"],
    "real_p4c": ["slow"],
    "in_turn": ["in_turn"],
    "full_size": ["sized"],
}
_SHARING_PACKAGES = ("tests/packets/", "tests/hosts/gateway/")


def pytest_collection_finish():
    """Or else the collector would walk all the modules and thousands of tests, again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Mark tests by their fixtures, before `-m` selects among them."""
    for item in items:
        for fixture in _MARKERS.keys() & item.fixturenames:
            for marker in _MARKERS[fixture]:
                item.add_marker(marker)
        if config.pluginmanager.hasplugin("xdist"):
            item.add_marker(pytest.mark.xdist_group(_sharers(item)))
    if not _whole_matrix(config):
        spared = set(_out_of_turn(items))
        config.hook.pytest_deselected(items=list(spared))
        items[:] = [item for item in items if item not in spared]


def _sharers(item):
    """A name for the tests that may share a testbed with this one, and so run in one process."""
    file = item.nodeid.partition("::")[0]
    name = next((package for package in _SHARING_PACKAGES if file.startswith(package)), file)
    return name.removeprefix("tests/")


def _out_of_turn(items):
    turns = collections.defaultdict(dict)
    for item in items:
        parameters = dict(item.callspec.params) if hasattr(item, "callspec") else {}
        if (marker := item.get_closest_marker("in_turn")) and "protocol" in parameters:
            protocols, protocol = marker.args or PROTOCOLS, parameters.pop("protocol")
            in_file = turns[item.path]
            turn = in_file.setdefault((item.originalname, repr(parameters)), len(in_file))
            if protocol != protocols[turn % len(protocols)]:
                yield item


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Show the ends of the latest testbed's logs under a failed test."""
    report = yield
    if report.failed and "start_testbed" in item.fixturenames and _run_dirs:
        for log in sorted(_run_dirs[-1].glob("logs/*.log")):
            if lines := log.read_text(errors="replace").splitlines():
                report.sections.append((log.name, "\n".join(lines[-25:])))
    return report
