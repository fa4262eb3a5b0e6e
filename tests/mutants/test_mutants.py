import re
import subprocess
import sys

import pytest

from tests.mutants.catalog import MUTANTS
from tests.mutants.mutant import ROOT, Stale
from tests.mutants.trial import Finding, verdict


@pytest.mark.parametrize("mutant", MUTANTS, ids=lambda mutant: mutant.name)
def test_each_mutant_still_applies_and_its_test_exists(mutant):
    with mutant.applied() as function:
        mutated = function.__code__
    assert mutated != function.__code__
    if mutant.test:
        file, name = mutant.test.split("::")
        assert f"def {name}(" in (ROOT / "tests" / file).read_text()


@pytest.mark.parametrize("change", [{"old": "not there"}, {"old": "self"}, {"path": "gone.py"}])
def test_a_mutant_must_fit_in_exactly_one_place(change):
    with pytest.raises(Stale, match="not once"), MUTANTS[0]._replace(**change).applied():
        pass


def test_a_mutant_must_lie_within_a_function():
    constant = MUTANTS[0]._replace(old="NO_VIEW: Final = -1", new="NO_VIEW: Final = 0")
    with pytest.raises(Stale, match="not within a function"), constant.applied():
        pass


@pytest.mark.parametrize(
    ("others", "complaint"),
    [
        ([("a test", True)], None),
        ([("a test", True)] * 2, "nine in ten"),
        ([(None, False)], "survives"),
        ([("a test", False)], "its named test passes"),
    ],
)
def test_the_verdict_on_nine_that_seeds_find_and_some_others(others, complaint):
    findings = [Finding(MUTANTS[0]._replace(test=None), ("vr", 0, 3), "stall", False)] * 9
    findings += [Finding(MUTANTS[0]._replace(test=t), None, "", failed) for t, failed in others]
    text, passed = verdict(findings, range(5))
    assert f"find 9 of {len(findings)}, in 5 seeds of each protocol, from 0 on" in text
    assert passed == (complaint is None)
    assert (complaint or "") in text


@pytest.mark.slow
def test_the_command_finds_a_mutant_and_leaves_the_source_alone():
    (mutant,) = (each for each in MUTANTS if each.name == "a primary commits what any backup has")
    before = (ROOT / mutant.path).read_bytes()
    command = [sys.executable, "-m", "tests.mutants", mutant.name, "--jobs=1"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert re.search(r"pb seed \d+: ", result.stdout)
    assert (ROOT / mutant.path).read_bytes() == before
