"""A call that is a series of writes."""

import pytest

from harmonia.errors import CommandError, Unavailable, UnknownOutcome
from harmonia.hosts.client import large
from harmonia.hosts.client.calls import Reply
from harmonia.hosts.keyspace.assembly import LOST
from harmonia.hosts.store import pieces, resp
from harmonia.hosts.store.command import Command, Kind
from harmonia.wire import Form, Status
from harmonia.wire.codec import decode
from tests.hosts.client.test_calls import SET, TIMEOUT, Client


def started():
    command, client = Command((b"SET", b"k", b"v"), [b"k"], Kind.WRITE), Client()
    client.start_write(large.in_pieces(command, b"k", b"name", True, lambda: (1, 2)))
    return client


def test_each_write_follows_the_last_ones_answer_and_only_the_final_one_is_wide():
    client = started()
    for index in (8, 9, 10):
        assert client.outcomes == []
        client.hear(Status.OK, resp.OK, index=index)
    headers = [decode(packet) for packet in client.sent[1:]]
    assert [(each["form"], each["index"]) for each in headers] == [
        (0, 7),
        (0, 8),
        (Form.WIDE | Form.RESP3, 9),
    ]
    assert client.kinds == [Reply]


@pytest.mark.parametrize(("answers", "kind"), [(1, Unavailable), (2, UnknownOutcome)])
def test_the_outcome_is_unknown_only_once_the_final_write_has_gone(answers, kind):
    client = started()
    for _ in range(answers):
        client.hear(Status.OK, resp.OK, index=8)
    client.wait(TIMEOUT)
    assert client.kinds == [kind]


def test_it_waits_for_room_and_ends_if_its_pieces_are_lost():
    client = started()
    assert client.hear(Status.OK, pieces.NO_ROOM, index=8) == []
    assert client.wait(large.ROOM_WAIT) and b"reserve" in client.packet
    client.hear(Status.OK, resp.OK, index=9)
    client.hear(Status.OK, LOST, index=10)
    assert client.kinds == [CommandError]


def test_a_later_part_of_a_split_command_never_says_that_nothing_was_applied():
    client = Client()
    client.start(SET._replace(sequel=True))
    client.wait(TIMEOUT)
    assert client.kinds == [UnknownOutcome]
