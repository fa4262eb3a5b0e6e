"""The rules for PUBLISH, SPUBLISH and PUBSUB, none of which reaches Redis.

Replicas do not know of the same subscribers. So in the log a message has 0 receivers, and the
replica that answers puts the true count into the reply on its way out.
"""

from collections.abc import Sequence
from typing import Final

from harmonia.errors import InputError
from harmonia.hosts.keyspace.audience import Audience, matcher
from harmonia.hosts.keyspace.execution import Execution, Rule
from harmonia.hosts.keyspace.order_forms import ALONE
from harmonia.hosts.keyspace.scan_glob import MAX_PATTERN
from harmonia.hosts.store import batch, resp
from harmonia.hosts.store.arguments import option, quote, refusal, wrong_arity
from harmonia.hosts.store.command import Command, Transaction
from harmonia.wire.events import Published, Topic

_KINDS: Final = {b"publish": Topic.CHANNEL, b"spublish": Topic.SHARD}
_NOBODY: Final = b":0\r\n"
_HELP: Final = (
    b"*5\r\n+PUBSUB CHANNELS [<pattern>]\r\n+PUBSUB NUMSUB [<channel> ...]\r\n+PUBSUB NUMPAT\r\n"
    b"+PUBSUB SHARDCHANNELS [<pattern>]\r\n+PUBSUB SHARDNUMSUB [<channel> ...]\r\n"
)


def _publish(execution: Execution, arguments: list[bytes]) -> bytes:
    name, channel, payload = arguments
    if execution.version == 1:
        return _as_at_first(name)
    execution.shared.events.publish(Published(_KINDS[name.lower()], channel, payload))
    return _NOBODY


def _as_at_first(name: bytes) -> bytes:
    """A script in a log of version 1 failed here, and must do so again."""
    return resp.error(refusal(name, "publish and subscribe are not replicated"))


def with_receivers(audience: Audience, commands: Sequence[Command], result: bytes) -> bytes:
    """The result of a request, with the count of each PUBLISH that is not a script's."""
    if not audience.members:
        return result
    if all(part.keys or _kind_of(part) is None for each in commands for part in each.parts):
        return result
    pairs = zip(commands, batch.unpack(result), strict=False)
    replies = [_counted(audience, command, reply) for command, reply in pairs]
    return batch.pack(replies) if len(replies) > 1 else replies[0]


def _counted(audience: Audience, command: Command, reply: bytes) -> bytes:
    if isinstance(command, Transaction):
        header, end, items = reply.partition(b"\r\n")
        pairs = zip(command.queue, resp.split(items)[0], strict=False)
        return b"".join([header, end, *(_counted(audience, *pair) for pair in pairs)])
    if reply != _NOBODY or (kind := _kind_of(command)) is None:
        return reply
    return b":%d\r\n" % audience.receivers(kind, command.arguments[1])


def _kind_of(command: Command) -> Topic | None:
    return _KINDS.get(command.arguments[0].lower()) if command.arguments else None


def _pubsub(execution: Execution, arguments: list[bytes]) -> bytes:
    """One that comes alone is marked so, and takes the normal path to the recipients' replica."""
    if execution.version == 1:
        return _as_at_first(arguments[0])
    if execution.logged or not arguments[1].startswith(ALONE):
        return resp.error(refusal(b"pubsub", "it cannot run in a transaction or a script"))
    audience, word = execution.shared.events.audience, arguments[1].removeprefix(ALONE)
    verb, names = option(word), arguments[2:]
    kind = Topic.SHARD if verb.startswith(b"shard") else Topic.CHANNEL
    match verb, names:
        case b"channels" | b"shardchannels", [pattern] if len(pattern) > MAX_PATTERN:
            return resp.error(refusal(b"pubsub", f"a pattern may have {MAX_PATTERN:,} bytes"))
        case b"channels" | b"shardchannels", [] | [_]:
            found = sorted(filter(matcher(names[0] if names else b"*"), audience.names(kind)))
            return b"*%d\r\n" % len(found) + b"".join(map(resp.bulk, found))
        case b"numsub" | b"shardnumsub", _:
            counts = (resp.bulk(n) + b":%d\r\n" % audience.subscribers(kind, n) for n in names)
            return b"*%d\r\n" % (2 * len(names)) + b"".join(counts)
        case b"numpat", []:
            return b":%d\r\n" % len(audience.names(Topic.PATTERN))
        case b"help", []:
            return _HELP
        case b"numpat" | b"help", _:
            return resp.error(wrong_arity(b"pubsub|" + verb))
    known = verb in (b"channels", b"shardchannels")
    problem = "unknown subcommand" + " or wrong number of arguments for" * known
    return resp.error(InputError(f"{problem} '{quote(word)}'. Try PUBSUB HELP."))


RULES: Final[dict[bytes, Rule]] = {**dict.fromkeys(_KINDS, _publish), b"pubsub": _pubsub}
