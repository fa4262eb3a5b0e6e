"""Verdicts, and the evidence that comes with them."""

import dataclasses
import random

import pytest

from harmonia.errors import InputError
from harmonia.lab.checker import check as check_module
from harmonia.lab.checker.check import check
from harmonia.lab.checker.history import FUNCTIONS, Event
from harmonia.lab.checker.routes import OutOfBudget
from harmonia.lab.checker.synthetic import Workload, generate, with_lost_write


def with_stale_read(events, seed):
    """A copy in which a late read sees what an earlier read saw. That may still be linearizable."""
    rng = random.Random(seed)
    reads = [n for n, event in enumerate(events) if event.f == "get" and event.type == "ok"]
    victim = rng.choice(reads[len(reads) // 2 :])
    earlier = [events[n].value for n in reads if n < victim and events[n].key == events[victim].key]
    stale = dataclasses.replace(events[victim], value=rng.choice(earlier or [None]))
    return [*events[:victim], stale, *events[victim + 1 :]]


def call(f, argument=None, result=None, outcome="ok", process=0, key="k0"):
    return [Event(process, "invoke", f, key, argument), Event(process, outcome, f, key, result)]


def get(value, **options):
    return call("get", None, value, **options)


def labels(operations):
    return [operation.label() for operation in operations]


@pytest.mark.parametrize(
    ("outcome", "calls"),
    [
        ("ok", []),
        ("ok", [get(None)]),
        ("violation", [get("1")]),
        ("ok", [call("set", 1), get("1"), call("incr", None, "2"), get(2)]),
        ("violation", [call("set", ""), get(None)]),
        ("violation", [call("set", "1", outcome="fail"), get("1")]),
        ("ok", [call("set", "1", outcome="info"), get(None), get("1")]),
        ("ok", [call("set", "1")[:1], get(None), get("1")]),
        ("violation", [call("set", "1", outcome="info"), get("1"), get(None)]),
        ("violation", [call("incr", outcome="info"), get("2")]),
        ("violation", [call("incr", None, 1), call("incr", None, 1)]),
        ("ok", [call("incr", 5, 5), call("incr", -7, -2), get("-2")]),
        ("violation", [call("set", "a"), call("incr", None, 1)]),
        ("ok", [call("set", "a"), call("incr", outcome="info"), get("a")]),
        ("ok", [call("append", "a", "a"), call("append", "é", 3), get("aé")]),
        ("violation", [call("append", "a", "a"), get("aa")]),
        ("violation", [call("append", "a", 2)]),
        ("ok", [call("del", None, 0), call("set", "a"), call("del", None, True), get(None)]),
        ("violation", [call("set", "a"), call("del", None, False)]),
        ("ok", [call("cas", [None, "a"]), call("cas", ["a", None]), get(None)]),
        ("violation", [call("set", "a"), call("cas", ["b", "c"])]),
        ("ok", [call("set", "a"), call("cas", ["a", "b"], outcome="fail"), get("a")]),
        ("violation", [call("set", "a"), call("cas", ["b", "c"], outcome="info"), get("c")]),
        ("ok", [call("set", "a", key="a"), get(None, key="A")]),
    ],
)
def test_meaning_of_operations(outcome, calls):
    assert check([event for events in calls for event in events]).outcome == outcome


def test_an_early_del_lets_an_append_make_the_key_again():
    delete, append = call("del", process=1), call("append", "a", process=2)
    events = [*call("set", "b"), delete[0], *append, delete[1], *call("del", None, True)]
    assert check(events).outcome == "ok"


def test_a_violation_names_its_key_and_only_the_operations_that_conflict():
    noise = generate(Workload(600, 5, 3, timeouts=0), seed=1)
    stale = [*call("set", "a", key="k1"), *call("set", "b", key="k1"), *get("a", key="k1")]
    verdict = check(noise + stale + get("b", key="k1"))
    assert (verdict.outcome, verdict.key) == ("violation", "k1")
    assert labels(verdict.conflict) == ['set "b"', 'get -> "a"']
    assert labels(verdict.sources) == ['set "a"']
    assert 'key "k1"' in verdict.describe()
    assert "lines 1205-1206" in verdict.describe()


def test_a_read_of_a_failed_write_shows_that_write():
    verdict = check(call("set", "a", outcome="fail") + get("a"))
    assert labels(verdict.conflict + verdict.sources) == ['get -> "a"', 'set "a" (failed)']


@pytest.mark.parametrize("values", [None, 5])
@pytest.mark.parametrize("functions", [("get", "set"), ("get", "set", "cas"), FUNCTIONS])
@pytest.mark.slow
def test_contended_keys_are_decided(functions, values):
    for seed in range(3):
        events = generate(Workload(400, 50, 1, functions, values), seed)
        assert check(events).outcome == "ok"
        verdict = check(with_lost_write(events, seed))
        assert verdict.outcome == "violation"
        assert len(verdict.conflict) == 2


@pytest.mark.parametrize("functions", [("get", "append"), ("get", "incr")])
def test_contended_keys_that_are_never_overwritten(functions):
    events = generate(Workload(300, 50, 1, functions), seed=2)
    assert check(events).outcome == "ok"
    assert check(with_stale_read(events, seed=2)).outcome == "violation"


def test_a_timed_out_write_on_a_contended_key_takes_effect_only_once():
    events = generate(Workload(400, 50, 1, values=5), seed=1)
    flips = [event for n in range(50) for event in get(str(n % 2), process=99)]
    assert check(events + flips).outcome == "violation"


@pytest.mark.slow
def test_a_long_history_on_one_key():
    events = generate(Workload(10_000, 4, 1, FUNCTIONS, timeouts=0.01), seed=1)
    assert check(events).outcome == "ok"
    assert len(check(with_lost_write(events, seed=1)).conflict) == 2


def test_the_same_history_gets_the_same_evidence():
    events = with_stale_read(generate(Workload(400, 50), seed=1), seed=1)
    assert check(events).outcome == "violation"
    assert len({check(events).describe() for _ in range(5)}) == 1


def test_no_budget_gives_unknown():
    verdict = check(call("set", "a") + get("a"), budget_seconds=0)
    assert (verdict.outcome, verdict.undecided) == ("unknown", ("k0",))


def test_an_undecided_key_hides_no_violation_and_is_never_ok(monkeypatch):
    find_conflict = check_module.find_conflict

    def hard_first_key(operations, deadline):
        if operations[0].key == "hard":
            raise OutOfBudget
        return find_conflict(operations, deadline)

    monkeypatch.setattr(check_module, "find_conflict", hard_first_key)
    assert check(get(None, key="hard") + get("a")).outcome == "violation"
    assert check(get(None, key="hard") + get(None)).outcome == "unknown"


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (get("a")[1:], "line 1: process 0 gets an answer but has no open invoke"),
        (call("set", "a")[:1] + get("a")[1:], 'line 2: .* but invoked set "k0" on line 1'),
        (call("set"), 'needs a "value"'),
        (call("cas", "a"), r"must be \[old, new\]"),
        (call("cas", ["a", "b"], False), 'must have the type "fail"'),
        (call("incr", None, "many"), "must be an integer"),
        (call("del", None, "gone"), "the result of a del"),
        (get(["a"]), "a string, a number or null"),
    ],
)
def test_nonsense_is_refused(events, message):
    with pytest.raises(InputError, match=message):
        check(events)
