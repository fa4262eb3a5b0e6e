"""A script shares its caller's thread fairly, and ends with its job."""

import math
import subprocess
import sys
import threading
import time

import pytest

from harmonia.hosts import lua
from harmonia.hosts.store.interface import StoreFailed
from tests.conftest import wait_until
from tests.hosts.lua.conftest import answer, compiled, evaluate


def lua_has_ended():
    return all(thread.name != "lua" for thread in threading.enumerate())


@pytest.mark.parametrize("body", ["", "redis.call('ping')"])
def test_a_long_script_pauses_and_closing_ends_it(monkeypatch, body):
    monkeypatch.setattr(lua.machine, "MAX_STEPS", 1 << 50)
    job = lua.run(compiled(f"while true do {body} end"), [], [], answer(b":1\r\n"), 1, False)
    assert [next(job) for _ in range(3)] == [-math.inf] * 3
    job.close()
    wait_until(lua_has_ended)


def test_no_command_runs_while_the_job_is_paused():
    calls = []

    def call(arguments, resp3):
        calls.append(arguments)
        return b":1\r\n"
        yield

    job = lua.run(compiled("while true do redis.call('a') end"), [], [], call, 1, False)
    while len(calls) < 100:
        next(job)
    before = len(calls)
    time.sleep(0.02)
    job.close()
    wait_until(lua_has_ended)
    assert len(calls) == before


def test_a_command_that_waits_goes_on_in_the_callers_thread():
    seen = []

    def call(arguments, resp3):
        yield 0.25
        seen.append((arguments, resp3, threading.current_thread()))
        return b":1\r\n"

    source = compiled("redis.call('a', 1) redis.setresp(3) redis.call('b')")
    waits = list(lua.run(source, [], [], call, 1, False))
    here = threading.current_thread()
    assert seen == [([b"a", b"1"], False, here), ([b"b"], True, here)]
    assert waits.count(0.25) == 2


def test_a_script_cannot_catch_a_failure_of_the_store():
    seen = []

    def call(arguments, resp3):
        seen.append(arguments)
        raise StoreFailed
        yield

    with pytest.raises(StoreFailed):
        source = "xpcall(function() redis.pcall('a') end, function() redis.call('c') end)"
        evaluate(source + " redis.call('b')", call=call)
    wait_until(lua_has_ended)
    assert seen == [[b"a"]]


def test_a_script_that_does_not_compile_gets_its_error_in_place_of_a_run():
    assert evaluate("(") == compiled("(").error
    assert b"Error compiling" in evaluate("(")


def test_lupa_is_not_imported_before_a_script():
    program = "import sys, harmonia.hosts.lua; assert 'lupa' not in sys.modules"
    subprocess.run([sys.executable, "-P", "-c", program], check=True)
