import shutil
import socket
import subprocess

import pytest

from harmonia.hosts import lua
from harmonia.hosts.store.resp import command
from tests.conftest import scratch_run_dir, wait_until
from tests.hosts.splitter import Splitter


def answer(reply):
    """A `call` that gives this reply to every command."""

    def call(arguments, resp3):
        return reply
        yield

    return call


def finish(job):
    while True:
        try:
            next(job)
        except StopIteration as end:
            return end.value


def compiled(source):
    return finish(lua.prepare(source.encode("latin-1")))


def evaluate(source, keys=(), arguments=(), call=None, seed=1, resp3=False, version=2):
    call = call or answer(b"+OK\r\n")
    return finish(lua.run(compiled(source), keys, arguments, call, seed, resp3, version))


class Redis:
    """A plain Redis, with a connection for each version of RESP."""

    def __init__(self, path):
        self.sockets = [socket.socket(socket.AF_UNIX), socket.socket(socket.AF_UNIX)]
        for each in self.sockets:
            wait_until(lambda each=each: each.connect_ex(str(path)) == 0)
        self.ask([b"HELLO", b"3"], True)

    def ask(self, arguments, resp3=False):
        self.sockets[resp3].sendall(command(*arguments))
        splitter = Splitter()
        while True:
            data = self.sockets[resp3].recv(1 << 16)
            assert data, "Redis closed the connection"
            if replies := splitter.feed(data):
                return replies[0]

    def call(self, arguments, resp3):
        return self.ask(arguments, resp3)
        yield

    def compare(self, source, keys=(b"k", b"j"), arguments=(b"a", b"7")):
        for resp3 in (False, True):
            self.ask([b"FLUSHALL"])
            words = [b"EVAL", source.encode("latin-1"), b"%d" % len(keys), *keys, *arguments]
            expected = self.ask(words, resp3)
            self.ask([b"FLUSHALL"])
            assert evaluate(source, keys, arguments, self.call, resp3=resp3) == expected, source


@pytest.fixture(scope="session")
def plain_redis():
    if not shutil.which("redis-server"):
        pytest.skip("no redis-server on PATH")
    with scratch_run_dir() as folder:
        path = folder / "redis.sock"
        options = ["--port", "0", "--unixsocket", path, "--save", "", "--dir", folder]
        with subprocess.Popen(["redis-server", *options], stdout=subprocess.DEVNULL) as server:
            try:
                redis = Redis(path)
                if b"redis_version:7.0." not in redis.ask([b"INFO", b"server"]):
                    pytest.skip("scripts are compared with Redis 7.0")
                yield redis
            finally:
                server.kill()
