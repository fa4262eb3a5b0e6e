"""Carries out a connection's command of several steps."""

import asyncio
import logging
import math
import time
from collections.abc import Callable

from harmonia.errors import HarmoniaError
from harmonia.hosts.client import waits
from harmonia.hosts.client.lobby import Guest
from harmonia.hosts.client.pipelines import Pipeline
from harmonia.hosts.client.planner import Await, Procedure
from harmonia.hosts.gateway import replies
from harmonia.hosts.gateway.backend import Backend
from harmonia.hosts.gateway.state import State
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import Arguments
from harmonia.hosts.store.key_specs import may_block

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
        self._links = backend.links
        self._began = self._links.lobby.clock
        self._guest: Guest | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._abandoned = False
        self.blocks = may_block(arguments)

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
            else:
                self._wait(wish)

    def _wait(self, wait: Await) -> None:
        links, left = self._links, wait.until - time.time()
        if left <= 0:
            self._advance(b"")
            return
        if self._guest is None:
            try:
                self._guest = links.lobby.enter(wait, self._on_wake, self._began)
            except HarmoniaError as error:
                self._finish(replies.error(error))
                return
            links.poke()
        if left < math.inf:
            self._timer = links.loop.call_later(left, self._on_wake, b"")
        links.lobby.sleep(self._guest)

    def _on_wake(self, answer: bytes = resp.OK) -> None:
        assert self._guest is not None
        self._guest.asleep = False
        if self._timer is not None:
            self._timer.cancel()
        self._advance(answer)

    def _on_replies(self, answers: list[bytes]) -> None:
        if answers:
            self._advance(answers[0])
        else:
            self._backend.run(self._pipeline)

    def _on_errors(self, errors: list[HarmoniaError]) -> None:
        self._finish(replies.error(errors[0]))

    def _end(self, reply: bytes) -> None:
        if self._abandoned and (command := waits.restitution(self._arguments, reply)):
            self._procedure = self._put_back(command)
            self._advance(None)
        else:
            self._finish(reply)

    def _put_back(self, command: Arguments) -> Procedure:
        assert self._backend.planner is not None
        return (yield self._backend.planner.step(self._database, command))

    def _finish(self, reply: bytes) -> None:
        if self._guest is not None:
            self._links.lobby.leave(self._guest)
            self._guest = None
        if self._timer is not None:
            self._timer.cancel()
        if self._abandoned and reply.startswith(b"-"):
            log.warning("a pop whose client has left ended with %r", reply[:200])
        self._backend.call_soon(self._done, b"" if self._abandoned else reply)
