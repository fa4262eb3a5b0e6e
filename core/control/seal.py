"""Authenticating control datagrams, and telling fresh ones from replays with no shared clock.

Each datagram carries its sender's token, the last token that the sender had from the receiver, and
an HMAC. A token is a random name for one socket and a reading of that socket's own clock, so only
its issuer judges its age. A datagram with a stale token gets a challenge, which is a datagram with
no body, and its sender then repeats it once with the token that the challenge brought.
"""

import hmac
import secrets
import struct
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Final, NamedTuple

MAX_AGE: Final = 30.0
"""Within it a replay is a duplicate, which every receiver tolerates."""
MAX_PEERS: Final = 2048
_TOKEN: Final = struct.Struct("!8sd")
_HEAD: Final = struct.Struct(f"!32s{_TOKEN.size}s{_TOKEN.size}s")
_SIGNATURE: Final = 32


class Opened(NamedTuple):
    body: bytes = b""
    """Empty unless the datagram is to be believed."""
    answer: bytes = b""
    """A datagram to send back."""
    other_key: bool = False
    """Whether it was refused for its signature."""


@dataclass
class _Peer:
    token: bytes = bytes(_TOKEN.size)
    last_sent: tuple[bytes, bytes] | None = None
    """Our token and the body, kept in case of a challenge."""


class Seal:
    def __init__(self, secret: bytes) -> None:
        self._secret = secret
        self._name = secrets.token_bytes(8)
        self._peers: dict[Hashable, _Peer] = {}

    def close(self, body: bytes, to: Hashable, now: float) -> bytes:
        peer = self._peer(to)
        peer.last_sent = (_TOKEN.pack(self._name, now), body)
        return self._sign(body, peer.token, now)

    def open(self, datagram: bytes, sender: Hashable, now: float) -> Opened:
        signature, signed = datagram[:_SIGNATURE], datagram[_SIGNATURE:]
        if len(datagram) < _HEAD.size or not hmac.compare_digest(signature, self._hmac(signed)):
            return Opened(other_key=True)
        _, theirs, ours = _HEAD.unpack_from(datagram)
        body = datagram[_HEAD.size :]
        name, issued = _TOKEN.unpack(ours)
        if name != self._name or now - issued > MAX_AGE:
            return Opened(answer=self._sign(b"", theirs, now) if body else b"")
        peer = self._peer(sender)
        peer.token = theirs
        if not body and peer.last_sent is not None and peer.last_sent[0] == ours:
            again, peer.last_sent = peer.last_sent[1], None
            return Opened(answer=self._sign(again, theirs, now))
        return Opened(body)

    def _peer(self, address: Hashable) -> _Peer:
        """The one longest unused is forgotten, which costs it a challenge."""
        peer = self._peers[address] = self._peers.pop(address, _Peer())
        if len(self._peers) > MAX_PEERS:
            del self._peers[next(iter(self._peers))]
        return peer

    def _sign(self, body: bytes, theirs: bytes, now: float) -> bytes:
        signed = _TOKEN.pack(self._name, now) + theirs + body
        return self._hmac(signed) + signed

    def _hmac(self, signed: bytes) -> bytes:
        return hmac.digest(self._secret, signed, "sha256")
