"""CLIENT: a connection's own names, and the connections of the whole gateway."""

import re
from collections.abc import Awaitable
from typing import Final

from harmonia.errors import InputError
from harmonia.hosts.gateway import replies
from harmonia.hosts.gateway.state import State
from harmonia.hosts.gateway.survey import FindClients
from harmonia.hosts.keyspace.execution import integer
from harmonia.hosts.keyspace.info import verbatim
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import Arguments, option, quote, wrong_arity

MAX_NAME: Final = 1024
_PRINTABLE: Final = re.compile(rb"[!-~]*")
_KINDS: Final = (b"normal", b"pubsub", b"master", b"replica", b"slave")


def label(what: str, text: bytes) -> bytes:
    if len(text) > MAX_NAME:
        raise InputError(f"{what} cannot be longer than {MAX_NAME:,} bytes.")
    if not _PRINTABLE.fullmatch(text):
        raise InputError(f"{what} cannot contain spaces, newlines or special characters.")
    return text


def client(state: State, arguments: Arguments) -> bytes | Awaitable[bytes]:
    match [option(arguments[1]), *arguments[2:]]:
        case [b"id"]:
            return replies.encode(state.number, state.resp3)
        case [b"getname"]:
            return replies.encode(state.name or None, state.resp3)
        case [b"setname", name]:
            state.name = label("Client names", name)
        case [b"setinfo", field, value] if option(field) == b"lib-name":
            state.library = label("lib-name", value)
        case [b"setinfo", field, value] if option(field) == b"lib-ver":
            state.library_version = label("lib-ver", value)
        case [b"setinfo", field, _]:
            raise InputError(f"Unrecognized option '{quote(field)}'")
        case [b"info"]:
            return _list(state, FindClients(state.number, {state.number}))
        case [b"list", *filters]:
            return _list(state, _listed(state, filters))
        case [b"kill", address]:
            return _kill_one(state, address)
        case [b"kill", *filters] if filters:
            return _kill(state, _doomed(state, filters))
        case [b"id" | b"getname" | b"setname" | b"setinfo" | b"info" | b"kill" as verb, *_]:
            raise wrong_arity(b"client|" + verb)
        case _:
            # Clients try out newer subcommands, and know by these words that one is missing.
            raise InputError(
                f"unknown subcommand '{quote(arguments[1])}'. Harmonia refuses administration; "
                "its CLIENT has ID, INFO, LIST, KILL, GETNAME, SETNAME and SETINFO"
            )
    return resp.OK


def _kind(word: bytes) -> bytes:
    if option(word) not in _KINDS:
        raise InputError(f"Unknown client type '{quote(word)}'")
    return option(word)


def _listed(state: State, filters: Arguments) -> FindClients:
    match [*map(option, filters[:1]), *filters[1:]]:
        case []:
            return FindClients(state.number)
        case [b"type", kind]:
            return FindClients(state.number, kind=_kind(kind))
        case [b"id", *words] if words:
            numbers = [number for number in map(integer, words) if number is not None]
            if len(numbers) < len(words):
                raise InputError("Invalid client ID")
            return FindClients(state.number, set(numbers))
    raise InputError("syntax error")


def _doomed(state: State, filters: Arguments) -> FindClients:
    wanted = FindClients(state.number, skip_asker=True, kill=True)
    for place in range(0, len(filters), 2):
        match [option(filters[place]), *filters[place + 1 : place + 2]]:
            case [b"id", word]:
                if (number := integer(word) or 0) < 1:
                    raise InputError("client-id should be greater than 0")
                wanted.numbers = {number}
            case [b"type", kind]:
                wanted.kind = _kind(kind)
            case [b"addr", address]:
                wanted.address = address
            case [b"laddr", address]:
                wanted.local_address = address
            case [b"user", user]:
                if user != b"default":
                    raise InputError(f"No such user '{quote(user)}'")
            case [b"skipme", word] if option(word) in (b"yes", b"no"):
                wanted.skip_asker = option(word) == b"yes"
            case _:
                raise InputError("syntax error")
    return wanted


async def _find(state: State, wanted: FindClients) -> list[str]:
    found = (each for answer in await state.service.ask(wanted) for each in answer.clients.items())
    return [line for _, line in sorted(found)]


async def _list(state: State, wanted: FindClients) -> bytes:
    return verbatim("".join(await _find(state, wanted)), state.resp3)


async def _kill(state: State, wanted: FindClients) -> bytes:
    return replies.encode(len(await _find(state, wanted)), state.resp3)


async def _kill_one(state: State, address: bytes) -> bytes:
    if not await _find(state, FindClients(state.number, address=address, kill=True)):
        raise InputError("No such client")
    return resp.OK
