"""A herald and its recipients, joined by hand: what is told, when, and after which failures."""

from collections import Counter

import pytest

from harmonia.hosts.client.lobby import Lobby
from harmonia.hosts.client.planner import Await
from harmonia.hosts.client.subscribers import TIMEOUT, Subscriber, Subscribers
from harmonia.hosts.keyspace import events
from harmonia.hosts.replica.herald import Herald, Office
from harmonia.hosts.replica.peers.lease import Term
from harmonia.lab.sim.system import base_cluster
from harmonia.messages import pack, unpack
from harmonia.wire.events import WINDOW, Published, Topic

CLUSTER = base_cluster("chain", 3)


class Group:
    """Three replicas that apply each entry together. `serving` is the one that is followed."""

    def __init__(self):
        self.events = [events.Events() for _ in range(3)]
        self.heralds = [Herald(each, 0.1, Counter()) for each in self.events]
        self.subscribers = Subscribers(CLUSTER)
        self.serving, self.generation, self.cut = 2, 1, set()
        self.last = self.commit = 0
        self.now = 0.0

    def write(self, payload=None, key=None, commits=True):
        self.last += 1
        for each in self.events:
            if payload is not None:
                each.publish(Published(Topic.CHANNEL, b"c", payload))
            each.touch([key])
            each.seal(self.last)
        self.commit = self.last if commits else self.commit

    def run(self, seconds=0.05):
        for _ in range(round(seconds / 0.01)):
            self.now += 0.01
            self.subscribers.tick(self.now)
            for link, follow in self.subscribers.outbox:
                if follow is None:
                    self.heralds[link.replica].on_unfollow(link)
                elif link.replica not in self.cut:
                    self.heralds[link.replica].on_follow(link, *unpack(pack(follow)))
            self.subscribers.outbox.clear()
            for link, news in self.speak():
                if link.replica not in self.cut:
                    self.subscribers.receive(link, *unpack(pack(news)), self.now)

    def speak(self):
        for me, herald in enumerate(self.heralds):
            office = Office(7, self.generation, Term(1, 1))
            herald.attend(office if me == self.serving else None, self.last)
            yield from herald.release(self.commit, self.now)

    def subscribe(self):
        heard = []
        subscriber = Subscriber(
            lambda _, message: heard.append(message.payload), lambda _: heard.append("lost")
        )
        self.subscribers.change(subscriber, [(Topic.CHANNEL, b"c")], [], lambda: heard.append("on"))
        self.run()
        return heard


@pytest.fixture
def group():
    return Group()


def test_a_subscription_begins_after_all_that_the_log_has(group):
    early = group.subscribe()
    group.write(b"answered, though not yet known to have committed", commits=False)
    late = group.subscribe()
    assert (early, late) == (["on"], [])
    group.commit = group.last
    group.run()
    group.write(b"new")
    group.run()
    assert (len(early), late) == (3, ["on", b"new"])


def test_what_is_undone_is_never_told(group):
    heard = group.subscribe()
    group.write(b"kept", commits=False)
    group.write(b"undone", commits=False)
    group.run()
    group.last -= 1
    for each in group.events:
        each.go_back(group.last)
    group.write(b"instead")
    group.run()
    assert heard == ["on", b"kept", b"instead"]


@pytest.mark.parametrize("silently", [True, False])
def test_a_recipient_resumes_at_the_next_replica(group, silently):
    heard = group.subscribe()
    group.write(b"1")
    group.run()
    group.serving, group.cut = 1, {2} if silently else set()
    group.write(b"2")
    group.run(CLUSTER.timing.lease + 0.05 if silently else 0.05)
    assert heard == ["on", b"1", b"2"]


def test_a_recipient_counts_once_however_many_links_it_has(group):
    group.heralds[2].on_unfollow = lambda link: None
    group.subscribe()
    audience = group.events[2].audience
    assert len(group.heralds[2].recipients) == len(CLUSTER.schedulers) > 1
    assert audience.receivers(Topic.CHANNEL, b"c") == 1
    group.subscribe()
    assert audience.receivers(Topic.CHANNEL, b"c") == 2


def test_lost_news_is_told_again(group):
    heard = group.subscribe()
    for payload, cut in ((b"1", {2}), (b"2", set())):
        group.cut = cut
        group.write(payload)
        group.run()
    assert heard == ["on", b"1", b"2"]


@pytest.mark.parametrize("missed", [0, 1])
def test_a_replica_that_took_a_snapshot_serves_only_those_who_miss_nothing(group, missed):
    heard = group.subscribe()
    group.write(b"1")
    group.run()
    group.cut = {2}
    for _ in range(missed):
        group.write(b"2")
    group.events[1].restore(group.events[2].published)
    group.serving = 1
    group.run(1)
    group.write(b"3")
    group.run()
    assert heard == ["on", b"1", "lost" if missed else b"3"]


def test_a_new_generation_ends_every_subscription(group):
    heard = group.subscribe()
    group.generation += 1
    group.run()
    assert heard == ["on", "lost"]


def test_a_subscription_that_no_replica_confirms_fails(group):
    group.serving = None
    heard = group.subscribe()
    group.run(TIMEOUT)
    assert heard == ["lost"]


def test_a_recipient_that_takes_nothing_costs_a_window_and_the_buffer(group):
    heard, sent, payload = group.subscribe(), 0, bytes(WINDOW // 8)
    for _ in range(2 * events.MAX_KEPT_BYTES // len(payload)):
        group.write(payload)
        sent += sum(len(news.messages) for _, news in group.speak())
    assert sent <= 8
    assert len(group.events[2].messages) * len(payload) <= events.MAX_KEPT_BYTES
    group.run(1)
    assert heard == ["on", "lost"]


def test_one_event_wakes_one_guest_and_each_that_leaves_the_next(group):
    lobby, woken = Lobby(group.subscribers), []
    wait = Await([b"k"], 0, "list", 0)
    first, second = (lobby.enter(wait, lambda n=n: woken.append(n)) for n in (1, 2))
    lobby.sleep(first), lobby.sleep(second)
    group.run()
    assert woken == [1], "a push may have come before the key was followed"
    group.write(key=b"k")
    group.run()
    lobby.sleep(first)
    assert woken == [1, 1], "a push came while it looked"
    lobby.sleep(first)
    group.write(key=b"other")
    group.run(1)
    assert woken == [1, 1]
    group.serving = 1
    group.run()
    lobby.leave(first)
    assert woken == [1, 1, 1, 2]
    lobby.leave(second)
    for now in (0, 100):
        lobby.tick(now)
    group.run()
    assert not any(each.awaited for each in group.events)
