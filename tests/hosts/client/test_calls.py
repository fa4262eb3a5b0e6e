"""One client of a group of three, behind switches 0 and 1."""

import math
import random
from pathlib import Path as File

import pytest

from harmonia import cluster_file
from harmonia.errors import CommandError, InputError, Unavailable, UnknownOutcome
from harmonia.hosts.client import calls, requests
from harmonia.hosts.client.calls import INDEX_LIFE, MIN_RETRY, OUTAGE_RETRY, Calls, Reply
from harmonia.wire import Mode, Notice, Op, Path, Status
from harmonia.wire.codec import HEADER_SIZE, decode, rewrite

CLUSTER = cluster_file.parse("replicas = 3\nspares = 0\n", File("test"))
TIMEOUT = 5.0
GET = requests.get("k")
SET = requests.command(True, "SET", "k", "v")
LARGE = requests.command(True, "SET", "k", "v" * 100_000)
OK, LOGGED = Status.OK, Status.LOGGED


class Client:
    def __init__(self, **options):
        self.calls = Calls(CLUSTER, TIMEOUT, random.Random(0), **options)
        self.now, self.outcomes, self.sent = 0.0, [], []
        self.packet = None
        """The last one sent."""

    def start(self, request):
        self.calls.start(request, self.outcomes.append, self.now)
        return self._collect()

    def start_write(self, request=SET):
        """As far as the attempt that can take effect."""
        self.start(request)
        self.hear(Status.EXPIRED, index=7)

    def hear(self, status, payload=b"", switch=0, to=None, bulk=False, **fields):
        reply = rewrite(to or self.packet, payload, **{"op": Op.REPLY, "status": status} | fields)
        self.calls.receive(switch, reply, self.now, bulk)
        return self._collect()

    def wait(self, seconds):
        end = self.now + seconds
        while self.calls.deadline <= end:
            self.now = self.calls.deadline
            self.calls.tick(self.now)
        self.now = end
        return self._collect()

    def _collect(self):
        """The switches that were sent something."""
        sent = list(self.calls.datagrams)
        self.calls.datagrams.clear()
        self.sent += [packet for _, packet in sent]
        self.packet = self.sent[-1] if self.sent else None
        return [switch for switch, _ in sent]

    @property
    def kinds(self):
        return [type(outcome) for outcome in self.outcomes]


@pytest.fixture
def client():
    return Client()


