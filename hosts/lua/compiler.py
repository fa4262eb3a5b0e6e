"""Turns source into bytecode, in a Lua state that runs none of it.

Lua's parser takes quadratic time on some texts, so an agent never calls this on its main thread.
"""

import functools
import hashlib
import re
from collections import OrderedDict
from importlib import resources
from typing import Any, Final, NamedTuple

from harmonia.errors import InputError
from harmonia.hosts.lua import shebang
from harmonia.hosts.lua.metering import add_metering

MAX_CACHED: Final = 16 << 20
"""Bytes of scripts and their bytecode. Each script counts `_ENTRY` more."""
_ENTRY: Final = 512
_DUMP: Final = b"""
local chunk, problem = loadstring(...)
return chunk and string.dump(chunk), problem
"""
_LATER_LINES: Final = re.compile(rb"^ *-- Since version 2\b.*?^ *-- End\.$", re.S | re.M)


class Script(NamedTuple):
    name: bytes
    """Its SHA-1, in hex."""
    flags: frozenset[bytes] | None = None
    """Those of its shebang, if it has one."""
    code: bytes = b""
    error: bytes | None = None
    """The reply that it gets in place of a run."""
    valid: bool = True
    """Redis would load it. It may still be too large to meter, and so have an error."""


class Cache:
    """Compiled scripts by their source. The least recently used leave first."""

    def __init__(self) -> None:
        self._scripts: OrderedDict[bytes, Script] = OrderedDict()
        self._size = 0

    def get(self, source: bytes) -> Script | None:
        if source in self._scripts:
            self._scripts.move_to_end(source)
        return self._scripts.get(source)

    def put(self, source: bytes, script: Script) -> None:
        if source not in self._scripts:
            self._scripts[source] = script
            self._size += _weight(source, script)
        while self._size > MAX_CACHED:
            self._size -= _weight(*self._scripts.popitem(last=False))


def _weight(source: bytes, script: Script) -> int:
    return len(source) + len(script.error or script.code) + _ENTRY


def new_state(max_memory: int | None = None) -> Any:
    """A Lua 5.1 in which strings are bytes and Python's objects have no attributes."""
    from lupa.lua51 import LuaRuntime

    return LuaRuntime(
        encoding=None,
        register_eval=False,
        register_builtins=False,
        unpack_returned_tuples=True,
        attribute_filter=_refuse,
        max_memory=max_memory,
    )


def _refuse(*_: object) -> None:
    raise AttributeError


def script(source: bytes) -> Script:
    name = hashlib.sha1(source).hexdigest().encode()
    try:
        flags, text = shebang.split(source)
    except InputError as error:
        return Script(name, error=_reply(str(error)), valid=False)
    try:
        dump = _dump(text, b"@user_script")
    except InputError as error:
        reply = _reply(f"Error compiling script (new function): {error}")
        return Script(name, error=reply, valid=False)
    try:
        return Script(name, flags, add_metering(dump))
    except InputError as error:
        return Script(name, flags, error=_reply(str(error)))


def _reply(error: str) -> bytes:
    return b"-ERR %b\r\n" % error.replace("\r", " ").replace("\n", " ").encode("latin-1")


def chunk(text: bytes, name: bytes) -> bytes:
    """The metered bytecode of what a script gives to `loadstring`, or InputError."""
    return add_metering(_dump(text, name))


@functools.cache
def module(name: bytes, version: int) -> bytes:
    """The bytecode of a file in runtime/. They share one name, by which errors.lua knows them.

    Their instructions count as a script's steps, and their bytecode as its memory. So an entry of
    version 1 gets them without the lines from `-- Since version 2` to `-- End.`, and stops where
    it first stopped.
    """
    text = (resources.files(__package__) / "runtime" / f"{name.decode()}.lua").read_bytes()
    return _dump(_LATER_LINES.sub(b"", text) if version == 1 else text, b"=runtime")


def _dump(text: bytes, name: bytes) -> bytes:
    # Lua takes what starts with ESC for bytecode. After a space it is a syntax error.
    code, problem = new_state().execute(_DUMP, b" " + text, name)
    if code is None:
        raise InputError(problem.decode("latin-1"))
    return bytes(code)
