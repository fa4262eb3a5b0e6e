"""Streams and listeners, on loopback."""

import contextlib
import socket

import pytest

from harmonia.hosts.poller import Poller
from harmonia.hosts.sockets import LENGTH
from harmonia.hosts.tcp import Listener, Stream, one_message
from harmonia.messages import pack
from harmonia.wire.events import Follow, News, no_counts

IPS = ["127.0.0.1", "127.0.0.2"]
FOLLOW = Follow(1, 0, None, 0, no_counts(), 0)
NEWS = News(0, 0, None, 0, [], [], 0, 0)


def framed(data):
    return LENGTH.pack(len(data)) + data


class Server:
    def __init__(self, stack, **options):
        self.stack, self.heard, self.closed = stack, [], []
        self.poller = stack.enter_context(contextlib.closing(Poller()))
        with socket.create_server((IPS[0], 0)) as free:
            self.port = free.getsockname()[1]
        on_frame = one_message(Follow, lambda _, follow: self.heard.append(follow))
        self.listener = Listener(
            self.poller, self.port, on_frame, 100, on_close=self.closed.append, **options
        )
        self.listener.attach(IPS)
        stack.callback(self.listener.attach, [])

    def connect(self, ip=IPS[0]):
        client = self.stack.enter_context(socket.create_connection((ip, self.port), 5))
        self.poller.run(5)
        return client

    def hears(self, client, data=None):
        before = len(self.heard)
        client.sendall(framed(data or pack(FOLLOW)))
        self.poller.run(5)
        return self.heard[before:] == [FOLLOW]


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.mark.parametrize("data", [b"junk", pack(), pack(NEWS), pack(FOLLOW, FOLLOW), bytes(101)])
def test_a_frame_that_is_not_one_message_of_the_kind_closes_its_stream(stack, data):
    server = Server(stack)
    client = server.connect()
    assert server.hears(client)
    assert not server.hears(client, data)
    assert client.recv(1) == b""
    (stream,) = server.closed
    stream.close()
    assert server.closed == [stream]


@pytest.mark.parametrize(("lasting", "loser"), [(False, 0), (True, 2)])
def test_a_full_listener_closes_the_oldest_unless_its_streams_are_lasting(stack, lasting, loser):
    server = Server(stack, most=2, lasting=lasting)
    clients = [server.connect(ip) for ip in (*IPS, IPS[0])]
    assert clients.pop(loser).recv(1) == b""
    assert all(map(server.hears, clients))
    clients.pop().close()
    server.poller.run(5)
    assert all(map(server.hears, [server.connect(), *clients]))


def test_an_address_is_given_up_with_its_streams(stack):
    server = Server(stack)
    kept, dropped = map(server.connect, IPS)
    server.listener.attach(IPS[:1])
    assert dropped.recv(1) == b""
    assert server.hears(kept)
    server.listener.attach(IPS)
    assert server.hears(server.connect(IPS[1]))


def test_part_of_a_frame_is_progress(stack):
    poller, seen = stack.enter_context(contextlib.closing(Poller())), []
    with socket.create_server((IPS[0], 0)) as server:
        client = stack.enter_context(socket.create_connection(server.getsockname()))
        tcp, _ = server.accept()
    stream = Stream(poller, tcp, lambda _, frame: seen.append(frame), 9, on_progress=seen.append)
    stack.callback(stream.close)
    for part in (framed(b"ab")[:-1], b"b"):
        client.sendall(part)
        poller.run(5)
    assert seen == [stream, b"ab", stream]
