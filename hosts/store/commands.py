"""What each Redis command touches and does, judged from Redis's own command table.

Gateways, clients and replicas all judge by this.
"""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Final

from harmonia.errors import InputError
from harmonia.hosts.store import grammar, policy
from harmonia.hosts.store.arguments import Arguments, check_arity, option, quote, refusal, unknown
from harmonia.hosts.store.command import Command, Get, Refused, Set, TimedSet, Transaction, Watch
from harmonia.hosts.store.command import Kind as Kind
from harmonia.hosts.store.command import Scope as Scope
from harmonia.hosts.store.fault import contain
from harmonia.hosts.store.key_specs import (
    STREAM_READS,
    KeySpec,
    awaited_keys,
    key_spec,
    pairs,
    sort_options,
)
from harmonia.wire import MAX_COMMAND, MAX_VALUE

MAX_SWELLING: Final = 128
"""Commands of the kind `SWELL` in one transaction or script."""
_TOO_LONG: Final = (
    f"it would make a value over the limit of {MAX_VALUE:,} bytes ({MAX_VALUE >> 20} MiB)"
)
_COUNTING: Final = re.compile(rb"incr|decr|setbit")
"""The table marks these as handing out data, but their reply is one number."""
_COPYING: Final = re.compile(rb"store$|^(copy|bitop|sort|pfmerge|eval|evalsha)$|^georadius")
MODEST: Final = 16 << 10
"""The bytes of a value that a short command may make without counting as `SWELL`."""
_CONTAINERS: Final = frozenset({b"xgroup", b"xinfo"})
"""Each of their subcommands has its own keys and kind."""
_DELIVERING: Final = frozenset({b"xreadgroup", b"xclaim", b"xautoclaim"})
"""Their replies hold entries that stay, whatever the table says."""
_INDIRECT: Final = policy.SCRIPTING | {b"watch"}
_LOOKUP, _READ, _WRITE = Kind.LOOKUP, Kind.READ, Kind.WRITE
_UNITS: Final = {(5, b"ex"): 1000, (5, b"px"): 1, (4, b"setex"): 1000, (4, b"psetex"): 1}
_TYPES: Final[dict[bytes, type[Command]]] = {b"get": Get, b"set": Set}
_SHORT: Final = 32
_MOST_DIGITS: Final = 11


@dataclass(frozen=True, slots=True)
class _Row:
    arity: int
    kind: Kind
    scope: Scope
    keys: tuple[KeySpec, ...]
    objection: str | None
    flags: frozenset[bytes]
    copies: bool
    """Its reply may hold data that also stays."""
    plain: bool


@dataclass(frozen=True, slots=True)
class _Usual:
    """The usual form of a plain command with one key, which needs no closer look."""

    least: int
    most: int
    """Arguments."""
    kind: Kind
    make: type[Command]


