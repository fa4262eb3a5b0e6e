"""Runs a gateway as several processes on one port.

The parent only accepts connections, and hands them to its workers in turn. Each worker is a whole
gateway, with its own sockets and sessions towards the cluster, so it gets no other's replies.
Workers put questions to each other by the channels that their connections come through.
"""

import array
import asyncio
import contextlib
import ctypes
import itertools
import logging
import os
import selectors
import signal
import socket
import sys
import time
from collections.abc import Callable, Sequence
from typing import Final, NamedTuple, NoReturn

from harmonia.errors import HarmoniaError

_PR_SET_PDEATHSIG: Final = 1
_PAUSE: Final = 0.01
_READY: Final = b"\n"
_CLIENT: Final = b"c"
_QUESTION: Final = b"q"
_MAX_COMPLAINT: Final = 4096

Serve = Callable[[int, socket.socket, list[socket.socket]], None]
"""A worker's life, from its number, its channel to the parent, and those to the other workers."""
_Channel = tuple[socket.socket, socket.socket]
"""The parent's end, and the worker's."""

log = logging.getLogger(__name__)


class _Worker(NamedTuple):
    pid: int
    channel: socket.socket


def run_workers(listeners: Sequence[socket.socket], count: int, serve: Serve) -> None:
    """Serve until SIGTERM or SIGINT. If a worker ends, so does the gateway, with an error."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    workers: list[_Worker] = []
    channels = [socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET) for _ in range(count)]
    try:
        for number in range(count):
            workers.append(_fork(number, serve, channels, listeners))
        for worker in workers:
            _hear(worker)
        _distribute(listeners, workers)
    except KeyboardInterrupt:
        pass
    finally:
        for worker in workers:
            os.kill(worker.pid, signal.SIGKILL)
        for worker in workers:
            os.waitpid(worker.pid, 0)
            worker.channel.close()


def announce(channel: socket.socket) -> None:
    """In a worker: tell the parent that connections may come."""
    channel.send(_READY)
    channel.setblocking(False)


def take_connection(channel: socket.socket) -> tuple[socket.socket | None, bool]:
    """In a worker, once its channel is readable: a connection, and whether it is a client's.

    Otherwise it is for `answer`. There is none if the worker has no file descriptor to spare.
    """
    kind, descriptors, _, _ = socket.recv_fds(channel, 1, 1)
    return socket.socket(fileno=descriptors[0]) if descriptors else None, kind == _CLIENT


async def ask(other: socket.socket, question: bytes) -> bytes:
    """Put a question to the worker at the end of this channel, over a connection of its own."""
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            rights = socket.SOL_SOCKET, socket.SCM_RIGHTS, array.array("i", [theirs.fileno()])
            other.sendmsg([_QUESTION], [rights], socket.MSG_DONTWAIT)
        await _say(ours, question)
        return await _listen(ours)


async def answer(connection: socket.socket, respond: Callable[[bytes], bytes]) -> None:
    """The other end of `ask`, which may have given up."""
    with connection, contextlib.suppress(OSError, ValueError):
        await _say(connection, respond(await _listen(connection)))


async def _say(connection: socket.socket, message: bytes) -> None:
    connection.setblocking(False)
    await asyncio.get_running_loop().sock_sendall(connection, message)
    connection.shutdown(socket.SHUT_WR)


async def _listen(connection: socket.socket) -> bytes:
    connection.setblocking(False)
    message = bytearray()
    while data := await asyncio.get_running_loop().sock_recv(connection, 1 << 16):
        message += data
    return bytes(message)


def _fork(
    number: int, serve: Serve, channels: Sequence[_Channel], listeners: Sequence[socket.socket]
) -> _Worker:
    ours, theirs = channels[number]
    parent = os.getpid()
    try:
        pid = os.fork()
    except OSError as error:
        raise HarmoniaError(f"cannot start a worker: {error.strerror}") from error
    if pid == 0:
        for each in (ours, *listeners, *(end for _, end in channels if end is not theirs)):
            each.close()
        _work(parent, number, serve, theirs, [end for end, _ in channels if end is not ours])
    theirs.close()
    return _Worker(pid, ours)


def _work(
    parent: int, number: int, serve: Serve, channel: socket.socket, others: list[socket.socket]
) -> NoReturn:
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() == parent:
            serve(number, channel, others)
    except HarmoniaError as error:
        channel.send(str(error).encode()[:_MAX_COMPLAINT])
    except Exception:
        log.exception("worker %d failed", number)
    finally:
        sys.stderr.flush()
        os._exit(1)


def _hear(worker: _Worker) -> None:
    """A worker says that it is ready, or why it has ended, or just ends."""
    word = b""
    with contextlib.suppress(ConnectionError):
        word = worker.channel.recv(_MAX_COMPLAINT)
    if word != _READY:
        cause = word.decode(errors="replace")
        raise HarmoniaError(cause or f"the worker with process ID {worker.pid} has ended")


def _distribute(listeners: Sequence[socket.socket], workers: list[_Worker]) -> None:
    turns = itertools.cycle(workers)
    with selectors.DefaultSelector() as selector:
        for source in (*listeners, *(worker.channel for worker in workers)):
            selector.register(source, selectors.EVENT_READ)
        while True:
            ready = {key.fileobj for key, _ in selector.select()}
            for worker in workers:
                if worker.channel in ready:
                    _hear(worker)
            for listener in listeners:
                if listener in ready:
                    _pass_on(listener, next(turns))


def _pass_on(listener: socket.socket, worker: _Worker) -> None:
    """While a worker's channel is full, further connections wait in the listener's backlog."""
    try:
        with listener.accept()[0] as connection:
            socket.send_fds(worker.channel, [_CLIENT], [connection.fileno()])
    except OSError:
        time.sleep(_PAUSE)  # The client has left, or descriptors are short, or the worker ended.
