"""A connection that the gateway ends while one of its requests is out."""

import asyncio
import socket
from unittest.mock import MagicMock

import pytest
import uvloop

from harmonia.hosts.gateway.client_connection import ClientConnection
from tests.hosts.gateway.talk import pack


@pytest.mark.parametrize("commands", [1, 2])
def test_a_late_reply_is_dropped_and_does_not_reach_its_caller_as_an_error(commands):
    """The caller goes on to answer the other connections of a shared request."""

    async def converse(ours):
        backend, state = MagicMock(procedures={}), MagicMock(locked=False)
        state.transaction.queue = None
        connection = ClientConnection(backend, state, lambda _: True, lambda _: None)
        await asyncio.get_running_loop().connect_accepted_socket(lambda: connection, ours)
        connection.subscriptions = MagicMock(changing=False, confined=False)
        connection.data_received(b"")
        connection.data_received(pack("GET k") * commands)
        (pipeline,) = backend.run.call_args.args
        connection._drop_subscriber("it has missed a message")
        pipeline.on_replies([b"_\r\n"] * commands)
        connection.abort()
        await asyncio.sleep(0)

    ours, theirs = socket.socketpair()
    with theirs:
        uvloop.run(converse(ours))
        assert theirs.recv(100) == b""
