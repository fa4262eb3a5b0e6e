"""One mutant's trial, and the verdict on all."""

import contextlib
import io
import itertools
from typing import NamedTuple

import pytest

from harmonia.lab.sim.run import applications_of, simulate
from harmonia.lab.sim.soak import cases
from tests.mutants.mutant import ROOT, Mutant


class Unsound(Exception):
    """A trial shows nothing about its mutant."""


class Finding(NamedTuple):
    mutant: Mutant
    case: tuple[str, int, int] | None
    """The first random run that failed."""
    problem: str
    test_failed: bool

    def describe(self):
        lines = [self.mutant.name]
        if self.case:
            lines.append(f"{self.case[0]} seed {self.case[1]}: {self.problem}"[:96])
        else:
            lines.append("MISSED by the random runs")
        if self.mutant.test:
            lines.append(f"{'' if self.test_failed else 'MISSED by '}tests/{self.mutant.test}")
        return "\n    ".join(lines)


def attempt(mutant, seeds):
    """It searches the seeds, since any change to the simulator changes what each one does."""
    with mutant.applied():
        found, problem = _search(mutant.protocols, _suited(mutant, seeds))
        return Finding(mutant, found, problem, bool(mutant.test) and _fail([mutant.test]))


def _suited(mutant, seeds):
    """As many seeds as were asked for, if need be only of those that run its applications."""
    if mutant.applications is None:
        return seeds
    suited = (s for s in itertools.count(seeds[0]) if applications_of(s) == mutant.applications)
    return list(itertools.islice(suited, len(seeds)))


def _search(protocols, seeds):
    for case in sorted(cases(protocols, seeds, None), key=lambda case: case[1]):
        if text := simulate(*case).problem:
            lines = text.partition("\nBefore that")[0].strip().splitlines()
            return case, lines[-1 if text.startswith("crash") else 0]
    return None, ""


def control(findings):
    """What fails without a mutant has not caught it."""
    for case in sorted({finding.case for finding in findings if finding.case}):
        if problem := simulate(*case).problem:
            raise Unsound(f"{case[0]} seed {case[1]} fails with no mutant: {problem}")
    tests = sorted({finding.mutant.test for finding in findings if finding.mutant.test})
    if tests and _fail(tests):
        raise Unsound(f"one of these tests fails with no mutant: {', '.join(tests)}")


def _fail(tests):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        paths = [f"{ROOT}/tests/{test}" for test in tests]
        status = pytest.main(["-qx", "--tb=line", "--assert=plain", "-pno:cacheprovider", *paths])
    if status not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        raise Unsound(f"pytest could not run {', '.join(tests)}:\n{output.getvalue()}")
    return status == pytest.ExitCode.TESTS_FAILED


def verdict(findings, seeds):
    """The summary, and whether all are caught, nine in ten of them by the random runs."""
    total, found = len(findings), sum(each.case is not None for each in findings)
    survivors = [each.mutant.name for each in findings if not (each.case or each.test_failed)]
    blind = [each.mutant.name for each in findings if each.mutant.test and not each.test_failed]
    enough = 10 * found >= 9 * total
    lines = [
        f"{total - len(survivors)} of {total} mutants are caught by a test or a seed.",
        f"The random runs alone find {found} of {total},"
        f" in {len(seeds)} seeds of each protocol, from {seeds[0]} on.",
        *(f"FAILED: this one survives: {name}" for name in survivors),
        *(f"FAILED: its named test passes: {name}" for name in blind),
        *["FAILED: the random runs must find nine in ten"] * (not enough),
    ]
    return "\n".join(lines), enough and not survivors and not blind