@pytest.mark.parametrize(
    ("status", "kinds", "at_once", "soon"),
    [
        (OK, [Reply], [], []),
        (Status.INVALID, [CommandError], [], []),
        (Status.WRONG_GROUPS, [InputError], [], []),
        (Status.EXPIRED, [UnknownOutcome], [], []),
        (Status.STANDBY, [], [0, 1], []),
        (Status.MOVED, [], [0, 1], []),
        (Status.LATE, [], [], [0, 1]),
        (Status.FULL, [], [], [0, 1]),
        (Status.BUSY, [], [], [0, 1]),
        (Status.DOWN, [], [], [0, 1]),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_what_follows_each_answer_to_a_write(client, status, kinds, at_once, soon):
    client.start_write()
    assert (client.hear(status), client.wait(MIN_RETRY / 2)) == (at_once, soon)
    assert client.kinds == kinds


@pytest.mark.parametrize(
    "change", [{"request": 9}, {"session": 9}, {"version": 99}, {"op": Op.READ}], ids=str
)
def test_what_is_not_the_calls_reply_is_ignored(client, change):
    client.start(GET)
    client.hear(OK, **change)
    client.calls.receive(0, b"short", 0)
    assert client.outcomes == []


def test_a_call_ends_once_and_its_reply_does_not_end_the_next(client):
    client.start(GET)
    first = client.packet
    client.hear(OK)
    client.hear(OK)
    client.start(GET)
    assert decode(client.packet)["session"] == decode(first)["session"]
    client.hear(OK, to=first)
    assert client.kinds == [Reply]


@pytest.mark.parametrize("abandoned", [False, True])
@pytest.mark.parametrize(
    ("begin", "error"),
    [
        pytest.param(lambda client: client.start(GET), Unavailable, id="a read"),
        pytest.param(lambda client: client.start(SET), Unavailable, id="a write with no index"),
        pytest.param(Client.start_write, UnknownOutcome, id="a write"),
    ],
)
def test_only_a_write_that_could_run_has_an_unknown_outcome(client, begin, error, abandoned):
    begin(client)
    client.hear(Status.BUSY)  # A refusal says nothing of the other copies.
    client.wait(TIMEOUT - 0.01)
    assert client.outcomes == []
    client.calls.abandon() if abandoned else client.wait(0.02)
    assert (client.kinds, client.calls.deadline) == ([error], math.inf)


def test_retries_are_the_same_request_and_back_off_to_a_limit(client):
    client.start_write()
    times = [0.0]
    for _ in range(8):
        assert client.wait(client.calls.deadline - client.now + 1e-9) == [0, 1]
        times.append(client.now)
    assert len(set(client.sent[1:])) == 1
    assert times[1] == pytest.approx(2 * MIN_RETRY)
    assert times[-1] - times[-2] == pytest.approx(OUTAGE_RETRY)


@pytest.mark.parametrize(("pause", "index"), [(INDEX_LIFE - 0.01, 8), (INDEX_LIFE, 0)])
def test_a_write_names_the_last_index_while_that_is_recent(client, pause, index):
    client.start_write()
    client.hear(OK, index=8)
    client.wait(pause)
    client.start(SET)
    assert [decode(packet)["index"] for packet in client.sent] == [0, 7, index]


def test_all_calls_follow_the_switch_that_answers(client):
    assert client.start(GET) + client.start(GET) == [0, 0]
    assert 1 in client.hear(OK, switch=1)
    assert client.sent[0] in client.sent[2:]
    assert client.start(GET) == [1]


@pytest.mark.parametrize(
    ("votes", "decided"),
    [
        pytest.param([(0, OK, 1, 5)], False, id="the leader alone"),
        pytest.param([(0, OK, 1, 5)] * 2, False, id="the leader twice"),
        pytest.param([(1, LOGGED, 1, 5), (2, LOGGED, 1, 5)], False, id="no leader"),
        pytest.param([(0, OK, 1, 5), (1, LOGGED, 2, 5)], False, id="two views"),
        pytest.param([(0, OK, 1, 5), (1, LOGGED, 1, 6)], False, id="two places"),
        pytest.param([(0, OK, 1, 5), (1, LOGGED, 1, 5)], True, id="the leader first"),
        pytest.param([(1, LOGGED, 1, 5), (0, OK, 1, 5)], True, id="the leader last"),
    ],
)
def test_a_sequenced_call_needs_a_majority_with_the_leader(client, votes, decided):
    client.start_write()
    for replica, status, view, index in votes:
        payload = b"result" if status is OK else b"\2"
        client.hear(status, payload, mode=Mode.SEQUENCED, replica=replica, order=view, index=index)
    assert [reply.packet[HEADER_SIZE:] for reply in client.outcomes] == [b"result"] * decided


def test_the_votes_say_how_many_make_a_majority(client):
    client.start_write()
    for replica, status, payload in [(0, OK, b"result"), (1, LOGGED, b"\3"), (4, LOGGED, b"\3")]:
        assert client.outcomes == []
        client.hear(status, payload, mode=Mode.SEQUENCED, replica=replica, order=1, index=5)
    assert len(client.outcomes) == 1


def test_a_fast_read_needs_no_majority(client):
    client.start(GET)
    client.hear(Status.VALUE, mode=Mode.SEQUENCED, path=Path.FAST)
    assert client.kinds == [Reply]


def test_a_large_body_is_uploaded_once_and_then_the_request_goes_again(client):
    client.start_write(LARGE)
    assert len(client.packet) == HEADER_SIZE
    client.hear(Status.NEED_BODY, replica=2)
    client.hear(Status.NEED_BODY, replica=2)
    (upload,) = client.calls.bulks
    assert (upload.replica, upload.packet[HEADER_SIZE:]) == (2, LARGE.payload)
    assert client.hear(Status.BUSY, replica=2, bulk=True) == [0]


@pytest.mark.parametrize(("status", "kinds", "again"), [(OK, [Reply], []), (Status.BUSY, [], [0])])
def test_a_large_reply_is_downloaded_once_or_asked_for_again(client, status, kinds, again):
    client.start(GET)
    client.hear(Status.TOO_BIG, replica=1)
    client.hear(Status.TOO_BIG, replica=1)
    (download,) = client.calls.bulks
    assert (download.replica, decode(download.packet)["op"]) == (1, Op.DOWNLOAD)
    assert (client.hear(status, bulk=True), client.kinds) == (again, kinds)


@pytest.mark.parametrize("notice", [Notice.RUNNING, Notice.WAIT])
@pytest.mark.parametrize(("patient", "end"), [(False, TIMEOUT), (True, calls.MAX_WAIT)])
def test_a_patient_call_lasts_while_the_group_is_at_work_but_not_for_ever(notice, patient, end):
    client = Client(patient=patient)
    client.start(GET)
    while not client.outcomes and client.now < 2 * end:
        client.hear(Status.BUSY, notice)
        client.wait(1)
    assert (client.kinds, client.now) == ([Unavailable], end)


def test_a_read_that_one_replica_holds_is_not_sent_again_when_another_refuses(client):
    client.start(GET)
    client.hear(Status.BUSY, Notice.RUNNING)
    client.hear(Status.BUSY, replica=1)
    lease = CLUSTER.timing.lease
    assert (client.wait(0.99 * lease), client.wait(0.02 * lease)) == ([], [0, 1])


def test_calls_are_bounded(client, monkeypatch):
    monkeypatch.setattr(calls, "MAX_CALLS", 2)
    assert [client.start(GET) for _ in range(3)] == [[0], [0], []]
    assert client.kinds == [Unavailable]
