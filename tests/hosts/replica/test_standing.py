import pytest

from harmonia.cluster import Timing
from harmonia.hosts.replica.peers.heartbeat import Heartbeat
from harmonia.hosts.replica.peers.standing import Standing


def member(me):
    standing = Standing(Timing(), 2, me, nonce=100 * (me + 1), now=0.0)
    standing.enter_generation(1)
    standing.learn_incarnation(me, 5)
    standing.enter_view(0, (0, 1), 2)
    return standing, Heartbeat(standing)


@pytest.mark.parametrize(
    ("change", "current"),
    [({}, True), ({"generation": 2}, False), ({"incarnation": 4}, False), ({"sender": 2}, False)],
)
def test_only_the_latest_life_in_this_generation_is_heard(change, current):
    (a, _), (b, _) = member(0), member(1)
    a.on_envelope(b.envelope(), 0.0)
    assert a.is_current(b.envelope()._replace(**change)) == current


def test_beats_bring_a_lease_the_least_memory_and_news_of_a_slow_store():
    (a, heart_a), (_, heart_b) = member(0), member(1)
    [(_, *beat)] = heart_a.beats(True, False, 900, (0, 0), 0.0)
    assert heart_b.on_beat(*beat), "a newcomer is answered at once"
    assert not a.leased
    [(_, *answer)] = heart_b.beats(False, True, 700, (8, 650), 0.0)
    heart_a.on_beat(*answer)
    assert a.leased
    assert heart_a.least_memory(900) == 700
    assert heart_a.measurements() == {1: (8, 650)}
    assert heart_a.slow_until > a.now
    assert heart_b.beats(False, True, 700, (8, 650), 0.0) == []


def test_a_beat_that_comes_after_a_later_one_tells_nothing():
    (a, heart_a), (_, heart_b) = member(0), member(1)
    [(_, *early)] = heart_b.beats(True, True, 700, (8, 650), 1.0)
    [(_, *late)] = heart_b.beats(True, False, 800, (9, 750), 2.0)
    heart_a.on_beat(*late)
    heart_a.on_beat(*early)
    assert heart_a.least_memory(900) == 800
    assert heart_a.measurements() == {1: (9, 750)}
    assert heart_a.time_of_day(3.0) == 2000
    assert heart_a.slow_until < a.now


def test_a_new_life_is_believed_though_its_beats_have_lower_numbers():
    (_, heart_a), (_, heart_b) = member(0), member(1)
    [(_, envelope, beat)] = heart_b.beats(True, False, 800, (9, 750), 2.0)
    heart_a.on_beat(envelope, beat)
    reborn = envelope._replace(incarnation=envelope.incarnation + 1)
    heart_a.on_beat(reborn, beat._replace(number=1, max_memory=700, wall=1.0))
    assert (heart_a.least_memory(900), heart_a.time_of_day(3.0)) == (700, 1000)
