"""Carries out what an application asks for, through the real `Planner`."""

import functools
from typing import Any

from harmonia.errors import CommandError, HarmoniaError, Unavailable, UnknownOutcome
from harmonia.hosts.client import large, requests
from harmonia.hosts.client.calls import Reply, Request
from harmonia.hosts.client.planner import Planner
from harmonia.hosts.client.steps import Step
from harmonia.hosts.keyspace.execution import OUT_OF_MEMORY
from harmonia.lab.applications.routines import (
    Execute,
    Routine,
    Transaction,
    Watch,
    Wish,
)
from harmonia.lab.sim.client_node import ClientNode
from harmonia.lab.sim.system import System
from harmonia.lab.sim.world import Violation


class Runner:
    """Takes routines through their wishes, on the simulator's clients."""

    def __init__(self, system: System, in_pieces: float = 0.0) -> None:
        """That share of the transactions is sent as large ones are."""
        self._world = system.world
        self._in_pieces = in_pieces

    def start(self, client: ClientNode, routine: Routine, answer: Any = None) -> None:
        try:
            failed = isinstance(answer, CommandError)
            wish = routine.throw(answer) if failed else routine.send(answer)
        except StopIteration as end:
            self._world.marks[end.value] += 1
            return
        self._world.note(client.name, f"ASKS {wish}")
        request = self._request(client.planner, wish)
        client.send(request, functools.partial(self._on_outcome, client, routine, wish))

    def _request(self, planner: Planner, wish: Wish) -> Request:
        step, rng = self._plan(planner, wish), self._world.rng
        if isinstance(wish, Transaction) and self._in_pieces and rng.random() < self._in_pieces:
            self._world.marks["command in pieces"] += 1
            name, context = rng.randbytes(16), lambda: (int(planner.clock() * 1000), 0)
            return large.in_pieces(step.command, step.key, name, False, context)
        return planner.packer.alone(step)

    def _plan(self, planner: Planner, wish: Wish) -> Step:
        if isinstance(wish, Execute):
            return planner.step(0, requests.encode_command(wish.words))
        if isinstance(wish, Watch):
            return planner.step(0, [b"WATCH", wish.key.encode()])
        commands = list(map(requests.encode_command, wish.commands))
        return planner.transaction(0, commands, wish.watched or ())

    def _on_outcome(
        self, client: ClientNode, routine: Routine, wish: Wish, outcome: Reply | HarmoniaError
    ) -> None:
        if isinstance(outcome, Unavailable | UnknownOutcome):
            return
        if isinstance(outcome, HarmoniaError):
            if str(outcome).encode() in OUT_OF_MEMORY:  # The room for its pieces was refused.
                return
            raise Violation(f"{client.name} got the error {outcome!r}")
        try:
            answer = requests.value(outcome)
        except CommandError as error:
            if not outcome.packet.endswith(OUT_OF_MEMORY[1:]):
                self.start(client, routine, error)
            return
        self._world.note(client.name, f"GETS {answer!r}")
        if isinstance(wish, Watch):
            answer = [(0, wish.key.encode(), answer[0])]
        if answer is None and not isinstance(wish, Execute):
            self._world.marks["watch failed"] += 1
        else:
            self.start(client, routine, answer)
