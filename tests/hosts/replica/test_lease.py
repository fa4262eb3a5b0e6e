"""Replica 0 of three. A lease lasts 10 s and a promise 11 s, and its first life began long ago."""

import pytest

from harmonia.cluster import Timing
from harmonia.hosts.replica.peers.lease import Beat, Lease, Term

TIMING = Timing(lease=10, drift=0.1)
EARLIER, TERM, NEXT_VIEW, NEXT_EPOCH = Term(0, 1), Term(1, 1), Term(2, 1), Term(1, 2)
ALL = (0, 1, 2)


def lease_in_term(voters=ALL, needed=2):
    lease = Lease(0, 3, 1000, TIMING, now=-100)
    lease.enter(TERM, voters, needed, now=0)
    return lease


def hear(lease, peer, now, echo=0, term=TERM, number=1, incarnation=1):
    return lease.on_beat(peer, incarnation, term, Beat(number, (echo, 0, 0)), now)


@pytest.mark.parametrize(
    ("needed", "echoes", "end"),
    [
        pytest.param(2, [], None, id="no echo"),
        pytest.param(2, [(1, 1)], 11, id="from the sending, not the receipt"),
        pytest.param(2, [(1, 1), (1, 3)], 13, id="renewed"),
        pytest.param(2, [(1, 3), (1, 1)], 13, id="an overtaken echo takes nothing away"),
        pytest.param(2, [(1, 1), (2, 3)], 13, id="a majority lasts as its best peer"),
        pytest.param(3, [(1, 1), (2, 3)], 11, id="all last as the worst"),
        pytest.param(3, [(1, 1), (1, 3)], None, id="one peer does not count twice"),
    ],
)
def test_when_a_lease_ends(needed, echoes, end):
    """`echoes` are the peer, and when the beat that it echoes was sent. All arrive at 5."""
    lease = lease_in_term(needed=needed)
    numbers = {sent: lease.beat(sent).number for sent in (1, 3)}
    for peer, sent in echoes:
        hear(lease, peer, 5, numbers[sent])
    assert lease.held(5 if end is None else end - 0.01) == (end is not None)
    assert not lease.held(end or 5)


@pytest.mark.parametrize(
    ("voters", "term", "offset"),
    [
        pytest.param(ALL, EARLIER, 0, id="from an earlier term"),
        pytest.param(ALL, NEXT_VIEW, 0, id="from a later view"),
        pytest.param(ALL, NEXT_EPOCH, 0, id="from a later epoch"),
        pytest.param(ALL, TERM, -500, id="of an earlier life's beat"),
        pytest.param((0, 2), TERM, 0, id="from outside the view"),
        pytest.param((1, 2), TERM, 0, id="to a replica outside the view"),
    ],
)
def test_an_echo_that_grants_nothing(voters, term, offset):
    lease = lease_in_term(voters)
    hear(lease, 1, 2, lease.beat(1).number + offset, term)
    assert not lease.held(2)


def test_a_new_term_ends_the_lease_and_its_old_beats_do_not_renew_it():
    lease = lease_in_term()
    number = lease.beat(1).number
    hear(lease, 1, 2, number)
    assert lease.held(3)
    lease.enter(NEXT_EPOCH, ALL, 2, now=3)
    hear(lease, 1, 4, number, NEXT_EPOCH)
    assert not lease.held(4)


def test_a_lone_member_needs_nobody():
    assert lease_in_term((0,), 1).held(1e9)


@pytest.mark.parametrize(
    ("before", "after", "free"),
    [
        pytest.param([], [], 5, id="no promise"),
        pytest.param([(1, 1, 1)], [], 12, id="a lease and the drift"),
        pytest.param([(1, 1, 1), (1, 2, 3)], [], 14, id="renewed"),
        pytest.param([(1, 1, 1), (1, 1, 3)], [], 12, id="a repeat renews nothing"),
        pytest.param([(1, 1, 1), (2, 1, 3)], [], 14, id="the last of two"),
        pytest.param([(1, 1, 1)], [(1, NEXT_VIEW)], 5, id="released by a later view"),
        pytest.param([(1, 1, 1)], [(1, NEXT_EPOCH)], 5, id="released by a later epoch"),
        pytest.param([(1, 1, 1), (2, 1, 3)], [(2, NEXT_VIEW)], 12, id="one of two released"),
        pytest.param([(1, 1, 1)], [(1, TERM)], 12, id="not released or renewed by its own term"),
        pytest.param([(1, 1, 1)], [(1, EARLIER)], 12, id="not released by an earlier term"),
    ],
)
def test_how_long_a_new_term_waits(before, after, free):
    """The term changes at 5. Beats come `before` as (peer, number, time), and then `after`."""
    lease = lease_in_term()
    for peer, number, now in before:
        hear(lease, peer, now, number=number)
    assert lease.fenced(4)
    lease.enter(NEXT_VIEW, ALL, 2, now=5)
    for peer, term in after:
        hear(lease, peer, 5, term=term, number=9)
    assert lease.fenced(free + 0.01)
    assert free == 5 or not lease.fenced(free - 0.01)


def test_a_restarted_replica_waits_out_the_promises_that_it_forgot():
    lease = Lease(0, 3, 1000, TIMING, now=0)
    lease.enter(TERM, ALL, 2, now=1)
    hear(lease, 1, 2, term=NEXT_VIEW)
    assert [lease.fenced(now) for now in (2, 10.99, 11.01)] == [False, False, True]


@pytest.mark.parametrize(
    ("beats", "echo"),
    [
        pytest.param([(1, 5), (1, 6)], 6, id="in order"),
        pytest.param([(1, 6), (1, 5)], 6, id="overtaken"),
        pytest.param([(1, 6), (2, 3)], 3, id="a new life may count from lower"),
    ],
)
def test_the_latest_beat_is_echoed_and_only_the_first_at_once(beats, echo):
    lease = lease_in_term()
    urgent = [hear(lease, 1, 1, number=number, incarnation=life) for life, number in beats]
    assert urgent == [True, False]
    assert lease.beat(2).echoes == (0, echo, 0)


def test_a_peer_is_in_touch_at_first_and_then_only_while_it_echoes():
    lease = lease_in_term()
    hear(lease, 1, 6, lease.beat(5).number)
    hear(lease, 2, 6)
    touch = [(lease.in_touch(1, now), lease.in_touch(2, now)) for now in (9, 10, 15)]
    assert touch == [(True, True), (True, False), (False, False)]
