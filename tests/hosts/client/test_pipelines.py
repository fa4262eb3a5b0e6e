"""Which commands travel together, and what becomes of a request's outcome."""

import math
from pathlib import Path

import msgspec
import pytest

from harmonia import cluster_file
from harmonia.errors import CommandError, Unavailable, UnknownOutcome
from harmonia.hosts.client.calls import Reply
from harmonia.hosts.client.pipelines import READ_LINGER, UNWRITTEN, WRITE_LINGER, Batcher, Pipeline
from harmonia.hosts.client.steps import step_for
from harmonia.hosts.store import batch
from harmonia.hosts.store.command import Command, Kind, Scope
from harmonia.wire import MAX_LISTED, Form, Mode, object_id
from harmonia.wire import Path as Way
from harmonia.wire.codec import encode
from harmonia.wire.key_list import LISTED_FORM, pack_list

KINDS = {"l": Kind.LOOKUP, "r": Kind.READ, "w": Kind.WRITE, "t": Kind.TAKE, "s": Kind.SWELL}
OK = b"+OK\r\n"


class Gateway:
    """A pipeline is spelt with a letter for each command's kind."""

    def __init__(self, settings=""):
        self.sent = []
        self.cluster = cluster = cluster_file.parse(settings, Path("test"))
        self.batcher = Batcher(cluster, lambda *call: self.sent.append(call))
        self.outcomes = {}

    def connect(self, letters, keys=None, value=b""):
        outcomes = []
        pipeline = Pipeline(outcomes.extend, outcomes.extend)
        keys = keys or [b"k"] * len(letters)
        for letter, key in zip(letters, keys, strict=True):
            command = Command((letter.encode(), key, value), key.split(), KINDS[letter], True)
            pipeline.steps.append(step_for(command, len(self.cluster.groups)))
        self.outcomes[pipeline] = outcomes
        return pipeline

    def send(self):
        """The requests of one round, spelt likewise."""
        self.sent.clear()
        for pipeline in self.outcomes:
            if pipeline.steps:
                self.batcher.offer(pipeline)
        self.batcher.flush()
        return self.spelt()

    def spelt(self):
        requests = [msgspec.msgpack.decode(request.payload[1:])[2] for request, _ in self.sent]
        return ["".join(command[0].decode() for command in each) for each in requests]

    def answer(self, replies, request=0, **header):
        self.sent[request][1](Reply(encode(batch.pack(replies), **header), 0, 1))

    def offer(self, letters, now):
        """A new connection for each letter. Returns when to flush again, and all that was sent."""
        for letter in letters:
            self.batcher.offer(self.connect(letter))
        return self.batcher.flush(now), " ".join(self.spelt())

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


def test_a_request_has_one_group_and_has_a_list_only_for_several_keys():
    gateway = Gateway("groups = 2")
    gateway.connect("wwwww", [b"a", b"b", b"d", b"d", b"a"])
    forms = []
    while requests := gateway.send():
        forms += [(letters, gateway.sent[0][0].form) for letters in requests]
        gateway.answer([OK] * len(requests[0]))
    assert forms == [("ww", LISTED_FORM), ("ww", 0), ("w", 0)]


def test_requests_and_their_expected_replies_fit_a_datagram():
    gateway = Gateway("mtu = 1500")
    gateway.connect("wwwww", value=bytes(500))
    assert gateway.drain() == "ww ww w"
    gateway.connect("l" * 9)
    gateway.send()
    gateway.answer([bytes(330)] * 3)
    assert gateway.drain(bytes(330)) == "lll lll"


@pytest.mark.parametrize("reads", ["wait", "paper"])
def test_connections_share_only_plain_commands(reads):
    gateway = Gateway(f'reads = "{reads}"')
    for letters in ("l", "ll", "w", "w", "r", "t", "wlw"):
        gateway.connect(letters)
    assert gateway.drain() == "lll ww r t wlw"


@pytest.mark.parametrize(("reads", "requests"), [("wait", ["ll"]), ("paper", ["l", "l"])])
def test_under_the_papers_policy_they_share_only_while_lists_are_checked(reads, requests):
    gateway = Gateway(f'reads = "{reads}"')
    for path, expected in ((Way.FAST, ["ll"]), (Way.NORMAL, ["ll"]), (Way.NORMAL, requests)):
        gateway.connect("l", [b"a"]), gateway.connect("l", [b"b"])
        assert gateway.send() == expected
        gateway.answer([OK, OK], path=path, mode=Mode.TRACKED)


