"""The rules for scripts. Their cache is part of the data, so a snapshot carries it."""

import dataclasses
import hashlib
from typing import Final

from harmonia.errors import InputError
from harmonia.hosts import lua
from harmonia.hosts.keyspace.execution import Execution, Rule, integer
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import option, quote, refusal
from harmonia.hosts.store.commands import MAX_SWELLING, Kind
from harmonia.hosts.store.interface import BOOKKEEPING, Job

MAX_WRITTEN: Final = 64 << 20
"""Bytes of the writes of one script."""
OUT_OF_MEMORY: Final = b"-OOM command not allowed when used memory > 'maxmemory'.\r\n"
_CACHE: Final = b"scripts"
_NO_SCRIPT: Final = b"-NOSCRIPT No matching script. Please use EVAL.\r\n"
_READ_ONLY: Final = b"-ERR Write commands are not allowed from read-only scripts.\r\n"


class _Calls:
    """What one run of a script may do through redis.call."""

    def __init__(self, execution: Execution, read_only: bool) -> None:
        self._execution = dataclasses.replace(execution, exact=not read_only)
        self._read_only = read_only
        self._written = self._swelling = 0

    def __call__(self, arguments: list[bytes], resp3: bool) -> Job[bytes]:
        self._execution.resp3 = resp3
        if (objection := self._objection(arguments)) is not None:
            return objection
        return (yield from self._execution.shared.call(self._execution, arguments))

    def _objection(self, arguments: list[bytes]) -> bytes | None:
        table = self._execution.shared.table
        if (misuse := table.misuse_in_script(arguments)) is not None:
            return resp.error(InputError(misuse))
        try:
            resp.check_size(arguments, resp.command(*arguments))
            kind = table.judge(arguments).kind
        except InputError as error:
            return resp.error(error)
        if not kind.writes:
            return None
        if self._read_only:
            return _READ_ONLY
        self._written += sum(map(len, arguments))
        self._swelling += kind is Kind.SWELL
        if self._written > MAX_WRITTEN:
            return resp.error(refusal(arguments[0], "a script may write 64 MiB at most"))
        if kind is Kind.SWELL and self._swelling > MAX_SWELLING:
            reason = f"a script may copy or stretch {MAX_SWELLING} values at most"
            return resp.error(refusal(arguments[0], reason))
        return None


def grows(execution: Execution, arguments: list[bytes]) -> bool:
    """Whether a full store refuses a transaction for this command, lest it run only in part."""
    name = arguments[0].lower()
    if execution.version == 1:
        return name == b"script" and option(arguments[1]) == b"load"
    return name in (b"eval", b"evalsha")


def _cache(execution: Execution) -> Execution:
    return dataclasses.replace(execution, database=BOOKKEEPING)


def _keep(execution: Execution, source: bytes) -> Job[bytes]:
    name = hashlib.sha1(source).hexdigest().encode()
    yield from _cache(execution).write(b"HSETNX", _CACHE, name, source)
    return name


def _eval(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
    name, source, number, *rest = arguments
    by_name, read_only = b"sha" in name.lower(), name.lower().endswith(b"_ro")
    if by_name and len(source) != 40:
        return _NO_SCRIPT
    if (count := integer(number)) is None:
        return b"-ERR value is not an integer or out of range\r\n"
    if count > len(rest):
        return b"-ERR Number of keys can't be greater than number of args\r\n"
    if count < 0:
        return b"-ERR Number of keys can't be negative\r\n"
    if (
        by_name
        and (source := (yield from _cache(execution).ask(b"HGET", _CACHE, source.lower()))) is None
    ):
        return _NO_SCRIPT
    script = yield from lua.prepare(source)
    if script.error and not script.valid:
        return script.error
    if not by_name and not read_only and not execution.shared.full:
        yield from _keep(execution, source)
    flags = script.flags
    if flags is not None and read_only and b"no-writes" not in flags:
        return b"-ERR Can not execute a script with write flag using *_ro command.\r\n"
    calls = _Calls(execution, read_only or b"no-writes" in (flags or ()))
    seed = execution.draw()
    keys, values = rest[:count], rest[count:]
    job = lua.run(script, keys, values, calls, seed, execution.resp3, execution.version)
    return (yield from job)


def _script(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
    cache = _cache(execution)
    match [option(arguments[1]), *arguments[2:]]:
        case [b"load", _] if execution.version == 1 and execution.shared.full:
            return OUT_OF_MEMORY
        case [b"load", source]:
            script = yield from lua.prepare(source)
            if script.error and not script.valid:
                return script.error
            return resp.bulk((yield from _keep(execution, source)))
        case [b"exists", *names] if names:
            found = []
            for name in names:
                found.append((yield from cache.read(b"HEXISTS", _CACHE, name.lower())))
            return b"*%d\r\n" % len(found) + b"".join(found)
        case [b"flush", *how] if len(how) < 2 and {b"sync", b"async"}.issuperset(map(option, how)):
            yield from cache.write(b"UNLINK", _CACHE)
            return resp.OK
        case [b"flush", *_]:
            return b"-ERR SCRIPT FLUSH only support SYNC|ASYNC option\r\n"
        case [b"kill"]:
            return b"-NOTBUSY No scripts in execution right now.\r\n"
        case [b"load" | b"exists" | b"kill" as verb, *_]:
            return b"-ERR wrong number of arguments for 'script|%b' command\r\n" % verb
        case _:
            text = f"unknown subcommand '{quote(arguments[1])}'. Try SCRIPT HELP."
            return resp.error(InputError(text))


RULES: Final[dict[bytes, Rule]] = {
    **dict.fromkeys((b"eval", b"evalsha", b"eval_ro", b"evalsha_ro"), _eval),
    b"script": _script,
}
