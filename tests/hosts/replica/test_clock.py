from harmonia.hosts.replica.peers.clock import GroupClock

VOTERS = (0, 1, 2)
OWN = 9000


def clock_with(*others):
    clock = GroupClock(me=0, drift=0.25)
    for peer, wall in enumerate(others, 1):
        clock.hear(peer, wall, now=0)
    return clock


def test_it_takes_a_majority_to_move_the_time_on():
    assert clock_with().read(VOTERS, OWN, 0) == 0
    assert clock_with(100).read(VOTERS, OWN, 0) == 100_000
    assert clock_with(100, 101).read(VOTERS, OWN, 0) == 101_000
    assert clock_with(100, 101).read((0, 1), OWN, 0) == 100_000


def test_a_silent_voters_clock_runs_as_slowly_as_drift_allows():
    assert clock_with(100).read(VOTERS, OWN, now=10) == 108_000
