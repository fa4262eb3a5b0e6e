"""A script's optional first line, such as `#!lua flags=no-writes`."""

import shlex
from typing import Final

from harmonia.errors import InputError

_FLAGS: Final = {"no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"}
_MAX_LINE: Final = 4096


def split(source: bytes) -> tuple[frozenset[bytes] | None, bytes]:
    """The flags and the code, whose lines keep their numbers. Errors are Redis's, in Latin-1."""
    if not source.startswith(b"#!"):
        return None, source
    end = source.find(b"\n", 0, _MAX_LINE)
    if end < 0 or b"\0" in source[:end]:
        raise InputError("Invalid script shebang")
    try:
        engine, *options = shlex.split(source[:end].decode("latin-1"))
    except ValueError:
        raise InputError("Invalid engine in script shebang") from None
    if engine != "#!lua":
        raise InputError(f"Unexpected engine in script shebang: {engine}")
    found = set()
    for option in options:
        if not option.startswith("flags="):
            raise InputError(f"Unknown lua shebang option: {option}")
        names = option.removeprefix("flags=")
        for name in names.split(",") if names else ():
            if name not in _FLAGS:
                raise InputError(f"Unexpected flag in script shebang: {name}")
            found.add(name.encode())
    return frozenset(found), source[end:]
