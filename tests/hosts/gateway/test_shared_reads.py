"""Pipelined reads of several connections, in a group that is written only now and then."""

import contextlib

import pytest

from harmonia.cluster import PROTOCOLS
from harmonia.hosts.client.pipelines import UNWRITTEN
from harmonia.hosts.store import resp
from tests.hosts.gateway.talk import OK, Line, key_on, pack

READERS, DEPTH = 8, 16


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_they_see_a_write_that_ends_a_time_without_any(bed, line, protocol):
    keys = [[key_on(protocol, f"calm:{r}:{n}") for n in range(DEPTH)] for r in range(READERS)]
    with contextlib.ExitStack() as stack:
        readers = [stack.enter_context(Line(bed.redis_port)) for _ in keys]
        for turn in (b"1", b"2"):
            for _ in range(UNWRITTEN + 1):
                line.call("GET", keys[0][0])
            sets = [["SET", key, key + turn] for own in keys for key in own]
            assert line.pipeline(sets) == [OK] * len(sets)
            for reader, own in zip(readers, keys, strict=True):
                reader.send(b"".join(pack(["GET", key]) for key in own))
            for reader, own in zip(readers, keys, strict=True):
                assert reader.receive(DEPTH) == [resp.bulk(key + turn) for key in own]
    line.call("DEL", *(key for own in keys for key in own))
