import dataclasses
import pickle
import select
import time
from pathlib import Path

import pytest

from harmonia import cluster_file
from harmonia.control.channel import ControlSocket
from harmonia.control.seal import MAX_AGE, Seal
from harmonia.controlplane.admin import AdminRequest
from harmonia.errors import InputError

ORDER = AdminRequest(1, "failover", ("s2", None))


@pytest.fixture
def endpoint(tmp_path):
    opened = []

    def open_with(secret):
        file = tmp_path / f"secret{len(opened)}"
        file.write_text(secret)
        cluster = dataclasses.replace(cluster_file.parse("", Path("x")), secret_file=file)
        opened.append(ControlSocket(cluster, ("127.0.0.1", 0)))
        return opened[-1]

    yield open_with
    for control in opened:
        control.close()


def received(control):
    assert select.select([control.socket], [], [], 10)[0]
    return [message for message, _ in control.receive()]


def test_only_messages_under_the_secret_are_heard_whatever_the_wall_clock(endpoint, monkeypatch):
    listener, friend, stranger = endpoint("k" * 16), endpoint("k" * 16 + "\n"), endpoint("x" * 16)
    address = listener.socket.getsockname()
    friend.send(ORDER, address)
    assert (received(listener), received(friend)) == ([], [])  # The challenge.
    assert received(listener) == [ORDER]
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: 1000.0)
        friend.send(ORDER, address)
    assert received(listener) == [ORDER]

    stranger.send(ORDER, address)
    assert received(listener) == []
    stranger.socket.sendto(pickle.dumps(ORDER), address)
    assert received(listener) == []
    assert "another secret" in listener.refusal(stranger.socket.getsockname())
    assert not listener.refusal(friend.socket.getsockname())


def introduced():
    """Two seals whose clocks are far apart, and a datagram that the second has accepted."""
    sender, receiver = Seal(b"k" * 16), Seal(b"k" * 16)
    challenge = receiver.open(sender.close(b"order", "b", 5000.0), "a", 7.0).answer
    datagram = sender.open(challenge, "b", 5000.0).answer
    assert receiver.open(datagram, "a", 7.0).body == b"order"
    return sender, receiver, challenge, datagram


def test_an_old_datagram_cannot_be_replayed():
    sender, receiver, challenge, datagram = introduced()
    late = receiver.open(datagram, "a", 7.1 + MAX_AGE)
    assert late.body == b"" != late.answer
    assert Seal(b"k" * 16).open(datagram, "a", 7.0).body == b""  # A restarted receiver.
    for bait in (challenge, late.answer):
        assert sender.open(bait, "b", 5001.0).answer == b""


def test_a_sender_that_was_long_silent_is_heard_after_one_challenge():
    sender, receiver, *_ = introduced()
    challenge = receiver.open(sender.close(b"next", "b", 6000.0), "a", 1007.0).answer
    assert receiver.open(sender.open(challenge, "b", 6000.0).answer, "a", 1007.0).body == b"next"


def test_a_stale_challenge_is_not_challenged():
    sender, _, challenge, _ = introduced()
    opened = sender.open(challenge, "b", 9000.0)
    assert (opened.body, opened.answer, opened.other_key) == (b"", b"", False)


def test_a_short_secret_is_refused(endpoint):
    with pytest.raises(InputError, match="shorter than 16 bytes"):
        endpoint("short")
