"""A Redis connection for commands whose replies are known beforehand."""

import socket
from typing import Final, Self

from harmonia.errors import HarmoniaError
from harmonia.lab.bench.harness.stock import HOST

PATIENCE: Final = 60.0
_CHUNK: Final = 1 << 20


class ErrorReply(HarmoniaError):
    """The connection can still be used."""


class Caller:
    """It compares bytes and parses nothing, so a large reply holds up no other thread."""

    def __init__(self, port: int) -> None:
        try:
            self._socket = socket.create_connection((HOST, port), PATIENCE)
        except OSError as error:
            raise HarmoniaError(f"cannot connect to port {port}: {error}") from error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._socket.close()

    def send(self, request: bytes) -> None:
        """Do not wait. A later `call` with no request checks the reply."""
        self._socket.sendall(request)

    def call(self, request: bytes, expected: bytes) -> None:
        """Both are in RESP. Any other reply raises."""
        reply = bytearray()
        try:
            self._socket.sendall(request)
            while not reply or (reply.startswith(b"-") and not reply.endswith(b"\r\n")):
                reply += self._receive()
            if reply.startswith(b"-"):
                raise ErrorReply(reply[1:].decode(errors="replace").strip())
            checked = 0
            while expected.startswith(reply[checked:], checked):
                if (checked := len(reply)) == len(expected):
                    return
                reply += self._receive()
        except OSError as error:
            raise HarmoniaError(f"no reply to {request[:40]!r}: {error}") from error
        raise HarmoniaError(f"a wrong reply to {request[:40]!r}, which began {bytes(reply[:40])!r}")

    def _receive(self) -> bytes:
        if chunk := self._socket.recv(_CHUNK):
            return chunk
        raise ConnectionError("the server closed the connection")
