"""Back-pressure and the limits on clients, on a gateway in this process so they can be lowered."""

import asyncio
import contextlib
import threading

import pytest
import uvloop

from harmonia.hosts.gateway import client_connection, server
from harmonia.hosts.store import resp
from tests.conftest import wait_until
from tests.hosts.gateway.talk import MIB, Line, pack

VALUE = bytes(100_000)
ECHO = pack(["ECHO", VALUE])


@pytest.fixture
def port(bed, monkeypatch):
    monkeypatch.setattr(client_connection, "MAX_UNREAD", MIB)
    monkeypatch.setattr(client_connection, "MAX_PIPELINE", MIB)

    (listener,) = server.listen("127.0.0.1", 0)
    port = listener.getsockname()[1]

    async def start():
        gateway = server.Gateway(bed.cluster, server.Place(port, max_clients=3))
        await gateway.accept_from(listener)
        return gateway

    async def stop():
        gateway.close()
        await asyncio.sleep(0)

    with contextlib.closing(uvloop.new_event_loop()) as loop:
        gateway = loop.run_until_complete(start())
        thread = threading.Thread(target=loop.run_forever)
        thread.start()
        yield port
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.run_until_complete(stop())


def send_until_stuck(line, command, most=256 * MIB):
    """How many bytes the gateway and the kernel took."""
    line.socket.settimeout(0.3)
    sent = 0
    with contextlib.suppress(TimeoutError, ConnectionError):
        while sent < most:
            sent += line.socket.send(command[sent % len(command) :])
    line.socket.settimeout(60)
    assert sent < most
    return sent


def test_one_client_too_many_is_told_so(port):
    with Line(port) as first, Line(port) as second:
        with Line(port) as third, Line(port) as fourth:
            assert fourth.rest() == b"-ERR max number of clients reached\r\n"
            assert {each.call("PING") for each in (first, second, third)} == {b"+PONG\r\n"}
        wait_until(lambda: first.count("connected_clients") == 2)
        with Line(port) as later:
            assert later.call("PING") == b"+PONG\r\n"


def test_a_client_that_does_not_read_is_held_back_and_loses_nothing(port):
    with Line(port) as slow, Line(port) as other:
        count = send_until_stuck(slow, ECHO) // len(ECHO)
        assert other.call("GET absent") == resp.NIL
        assert slow.receive(count) == [resp.bulk(VALUE)] * count


def test_a_backlog_beyond_the_bound_all_runs(port):
    commands = [["STRLEN", b"%d" % number + b"k" * 4000] for number in range(300)]
    assert len(b"".join(map(pack, commands))) > 4 * client_connection.MAX_BACKLOG
    with Line(port) as line:
        assert line.pipeline(commands) == [b":0\r\n"] * len(commands)


@pytest.mark.parametrize(("limit", "value"), [("STALL_SECONDS", 0.2), ("MAX_MEMORY", MIB // 2)])
def test_a_client_that_never_reads_is_dropped_and_others_stay(port, monkeypatch, limit, value):
    monkeypatch.setattr(server, limit, value)
    with Line(port) as stuck, Line(port) as other:
        send_until_stuck(stuck, ECHO)
        wait_until(lambda: other.count("connected_clients") == 1)
