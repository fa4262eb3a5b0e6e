"""Compiling keeps nobody waiting, and an old log's scripts run as they first did."""

import math
import threading

import pytest

from harmonia.hosts import lua
from harmonia.hosts.lua import compiler, machine
from tests.hosts.lua.conftest import evaluate, finish


def test_the_job_pauses_for_as_long_as_the_compiler_works(monkeypatch):
    done, real = threading.Event(), compiler.script
    monkeypatch.setattr(compiler, "script", lambda source: done.wait(5) and real(source))
    job = lua.prepare(b"return 'slow to compile'")
    assert [next(job) for _ in range(3)] == [-math.inf] * 3
    done.set()
    assert finish(job).code
    assert list(lua.prepare(b"return 'slow to compile'")) == []


def recorder(seen):
    def call(arguments, resp3):
        seen.append(arguments)
        return b":1\r\n"
        yield

    return call


def test_version_1_uses_the_steps_and_the_memory_that_it_always_did(monkeypatch):
    """The figures are from release b99ceec, on a machine of 64 bits."""
    monkeypatch.setattr(machine, "MAX_STEPS", 3_000_000)
    seen = []
    source = "for i = 1, 1e9 do pcall(redis.call, 'set', "
    source += "unpack({i, collectgarbage('count') * 1024})) end"
    assert evaluate(source, call=recorder(seen), version=1) == machine.OUT_OF_STEPS
    assert (seen[0], seen[-1]) == ([b"set", b"1", b"136112"], [b"set", b"529", b"451441"])


@pytest.mark.parametrize("call", ["redis.call(", "redis.pcall(", "pcall(redis.call, "])
def test_a_command_takes_all_that_unpack_gives(call):
    source, members = call + "'sadd', 'k', unpack(ARGV))", [b"%d" % n for n in range(8000)]
    for version, count, runs in [(2, 7999, True), (2, 8000, False), (1, 7994, False)]:
        seen = []
        evaluate(source, arguments=members[:count], call=recorder(seen), version=version)
        assert seen == [[b"sadd", b"k", *members[:count]]] * runs


@pytest.mark.parametrize("count", [7999, 8000])
@pytest.mark.parametrize(
    "use",
    [
        "redis.call('sadd', 'k', unpack(ARGV))",
        "select('#', unpack(ARGV))",
        "math.max(unpack(ARGV))",
        "#cmsgpack.pack({unpack(ARGV)})",
    ],
)
def test_unpack_has_the_limit_of_redis(plain_redis, use, count):
    plain_redis.compare("return " + use, arguments=[b"%d" % n for n in range(count)])
