"""The load generator packs its writes as the clients do."""

import pytest

from harmonia.hosts.store import request
from harmonia.lab.bench.load import generator
from harmonia.lab.sim.memory_redis import TABLE
from harmonia.wire import codec
from tests.lab.bench.test_generator import SMALL, switches  # noqa: F401


@pytest.mark.parametrize(
    ("changes", "name", "keys", "options"),
    [
        ({}, b"SET", 1, ()),
        ({"lifetime": 1800}, b"SET", 1, (b"EX", b"1800")),
        ({"wide": True}, b"MSET", 2, ()),
    ],
)
def test_a_write_is_a_request_of_this_version(switches, changes, name, keys, options):  # noqa: F811
    with switches.start(write_ratio=1, **changes):
        payload = switches.receive()[codec.HEADER_SIZE :]
    (command,) = request.parse(TABLE, payload).commands
    named = command.arguments[1 : 2 * keys : 2]
    pairs = [word for key in named for word in (key, generator.value(key, SMALL.value_size))]
    assert (payload[0], len(set(named))) == (2, keys)
    assert command.arguments == (name, *pairs, *options)
