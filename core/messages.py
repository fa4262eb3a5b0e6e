"""Serializing the messages that roles exchange.

A message is a NamedTuple whose fields are plain values or other such NamedTuples. A frame names the
release that packed it, and each message in it is checked against its type, once, as it is unpacked.
"""

import contextlib
from typing import Any, Final, TypeVar

from msgspec import DecodeError, Raw, msgpack

from harmonia import __version__

Message = tuple[Any, ...]
_Kind = TypeVar("_Kind", bound=type[Message])
_KINDS: Final[dict[str, msgpack.Decoder[Any]]] = {}
_Body = list[tuple[str, Raw]]
_FRAME: Final = msgpack.Decoder(tuple[str, _Body])
_ANY_FRAME: Final = msgpack.Decoder(tuple[str, Raw])
"""What the frames of all releases from 0.3.0 on have in common."""
_UNVERSIONED_FRAME: Final = msgpack.Decoder(_Body)
_UNVERSIONED: Final = "0.1.0"
"""What the releases whose frames have no version call themselves."""
_ENCODE: Final = msgpack.Encoder().encode


class Malformed(ValueError):
    """The sender's fault: these bytes are no message that we know."""


class OtherRelease(Malformed):
    """The sender runs another release, whose messages may mean something else."""

    def __init__(self, release: str) -> None:
        self.release = release[:32]
        super().__init__(f"it runs release {self.release!r}, and this is {__version__!r}")


def message(kind: _Kind) -> _Kind:
    """Register a NamedTuple class. Its name is its tag on the wire."""
    assert kind.__name__ not in _KINDS, f"two messages are called {kind.__name__}"
    _KINDS[kind.__name__] = msgpack.Decoder(kind)
    return kind


def pack(*messages: Message) -> bytes:
    return _ENCODE((__version__, [(type(each).__name__, each) for each in messages]))


def unpack(data: bytes) -> list[Message]:
    """The messages that `pack` was given. Only registered classes are ever built."""
    try:
        release, body = _FRAME.decode(data)
        if release == __version__:
            return [_KINDS[tag].decode(fields) for tag, fields in body]
    except (ValueError, DecodeError, KeyError, RecursionError) as error:
        if (release := _release_of(data)) == __version__:
            raise Malformed(f"not a message: {error!r:.200}") from error
    raise OtherRelease(release)


def _release_of(data: bytes) -> str:
    """Of a frame that cannot be read. One that is no release's counts as ours."""
    with contextlib.suppress(ValueError, DecodeError, RecursionError):
        return _ANY_FRAME.decode(data)[0]
    with contextlib.suppress(ValueError, DecodeError, RecursionError):
        if _UNVERSIONED_FRAME.decode(data):
            return _UNVERSIONED
    return __version__
