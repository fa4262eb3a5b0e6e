from collections import Counter
from types import SimpleNamespace

import pytest

from harmonia.cluster import Timing
from harmonia.codegen.program import FOR_READS
from harmonia.control import ReadReport
from harmonia.controlplane.switches.weights import Weights


class Group:
    """Readers in a closed loop, where a queue grows as its reader nears its speed."""

    def __init__(self, size):
        self.readers = tuple(range(size))
        self.weights, self.now = Weights(Timing()), 0
        self.totals = dict.fromkeys(self.readers, (0, 0))

    def run(self, speeds, rounds):
        """The share of its best throughput that the group reaches in the last round."""
        for _ in range(rounds):
            choices = self.weights.choices(self.readers)
            loads = [choices.count(r) / len(choices) / speeds[r] for r in self.readers]
            for reader, (arrived, queued) in self.totals.items():
                queue = round(1 / (1.01 - loads[reader] / max(loads)))
                self.totals[reader] = (arrived + 100, queued + 100 * queue)
            reports = {
                r: SimpleNamespace(reads=ReadReport(0, 0, *t)) for r, t in self.totals.items()
            }
            self.now += 1
            self.weights.step(self.readers, reports, self.now)
        return 1 / max(loads) / sum(speeds)


def test_weights_follow_a_straggler_and_come_back():
    group, uneven = Group(10), [0.5] + [1] * 9
    assert group.run(uneven, 1) < 0.6
    group.run(uneven, 10)
    assert sum(group.run(uneven, 1) for _ in range(20)) / 20 > 0.85
    group.run([1] * 10, 20)
    assert sum(group.run([1] * 10, 1) for _ in range(20)) / 20 > 0.85


@pytest.mark.parametrize("size", [0, 1, 3, 16, 32])
def test_the_choices_fit_the_table_and_begin_even(size):
    choices = Weights(Timing()).choices(tuple(range(size)))
    assert len(choices) <= FOR_READS
    assert set(choices) == set(range(size))
    assert len(set(Counter(choices).values())) <= 1
