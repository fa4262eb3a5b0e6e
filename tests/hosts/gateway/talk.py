"""A bare Redis client that shows replies byte for byte, and keys for a chosen group."""

import itertools
import socket

from harmonia.cluster import PROTOCOLS
from harmonia.hosts.store import resp
from harmonia.wire import group_of, object_id
from tests.hosts.splitter import Splitter

MIB = 1 << 20
OK = b"+OK\r\n"


def a_group_each(protocols):
    return {"groups": [{"protocol": protocol} for protocol in protocols]}


EVERY_PROTOCOL = a_group_each(PROTOCOLS)


def key_on(protocol, stem, protocols=PROTOCOLS):
    """A key that the group with this protocol stores, in a testbed of `a_group_each(protocols)`."""
    keys = (f"{stem}:{number}".encode() for number in itertools.count())
    group = protocols.index(protocol)
    return next(key for key in keys if group_of(object_id(key), len(protocols)) == group)


def tag_on(protocol, stem, protocols=PROTOCOLS):
    """A prefix that keeps keys in the group with this protocol."""
    return b"{%b}" % key_on(protocol, stem, protocols)


def words(command):
    if isinstance(command, str):
        return command.encode().split()
    return [word if isinstance(word, bytes) else str(word).encode() for word in command]


def pack(command):
    return resp.command(*words(command))


class Line:
    """To a port on the loopback address, or to a Unix socket."""

    def __init__(self, where):
        tcp = isinstance(where, int)
        self.socket = socket.socket(socket.AF_INET if tcp else socket.AF_UNIX)
        self.socket.settimeout(60)
        try:
            self.socket.connect(("127.0.0.1", where) if tcp else str(where))
        except OSError:
            self.socket.close()
            raise
        self.send = self.socket.sendall
        self._splitter = Splitter()
        self._replies = []

    def receive(self, count=1):
        while len(self._replies) < count:
            data = self.socket.recv(1 << 18)
            assert data, f"the connection was closed after {self._replies[-3:]}"
            self._replies += self._splitter.feed(data)
        replies, self._replies = self._replies[:count], self._replies[count:]
        return replies

    def pipeline(self, commands):
        self.send(b"".join(map(pack, commands)))
        return self.receive(len(commands))

    def call(self, *command):
        return self.pipeline([command[0] if len(command) == 1 else command])[0]

    def ask(self, *command):
        """The reply as a Python value."""
        return resp.parse_reply(self.call(*command))

    def count(self, field):
        """A number in INFO."""
        return int(self.call("INFO").split(b"\n%b:" % field.encode())[1].split()[0])

    def rest(self):
        """Everything up to the end of the stream."""
        return b"".join(self._replies) + b"".join(iter(lambda: self.socket.recv(1 << 18), b""))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()
