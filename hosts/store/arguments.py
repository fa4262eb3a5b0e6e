"""Reading a command's arguments as Redis does, and wording errors about them as it does."""

import re
from collections.abc import Sequence
from typing import Final

from harmonia.errors import CommandError, InputError

Arguments = Sequence[bytes]

_NUMBER: Final = re.compile(rb"0|[1-9][0-9]{0,18}")
_QUOTED_BYTES: Final = 128


def cross_group() -> CommandError:
    return CommandError(
        "CROSSSLOT Keys in request don't hash to the same slot. A {tag} keeps keys in one group;"
        " `split_commands = true` in the cluster file lets MGET, MSET, DEL, UNLINK, EXISTS and"
        " TOUCH span groups"
    )


def check_arity(name: bytes, arity: int, arguments: Arguments) -> None:
    """As in Redis, an arity counts the name, and a negative one is a minimum."""
    if len(arguments) < -arity or 0 < arity != len(arguments):
        raise wrong_arity(name)


def wrong_arity(name: bytes) -> InputError:
    return InputError(f"wrong number of arguments for '{quote(name)}' command")


def refusal(name: bytes, reason: str) -> InputError:
    return InputError(f"Harmonia refuses this {quote(name).upper()}: {reason}")


def quote(argument: bytes, limit: int = _QUOTED_BYTES) -> str:
    """As much of an argument as Redis shows in an error, on one line."""
    text = argument[:limit].partition(b"\0")[0].decode(errors="replace")
    return text.replace("\r", " ").replace("\n", " ")


def option(argument: bytes) -> bytes:
    """An option as Redis reads it: in any letter case, and only up to a NUL."""
    return argument[:32].partition(b"\0")[0].lower()


def unknown(arguments: Arguments) -> InputError:
    shown = ""
    for argument in arguments[1:]:
        if len(shown) >= _QUOTED_BYTES:
            break
        shown += f"'{quote(argument, _QUOTED_BYTES - len(shown))}' "
    return InputError(f"unknown command '{quote(arguments[0])}', with args beginning with: {shown}")


def number(argument: bytes) -> int:
    """A count or an offset. What is not one gives 0, and gets its error from Redis."""
    return int(argument) if _NUMBER.fullmatch(argument) else 0
