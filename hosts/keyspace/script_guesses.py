"""Lets a script's loop run ahead of Redis, since a round trip costs ten times what a call does.

A loop's replies are mostly like the last ones. So they are guessed, and Redis then runs many
commands at once, up to the first write that follows a wrong guess. After a wrong guess the script
starts again, and is given the replies that it has had. It cannot tell that any of this happened.
"""

import re
from collections.abc import Callable
from importlib import resources
from typing import Final, NamedTuple, Protocol

from harmonia.hosts.store import resp
from harmonia.hosts.store.command import Command, Kind
from harmonia.hosts.store.interface import Job

PROGRAM: Final = resources.files(__package__).joinpath("script_guesses.lua").read_bytes()
STREAK: Final = 8
"""Guessing begins after so many calls that it would have got right, or so many reads."""
MAX_AHEAD: Final = 2048
MAX_RESTARTS: Final = 8
MAX_KEPT_BYTES: Final = 8 << 20
"""Of commands and replies. Past this a script cannot start again, so nothing more is guessed."""
_WORTH_A_RESTART: Final = 256
_WORD: Final = 48
_WRITE: Final = Kind.WRITE
_LONGEST_GUESS: Final = 512
_NUMBER: Final = re.compile(rb"(?:(:)|\$\d+\r\n)(0|-?[1-9]\d{0,18})\r\n").fullmatch


class Calls(Protocol):
    def __call__(self, arguments: list[bytes], resp3: bool) -> Job[bytes]: ...

    def simple(self, arguments: list[bytes]) -> Command | None:
        """The command, if it is a small one that Redis can run as it is."""

    def run_simple(self, commands: list[Command], program: list[bytes]) -> Job[list[bytes]]:
        """Run a program that runs the first few of these, and gives their replies."""


class _Call(NamedTuple):
    arguments: list[bytes]
    resp3: bool
    reply: bytes


class _WrongGuess(Exception):
    """A script cannot catch this."""


class Guesser:
    """Invariant: `_known` has the script's true calls and replies, up to its last write.

    Only reads follow those, which a run with the true replies may or may not make.
    """

    def __init__(self, calls: Calls) -> None:
        self._calls = calls
        self._known: list[_Call] = []
        self._place = self._size = 0
        """How many of those this run has made, and about their bytes."""
        self._ahead: list[Command] = []
        self._guesses: list[bytes] = []
        self._expected: dict[bytes, tuple[bytes, int | None]] = {}
        """By a command's name: its next reply, and its last one if that was a number."""
        self._right = self._reads = 0
        self._restarts = MAX_RESTARTS

    def run(self, script: Callable[[], Job[bytes]]) -> Job[bytes]:
        """`script` runs it from its start, with `call` for its commands."""
        while True:
            try:
                reply = yield from script()
                yield from self._settle()
            except _WrongGuess:
                self._place = self._right = self._reads = 0
            else:
                return reply

    def call(self, arguments: list[bytes], resp3: bool) -> Job[bytes]:
        if self._place < len(self._known):
            known = self._known[self._place]
            if known.arguments == arguments and known.resp3 == resp3:
                self._place += 1
                return known.reply
            del self._known[self._place :]
        if not self._restarts:
            return (yield from self._calls(arguments, resp3))
        command = None if resp3 else self._calls.simple(arguments)
        expected, last = self._expected.get(arguments[0], (b"", None))
        reads = command is not None and command.kind is not _WRITE
        if command and expected and (self._right >= STREAK or (reads and self._reads >= STREAK)):
            self._ahead.append(command)
            self._guesses.append(reply := expected)
            if len(self._ahead) == MAX_AHEAD:
                yield from self._settle()
        else:
            yield from self._settle()
            reply = yield from self._calls(arguments, resp3)
            self._keep([_Call(arguments, resp3, reply)])
            self._right = self._right + 1 if command and reply == expected else 0
            self._reads = self._reads + 1 if reads else 0
        if command:
            self._expect(arguments[0], reply, last)
        return reply

    def _expect(self, name: bytes, reply: bytes, last: int | None) -> None:
        """A number goes on by the same step, and anything else comes again."""
        if (found := _NUMBER(reply)) is None:
            usable = len(reply) <= _LONGEST_GUESS and not reply.startswith(b"-")
            self._expected[name] = reply if usable else b"", None
            return
        number = int(found[2])
        following = b"%d" % (number if last is None else 2 * number - last)
        self._expected[name] = b":%b\r\n" % following if found[1] else resp.bulk(following), number

    def _settle(self) -> Job[None]:
        commands, guesses = self._ahead, self._guesses
        if not commands:
            return
        self._ahead, self._guesses = [], []
        program = [b"EVAL", PROGRAM, b"0"]
        for command, guess in zip(commands, guesses, strict=True):
            count = len(command.arguments)
            program += b"%d" % (-count if command.kind is _WRITE else count), guess
            program += command.arguments
        replies = yield from self._calls.run_simple(commands, program)
        pairs = zip(commands, replies, strict=False)
        self._keep([_Call(list(command.arguments), False, reply) for command, reply in pairs])
        if replies != guesses:
            worthwhile = self._restarts and len(replies) >= _WORTH_A_RESTART
            self._restarts = self._restarts - 1 if worthwhile else 0
            raise _WrongGuess

    def _keep(self, calls: list[_Call]) -> None:
        self._known += calls
        self._place += len(calls)
        for arguments, _, reply in calls:
            self._size += sum(map(len, arguments)) + _WORD * len(arguments) + len(reply)
        if self._size > MAX_KEPT_BYTES:
            self._restarts = 0
