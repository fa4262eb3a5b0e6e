"""Which commands travel together, and what becomes of a request's outcome."""

from pathlib import Path

import pytest

from harmonia import cluster_file
from harmonia.errors import CommandError, Unavailable, UnknownOutcome
from harmonia.hosts.client.calls import Reply
from harmonia.hosts.client.pipelines import Batcher, Pipeline
from harmonia.hosts.store import batch, resp
from harmonia.hosts.store.commands import Kind
from harmonia.wire import Form
from harmonia.wire.codec import encode

KINDS = {"l": Kind.LOOKUP, "r": Kind.READ, "w": Kind.WRITE, "t": Kind.TAKE, "s": Kind.SWELL}
OK = b"+OK\r\n"


class Gateway:
    """A pipeline is spelt with a letter for each command's kind."""

    def __init__(self, settings=""):
        self.sent = []
        cluster = cluster_file.parse(settings, Path("test"))
        self.batcher = Batcher(cluster, lambda *call: self.sent.append(call))
        self.outcomes = {}

    def connect(self, letters, keys=None, value=b""):
        outcomes = []
        pipeline = Pipeline(outcomes.extend, outcomes.extend)
        keys = keys or [b"k"] * len(letters)
        for letter, key in zip(letters, keys, strict=True):
            pipeline.steps.append((key, KINDS[letter], resp.command(letter.encode(), key, value)))
        self.outcomes[pipeline] = outcomes
        return pipeline

    def send(self):
        """The requests of one round, spelt likewise."""
        self.sent.clear()
        for pipeline in self.outcomes:
            if pipeline.steps:
                self.batcher.offer(pipeline)
        self.batcher.flush()
        requests = [batch.unpack(request.payload) for request, _ in self.sent]
        return ["".join(resp.parse_command(c)[0].decode() for c in each) for each in requests]

    def answer(self, replies, request=0):
        self.sent[request][1](Reply(encode(batch.pack(replies)), 0, 1))

    def drain(self, reply=OK):
        rounds = []
        while requests := self.send():
            rounds += requests
            for number, letters in enumerate(requests):
                self.answer([reply] * len(letters), number)
        return " ".join(rounds)


@pytest.mark.parametrize(
    "requests",
    ["llrl", "wtww", "ll wlwllllw l", "w lllll w", "w r w", "w lr w", "wws s w", "w" * 64 + " w"],
)
def test_where_a_pipeline_is_cut(requests):
    gateway = Gateway()
    gateway.connect(requests.replace(" ", ""))
    assert gateway.drain() == requests


def test_a_request_has_one_group_and_is_wide_only_for_several_keys():
    gateway = Gateway("groups = 2")
    gateway.connect("wwwww", [b"a", b"b", b"d", b"d", b"a"])
    forms = []
    while requests := gateway.send():
        forms += [(letters, gateway.sent[0][0].form) for letters in requests]
        gateway.answer([OK] * len(requests[0]))
    assert forms == [("ww", Form.WIDE), ("ww", 0), ("w", 0)]


def test_requests_and_their_expected_replies_fit_a_datagram():
    gateway = Gateway("mtu = 1500")
    gateway.connect("wwwww", value=bytes(600))
    assert gateway.drain() == "ww ww w"
    gateway.connect("l" * 9)
    gateway.send()
    gateway.answer([bytes(400)] * 3)
    assert gateway.drain(bytes(400)) == "lll lll"


@pytest.mark.parametrize(
    ("reads", "requests"), [("wait", "lll ww r t wlw"), ("paper", "l ll w w r t wlw")]
)
def test_connections_share_only_plain_commands_and_not_under_the_papers_policy(reads, requests):
    gateway = Gateway(f'reads = "{reads}"')
    for letters in ("l", "ll", "w", "w", "r", "t", "wlw"):
        gateway.connect(letters)
    assert gateway.drain() == requests


def test_each_gets_its_own_replies_and_what_was_not_reached_is_sent_again():
    gateway = Gateway()
    for letters in ("l", "ll", "l"):
        gateway.connect(letters)
    assert gateway.send() == ["llll"]
    gateway.answer([b":1\r\n", b":2\r\n"])
    assert gateway.send() == ["l", "l"]
    gateway.answer([b":4\r\n"], 1)
    gateway.answer([b":3\r\n"], 0)
    assert list(gateway.outcomes.values()) == [[b":1\r\n"], [b":2\r\n", b":3\r\n"], [b":4\r\n"]]


def test_a_lost_request_is_not_sent_again_and_each_command_gets_its_error():
    gateway = Gateway()
    pipeline = gateway.connect("wlwr")
    gateway.send()
    gateway.sent[0][1](UnknownOutcome("no reply came"))
    kinds = list(map(type, gateway.outcomes[pipeline]))
    assert kinds == [UnknownOutcome, Unavailable, UnknownOutcome]
    assert gateway.drain() == "r"


def test_commands_travel_alone_once_a_batch_has_been_refused():
    gateway = Gateway()
    pipeline = gateway.connect("ww", [b"a", b"b"])
    gateway.send()
    gateway.sent[0][1](CommandError("ERR the P4 program does not support it"))
    assert gateway.drain() == "w w"
    assert gateway.outcomes[pipeline] == [OK, OK]


def test_a_few_wait_for_a_crowd_of_their_own_kind_that_is_out():
    gateway = Gateway()

    def offer(letters):
        for letter in letters:
            gateway.batcher.offer(gateway.connect(letter))
        return gateway.batcher.flush(patient=True), len(gateway.sent)

    assert [offer("w" * 7), offer("w"), offer("w"), offer("wl")] == [
        *[(False, 1), (False, 2)],
        *[(True, 2), (True, 3)],
    ]
    gateway.answer([OK] * 7)
    assert offer("") == (False, 4)
    assert len(batch.unpack(gateway.sent[-1][0].payload)) == 2
    assert [offer("w" * 6), offer("w" * 9), offer("w")] == [(False, 5), (False, 6), (True, 6)]
    assert (gateway.batcher.flush(), len(gateway.sent)) == (False, 7)
