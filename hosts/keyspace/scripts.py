"""The rules for scripts: when one may run, and what it may do through `redis.call`."""

import dataclasses
from typing import Final

from harmonia.errors import InputError
from harmonia.hosts import lua
from harmonia.hosts.keyspace.execution import OUT_OF_MEMORY, Execution, Rule, integer
from harmonia.hosts.keyspace.script_cache import EVALUATED, LOADED, ScriptCache
from harmonia.hosts.keyspace.script_guesses import Guesser
from harmonia.hosts.keyspace.script_undo import Undo
from harmonia.hosts.store import policy, resp
from harmonia.hosts.store.arguments import option, quote, refusal
from harmonia.hosts.store.command import Command, Kind, Scope
from harmonia.hosts.store.commands import MAX_SWELLING
from harmonia.hosts.store.interface import OVER_LIMIT, Job, StoreFailed

MAX_WRITTEN: Final = 64 << 20
"""Bytes of the writes of one script."""
_FORMER_REPLY: Final = 64 << 20
_SIMPLE_WORDS: Final = 16
_SIMPLE_BYTES: Final = 2048
_NO_SCRIPT: Final = b"-NOSCRIPT No matching script. Please use EVAL.\r\n"
_READ_ONLY: Final = b"-ERR Write commands are not allowed from read-only scripts.\r\n"


class _Strayed(Exception):
    """A script needs more than its group has. It cannot catch this, which says what it needs."""


class _Calls:
    """What one run of a script may do through redis.call."""

    def __init__(self, execution: Execution, read_only: bool, may_grow: bool) -> None:
        self._execution = dataclasses.replace(execution, exact=not read_only, may_grow=may_grow)
        self._read_only = read_only
        self._written = self._swelling = 0
        self._owns = execution.shared.owns if execution.version > 1 else None
        self.undo = None if self._owns is None or read_only else Undo(execution)

    def __call__(self, arguments: list[bytes], resp3: bool) -> Job[bytes]:
        job = self._call(arguments, resp3)
        return job if self._execution.version > 1 else _within_former_reply_limit(job)

    def _call(self, arguments: list[bytes], resp3: bool) -> Job[bytes]:
        execution = self._execution
        execution.resp3 = resp3
        try:
            command = self._judge(arguments)
        except InputError as error:
            return resp.error(error)
        if not command.kind.writes:
            return (yield from execution.shared.call(execution, arguments))
        if (objection := self._objection(arguments, command.kind)) is not None:
            return objection
        if self.undo is None:
            reply = yield from execution.shared.call(execution, arguments)
        else:
            reply = yield from self.undo.write(execution, arguments, command.keys)
        # As in Redis, full memory never stops a script that has begun to write.
        if not execution.may_grow and execution.version > 1:
            execution.may_grow = reply != OUT_OF_MEMORY and arguments[0].lower() != b"pfcount"
        return reply

    def simple(self, arguments: list[bytes]) -> Command | None:
        shared = self._execution.shared
        command = shared.table.usual(arguments)
        if command is None or self._owns is not None or self._execution.version == 1:
            return None
        if len(arguments) > _SIMPLE_WORDS or sum(map(len, arguments)) > _SIMPLE_BYTES:
            return None
        if command.kind is Kind.LOOKUP:
            return command
        allowed = not (self._read_only or shared.full) and self._written < MAX_WRITTEN // 2
        unwatched = command.keys[0] not in shared.watches.versions
        return command if command.kind is Kind.WRITE and allowed and unwatched else None

    def run_simple(self, commands: list[Command], program: list[bytes]) -> Job[list[bytes]]:
        execution = self._execution
        execution.resp3 = False
        if writes := [each for each in commands if each.kind is Kind.WRITE]:
            yield from execution.shared.announce(execution.database, writes)
        reply = yield from (execution.write if writes else execution.read)(*program)
        if not isinstance(replies := resp.parse_reply(reply), list):
            raise StoreFailed(f"Redis would not run a script's commands: {replies}")
        for each in commands[: len(replies)]:
            self._written += sum(map(len, each.arguments)) if each.kind is Kind.WRITE else 0
        return replies

    def _judge(self, arguments: list[bytes]) -> Command:
        table = self._execution.shared.table
        command = table.usual(arguments)
        if command is None and (misuse := table.misuse_in_script(arguments)) is not None:
            raise InputError(misuse)
        resp.check_size(arguments, resp.command(*arguments))
        if self._execution.version == 1:
            _check_former_limits(arguments)
        command = command or table.judge(arguments)
        if self._owns is not None:
            if command.scope is Scope.ALL:
                raise _Strayed(f"the script's '{quote(arguments[0])}' needs the keys of all groups")
            for key in command.keys:
                if not self._owns(key):
                    raise _Strayed(f"the script's key '{quote(key)}' is in another group")
        return command

    def _objection(self, write: list[bytes], kind: Kind) -> bytes | None:
        if self._read_only:
            return _READ_ONLY
        self._written += sum(map(len, write))
        self._swelling += kind is Kind.SWELL
        if self._written > MAX_WRITTEN:
            return resp.error(refusal(write[0], "a script may write 64 MiB at most"))
        if kind is Kind.SWELL and self._swelling > MAX_SWELLING:
            reason = f"a script may copy or stretch {MAX_SWELLING} values at most"
            return resp.error(refusal(write[0], reason))
        return None