class CommandTable:
    """Built from the parsed RESP2 reply to COMMAND, of Redis 7 or later."""

    def __init__(self, reply: Sequence[Sequence[Any]], scripts: bool = True) -> None:
        self._commands = {row[0].lower(): _describe(row) for row in reply}
        self._subcommands = {
            row[0]: {each[0].partition(b"|")[2]: _describe(each) for each in row[9]}
            for row in reply
            if row[0] in _CONTAINERS
        }
        self._scripts = scripts
        self.since_7_2 = b"waitaof" in self._commands
        """Whether the replicas have Redis 7.2 or later."""
        self._usual = {
            spelling: usual
            for name, row in self._commands.items()
            if (usual := _usual(name, row)) is not None
            for spelling in (name, name.upper())
        }

    def parse(self, arguments: Arguments) -> Command:
        """A command that comes by itself. One that cannot run is `Refused`."""
        return self.usual(arguments) or self.unusual(arguments)

    def unusual(self, arguments: Arguments) -> Command:
        """`parse`, once `usual` has declined."""
        name, count = arguments[0].lower(), len(arguments)
        if count == 5 and name == b"set":
            _, key, value, unit, amount = arguments
        elif count == 4 and name in (b"setex", b"psetex"):
            unit, key, amount, value = arguments
        elif name == b"command":  # Clients learn this table by it.
            return Command(arguments, (), _READ, True)
        else:
            return self._judge_or_refuse(arguments)
        if len(unit) + len(amount) < _SHORT and (lifetime := _lifetime(count, unit, amount)):
            return TimedSet(arguments, (key,), _WRITE, value=value, lifetime=lifetime)
        return self._judge_or_refuse(arguments)

    def usual(self, arguments: Arguments) -> Command | None:
        """What `judge` finds, at a fraction of the cost, for a plain command with one key."""
        usual = self._usual.get(arguments[0])
        if usual is not None and usual.least <= len(arguments) <= usual.most:
            return usual.make(arguments, arguments[1:2], usual.kind, True)
        return None

    def transaction(self, queue: Sequence[Arguments], watches: Sequence[Watch]) -> Command:
        commands = list(map(self._judge_or_refuse, queue))
        keys = [*(key for _, key, _ in watches), *(key for each in commands for key in each.keys)]
        # Only the log has the watched keys' versions at one certain place, and caches scripts.
        writes = watches or any(
            each.kind.writes or each.arguments[0].lower() == b"eval_ro" for each in commands
        )
        return Transaction(
            (),
            list(dict.fromkeys(keys)),
            Kind.SWELL if writes else _READ,
            scope=max((each.scope for each in commands), default=Scope.NAMED),
            queue=commands,
            watches=watches,
        )

    def _judge_or_refuse(self, arguments: Arguments) -> Command:
        try:
            return self.judge(arguments)
        except InputError as error:
            return Refused(arguments, (), _WRITE, error=error.with_traceback(None))
        except MemoryError:
            raise
        except Exception as error:
            return Refused(arguments, (), _WRITE, error=contain(error))

    def judge(self, arguments: Arguments) -> Command:
        """Any command, also of a transaction or a script. InputError holds the error to reply."""
        name = arguments[0].lower()
        if (row := self._commands.get(name)) is None:
            raise unknown(arguments)
        check_arity(name, row.arity, arguments)
        if row.objection is not None:
            raise refusal(name, row.objection)
        if name in _CONTAINERS:
            row = self._subcommand(name, arguments)
        elif name in STREAM_READS:
            return Command(arguments, awaited_keys(arguments), row.kind)
        elif name in (b"sort", b"sort_ro"):
            return _sort(arguments, row.kind)
        if name == b"memory":  # The table has its key under the subcommand.
            if option(arguments[1]) != b"usage":
                raise refusal(name, policy.ADMINISTRATION)
            return Command(arguments, arguments[2:3], _READ)
        keys: list[bytes] = []
        for spec in row.keys:
            keys += spec.pick(arguments)
        plain = grammar.is_plain_set(arguments) if name == b"set" else row.plain
        return Command(arguments, keys, _kind_of(name, arguments, row.kind), plain, row.scope)

    def _subcommand(self, name: bytes, arguments: Arguments) -> _Row:
        verb = arguments[1].lower()
        if (row := self._subcommands[name].get(verb)) is None:
            advice = f"Try {name.decode().upper()} HELP."
            raise InputError(f"unknown subcommand '{quote(arguments[1])}'. {advice}")
        check_arity(b"%b|%b" % (name, verb), row.arity, arguments)
        return row

    def _row(self, arguments: Arguments) -> _Row | None:
        """That of its subcommand, if it has one that we know."""
        name = arguments[0].lower()
        if name in _CONTAINERS and len(arguments) > 1:
            return self._subcommands[name].get(arguments[1].lower())
        return self._commands.get(name)

    def admit(self, command: Command, scripts: bool | None = None) -> None:
        """Raise the InputError that keeps a command from the store and the log, if it has one.

        For one that is in the log already, `scripts` takes the place of the cluster file's word.
        """
        swelling = 0
        for each in command.parts:
            if isinstance(each, Refused):
                raise each.error
            self.check_allowed(each.arguments, scripts)
            swelling += each.kind is Kind.SWELL and each.scope is not Scope.GROUP
        if swelling > MAX_SWELLING:
            raise InputError(f"a transaction may copy or stretch {MAX_SWELLING} values at most")

    def check_allowed(self, arguments: Arguments, scripts: bool | None = None) -> None:
        """Only before the log: what is in it runs at every replica, whatever its cluster file."""
        allowed = self._scripts if scripts is None else scripts
        if not allowed and arguments[0].lower() in policy.SCRIPTING:
            raise refusal(arguments[0], "the cluster file has `scripts = false`")

    def grows(self, arguments: Arguments) -> bool:
        """Whether a full store refuses the command."""
        return (row := self._row(arguments)) is not None and b"denyoom" in row.flags

    @staticmethod
    def is_indirect(arguments: Arguments) -> bool:
        """Whether it is a write that does not itself change the keys that it names."""
        return arguments[0].lower() in _INDIRECT

    def misuse_in_script(self, arguments: Arguments) -> str | None:
        """In Redis's words."""
        if (command := self._row(arguments)) is None:
            return "Unknown Redis command called from script"
        if len(arguments) < -command.arity or 0 < command.arity != len(arguments):
            return "Wrong number of args calling Redis command from script"
        if b"noscript" in command.flags or arguments[0].lower() in _INDIRECT:
            return "This Redis command is not allowed from script"
        return None

    def copies(self, command: Command) -> bool:
        """Whether it is a write whose reply may hold data that also stays."""
        return command.kind is not _WRITE and self._commands[command.arguments[0].lower()].copies


