"""MULTI, EXEC, DISCARD and WATCH. The commands wait here, and then travel as one request."""

from collections.abc import Callable
from typing import Final

from harmonia.errors import CommandError, InputError
from harmonia.hosts.client import splitting
from harmonia.hosts.client.planner import Planner, Procedure
from harmonia.hosts.gateway.state import State, Transaction
from harmonia.hosts.store import pieces, resp
from harmonia.hosts.store.arguments import Arguments, check_arity
from harmonia.hosts.store.command import DATABASES

NEVER_QUEUED: Final = frozenset({b"multi", b"exec", b"discard", b"watch", b"reset", b"quit"})
_ABORTED: Final = "EXECABORT Transaction discarded because of"
_DATABASES: Final = {b"%d" % number: number for number in range(DATABASES)}


def enqueue(state: State, planner: Planner, arguments: Arguments) -> bytes:
    """An error is raised, and `fail` must follow."""
    transaction = state.transaction
    assert transaction.queue is not None
    planner.table.admit(planner.table.judge(arguments))
    if not transaction.failed:
        pieces.check_count(len(transaction.queue) + 1)
        _grow(transaction, arguments)
        transaction.queue.append(arguments)
    return b"+QUEUED\r\n"


def fail(state: State) -> None:
    """A command got an error. If it was to be queued, EXEC will run none of the others."""
    if state.transaction.queue is not None:
        state.transaction = Transaction(queue=[], failed=True)


def not_run(state: State, name: bytes) -> None:
    """A command could not even be looked at, for want of the command table."""
    if name == b"exec":
        state.transaction = Transaction()
    elif name == b"watch":
        state.transaction.unwatched = True
    else:
        fail(state)


def _grow(transaction: Transaction, arguments: Arguments) -> None:
    pieces.check_weight(size := transaction.size + pieces.weight(arguments))
    transaction.size = size


def _multi(state: State) -> bytes:
    if state.transaction.queue is not None:
        return b"-ERR MULTI calls can not be nested\r\n"
    state.transaction.queue = []
    return resp.OK


def _discard(state: State) -> bytes:
    if state.transaction.queue is None:
        raise InputError("DISCARD without MULTI")
    return _unwatch(state)


def _unwatch(state: State) -> bytes:
    state.transaction = Transaction()
    return resp.OK


def _watch(state: State, planner: Planner, arguments: Arguments) -> Procedure:
    check_arity(b"watch", -2, arguments)  # At once, so that it fails a transaction.
    return _take_versions(state, planner, arguments[1:])


def _take_versions(state: State, planner: Planner, keys: Arguments) -> Procedure:
    transaction = state.transaction
    if transaction.queue is not None:
        return b"-ERR WATCH inside MULTI is not allowed\r\n"
    before, transaction.unwatched = transaction.unwatched, True
    _grow(transaction, keys)
    try:
        watches = yield from planner.watch(state.database, keys)
    except CommandError:  # As in Redis Cluster, a WATCH that spans groups leaves no trace.
        transaction.unwatched = before
        raise
    if isinstance(watches, bytes):
        return watches
    transaction.watches += watches
    transaction.unwatched = before
    return resp.OK


def _exec(state: State, planner: Planner, arguments: Arguments) -> Procedure:
    transaction = state.transaction
    if transaction.queue is None:
        raise InputError("EXEC without MULTI")
    state.transaction = Transaction()
    if len(arguments) > 1:
        raise CommandError(f"{_ABORTED}: wrong number of arguments for 'exec' command")
    if transaction.failed:
        raise CommandError(f"{_ABORTED} previous errors.")
    if transaction.unwatched:
        return resp.NULL if state.resp3 else resp.NO_ARRAY
    try:
        if not transaction.watches and splitting.is_bulk_operation(planner, transaction.queue):
            return (
                yield from splitting.split_transaction(planner, state.database, transaction.queue)
            )
        step = planner.transaction(state.database, transaction.queue, transaction.watches)
    except InputError as error:
        raise CommandError(f"{_ABORTED}: {error}") from error
    reply = yield step
    if reply.startswith(b"*") and reply != resp.NO_ARRAY:
        for name, *rest in transaction.queue:
            if name.lower() == b"select":
                state.database = _DATABASES.get(rest[0], state.database)
    return reply


AT_ONCE: Final[dict[bytes, Callable[[State], bytes]]] = {
    b"multi": _multi,
    b"discard": _discard,
    b"unwatch": _unwatch,
}
PROCEDURES: Final[dict[bytes, Callable[[State, Planner, Arguments], Procedure]]] = {
    b"exec": _exec,
    b"watch": _watch,
}
