"""A step is a parsed command that is ready to travel. One or more of them make a request."""

import random
from collections.abc import Callable, Collection, Sequence
from typing import Final

import msgspec

from harmonia.hosts.client import large
from harmonia.hosts.client.calls import Request
from harmonia.hosts.client.requests import SHORT_KEY
from harmonia.hosts.store import batch, pieces, request, resp
from harmonia.hosts.store.arguments import cross_group
from harmonia.hosts.store.command import READING, Command, Get, Scope
from harmonia.wire import MAX_LISTED, Form, Status, group_of, object_id
from harmonia.wire.codec import HEADER_SIZE, STATUS
from harmonia.wire.key_list import LISTED_FORM, pack_list

SEED_BITS: Final = 62
"""A replica adds a command's place in its request, and the sum must fit 63."""
_MOST_KEYS: Final = 64
"""A command with more is wide, whatever their IDs."""
_NAMED: Final = Scope.NAMED
_VALUE: Final = Status.VALUE.value
_KEY: Final = Form.KEY.value
_RESP3: Final = Form.RESP3.value
_WIDE: Final = Form.WIDE.value
_NORMAL: Final = Form.NORMAL.value


class Step(msgspec.Struct, gc=False):
    command: Command
    packed: bytes
    """Its part of a request."""
    key: bytes
    """One of its group's."""
    group: int
    ids: Collection[int] | None
    """The objects that it touches, or None if it may touch any."""
    pinned: bool = False
    """A read that takes the normal path, so that one replica serves all of its kind. It must be
    the only step of its pipeline."""
    sequel: bool = False
    """As in `Request`."""


def step_for(command: Command, groups: int) -> Step:
    """Raises the error to reply, if the command cannot travel."""
    keys, packed = command.keys, request.pack(command)
    if len(packed) > pieces.PIECE_BYTES:
        pieces.check_weight(sum(pieces.weight(each.arguments) for each in command.parts))
    if len(keys) == 1 and command.scope is _NAMED:
        name = object_id(keys[0])
        return Step(command, packed, keys[0], group_of(name, groups), (name,))
    few = len(keys) <= _MOST_KEYS
    ids = set(map(object_id, keys)) if few or groups > 1 else set()
    group, *others = {group_of(each, groups) for each in ids} or {0}
    if others:
        raise cross_group()
    known = few and command.scope is _NAMED and len(ids) <= MAX_LISTED
    known = known and (bool(ids) or command.kind.writes)  # PUBLISH has none, and dirties none.
    return Step(command, packed, keys[0] if keys else b"", group, ids if known else None)


class Packer:
    """Makes requests. It gives each the time and the seed that its commands may need."""

    def __init__(self, clock: Callable[[], float], rng: random.Random) -> None:
        """`clock` gives seconds since 1970."""
        self._clock = clock
        self._rng = rng

    def alone(self, step: Step, resp3: bool = False) -> Request:
        command = step.command
        if type(command) is Get and not command.database and len(step.key) <= SHORT_KEY:
            return Request(step.key, step.key, False, _KEY)
        if len(step.packed) > large.SMALL and large.is_large(command, len(step.packed)):
            name = self._rng.randbytes(16)
            sent = large.in_pieces(command, step.key, name, resp3, self._time_and_seed)
        else:
            sent = self.together([step], (), step.ids, resp3)
        if step.sequel:
            return sent._replace(sequel=True)
        return sent._replace(form=sent.form | _NORMAL) if step.pinned else sent

    def _time_and_seed(self) -> tuple[int, int]:
        return int(self._clock() * 1000), self._rng.getrandbits(SEED_BITS)

    def together(
        self,
        steps: Sequence[Step],
        pipelines: Sequence[int],
        ids: Collection[int] | None,
        resp3: bool,
        on_part: Callable[[bytes], None] | None = None,
    ) -> Request:
        """It writes if its first step does. `pipelines` has lengths, and `ids` all objects."""
        time = seed = 0
        for step in steps:
            if not step.command.plain:
                time, seed = self._time_and_seed()
                break
        payload = request.join([step.packed for step in steps], time, seed, pipelines)
        form, listed = _RESP3 if resp3 else 0, b""
        if ids is None or len(ids) > MAX_LISTED:
            form |= _WIDE
        elif len(ids) != 1 or not steps[0].ids:
            form, listed = form | LISTED_FORM, pack_list(ids)
        writes = steps[0].command.kind not in READING
        return Request(steps[0].key, payload, writes, form, listed, on_part)


def replies_in(packet: bytes, resp3: bool = False) -> list[bytes]:
    """Redis's own, but for a lone GET, which travels in a shorter form that knows no RESP3."""
    payload = packet[HEADER_SIZE:]
    if packet[STATUS] == _VALUE:
        return [resp.bulk(payload)]
    return [resp.NULL] if resp3 and payload == resp.NIL else batch.unpack(payload)