@functools.lru_cache(maxsize=1024)
def _lifetime(count: int, unit: bytes, amount: bytes) -> int:
    """In milliseconds, or 0 unless Redis is sure to take it."""
    valid = amount.isdigit() and len(amount) <= _MOST_DIGITS and not amount.startswith(b"0")
    return int(amount) * _UNITS.get((count, unit.lower()), 0) if valid else 0


def _usual(name: bytes, row: _Row) -> _Usual | None:
    if row.objection or not row.plain or row.keys != (KeySpec(1, 1, 1),) or name in policy.EXTENTS:
        return None
    most = row.arity if row.arity > 0 else MAX_COMMAND
    if row.kind is _LOOKUP or name == b"set":  # With more arguments these are of another kind.
        most = min(most, 3)
    kind = _WRITE if name == b"set" else row.kind
    return _Usual(abs(row.arity), most, kind, _TYPES.get(name, Command))


def _kind_of(name: bytes, arguments: Arguments, usual: Kind) -> Kind:
    if usual is _LOOKUP:
        return _READ if len(arguments) > 3 else usual
    if name == b"set":
        return Kind.TAKE if any(o.name == b"get" for o in grammar.options(arguments)) else _WRITE
    if name == b"script" and option(arguments[1]) not in (b"load", b"flush"):
        return _READ
    if name in policy.EXTENTS:
        if (extent := policy.EXTENTS[name](arguments)) > MAX_VALUE:
            raise refusal(name, _TOO_LONG)
        return Kind.SWELL if extent > MODEST else usual
    return usual


def _sort(arguments: Arguments, kind: Kind) -> Command:
    options = sort_options(arguments)
    patterns = (*options.get(b"by", ()), *options.get(b"get", ()))
    scope = Scope.ALL if any(b"*" in pattern for pattern in patterns) else Scope.NAMED
    stores = options.get(b"store", [])
    return Command(arguments, [arguments[1], *stores], kind if stores else _READ, scope=scope)


def _describe(row: Sequence[Any]) -> _Row:
    name, arity, flags, _, _, _, _, _, specs, *_ = row
    if name == b"spublish":  # The table has its channel as a key.
        specs = []
    keys = tuple(filter(None, map(key_spec, specs)))
    objection = policy.objection(row)
    found = len(keys) == len(specs) or name.startswith(b"sort") or name in STREAM_READS
    if objection is None and not found:
        objection = "Redis's command table does not show where its keys are"
    scope = Scope.GROUP if name in policy.SCRIPTING else Scope.NAMED
    if name in policy.KEY_SPACE or name == b"script":
        scope = Scope.ALL
    # The fast writes that return data, such as LPOP and GETSET, remove what they return.
    copies = name in _DELIVERING or (b"fast" not in flags and _hands_out(row))
    kind = Kind.TAKE if name in _DELIVERING else _usual_kind(row)
    plain = name.partition(b"|")[0] not in policy.RULED
    return _Row(arity, kind, scope, keys, objection, frozenset(flags), copies, plain)


def _hands_out(row: Sequence[Any]) -> bool:
    return any(b"access" in pairs(spec)[b"flags"] for spec in row[8])


def _usual_kind(row: Sequence[Any]) -> Kind:
    name, _, flags, *_ = row
    if b"write" not in flags and name not in policy.UNFLAGGED_WRITES:
        return _LOOKUP if b"fast" in flags else _READ
    if _COPYING.search(name):
        return Kind.SWELL
    return Kind.TAKE if _hands_out(row) and not _COUNTING.search(name) else _WRITE