def test_a_shared_request_lists_every_key_and_ends_where_its_list_is_full():
    gateway, keys = Gateway(), [b"%d" % number for number in range(MAX_LISTED + 3)]
    gateway.connect("w", [b" ".join(keys[:3])])
    for key in keys[3:]:
        gateway.connect("w", [key])
    assert gateway.send() == ["w" * (MAX_LISTED - 2), "www"]
    for (request, _), own in zip(gateway.sent, (keys[:MAX_LISTED], keys[MAX_LISTED:]), strict=True):
        expected = pack_list(list(map(object_id, own)))
        words = [sorted(memoryview(each).cast("I")) for each in (request.listed, expected)]
        assert request.form == LISTED_FORM and words[0] == words[1]


def read_for_a_while(gateway, seqs):
    pipeline = gateway.connect("l")
    step = pipeline.steps.pop()
    for seq in seqs:
        pipeline.steps.append(step)
        gateway.send()
        gateway.answer([OK], path=Way.FAST, seq=seq)


def share(gateway, letter, depth):
    """The sizes and forms of the requests for 64 commands, each with a key of its own."""
    for start in range(0, 64, depth):
        gateway.connect(letter * depth, [b"%d" % n for n in range(start, start + depth)])
    sizes = map(len, gateway.send())
    return [(size, request.form) for size, (request, _) in zip(sizes, gateway.sent, strict=True)]


CALM = [7] * (UNWRITTEN + 1)


def test_pipelined_reads_fill_a_request_while_nobody_writes():
    read_for_a_while(gateway := Gateway(), CALM)
    assert share(gateway, "l", 16) == [(64, Form.WIDE)]


@pytest.mark.parametrize(
    ("settings", "seqs", "letter", "depth"),
    [
        ("", CALM[1:], "l", 16),
        ("", [*CALM, 8], "l", 16),
        ("", CALM, "w", 16),
        ("", CALM, "l", 1),
        ('reads = "paper"', CALM, "l", 16),
    ],
    ids=["too soon", "after a write", "writes", "no pipelines", "the paper's policy"],
)
def test_all_others_keep_to_their_list(settings, seqs, letter, depth):
    read_for_a_while(gateway := Gateway(settings), seqs)
    assert share(gateway, letter, depth) == [(MAX_LISTED, LISTED_FORM)] * 2


@pytest.mark.parametrize(
    ("keys", "scope", "form"),
    [
        ([b"{t}a", b"{t}b"], Scope.NAMED, 0),
        ([b"a", b"b"], Scope.NAMED, LISTED_FORM),
        ([b"%d" % number for number in range(MAX_LISTED + 1)], Scope.NAMED, Form.WIDE),
        ([b"a", b"b"], Scope.GROUP, Form.WIDE),
        ([], Scope.NAMED, LISTED_FORM),
    ],
)
def test_a_command_is_listed_if_all_its_keys_are_known_and_fit(keys, scope, form):
    gateway = Gateway()
    step = step_for(Command((b"w",), keys, Kind.WRITE, scope=scope), 1)
    gateway.connect("").steps.append(step)
    gateway.send()
    assert gateway.sent[0][0].form == form


def test_clean_reads_are_answered_early_and_a_pipeline_keeps_its_order():
    gateway = Gateway()
    for letters in ("l", "l", "ll", "lll", "l"):
        gateway.connect(letters)
    gateway.send()
    early = encode(batch.pack([b"a", None, None, b"early", b"d", None, b"early"]))
    for _ in range(2):
        gateway.sent[0][0].on_part(early)
        assert list(gateway.outcomes.values()) == [[b"a"], [], [], [b"d"], []]
    gateway.answer([None, b"b", b"c", None, None, b"late", None, None], path=Way.WAIT)
    assert list(gateway.outcomes.values()) == [[b"a"], [b"b"], [b"c"], [b"d"], []]
    assert gateway.batcher.reads == {Way.FAST: 2, Way.WAIT: 2}
    assert gateway.send() == ["llll"]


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


def test_writes_gather_while_one_is_out_and_an_idle_group_gets_them_at_once():
    gateway = Gateway()
    assert gateway.offer("w", 0) == (math.inf, "w")
    assert gateway.offer("wwl", 1) == (1 + WRITE_LINGER, "w l")
    assert gateway.offer("w", 1.01) == (1 + WRITE_LINGER, "w l")
    gateway.answer([OK])
    assert gateway.offer("", 1.02) == (math.inf, "w l www")
    due, _ = gateway.offer("w", 2)
    assert gateway.offer("", due) == (math.inf, "w l www w")
    assert gateway.offer("w" * 64, 3) == (math.inf, "w l www w " + "w" * 64)


def test_a_few_reads_wait_for_a_crowd_that_is_out():
    gateway = Gateway()
    for letters in ("l" * 7, "l"):
        assert gateway.offer(letters, 0)[0] == math.inf
    assert gateway.offer("ll", 0) == (READ_LINGER, "lllllll l")
    gateway.answer([OK] * 7)
    assert gateway.offer("", 0) == (math.inf, "lllllll l ll")
