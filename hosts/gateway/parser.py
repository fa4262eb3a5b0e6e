"""Cuts a Redis client's stream into commands, in bounded memory.

hiredis's reader will not do here: it trusts the sizes that it is told, and has no inline commands.
"""

import re
from typing import Final

from harmonia.errors import HarmoniaError, InputError
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import Arguments
from harmonia.hosts.store.pieces import ARGUMENT_BYTES
from harmonia.wire import MAX_COMMAND, MAX_VALUE

MAX_INLINE: Final = 64 << 10
MAX_SKIPPED: Final = 512 << 20
"""The longest argument that is read and thrown away. Redis too hangs up on a longer one."""
_MAX_COUNT: Final = 2**31 - 1
_MAX_HEADER: Final = 32
_GLANCE: Final = 16 << 10
_GLANCE_LINES: Final = 1024
_MAX_INLINES: Final = 64
_LINES: Final = {b"*%d" % count: 2 * count + 1 for count in range(1, 100)}
_SIZE_LINE: Final = [b"$%d" % size for size in range(_GLANCE + 1)].__getitem__
_HEADER: Final = re.compile(rb".(0|-?[1-9][0-9]*)\r\n")

_WORD: Final = re.compile(
    rb"""([^\s"']*+) (?: "((?:\\.|[^"\\])*+)" | '((?:\\'|[^'])*+)' )? (?:\s+|\Z)""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE: Final = re.compile(rb"\\(?:x([0-9a-fA-F]{2})|(.))", re.DOTALL)
_CONTROLS: Final = {b"n": b"\n", b"r": b"\r", b"t": b"\t", b"b": b"\b", b"a": b"\a"}


class ProtocolError(HarmoniaError):
    """The stream is not RESP, so the start of the next command cannot be found."""


class Parser:
    def __init__(self) -> None:
        self.buffer = bytearray()
        """Add input here."""
        self._missing = 0
        """Arguments of the current command whose header is still to come."""
        self._at = 0
        """The end of the last header or argument met, which may be beyond the input so far."""
        self._weight = 0
        """Of the current command, as far as its headers have shown."""
        self._skipping = False

    @property
    def between_commands(self) -> bool:
        return not (self.buffer or self._skipping)

    def take(self) -> list[Arguments]:
        """The next few commands, or none until one is whole.

        One that is over a limit raises InputError as soon as that shows, and the rest is skipped.
        """
        buffer = self.buffer
        while buffer:
            if self._at or self._skipping:
                if not self._scan():
                    break
                if command := self._finish():
                    return [command]
            elif commands := self._glance():
                return commands
            elif buffer.startswith(b"*"):
                if not self._begin():
                    break
            elif inline := self._inline():
                return inline
            elif inline is None:
                break
        return []

    def _glance(self) -> list[Arguments]:
        """Most commands are short and hold no line break. Guess so, and check the guess."""
        head = bytes(self.buffer[:_GLANCE])
        lines = tuple(head.split(b"\r\n", _GLANCE_LINES))
        commands = _alike(lines)
        line = len(commands) * _LINES.get(lines[0], 0)
        at = line and len(head) - len(b"\r\n".join(lines[line:]))
        while (count := _LINES.get(lines[line])) and line + count < len(lines):
            arguments = lines[line + 2 : line + count : 2]
            packed = resp.pack(arguments)
            if not head.startswith(packed, at):
                break
            commands.append(arguments)
            line += count
            at += len(packed)
        del self.buffer[:at]
        return commands

    def _begin(self) -> bool:
        header = self._header("invalid multibulk length", -_MAX_COUNT, _MAX_COUNT)
        if header is None:
            return False
        count, end = header
        if count <= 0:
            del self.buffer[:end]
            return True
        self._missing, self._at, self._weight = count, end, count * ARGUMENT_BYTES
        if self._weight > MAX_COMMAND:
            raise self._skip(f"a command of {count:,} arguments", MAX_COMMAND)
        return True

    def _scan(self) -> bool:
        """Pass over arguments, and return whether the command has ended."""
        buffer = self.buffer
        while True:
            if self._skipping:
                passed = min(self._at, len(buffer))
                del buffer[:passed]
                self._at -= passed
            if not self._missing or self._at >= len(buffer):
                return not self._missing and self._at <= len(buffer)
            if buffer[self._at] != ord("$"):
                raise ProtocolError(f"expected '$', got '{chr(buffer[self._at])}'")
            header = self._header("invalid bulk length", 0, MAX_SKIPPED)
            if header is None:
                return False
            size, start = header
            self._missing -= 1
            self._at = start + size + 2
            self._weight += size
            if size > MAX_VALUE and not self._skipping:
                raise self._skip(f"a key or value of {size:,} bytes", MAX_VALUE)
            if self._weight > MAX_COMMAND and not self._skipping:
                raise self._skip(
                    f"a command that takes {self._weight:,} bytes or more", MAX_COMMAND
                )

    def _header(self, problem: str, least: int, most: int) -> tuple[int, int] | None:
        """The number in the line at `_at`, and the end of that line."""
        at = self._at
        match = _HEADER.match(self.buffer, at, at + _MAX_HEADER)
        if match and least <= (number := int(match[1])) <= most:
            return number, match.end()
        if len(self.buffer) < at + _MAX_HEADER and self.buffer.find(b"\n", at) < 0:
            return None
        raise ProtocolError(problem)

    def _skip(self, what: str, limit: int) -> InputError:
        self._skipping = True
        return InputError(f"{what} is over the limit of {limit:,} bytes ({limit >> 20} MiB)")

    def _finish(self) -> Arguments | None:
        if self._skipping:
            self._skipping = False
            return None
        packed = bytes(memoryview(self.buffer)[: self._at])
        del self.buffer[: self._at]
        self._at = 0
        try:
            return resp.parse_command(packed)
        except InputError as error:
            raise ProtocolError("an argument does not end where its length says") from error

    def _inline(self) -> list[Arguments] | None:
        """The commands on the next lines, or None until one line is whole."""
        commands: list[Arguments] = []
        buffer = self.buffer
        while len(commands) < _MAX_INLINES and not buffer.startswith(b"*"):
            end = buffer.find(b"\n", 0, _GLANCE if commands else MAX_INLINE)
            if end < 0 and not commands and len(buffer) >= MAX_INLINE:
                raise ProtocolError("too big inline request")
            if end < 0:
                return commands or None
            try:
                words = _split(bytes(buffer[:end]).strip())
            except ProtocolError:
                if commands:
                    break  # Those before it still run.
                raise
            del buffer[: end + 1]
            if words:
                commands.append(words)
        return commands


def _alike(lines: tuple[bytes, ...]) -> list[Arguments]:
    """The whole commands in these lines, if they are several and have equally many arguments."""
    count = _LINES.get(lines[0], len(lines))
    if (whole := (len(lines) - 1) // count) < 2:
        return []
    heads, *columns = [lines[at : whole * count : count] for at in range(count)]
    if heads.count(lines[0]) < whole:
        return []
    for sizes, words in zip(columns[::2], columns[1::2], strict=True):
        if sizes != tuple(map(_SIZE_LINE, map(len, words))):
            return []
    return list(zip(*columns[1::2], strict=True))


def lone_command(data: bytes) -> Arguments | None:
    """The arguments, if this is just one command that `Parser` would take at a glance."""
    if len(data) <= _GLANCE and (count := _LINES.get(data.partition(b"\r\n")[0])):
        lines = data.split(b"\r\n", count)
        if not lines[-1] and (arguments := tuple(lines[2::2])) and resp.pack(arguments) == data:
            return arguments
    return None


def _split(line: bytes) -> list[bytes]:
    """The words of an inline command, quoted as for redis-cli."""
    words = []
    at = 0
    while at < len(line):
        match = _WORD.match(line, at)
        if match is None:
            raise ProtocolError("unbalanced quotes in request")
        bare, double, single = match.groups(b"")
        words.append(bare + _ESCAPE.sub(_unescape, double) + single.replace(b"\\'", b"'"))
        at = match.end()
    return words


def _unescape(match: re.Match[bytes]) -> bytes:
    return bytes([int(match[1], 16)]) if match[1] else _CONTROLS.get(match[2], match[2])
