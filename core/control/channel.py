"""Datagrams between the controller, the replicas and the command line.

With a secret, those of another key and replays of old ones are dropped: see `seal`.
"""

import contextlib
import errno
import fcntl
import logging
import os
import secrets
import socket
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Final

from harmonia.clock import uptime
from harmonia.cluster import Cluster, Endpoint, endpoint_text
from harmonia.control.seal import MAX_AGE, MAX_PEERS, Seal
from harmonia.errors import HarmoniaError, InputError
from harmonia.messages import Malformed, Message, OtherRelease, pack, unpack

MAX_DATAGRAM: Final = 65000
MIN_SECRET: Final = 16
_BURST: Final = 256
_OTHER_KEY: Final = (
    "its reports are signed with another secret; copy the secret_file to its machine"
)

logger = logging.getLogger(__name__)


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
        self._refusals: dict[Endpoint, tuple[str, float]] = {}
        self._names_release = endpoint in cluster.controllers
        """A controller answers another release with an empty frame, which names its own."""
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

    def send(self, message: Message | None, to: Endpoint) -> None:
        data = pack() if message is None else pack(message)
        if self._seal:
            with self._sealing:
                data = self._seal.close(data, to, uptime())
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
                    data, answer, other_key = self._seal.open(data, sender, uptime())
                if other_key:
                    self._refuse(sender, _OTHER_KEY)
                if answer and sender:
                    self._send(answer, sender)
                if not data:
                    continue
            try:
                messages = unpack(data)
            except OtherRelease as error:
                self._refuse(sender, f"{error}, so its messages are refused")
                if self._names_release and sender:
                    self.send(None, sender)
            except Malformed as error:
                self._refuse(sender, str(error))
            else:
                self._refusals.pop(sender, None)
                yield from ((message, sender) for message in messages)

    def _refuse(self, sender: Endpoint, why: str) -> None:
        if not self.refusal(sender):
            logger.info("refusing %s: %s", endpoint_text(sender or "a sender"), why)
        self._refusals.pop(sender, None)
        self._refusals[sender] = (why, uptime())
        if len(self._refusals) > MAX_PEERS:
            del self._refusals[next(iter(self._refusals))]

    def refusal(self, sender: Endpoint) -> str:
        """Why the latest datagram from there, not long ago, was refused. Empty if it was not."""
        why, when = self._refusals.get(sender, ("", 0.0))
        return why if uptime() - when < MAX_AGE else ""

    def close(self) -> None:
        self.socket.close()
        if self._temporary is not None:
            self._temporary.unlink(missing_ok=True)
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None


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