def _check_former_limits(arguments: list[bytes]) -> None:
    """What a script of version 1 could not do must fail again when its entry is replayed."""
    if (name := arguments[0].lower()) in policy.STREAMS:
        raise refusal(name, "streams are not replicated")
    extent = policy.EXTENTS.get(name, lambda _: 0)(arguments)
    if max(extent, *map(len, arguments)) > 1 << 20 or len(resp.command(*arguments)) > 4 << 20:
        raise InputError("a value is over the limit of 1 MiB, or the command over that of 4 MiB")


def _within_former_reply_limit(call: Job[bytes]) -> Job[bytes]:
    if len(reply := (yield from call)) > _FORMER_REPLY or reply == OVER_LIMIT:
        return b"-ERR the reply is over Harmonia's limit of %d bytes\r\n" % _FORMER_REPLY
    return reply


def grows(execution: Execution, arguments: list[bytes]) -> bool:
    """Whether a full store refuses a transaction for this command, lest it run only in part."""
    name = arguments[0].lower()
    if execution.version == 1:
        return name == b"script" and option(arguments[1]) == b"load"
    return name in (b"eval", b"evalsha")


def _eval(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
    name, text, number, *rest = arguments
    by_name, read_only = b"sha" in name.lower(), name.lower().endswith(b"_ro")
    if by_name and len(text) != 40:
        return _NO_SCRIPT
    if (count := integer(number)) is None:
        return b"-ERR value is not an integer or out of range\r\n"
    if count > len(rest):
        return b"-ERR Number of keys can't be greater than number of args\r\n"
    if count < 0:
        return b"-ERR Number of keys can't be negative\r\n"
    cache = ScriptCache(execution)
    if (source := (yield from cache.source(text.lower())) if by_name else text) is None:
        return _NO_SCRIPT
    script = yield from lua.prepare(source)
    if script.error and not script.valid:
        return script.error
    if _lacks_room(execution, script.flags):
        return OUT_OF_MEMORY
    uncached = execution.version == 1 and (read_only or execution.shared.full)
    if execution.logged and not by_name and not uncached:
        yield from cache.keep(script.name, source, EVALUATED)
    if script.flags is not None and read_only and b"no-writes" not in script.flags:
        return b"-ERR Can not execute a script with write flag using *_ro command.\r\n"
    return (yield from _run(execution, script, rest[:count], rest[count:], read_only))


def _lacks_room(execution: Execution, flags: frozenset[bytes] | None) -> bool:
    """A script with a shebang says beforehand whether it needs memory."""
    asks = flags is not None and flags.isdisjoint((b"allow-oom", b"no-writes"))
    return asks and execution.shared.full and execution.version > 1


def _run(
    execution: Execution,
    script: lua.Script,
    keys: list[bytes],
    values: list[bytes],
    read_only: bool,
) -> Job[bytes]:
    flags, version = script.flags or frozenset(), execution.version
    may_grow = version > 1 and b"allow-oom" in flags
    calls = _Calls(execution, read_only or b"no-writes" in flags, may_grow)
    seed, published = execution.draw(), execution.shared.events.published
    guesser = Guesser(calls)
    try:
        reply = yield from guesser.run(
            lambda: lua.run(script, keys, values, guesser.call, seed, execution.resp3, version)
        )
    except _Strayed as cause:
        if calls.undo is not None:
            execution.shared.events.retract(published)
            yield from calls.undo.revert()
        advice = "so it changed nothing. Pass its keys in KEYS, and give them one {tag}"
        reply = resp.error(InputError(f"{cause}, {advice}"), "CROSSSLOT ")
    if calls.undo is not None:
        yield from calls.undo.release()
    return reply


def _load(execution: Execution, source: bytes) -> Job[bytes]:
    if execution.version == 1 and execution.shared.full:
        return OUT_OF_MEMORY
    script = yield from lua.prepare(source)
    if script.error and not script.valid:
        return script.error
    yield from ScriptCache(execution).keep(script.name, source, LOADED)
    return resp.bulk(script.name)


def _script(execution: Execution, arguments: list[bytes]) -> Job[bytes]:
    cache = ScriptCache(execution)
    match [option(arguments[1]), *arguments[2:]]:
        case [b"load", source]:
            return (yield from _load(execution, source))
        case [b"exists", *names] if names:
            found = []
            for name in names:
                found.append((yield from cache.has(name.lower())))
            return b"*%d\r\n" % len(found) + b"".join(found)
        case [b"flush", *how] if len(how) < 2 and {b"sync", b"async"}.issuperset(map(option, how)):
            yield from cache.clear()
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
