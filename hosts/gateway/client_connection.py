"""One Redis client's connection. Its commands take effect, and are answered, in order."""

import asyncio
import functools
import logging
from collections.abc import Callable
from typing import Final, cast

from harmonia.errors import CommandError, HarmoniaError, Unavailable
from harmonia.hosts.client.pipelines import Pipeline
from harmonia.hosts.client.planner import Planner, Procedure
from harmonia.hosts.client.splitting import split
from harmonia.hosts.client.subscribers import MAX_UNREAD as MAX_UNREAD_MESSAGES
from harmonia.hosts.gateway import local, replies, subscriptions, transactions
from harmonia.hosts.gateway.backend import Backend
from harmonia.hosts.gateway.driver import Driver
from harmonia.hosts.gateway.parser import Parser, ProtocolError, lone_command
from harmonia.hosts.gateway.state import State
from harmonia.hosts.store.arguments import Arguments, check_arity
from harmonia.hosts.store.key_specs import may_block

MAX_BACKLOG: Final = 256 << 10
"""Bytes of commands that wait their turn, past which the client is not read from."""
MAX_PIPELINE: Final = 256 << 20
"""The same while it does not read its replies. Many clients read only after sending a pipeline."""
MAX_UNREAD: Final = 32 << 20
"""Bytes of replies, past which no command runs."""
HOLD_SECONDS: Final = 0.01
"""How long a reply in a pipeline may wait to share a write with those after it."""
_HOLD_BYTES: Final = 64 << 10
_LINGER_SECONDS: Final = 1.0
_HTTP: Final = {b"post", b"host:"}
_ALONE: Final = frozenset(
    {*local.COMMANDS, *transactions.AT_ONCE, *transactions.PROCEDURES, *_HTTP}
).union(subscriptions.COMMANDS)

log = logging.getLogger(__name__)


@functools.cache
def _alone(procedures: frozenset[bytes]) -> frozenset[bytes]:
    """The commands that are no step of a pipeline."""
    return _ALONE | procedures


