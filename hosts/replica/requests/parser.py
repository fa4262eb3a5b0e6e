"""Parses each request once, and checks it against the header that the switch acted on."""

from collections.abc import Collection, Sequence, Set
from typing import Final

from harmonia.errors import InputError
from harmonia.hosts.store import request
from harmonia.hosts.store.command import NO_TIME, READING, Command, Get, Kind, Scope, TimedSet
from harmonia.hosts.store.commands import CommandTable
from harmonia.hosts.store.fault import contain
from harmonia.hosts.store.request import Request
from harmonia.wire import Form, Op, group_of, object_id
from harmonia.wire.codec import FORM, HEADER_SIZE, OBJECT, OP, REQUEST_ID

MAX_KEPT_BYTES: Final = 8 << 20
"""Of the payloads whose parsed form awaits its use. Past this they are parsed again."""
MAX_TOUCHED: Final = 128
"""A request with more keys counts as touching all."""
_OVERHEAD: Final = 512
_WRITES: Final = frozenset({Kind.WRITE, Kind.TAKE, Kind.SWELL})
_AMONG_WRITES: Final = _WRITES | {Kind.LOOKUP}
_LASTING: Final = 1000
"""Milliseconds of lifetime, which are far more than a write is ever deferred."""
_UNLISTED: Final = "the request has a key that is not in its key list"
_MISROUTED: Final = "the request was routed by another key; the key must come first"
_SWELL: Final = Kind.SWELL
_NAMED: Final = Scope.NAMED
_WRITE: Final = Op.WRITE.value
_KEY: Final = Form.KEY.value
_WIDE: Final = Form.WIDE.value


class Listed(bytes):
    """A wide write of which the switch has looked at some object IDs, and at no others."""

    ids: Set[int]


class Part(bytes):
    """A listed read that has been checked, and those of its commands that this packet stands for.

    The header has the path and the stamp that these need. The payload stays whole, so that the
    read can be handed back.
    """

    commands: Sequence[Command]
    ids: Collection[int]
    """Those of the commands' keys, and perhaps more."""
    places: Sequence[int] | None = None
    """Theirs among the read's commands, unless they are all."""
    early: bool = False
    """Another part has the rest."""


class Parser:
    """Its verbs take whole packets, and raise InputError for one that is not understood."""

    def __init__(self, table: CommandTable, group: int, groups: int) -> None:
        self._table = table
        self._group = group
        self._groups = groups
        self._kept: dict[bytes, tuple[bytes, Request]] = {}
        """By request ID, since a logged read gets a new header, with the packet that was parsed."""
        self._kept_bytes = 0

    def peek(self, packet: bytes) -> Request:
        """Parse a request that is yet to run, and keep the result for `take`."""
        parsed = self.take(packet)
        if not packet[FORM] & _KEY:
            if self._kept_bytes > MAX_KEPT_BYTES:  # Those that were refused are never taken.
                self._kept, self._kept_bytes = {}, 0
            self._kept[packet[REQUEST_ID]] = packet, parsed
            self._kept_bytes += len(packet) + _OVERHEAD
        return parsed

    def take(self, packet: bytes) -> Request:
        if packet[FORM] & _KEY:
            key = packet[HEADER_SIZE:]
            return Request([Get((b"GET", key), (key,), Kind.LOOKUP, True)])
        if self._kept and (kept := self._kept.pop(packet[REQUEST_ID], None)) is not None:
            source, parsed = kept
            self._kept_bytes -= len(source) + _OVERHEAD
            if source is packet or source[HEADER_SIZE:] == packet[HEADER_SIZE:]:
                return parsed
        try:
            return request.parse(self._table, packet[HEADER_SIZE:])
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise contain(error) from error

    def check(self, packet: bytes, commands: Sequence[Command], ids: Set[int] | None) -> None:
        """`ids` are those of its key list, if the switch has checked one."""
        write, wide = packet[OP] == _WRITE, packet[FORM] & _WIDE
        allowed = READING if not write else _WRITES if len(commands) == 1 else _AMONG_WRITES
        seen = ids if wide else (int.from_bytes(packet[OBJECT]),)
        keys: list[bytes] = []
        for command in commands:
            if not command.plain:
                if type(command) is not TimedSet:
                    self._table.admit(command)
                if command.time == NO_TIME:
                    raise InputError("this command must be sent in a context")
            if command.kind not in allowed:
                raise InputError(f"this command must be sent as a {'read' if write else 'write'}")
            if command.scope is not _NAMED and seen is not None:
                raise InputError("this command must be sent as a wide request, with no key list")
            keys += command.keys
        if seen is not None:
            for key in keys:
                if object_id(key) not in seen:  # It would evade the dirty set.
                    raise InputError(_UNLISTED if wide else _MISROUTED)
        if self._groups > 1 and not all(map(self.owns, keys)):
            raise InputError("the key belongs to another group")

    def touched(self, packet: bytes) -> Collection[int] | None:
        """The object IDs that a wide request can change or show, or None for all."""
        if isinstance(packet, Part):
            return packet.ids
        try:
            commands = self.peek(packet).commands
        except InputError:
            return None
        keys: list[bytes] = []
        for command in commands:
            if command.scope is not _NAMED or len(keys) + len(command.keys) > MAX_TOUCHED:
                return None
            keys += command.keys
        return set(map(object_id, keys))

    def owns(self, key: bytes) -> bool:
        return group_of(object_id(key), self._groups) == self._group


def can_wait(commands: Sequence[Command]) -> bool:
    """Whether a leader may apply them a moment late: they set no near deadline, and are small."""
    for command in commands:
        if command.kind is _SWELL:
            return False
        if not (command.plain or (type(command) is TimedSet and command.lifetime >= _LASTING)):
            return False
    return True
