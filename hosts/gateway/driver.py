"""Carries out a connection's command of several steps."""

import logging
from collections.abc import Callable

from harmonia.errors import HarmoniaError
from harmonia.hosts.client import procedures
from harmonia.hosts.client.pipelines import Pipeline
from harmonia.hosts.client.planner import Await, Procedure
from harmonia.hosts.gateway import replies
from harmonia.hosts.gateway.backend import Backend
from harmonia.hosts.gateway.lobby import Guest
from harmonia.hosts.gateway.state import State
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import Arguments
from harmonia.hosts.store.key_specs import BLOCKING

log = logging.getLogger(__name__)


class Driver:
    """`done` is called once, with the reply, and never before `start` has returned."""

    def __init__(
        self,
        backend: Backend,
        state: State,
        arguments: Arguments,
        procedure: Procedure,
        done: Callable[[bytes], None],
    ) -> None:
        self._backend = backend
        self._database = state.database
        self._arguments = arguments
        self._procedure = procedure
        self._done = done
        self._pipeline = Pipeline(self._on_replies, self._on_errors)
        self._pipeline.resp3 = state.resp3
        self._guest: Guest | None = None
        self._abandoned = False
        self.blocks = arguments[0].lower() in BLOCKING

    def start(self) -> None:
        self._advance(None)

    def abandon(self) -> None:
        """The client of a pop has left. It waits no longer, and puts back what it just took."""
        self._abandoned = True
        if self._guest is not None and self._guest.asleep:
            self._finish(b"")

    def _advance(self, reply: bytes | None) -> None:
        try:
            wish = next(self._procedure) if reply is None else self._procedure.send(reply)
        except StopIteration as end:
            self._end(end.value)
        except HarmoniaError as error:
            self._finish(replies.error(error))
        else:
            if not isinstance(wish, Await):
                self._pipeline.steps.append(wish)
                self._backend.run(self._pipeline)
            elif self._abandoned:
                self._finish(b"")
            elif self._guest is None:
                self._lobby = self._backend.lobbies[wish.looks[0].group]
                self._guest = self._lobby.enter(wish, self._on_wake)
            else:
                self._lobby.sleep(self._guest)

    def _on_wake(self, ready: bool) -> None:
        self._advance(resp.OK * ready)

    def _on_replies(self, answers: list[bytes]) -> None:
        if answers:
            self._advance(answers[0])
        else:
            self._backend.run(self._pipeline)

    def _on_errors(self, errors: list[HarmoniaError]) -> None:
        self._finish(replies.error(errors[0]))

    def _end(self, reply: bytes) -> None:
        if self._abandoned and (command := procedures.restitution(self._arguments, reply)):
            self._procedure = self._put_back(command)
            self._advance(None)
        else:
            self._finish(reply)

    def _put_back(self, command: Arguments) -> Procedure:
        assert self._backend.planner is not None
        return (yield self._backend.planner.step(self._database, command))

    def _finish(self, reply: bytes) -> None:
        if self._guest is not None:
            self._lobby.leave(self._guest)
            self._guest = None
        if self._abandoned and reply.startswith(b"-"):
            log.warning("a pop whose client has left ended with %r", reply[:200])
        self._backend.call_soon(self._done, b"" if self._abandoned else reply)
