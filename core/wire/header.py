"""The wire format. These Scapy fields are its one definition; docs/wire-format.md explains it."""

import zlib
from enum import IntEnum, IntFlag
from typing import Any, Final

from scapy.fields import (
    ByteEnumField,
    ByteField,
    Field,
    FlagsField,
    IntField,
    LongField,
    ShortField,
    XIntField,
    XLongField,
)

VERSION: Final = 1

REQUEST_PORT: Final = 7400
"""UDP: requests, replies, completions and probes, all addressed to a switch."""
PEER_PORT: Final = 7401
"""UDP and TCP between replicas. The switch keeps clients away from it."""
BULK_PORT: Final = 7402
"""TCP from a client to a replica: bodies that do not fit a datagram."""
EVENTS_PORT: Final = 7403
"""TCP from a client to a replica, whose events it follows."""

_BRACE: Final = ord("{")
MAX_GROUPS: Final = 32
MAX_REPLICAS: Final = 32
"""In one group."""
MAX_VALUE: Final = 16 << 20
"""Bytes in a key, a value or any other one argument."""
MAX_COMMAND: Final = 80 << 20
"""Of a command or a transaction. That is room for 64 MiB of values, with their keys."""
MAX_REPLY: Final = 80 << 20
MAX_LISTED: Final = 32
"""Object IDs in a key list."""


class Op(IntEnum):
    """What a packet is. Only READ and WRITE are accepted from a client's port."""

    READ = 1
    WRITE = 2
    NOOP = 3
    """A write of nothing, which takes a seq and no slot."""
    REREAD = 4
    """A read that a replica hands back to the switch, for the normal path."""
    COMPLETION = 5
    PROBE = 6
    REPLY = 7
    UPLOAD = 8
    """On the bulk port: the body of a request that follows."""
    DOWNLOAD = 9
    """On the bulk port: asks for a reply that was too large for a datagram."""


class Status(IntEnum):
    """How a request ended."""

    OK = 0
    """The payload is Redis's reply in RESP."""
    VALUE = 1
    """The payload is the bare value that a Form.KEY read found."""
    LOGGED = 2
    """A follower's vote for a sequenced request. The leader's reply carries the result."""
    STANDBY = 3
    """From a switch that does not serve this group."""
    FULL = 4
    """From the switch: the dirty set has no slot for this write."""
    WRONG_GROUPS = 5
    """From the switch: the client shards over another number of groups."""
    LATE = 6
    """A write with a higher seq has already entered the log."""
    BUSY = 7
    MOVED = 8
    """The request came through a switch of an old epoch."""
    EXPIRED = 9
    """The write's `index` is too old to tell whether it is a repeat."""
    NEED_BODY = 10
    TOO_BIG = 11
    """The reply waits on the bulk port."""
    INVALID = 12
    """The payload says why the request was refused."""
    DOWN = 13
    """From the switch: the group has no replica to send this to."""
    PARTIAL = 14
    """The replies to some commands of a read. Those to the others follow, with OK."""


class Notice:
    """Payloads of a BUSY reply which say that the group is at work, and not down."""

    RUNNING: Final = b"running"
    """The replica holds the request and will see to it. A retry would only add work."""
    WAIT: Final = b"wait"
    """The request was not taken, because earlier ones still run or wait to be fetched."""


class Path(IntEnum):
    """Which way a read went, and why."""

    NONE = 0
    FAST = 1
    DIRTY = 2
    """Normal path: the key has a write in flight."""
    CLOSED = 3
    """Normal path: the switch has seen no completion in this epoch and lap."""
    NORMAL = 4
    """Normal path: Harmonia is off, the group has no readers, or the request's form needs it."""
    SPREAD = 5
    """To any replica with no conflict detection, for a protocol that does its own."""
    BEHIND = 6
    """Handed back: the replica had not applied everything up to the stamp."""
    AHEAD = 7
    """Handed back: the replica had applied a possibly uncommitted write to the key."""
    NO_LEASE = 8
    """Handed back: the replica held no lease."""
    WAIT = 9
    """To any replica, stamped with a write that it must see and that may be uncommitted."""
    WIDE = 10
    """Not a read: a write that the switch took as wide."""


ANY_REPLICA: Final = frozenset({Path.FAST.value, Path.WAIT.value})
"""The paths on which one replica answers a read by Harmonia's rules, whatever the protocol."""


class Mode(IntFlag):
    """How the switch treats a group in an epoch. It writes this into each request."""

    TRACKED = 1
    """Harmonia is on."""
    SPREAD = 2
    SEQUENCED = 4
    """Normal-path requests are numbered in `order` and sent to every replica."""
    WAITING = 8
    """A read of a dirty key, or a wide one, goes to any replica and waits there."""
    BALANCED = 16
    """A read for any replica goes to the shorter of two queues, with a ticket in `order`."""
    CHECKED = 32
    """Of one request, never of a group: the switch went by its key list.

    Every program overwrites `mode`, so no client can get this past one that knows no lists.
    """


class Form(IntFlag):
    """What the payload holds. With no flag it is a request whose commands have one object ID."""

    KEY = 1
    """The bare key of a GET."""
    RESP3 = 2
    """The reply is wanted in RESP3."""
    BULK = 4
    """The payload was uploaded to the bulk port."""
    WIDE = 8
    """The request may touch any of the group's keys."""
    SLOT = 16
    """On a probe: it also asks for a slot of the dirty set, with KEY for the object's own."""
    LISTED = 32
    """With WIDE, on a READ or a WRITE: a key list lies between the header and the payload."""
    NORMAL = 128
    """A read that must take the normal path, so that one replica serves all of its kind."""


def _names(enum: type[IntEnum]) -> dict[int, str]:
    return {member.value: member.name for member in enum}


def _flags(name: str, enum: type[IntFlag]) -> FlagsField:
    return FlagsField(name, 0, 8, {member.value: str(member.name) for member in enum})


HEADER: Final[list[Field[Any, Any]]] = [
    ByteField("version", VERSION),
    ByteEnumField("op", Op.READ.value, _names(Op)),
    ByteEnumField("status", 0, _names(Status)),
    ByteField("replica", 0),
    ByteEnumField("path", 0, _names(Path)),
    _flags("mode", Mode),
    _flags("form", Form),
    ByteField("group", 0),
    IntField("epoch", 0),
    IntField("lap", 0),
    IntField("seq", 0),
    IntField("order", 0),
    XIntField("object_id", 0),
    IntField("request", 0),
    XLongField("session", 0),
    LongField("index", 0),
    XIntField("origin_ip", 0),
    ShortField("origin_port", 0),
    ShortField("groups", 1),
]
"""The header that follows UDP."""

WIDTHS: Final = {field.name: int(field.sz) for field in HEADER}
"""Each field's size in bytes, in wire order."""
FIELDS: Final = {name: {1: "B", 2: "H", 4: "I", 8: "Q"}[size] for name, size in WIDTHS.items()}
"""Each field's `struct` code."""

KEY_LIST: Final[list[Field[Any, Any]]] = [
    IntField("count", 0),
    IntField("committed", 0),
    XIntField("dirty", 0),
]
"""How a key list begins. MAX_LISTED object IDs follow, of which the first `count` matter."""


def object_id(key: bytes) -> int:
    """The 32-bit ID by which the switch knows a key. Keys with the same {tag} share one."""
    if _BRACE in key:
        start = key.index(b"{") + 1
        if (end := key.find(b"}", start)) > start:
            key = key[start:end]
    return zlib.crc32(key)


def group_of(object_id: int, groups: int) -> int:
    """The replica group that stores an object."""
    return object_id % groups
