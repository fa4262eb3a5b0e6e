"""Each entry is one letter, so a string stands for a log."""

import random

import pytest

from harmonia.hosts.protocols import feed as feeds
from harmonia.hosts.protocols.feed import LAZY_ENTRIES, LAZY_SECONDS, Ack, Append, Feed, Intake
from harmonia.hosts.protocols.interface import RESEND
from harmonia.hosts.protocols.log import Log


class Host:
    def __init__(self):
        self.log, self.now, self.applied, self._sent = Log(), 0.0, 0, []
        self.incarnations = [1, 1]

    def send(self, peer, message):
        self._sent.append(message)

    def take(self):
        sent, self._sent = self._sent, []
        return sent

    def in_touch(self, peer):
        return True

    def mark(self, event):
        pass


def entries(letters):
    return tuple(letter.encode() for letter in letters)


def letters(log):
    return b"".join(log.between(log.base, log.last)).decode()


def append(after, text, commit=0, base=0, poll=False):
    return Append(after, entries(text), commit, base, poll)


def feed_that_sent(text):
    host = Host()
    feed = Feed(host, 1, have=0)
    for entry in entries(text):
        host.log.append([entry])
        feed.push()
    assert host.take() == [append(index, letter) for index, letter in enumerate(text)]
    return host, feed


@pytest.mark.parametrize(
    ("own", "appends", "log", "ack"),
    [
        pytest.param("", [(0, "a"), (1, "bc")], "abc", (3, 0, False), id="in order"),
        pytest.param("", [(0, "ab"), (0, "a")], "ab", (2, 0, False), id="a late copy"),
        pytest.param("", [(0, "ab"), (1, "bc")], "abc", (3, 0, False), id="an overlap"),
        pytest.param("", [(0, "a"), (2, "c")], "a", (1, 0, True), id="a gap"),
        pytest.param("", [(0, "ab", 1)], "ab", (2, 1, False), id="a commit"),
        pytest.param("", [(0, "a"), (2, "c", 3)], "a", (1, 1, True), id="a commit beyond a gap"),
        pytest.param("", [(2, "", 2), (0, "ab")], "ab", (2, 2, True), id="a commit that overtakes"),
        pytest.param("xyz", [(0, "a")], "ayz", (1, 0, False), id="its own entries are not acked"),
        pytest.param("xyz", [(0, "a", 3)], "ayz", (1, 1, False), id="nor committed"),
        pytest.param("xyz", [(2, "c")], "xyz", (0, 0, True), id="nor do they fill a gap"),
    ],
)
def test_what_an_intake_takes(own, appends, log, ack):
    """`own` entries came from a sequencer, and may differ from the sender's."""
    host = Host()
    intake = Intake(host, 0)
    host.log.append(entries(own))
    for each in appends:
        intake.on_append(append(*each))
    host.applied = host.log.commit
    intake.acknowledge()
    assert (letters(host.log), host.log.commit, host.take()) == (log, ack[1], [Ack(*ack)])


@pytest.mark.parametrize(
    ("arrival", "lazily", "acks"),
    [
        pytest.param(append(0, ""), False, [], id="no news"),
        pytest.param(append(0, "", poll=True), True, [(0, 0, False)], id="a poll"),
        pytest.param(append(0, "a", 1), False, [(1, 0, False)], id="done only once applied"),
        pytest.param(append(0, "a"), True, [], id="little news"),
        pytest.param(append(0, "a" * LAZY_ENTRIES), True, [(LAZY_ENTRIES, 0, False)], id="much"),
        pytest.param(append(1, "b"), True, [(0, 0, True)], id="a gap"),
    ],
)
def test_when_an_intake_acknowledges(arrival, lazily, acks):
    host = Host()
    intake = Intake(host, 0)
    intake.acknowledge()
    host.take()
    intake.on_append(arrival)
    intake.acknowledge(lazily)
    intake.acknowledge(lazily)
    assert host.take() == acks