def _address(end: tuple[str, int] | None) -> str:
    host, port, *_ = end or ("?", 0)
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class ClientConnection(asyncio.Protocol):
    """`admit` may turn it away. `release` is called when it is closed and has no command left."""

    def __init__(
        self,
        backend: Backend,
        state: State,
        admit: Callable[["ClientConnection"], bool],
        release: Callable[["ClientConnection"], None],
    ) -> None:
        self._backend = backend
        self._state = state
        self._admit = admit
        self._release = release
        self._alone = _alone(frozenset(backend.procedures))
        self._driver: Driver | None = None
        self.subscriptions: subscriptions.Subscriptions | None = None
        """From its first command about them on."""
        self._awaited: asyncio.Future[bytes] | None = None
        self._parser = Parser()
        self._parsed: list[Arguments] = []
        self._pipeline = Pipeline(self._on_replies, self._on_errors)
        """Its steps come before `_parsed`, and those before what the parser still holds."""
        self._held = bytearray()
        self._hold_timer: asyncio.Handle | None = None
        self._running = False
        """A request is out in the cluster."""
        self._idle: Planner | None = None
        """Set only while nothing is buffered or out, and an ordinary command could run at once."""
        self._resume: Planner | None = None
        """Set while such a command is out, and nothing else has happened."""
        self._reading = True
        self._input_ended = False
        self._lost = False
        self._stopped = False
        """No further command will run."""
        self._hung_up = False
        """Nothing more may be written, not even the reply to a request that is still out."""
        self.blocked = False
        """The client is not reading its replies."""

    @property
    def state(self) -> State:
        return self._state

    @property
    def closing(self) -> bool:
        return self._stopped or self._lost

    @property
    def waits(self) -> bool:
        """Whether it is in a blocking command."""
        return self._driver is not None and self._driver.blocks

    @property
    def unread(self) -> int:
        return 0 if self._lost else self._transport.get_write_buffer_size()

    @property
    def memory(self) -> int:
        steps = self._pipeline.steps
        sending = 2 * len(steps[0].packed) if steps else 0
        return len(self._parser.buffer) + self._state.transaction.size + sending + self.unread

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(MAX_UNREAD, MAX_UNREAD // 2)
        ends = (_address(transport.get_extra_info(end)) for end in ("peername", "sockname"))
        self._state.address, self._state.local_address = ends
        if not self._admit(self):
            self._held += b"-ERR max number of clients reached\r\n"
            self._hang_up()

    def data_received(self, data: bytes) -> None:
        """Most clients send one ordinary command and await its reply. That needs no queue."""
        if self._stopped:
            return
        planner, pipeline = self._idle, self._pipeline
        if (
            planner
            and (arguments := lone_command(data))
            and arguments[0].lower() not in self._alone
        ):
            try:
                pipeline.steps.append(planner.step(self._state.database, arguments))
            except HarmoniaError:
                pass  # The usual way words the error.
            else:
                self._idle, self._resume, self._running = None, planner, True
                self._backend.run(pipeline)
                return
        self._parser.buffer += data
        self._advance()

    def eof_received(self) -> bool:
        self._input_ended = True
        self._advance()
        return not self._stopped and self._transport.can_write_eof()

    def connection_lost(self, exc: Exception | None) -> None:
        """As in Redis, the commands that have arrived still run."""
        self._lost = self._input_ended = True
        self.blocked = False
        self._advance()

    def pause_writing(self) -> None:
        self.blocked, self._idle, self._resume = True, None, None

    def resume_writing(self) -> None:
        self.blocked = False
        asyncio.get_running_loop().call_soon(self._advance)

    def abort(self) -> None:
        self._stop()
        self._transport.abort()

    def _advance(self) -> None:
        """Run commands until one has to wait, then see to the connection."""
        self._idle = self._resume = None
        while not (self._running or self.blocked or self._stopped):
            try:
                if not self._run_next():
                    break
            except ProtocolError as error:
                self._held += replies.error(ProtocolError(f"Protocol error: {error}"))
                self._hang_up()
            except HarmoniaError as error:
                self._held += replies.error(error)
                transactions.fail(self._state)
            if len(self._held) > _HOLD_BYTES:
                self._flush()
        if self._held:
            if not self._running or len(self._held) > _HOLD_BYTES:
                self._flush()
            elif self._hold_timer is None:
                self._hold_timer = asyncio.get_running_loop().call_later(HOLD_SECONDS, self._flush)
        if self._input_ended:
            if self._driver is not None and self._driver.blocks:
                self._drop_input()
                self._driver.abandon()
            self._wind_down()
        elif not self._reading or len(self._parser.buffer) > MAX_BACKLOG:
            self._regulate_input()
        busy = self._running or self.blocked or self._input_ended
        if not busy and self._parser.between_commands and self._ordinary:
            self._idle, self._pipeline.resp3 = self._backend.planner, self._state.resp3

    @property
    def _ordinary(self) -> bool:
        """Whether commands go to the cluster as they come."""
        confined = self.subscriptions is not None and self.subscriptions.confined
        return self._state.transaction.queue is None and not (self._state.locked or confined)

    def _run_next(self) -> bool:
        """Return whether there was anything to run."""
        pipeline, parsed, state = self._pipeline, self._parsed, self._state
        if not parsed and not pipeline.steps:
            if not self._parser.buffer:
                return False
            parsed += self._parser.take()
        if self._backend.planner and self._ordinary:
            self._plan(self._backend.planner)
        if pipeline.steps:
            pipeline.resp3, self._running = state.resp3, True
            self._backend.run(pipeline)
        elif parsed:
            self._run_alone()
        else:
            return False
        return True

    def _plan(self, planner: Planner) -> None:
        """Make steps of the next commands, up to one that the gateway must run in its turn."""
        parsed, steps, database = self._parsed, self._pipeline.steps, self._state.database
        earlier = len(steps)
        for arguments in parsed:
            # No usual command is the gateway's own.
            if database or (step := planner.usual_step(arguments)) is None:
                if (name := arguments[0].lower()) in self._alone:
                    break
                try:
                    step = planner.step(database, arguments)
                except HarmoniaError:
                    if steps or name in planner.splittable:
                        break
                    del parsed[0]
                    raise
            steps.append(step)
        del parsed[: len(steps) - earlier]

    def _run_alone(self) -> None:
        state, planner = self._state, self._backend.planner
        arguments = self._parsed.pop(0)
        name = arguments[0].lower()
        queued = state.transaction.queue is not None and name not in transactions.NEVER_QUEUED
        if name in _HTTP:
            # A web page can make a browser post to this port, with commands in the body.
            raise ProtocolError("this port speaks Redis's protocol, not HTTP")
        if state.locked and name not in local.BEFORE_AUTH:
            raise CommandError("NOAUTH Authentication required.")
        if self.subscriptions and (reply := self.subscriptions.intercept(name, arguments)):
            self._held += reply
        elif name in subscriptions.COMMANDS and not queued:
            self._subscribe(name, arguments)
        elif name in local.COMMANDS and not queued:
            if isinstance(own := local.answer(state, name, arguments), bytes):
                self._add_local(own)
            else:
                self._running, self._awaited = True, own
                own.add_done_callback(self._on_awaited)
        elif name in transactions.AT_ONCE and not queued:
            check_arity(name, 1, arguments)
            self._held += transactions.AT_ONCE[name](state)
        elif planner is None:
            self._parsed.insert(0, arguments)
            self._running = True
            self._backend.fetch_table(arguments, self._on_table)
        elif queued:
            self._held += transactions.enqueue(state, planner, arguments)
        elif name in planner.splittable:
            self._drive(arguments, split(planner, state.database, arguments))
        elif name in transactions.PROCEDURES:
            self._drive(arguments, transactions.PROCEDURES[name](state, planner, arguments))
        elif self._input_ended and may_block(arguments):
            self._drop_input()  # Nothing is popped for one who left, and the rest waited for it.
        else:
            planner.table.judge(arguments)
            self._drive(
                arguments, self._backend.procedures[name](planner, state.database, arguments)
            )

    def _subscribe(self, name: bytes, arguments: Arguments) -> None:
        if self.subscriptions is None:
            self.subscriptions = subscriptions.Subscriptions(
                self._backend.links, self._state, self._push, self._drop_subscriber
            )
        self.subscriptions.run(name, arguments, self._on_driven)
        self._running = True

    def _push(self, message: bytes, withheld: int) -> None:
        """The messages of one turn of the loop share a write."""
        if self.unread + len(self._held) + withheld > MAX_UNREAD_MESSAGES:
            self._drop_subscriber(f"it leaves over {MAX_UNREAD_MESSAGES:,} bytes unread")
            return
        self._held += message
        if self._hold_timer is None:
            self._hold_timer = asyncio.get_running_loop().call_soon(self._flush)

    def _drop_subscriber(self, reason: str) -> None:
        assert self.subscriptions is not None
        log.warning("closing a subscriber: %s", reason)
        if self.subscriptions.changing:
            self._held += replies.error(Unavailable(f"the subscription failed: {reason}"))
        if self.unread:
            self.abort()
        else:
            self._hang_up()

    def _add_local(self, reply: bytes) -> None:
        self._held += reply
        if self._state.quitting:
            self._hang_up()

    def _on_awaited(self, reply: asyncio.Future[bytes]) -> None:
        self._awaited = None
        if not reply.cancelled():
            self._add_local(reply.result())
            self._on_replies([])

    def _drive(self, arguments: Arguments, procedure: Procedure) -> None:
        self._running = True
        self._driver = Driver(self._backend, self._state, arguments, procedure, self._on_driven)
        self._driver.start()

    def _on_driven(self, reply: bytes) -> None:
        self._driver = None
        self._on_replies([reply])

    def _on_replies(self, answers: list[bytes]) -> None:
        self._running = False
        if self._resume and answers and not self._transport.is_closing():
            self._idle, self._resume = self._resume, None
            self._transport.write(answers[0])
        else:
            self._held += b"".join(answers)
            self._advance()

    def _on_errors(self, errors: list[HarmoniaError]) -> None:
        if self._input_ended:
            self._drop_input()  # A client that has left must not write after an outage.
        self._on_replies(list(map(replies.error, errors)))

    def _on_table(self, error: HarmoniaError | None) -> None:
        if error is None or self._stopped:
            self._on_replies([])
        else:
            transactions.not_run(self._state, self._parsed.pop(0)[0].lower())
            self._on_errors([error])

    def _flush(self) -> None:
        if self._hold_timer is not None:
            self._hold_timer.cancel()
            self._hold_timer = None
        if self._held and not (self._hung_up or self._transport.is_closing()):
            self._transport.write(bytes(self._held))
        self._held.clear()

    def _regulate_input(self) -> None:
        most = MAX_PIPELINE if self.blocked else MAX_BACKLOG
        wanted = len(self._parser.buffer) <= most or not (self._running or self.blocked)
        # Only by reading can a pop see its client leave. The bound on all buffers still holds.
        wanted = wanted or (self._driver is not None and self._driver.blocks)
        if wanted != self._reading and not self._transport.is_closing():
            self._reading = wanted
            if wanted:
                self._transport.resume_reading()
            else:
                self._transport.pause_reading()

    def _wind_down(self) -> None:
        if self._running or self.blocked:
            return
        self._stop()
        if self._lost:
            self._release(self)
        else:
            self._transport.close()

    def _stop(self) -> None:
        self._stopped, self._idle, self._resume = True, None, None
        self._drop_input()
        if self.subscriptions is not None:
            self._running &= not self.subscriptions.changing
            self.subscriptions.clear()

    def _drop_input(self) -> None:
        self._parser.buffer.clear()
        self._parsed.clear()
        self._pipeline.steps.clear()

    def _hang_up(self) -> None:
        """Closing with input unread would reset the connection, and could lose the last reply."""
        self._stop()
        self._flush()
        self._hung_up = True
        if not self._transport.is_closing():
            if self._transport.can_write_eof():
                self._transport.write_eof()
            asyncio.get_running_loop().call_later(_LINGER_SECONDS, self._transport.close)
