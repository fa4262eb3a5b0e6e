"""A quick part of `make model-check`."""

import dataclasses
import re

import pytest

from spec import check

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _quick_start(monkeypatch):
    """Runs this short take half the time without Java's optimizing compiler."""
    monkeypatch.setenv("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1")


def passes(model):
    if reason := check.obstacle():
        pytest.skip(reason)
    return check.as_expected(model, check.run_tlc(model))


def test_the_design_holds_across_a_failover():
    assert passes(dataclasses.replace(check.MODELS["epochs"], max_writes=2))


def test_a_missing_guard_is_rejected():
    assert passes(check.MODELS["NoBehindGuard"])


def test_reads_that_wait_hold_among_wide_writes():
    assert passes(dataclasses.replace(check.MODELS["wide"], max_writes=2))


def test_a_list_that_omits_a_key_is_rejected():
    assert passes(check.MODELS["WriteListOmitsKey"])


def test_an_error_of_tlc_is_neither_a_pass_nor_a_rejection():
    for name in ("table", "NoLease"):
        assert not check.as_expected(
            check.MODELS[name], "Error: Parsing or semantic analysis failed"
        )


def test_every_flaw_in_the_specification_has_a_model():
    flaws = set(re.findall(r'Flaw [=#] "(\w+)"', check.SPEC.read_text()))
    assert flaws == {model.flaw for model in check.MODELS.values()} - {"none"}