@pytest.mark.parametrize(
    ("acks", "have", "done", "again"),
    [
        pytest.param([(2, 1, False)], 2, 1, [], id="progress"),
        pytest.param([(3, 2, False), (1, 0, False)], 3, 2, [], id="an overtaken ack"),
        pytest.param([(1, 0, True)], 1, 0, [(1, "bc")], id="a gap"),
        pytest.param([(1, 0, True)] * 2, 1, 0, [(1, "bc")], id="one gap told twice"),
        pytest.param([(2, 0, False), (0, 0, True)], 2, 0, [(2, "c")], id="an overtaken gap"),
    ],
)
def test_what_a_feed_makes_of_acks(acks, have, done, again):
    host, feed = feed_that_sent("abc")
    for ack in acks:
        feed.on_ack(Ack(*ack))
        feed.push()
    assert (feed.have, feed.done, host.take()) == (have, done, [append(*each) for each in again])


@pytest.mark.parametrize(
    ("ack", "silence", "polls"),
    [((0, 0), RESEND / 2, 0), ((0, 0), RESEND, 1), ((1, 0), RESEND, 1), ((1, 1), RESEND, 0)],
    ids=str,
)
def test_a_feed_polls_until_all_is_done(ack, silence, polls):
    host, feed = feed_that_sent("a")
    feed.on_ack(Ack(*ack, False))
    host.now = silence
    feed.tick()
    feed.tick()
    assert host.take() == [append(1, "", poll=True)] * polls


def test_a_feed_polls_a_peer_that_has_restarted():
    host, feed = feed_that_sent("a")
    feed.on_ack(Ack(1, 1, False))
    host.incarnations[1], host.now = 2, 1.0
    feed.tick()
    assert [append.poll for append in host.take()] == [True]


def test_a_commit_is_told_once():
    host, feed = feed_that_sent("ab")
    host.log.commit_to(1)
    feed.tell_commit()
    feed.tell_commit()
    assert host.take() == [append(2, "", commit=1)]


def test_a_lazy_ack_of_a_commit_waits_only_after_another():
    host = Host()
    intake, sent = Intake(host, 0), []
    for index, host.now in enumerate((0, LAZY_SECONDS / 2, LAZY_SECONDS)):
        intake.on_append(append(index, "a", commit=index + 1))
        host.applied = host.log.commit
        intake.acknowledge(lazily=True)
        sent += host.take()
    assert sent == [Ack(1, 1, False), Ack(3, 3, False)]


def test_a_feed_asks_for_an_ack_before_it_reaches_its_bound(monkeypatch):
    monkeypatch.setattr(feeds, "MAX_UNACKED_BYTES", 3000)
    host, feed = feed_that_sent("a")
    host.log.append(entries("b"))
    feed.push()
    assert host.take() == [append(1, "b", poll=True)]


def test_a_feed_stops_at_its_bound_until_an_ack_comes(monkeypatch):
    host, feed = feed_that_sent("a")
    monkeypatch.setattr(feeds, "MAX_UNACKED_BYTES", 1)
    host.log.append(entries("b"))
    feed.push()
    assert host.take() == []
    feed.on_ack(Ack(1, 0, False))
    feed.push()
    assert host.take() == [append(1, "b", poll=True)]


def test_a_feed_says_which_entries_it_no_longer_has():
    host, feed = feed_that_sent("abc")
    host.log.commit_to(2)
    host.log.trim(2)
    feed.on_ack(Ack(0, 0, True))
    feed.push()
    host.now = RESEND
    feed.tick()
    assert host.take() == [append(2, "", commit=2, base=2, poll=True)]


@pytest.mark.parametrize("seed", range(10))
def test_the_log_arrives_over_a_link_that_loses_repeats_and_reorders(seed):
    rng, sender, receiver, link = random.Random(seed), Host(), Host(), []
    feed, intake = Feed(sender, 1, have=0), Intake(receiver, 0)
    for step in range(400):
        sender.now = step * RESEND / 4
        sender.log.append(entries("abcdefghijklmnopqrstuvwxyz"[step : step + 1]))
        sender.log.commit_to(feed.have)
        feed.push()
        feed.tick()
        receiver.applied = receiver.log.commit
        intake.acknowledge()
        link += [m for m in sender.take() + receiver.take() for _ in range(rng.randrange(3))]
        rng.shuffle(link)
        for _ in range(min(len(link), 2)):
            message = link.pop()
            (feed.on_ack if isinstance(message, Ack) else intake.on_append)(message)
        assert feed.done <= feed.have <= min(intake.have, sender.log.last)
        assert letters(receiver.log) == letters(sender.log)[: intake.have]
    assert (receiver.applied, feed.done) == (26, 26)
