"""No script runs for ever or takes all memory, whatever it catches."""

import pytest

from harmonia.hosts.lua import compiler, job, machine
from harmonia.hosts.lua.machine import OUT_OF_MEMORY, OUT_OF_STEPS
from harmonia.hosts.store.interface import OVER_LIMIT
from harmonia.hosts.store.resp import bulk
from tests.hosts.lua.conftest import answer, evaluate

SPIN = "function() while true do end end"


@pytest.fixture
def few_steps(monkeypatch):
    monkeypatch.setattr(machine, "MAX_STEPS", 1_000_000)


def test_the_real_budget_ends_a_loop():
    assert evaluate("while true do end") == OUT_OF_STEPS


@pytest.mark.parametrize(
    "source",
    [
        f"while true do pcall({SPIN}) end",
        f"return pcall({SPIN})",
        f"xpcall({SPIN}, {SPIN})",
        f"xpcall(error, {SPIN})",
        f"local function f() f() end xpcall(f, {SPIN})",
        "local function f() while true do pcall(f) end end f()",
        f"return setmetatable({{}}, {{__index={SPIN}}}).x",
        f"tostring(setmetatable({{}}, {{__tostring={SPIN}}}))",
        f"return coroutine.resume(coroutine.create({SPIN}))",
        f"return pcall(coroutine.wrap({SPIN}))",
        "while true do coroutine.wrap(function() end)() end",
        f"table.sort({{1, 2, 3}}, {SPIN})",
        f"string.gsub('a', '.', {SPIN})",
        "loadstring('while true do end')()",
        "load(function() return ' ' end)",
        "while true do redis.pcall('ping') end",
        "return ('a'):rep(40):find(('a*'):rep(20) .. 'b')",
        "return ('a'):rep(40):match(('a?'):rep(40) .. ('a'):rep(40) .. 'b')",
        "return ('('):rep(1e5):gsub('%b()', '')",
        "return ('a'):rep(1e5):find(('a'):rep(5e4) .. 'b', 1, true)",
        "table.insert({}, -2e9, 1)",
        "local t = {} for i = 1, 60 do t = {t, t} end return t",
        "local t = {} for i = 1, 60 do t = {t, t} end return cjson.encode(t)",
    ],
)
def test_endless(few_steps, source):
    assert evaluate(source) == OUT_OF_STEPS


@pytest.mark.parametrize(
    "work",
    [
        "local _ = s .. 'x'",
        "local _ = s < s",
        "local _ = s + 0",
        "local _ = -s",
        "for _ = s, -1 do end",
        "tonumber(s)",
        "math.abs(s)",
        "s:upper()",
        "s:sub(2)",
        "s:find('x')",
        "redis.sha1hex(s)",
        "redis.call('echo', s)",
        "pcall(error, s)",
        "cmsgpack.pack(s)",
        "table.concat({s})",
    ],
)
def test_work_on_a_long_string_costs_by_its_length(few_steps, work):
    loop = "local s = ('0'):rep(%d) for _ = 1, 100 do " + work + " end return 1"
    assert evaluate(loop % 10) == b":1\r\n"
    assert evaluate(loop % 500_000) == OUT_OF_STEPS


@pytest.mark.parametrize(
    "source",
    [
        "local s = 'x' while true do s = s .. s end",
        "local s = 'x' while true do pcall(function() s = s .. s end) end",
        "return coroutine.resume(coroutine.create(function() string.rep('ab', 2^31) end))",
        "local t = {} while true do t[#t + 1] = redis.pcall('get', 'k') .. #t end",
    ],
)
def test_memory(source):
    assert evaluate(source, call=answer(bulk(bytes(1 << 20)))) == OUT_OF_MEMORY


def test_garbage_does_not_count_as_memory():
    source = "for i = 1, 100 do local _ = ARGV[1] .. i end return 1"
    assert evaluate(source, arguments=[bytes(1 << 20)]) == b":1\r\n"


def test_a_reply_that_would_not_fit_in_memory():
    assert evaluate("redis.pcall('get', 'k')", call=answer(bulk(bytes(64 << 20)))) == OUT_OF_MEMORY


def test_the_size_of_a_command():
    source = "local s = ARGV[1] return redis.pcall('mset', s, s, s, s)"
    assert b"limit of 20971520 bytes" in evaluate(source, arguments=[bytes(5 << 20)])


def test_the_size_of_the_reply():
    source = "local t = {} for i = 1, 81 do t[i] = ARGV[1] end return t"
    assert evaluate(source, arguments=[bytes(1 << 20)]) == OVER_LIMIT


def test_the_depth_of_the_reply():
    reply = evaluate("local t = {} t[1] = t return t")
    assert reply == b"*1\r\n" * 1000 + b"-ERR reached lua stack limit\r\n"


def test_the_cache_of_compiled_scripts(monkeypatch):
    monkeypatch.setattr(compiler, "MAX_CACHED", 5000)
    for number in range(30):
        assert evaluate(f"return {number}") == b":%d\r\n" % number
    kept = job._compiled._scripts
    assert 0 < sum(len(source) + len(script.code) for source, script in kept.items()) <= 5000
