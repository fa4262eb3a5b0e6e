"""Datagrams between the controller, the replicas and the command line.

With a secret, those of another key and replays of old ones are dropped: see `control_seal`.
"""

import contextlib
import errno
import fcntl
import math
import os
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Final

from harmonia.cluster import Cluster, Endpoint, endpoint_text
from harmonia.control.seal import MAX_AGE, MAX_PEERS, Seal
from harmonia.errors import HarmoniaError, InputError
from harmonia.messages import Malformed, Message, pack, unpack

MAX_DATAGRAM: Final = 65000
MIN_SECRET: Final = 16
_BURST: Final = 256


def lock(path: Path, holder: str) -> int:
    """Hold a file's lock until the returned descriptor is closed or the process ends."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise HarmoniaError(f"cannot create {path}: {error.strerror}") from error
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise HarmoniaError(f"{holder} is already running: it holds {path}") from None
    return descriptor


def cannot_listen(endpoint: Endpoint, error: OSError) -> HarmoniaError:
    cause = "this host does not have that address" if error.errno == errno.EADDRNOTAVAIL else ""
    text = endpoint_text(endpoint)
    return HarmoniaError(f"cannot listen on {text}: {cause or error.strerror or error}")


class ControlSocket:
    """A non-blocking control endpoint. What cannot be sent at once is dropped.

    Any thread may send.
    """

    def __init__(
        self, cluster: Cluster, endpoint: Endpoint | None, holder: str = "", controller: int = 0
    ) -> None:
        """Listen at `endpoint`, or with None open a socket that talks to one controller only."""
        secret = _read_secret(cluster.secret_file)
        self._seal = Seal(secret) if secret else None
        self._sealing = threading.Lock()
        self._lock: int | None = None
        self._temporary: Path | None = None
        self.forged = 0
        """Datagrams dropped for a wrong key or a stale token."""
        self._other_keys: dict[Endpoint, float] = {}
        local = isinstance(endpoint or cluster.controller, str)
        self.socket = socket.socket(socket.AF_UNIX if local else socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.setblocking(False)
        try:
            if endpoint is None:
                self._connect(cluster.controllers[controller])
            else:
                self._listen(endpoint, holder)
        except BaseException:
            self.close()
            raise

    def _connect(self, controller: Endpoint) -> None:
        if isinstance(controller, str):
            # A file, since an abstract name could not be answered from another network namespace.
            path = Path(controller).with_name(secrets.token_hex(5))
            self.socket.bind(str(path))
            self._temporary = path
        self.socket.connect(controller)

    def _listen(self, endpoint: Endpoint, holder: str) -> None:
        if isinstance(endpoint, str):
            self._lock = lock(Path(endpoint + ".lock"), holder)
            Path(endpoint).unlink(missing_ok=True)
        try:
            self.socket.bind(endpoint)
        except OSError as error:
            raise cannot_listen(endpoint, error) from error
        if isinstance(endpoint, str):
            os.chmod(endpoint, 0o600)

    def send(self, message: Message, to: Endpoint) -> None:
        data = pack(message)
        if self._seal:
            with self._sealing:
                data = self._seal.close(data, to, _clock())
        self._send(data, to)

    def _send(self, data: bytes, to: Endpoint) -> None:
        with contextlib.suppress(OSError):
            self.socket.sendto(data, to)

    def receive(self) -> Iterator[tuple[Message, Endpoint]]:
        """The messages that are waiting, with their senders."""
        for _ in range(_BURST):
            try:
                data, sender = self.socket.recvfrom(MAX_DATAGRAM)
            except OSError:
                return
            if self._seal:
                with self._sealing:
                    data, answer, refused, other_key = self._seal.open(data, sender, _clock())
                self.forged += refused
                self._note_key(sender, other_key)
                if answer and sender:
                    self._send(answer, sender)
            with contextlib.suppress(Malformed):
                for message in unpack(data):
                    yield message, sender

    def _note_key(self, sender: Endpoint, is_other: bool) -> None:
        self._other_keys.pop(sender, None)
        if is_other:
            self._other_keys[sender] = _clock()
            if len(self._other_keys) > MAX_PEERS:
                del self._other_keys[next(iter(self._other_keys))]

    def has_other_key(self, sender: Endpoint) -> bool:
        """Whether the latest datagram from there, not long ago, was signed with another secret."""
        return _clock() - self._other_keys.get(sender, -math.inf) < MAX_AGE

    def close(self) -> None:
        self.socket.close()
        if self._temporary is not None:
            self._temporary.unlink(missing_ok=True)
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None


def _clock() -> float:
    """It never steps, and runs on through a suspend."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def _read_secret(path: Path | None) -> bytes:
    if path is None:
        return b""
    try:
        with path.open("rb") as file:
            secret = file.read(4096).strip()
    except OSError as error:
        raise InputError(f"the secret file {path} cannot be read: {error.strerror}") from error
    if len(secret) < MIN_SECRET:
        raise InputError(f"the secret in {path} is shorter than {MIN_SECRET} bytes")
    return secret
