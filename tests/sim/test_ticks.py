"""Expiry makes only the expired keys dirty."""

import pytest

from harmonia.cluster import PROTOCOLS
from harmonia.hosts.replica.apply import ticker
from tests.sim.test_deadlines import TimedScene


def waits_while_another_key_expires(protocol):
    """How many reads of a clean key missed the fast path."""
    scene = TimedScene(protocol, mtu=1500)
    scene.call("set", "other", "1")
    scene.do("SET a 1 PX 300")
    scene.run(0.28)
    scene.world.marks.clear()
    client, end = scene.system.clients[0], scene.world.now + 0.05

    def read():
        if scene.world.now < end:
            client.call("get", "other", then=read)

    read()
    scene.run(0.06)
    marks = scene.world.marks.copy()
    assert scene.do("GET a") is None
    return marks["read: WAIT"] + marks["read: DIRTY"]


@pytest.mark.parametrize("protocol", [each for each in PROTOCOLS if each != "craq"])
def test_no_read_waits_for_another_keys_expiry(protocol, monkeypatch):
    assert waits_while_another_key_expires(protocol) == 0
    monkeypatch.setattr(ticker, "_MOST_NAMED", 0)
    assert waits_while_another_key_expires(protocol) > 0
