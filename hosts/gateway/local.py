"""The commands that concern a connection or the gateway, and never reach a replica."""

import asyncio
import hmac
import re
from collections.abc import Awaitable, Callable
from typing import Final

from harmonia.errors import CommandError, HarmoniaError, InputError
from harmonia.hosts.gateway import clients, monitoring, replies, settings
from harmonia.hosts.gateway.state import State, Transaction
from harmonia.hosts.keyspace.info import REDIS_VERSION
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import (
    Arguments,
    check_arity,
    option,
    quote,
    refusal,
    wrong_arity,
)
from harmonia.hosts.store.command import DATABASES
from harmonia.hosts.store.resp import OK

_MAX_HELLO: Final = 32

_INTEGER: Final = re.compile(rb"0|-?[1-9][0-9]{0,17}")
_WRONG_PASSWORD: Final = "WRONGPASS invalid username-password pair or user is disabled."
BEFORE_AUTH: Final = frozenset({b"auth", b"hello", b"quit", b"reset"})


def answer(state: State, name: bytes, arguments: Arguments) -> bytes | asyncio.Future[bytes]:
    """Reply to a command in `COMMANDS`. Errors are raised, unless the reply has to wait."""
    arity, handler = COMMANDS[name]
    check_arity(name, arity, arguments)
    began = state.service.meter.now()
    if not isinstance(reply := handler(state, arguments), bytes):
        return asyncio.ensure_future(_awaited(state, name, reply, began))
    state.service.meter.on_local(name, began)
    return reply


async def _awaited(state: State, name: bytes, reply: Awaitable[bytes], began: float) -> bytes:
    try:
        return await reply
    except HarmoniaError as error:
        return replies.error(error)
    finally:
        state.service.meter.on_local(name, began)


def _ping(state: State, arguments: Arguments) -> bytes:
    if len(arguments) > 2:
        raise wrong_arity(b"ping")
    return resp.bulk(arguments[1]) if len(arguments) == 2 else b"+PONG\r\n"


def _select(state: State, arguments: Arguments) -> bytes:
    if not _INTEGER.fullmatch(arguments[1]):
        raise InputError("value is not an integer or out of range")
    if not 0 <= int(arguments[1]) < DATABASES:
        raise InputError("DB index is out of range")
    state.database = int(arguments[1])
    return OK


def _quit(state: State, arguments: Arguments) -> bytes:
    state.quitting = True
    return OK


def _reset(state: State, arguments: Arguments) -> bytes:
    state.resp3, state.name, state.database, state.authenticated = False, b"", 0, False
    state.transaction = Transaction()
    return b"+RESET\r\n"


def _auth(state: State, arguments: Arguments) -> bytes:
    if len(arguments) > 3:
        raise InputError("syntax error")
    if len(arguments) == 2 and state.password is None:
        raise InputError(
            "AUTH <password> called without any password configured for the default user. "
            "Are you sure your configuration is correct?"
        )
    _log_in(state, *[b"default", *arguments[1:]][-2:])
    return OK


def _log_in(state: State, user: bytes, password: bytes) -> None:
    right = state.password is None or hmac.compare_digest(password, state.password)
    if user != b"default" or not right:
        raise CommandError(_WRONG_PASSWORD)
    state.authenticated = True


def _hello(state: State, arguments: Arguments) -> bytes:
    version = arguments[1] if len(arguments) > 1 else b"3" if state.resp3 else b"2"
    if not _INTEGER.fullmatch(version):
        raise InputError("Protocol version is not an integer or out of range")
    if version not in (b"2", b"3"):
        raise CommandError("NOPROTO unsupported protocol version")
    name, options = state.name, list(arguments[2:_MAX_HELLO])
    while options:
        match [option(options[0]), *options[1:]]:
            case [b"auth", user, password, *options]:
                _log_in(state, user, password)
            case [b"setname", wanted, *options]:
                name = clients.label("Client names", wanted)
            case _:
                raise InputError(f"Syntax error in HELLO option '{quote(options[0])}'")
    if state.locked:
        raise CommandError(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the "
            "HELLO AUTH <user> <pass> option can be used to authenticate the client and select "
            "the RESP protocol version at the same time"
        )
    state.resp3, state.name = version == b"3", name
    greeting: replies.Value = {
        b"server": b"redis",
        b"version": REDIS_VERSION.encode(),
        b"proto": int(version),
        b"id": state.number,
        b"mode": b"standalone",
        b"role": b"master",
        b"modules": [],
    }
    return replies.encode(greeting, state.resp3)


def _function(state: State, arguments: Arguments) -> bytes:
    match [option(arguments[1]), *map(option, arguments[2:])]:
        case [b"flush"] | [b"flush", b"sync" | b"async"]:  # There are none, so this is done.
            return OK
        case _:
            raise refusal(b"function", "functions are not replicated; use EVAL")


COMMANDS: Final[dict[bytes, tuple[int, Callable[[State, Arguments], bytes | Awaitable[bytes]]]]] = {
    b"auth": (-2, _auth),
    b"client": (-2, clients.client),
    b"config": (-2, settings.config),
    b"echo": (2, lambda _, arguments: resp.bulk(arguments[1])),
    b"function": (-2, _function),
    b"hello": (-1, _hello),
    b"info": (-1, monitoring.info),
    b"latency": (-2, monitoring.latency),
    b"ping": (-1, _ping),
    b"quit": (-1, _quit),
    b"reset": (1, _reset),
    b"role": (1, monitoring.role),
    b"select": (2, _select),
    b"slowlog": (-2, monitoring.slowlog),
    b"wait": (3, monitoring.wait),
}
"""Each one's arity and handler."""
