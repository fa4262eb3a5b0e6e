"""One run of one script, in a Lua state of its own.

A new state has no past. So what a script allocates, when its garbage is collected, and the step at
which it meets a limit follow from its inputs alone.
"""

import hashlib
import logging
from collections.abc import Callable, Sequence
from typing import Any, Final

from harmonia.errors import InputError
from harmonia.hosts.lua import compiler
from harmonia.hosts.store.interface import OVER_LIMIT
from harmonia.hosts.store.resp import bulk
from harmonia.wire import MAX_REPLY

MAX_STEPS: Final = 100_000_000
MAX_CALL: Final = {1: 4 << 20, 2: 20 << 20}
"""Bytes of the arguments of one `redis.call`, by the version of the entry."""
MAX_MEMORY: Final = 64 << 20
OUT_OF_STEPS: Final = b"-ERR the script is over Harmonia's limit of %d steps\r\n" % MAX_STEPS
OUT_OF_MEMORY: Final = b"-ERR the script is over Harmonia's limit of %d bytes of memory\r\n" % (
    MAX_MEMORY
)
_HEADROOM: Final = 64 << 10
_RELEASE: Final = b"debug.sethook() debug.setmetatable('', nil) require = nil collectgarbage()"
_log = logging.getLogger(__name__)


class Stopped(Exception):
    """Nobody waits for the script any more."""


class _Limit(Exception):
    """Carries the reply."""


class Machine:
    def __init__(self, call: Callable[[list[bytes], bool], bytes], version: int) -> None:
        """`call` blocks until it has the reply, or raises Stopped."""
        self.stopped = False
        """Another thread may set it."""
        self._call = call
        self._version = version
        self._words: list[bytes] = []
        """The first of a long command."""
        self._lua: Any = None
        self._failure: Exception | None = None
        self._reply: list[bytes] = []
        self._size = 0

    def run(
        self,
        script: compiler.Script,
        keys: Sequence[bytes],
        arguments: Sequence[bytes],
        seed: int,
        resp3: bool,
    ) -> bytes:
        from lupa.lua51 import LuaMemoryError

        code, name = script.code, script.name
        state = int.from_bytes(hashlib.sha1(b"%d" % seed).digest()[:6])
        limits = MAX_STEPS, MAX_CALL[self._version]
        inputs = code, name, _array(keys), _array(arguments), state, resp3, *limits
        lua = self._lua = compiler.new_state(MAX_MEMORY)
        try:
            limit = lua.execute(self._module(b"start"), self._serve, *inputs)
        except LuaMemoryError:
            limit = b"memory"
        finally:
            self._lua = None
            if lua.get_memory_used() > 1 << 20:  # Closing the state would hold the GIL.
                lua.set_max_memory(0)
                lua.execute(_RELEASE)
        if isinstance(self._failure, _Limit):
            return bytes(self._failure.args[0])
        if self._failure:
            raise self._failure
        if limit:
            return {b"steps": OUT_OF_STEPS, b"memory": OUT_OF_MEMORY}[limit]
        return b"".join(self._reply)

    def _serve(self, service: bytes, *arguments: Any) -> bytes | None:
        """All that Lua can ask of Python. None halts the script, and no exception enters Lua."""
        try:
            if self.stopped:
                raise Stopped
            result = _SERVICES[service](self, *arguments)
            # If Lua had no room for the result, it would jump out across Python's frames.
            if self._lua.get_memory_used() + len(result) + _HEADROOM > MAX_MEMORY:
                raise _Limit(OUT_OF_MEMORY)
        except Exception as failure:
            self._failure = self._failure or failure.with_traceback(None)
            return None
        return result

    def _command(self, resp3: bool, *arguments: bytes) -> bytes:
        words, self._words = [*self._words, *arguments], []
        return self._call(words, resp3)

    def _begin_command(self, *words: bytes) -> bytes:
        self._words += words
        return b""

    def _module(self, name: bytes) -> bytes:
        return compiler.module(name, self._version)

    def _emit(self, part: bytes) -> bytes:
        self._size += len(part)
        if self._size > MAX_REPLY:
            raise _Limit(OVER_LIMIT)
        self._reply.append(part)
        return b""

    def _compile(self, text: bytes, name: bytes) -> bytes:
        try:
            return compiler.chunk(text, name)
        except InputError as error:
            return b"-" + str(error).encode("latin-1")

    def _sha1(self, data: bytes) -> bytes:
        return hashlib.sha1(data).hexdigest().encode()

    def _write_log(self, text: bytes) -> bytes:
        _log.debug("a script logs %r", text)
        return b""


_SERVICES: Final[dict[bytes, Callable[..., bytes]]] = {
    b"command": Machine._command,
    b"compile": Machine._compile,
    b"emit": Machine._emit,
    b"log": Machine._write_log,
    b"module": Machine._module,
    b"poll": lambda _: b"",
    b"sha1": Machine._sha1,
    b"words": Machine._begin_command,
}


def _array(items: Sequence[bytes]) -> bytes:
    return b"*%d\r\n" % len(items) + b"".join(map(bulk, items))
