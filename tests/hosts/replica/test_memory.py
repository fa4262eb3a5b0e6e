"""How a leader holds the memory of its peers against its own."""

import pytest

from harmonia.hosts.replica.apply.memory import MemoryGauge

LIMIT = 1000


class Store:
    used = 0

    def memory(self):
        yield from ()
        return self.used


def gauge_that_measured(*measurements):
    store = Store()
    gauge = MemoryGauge(store, LIMIT)
    for index, store.used in measurements:
        gauge.grow(0, index)
        list(gauge.measure())
    return gauge


def margin(gauge):
    return gauge.excess - (gauge.used - LIMIT)


@pytest.mark.parametrize(
    ("peer", "expected"),
    [
        pytest.param((30, 640), 40, id="at the same index"),
        pytest.param((30, 500), 0, id="a smaller peer"),
        pytest.param((20, 1100), 0, id="before an eviction"),
        pytest.param((25, 1130), 30, id="between two measurements"),
        pytest.param((31, 900), 0, id="ahead"),
        pytest.param((5, 900), 0, id="too long ago"),
        pytest.param((30, 9000), 250, id="bloated"),
    ],
)
def test_a_peer_is_compared_at_its_own_place_in_the_log(peer, expected):
    gauge = gauge_that_measured((10, 900), (20, 1100), (30, 600))
    gauge.compare({1: peer})
    assert margin(gauge) == expected


@pytest.mark.parametrize(
    ("later", "expected"),
    [({1: (11, 0)}, 40), ({1: (0, 0)}, 0), ({}, 0)],
    ids=["until the next comparison", "not past its restart", "not past its removal"],
)
def test_a_margin_lasts(later, expected):
    gauge = gauge_that_measured((10, 900))
    gauge.compare({1: (10, 940)})
    gauge.compare(later)
    assert margin(gauge) == expected


def test_measurements_of_undone_writes_and_of_a_replaced_store_are_forgotten():
    gauge = gauge_that_measured((10, 900), (20, 100), (15, 950))
    gauge.compare({1: (20, 300)})
    assert (margin(gauge), gauge.last) == (0, (15, 950))
    gauge.compare({1: (15, 990)})
    gauge.restart()
    assert (margin(gauge), gauge.last) == (0, (0, 0))
