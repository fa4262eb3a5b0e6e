"""All members stop together under a controller that stays up, and finds them dead one by one."""

from pathlib import Path

import pytest

from tests.sim.scene import Scene


@pytest.mark.parametrize("protocol", ["chain", "pb", "craq"])
@pytest.mark.parametrize("absent", range(3))
@pytest.mark.parametrize("away", [0, 1.0])
def test_two_whole_copies_serve_whichever_was_heard_last(protocol, absent, away):
    scene = Scene(protocol, data_dir=Path("disk"))
    scene.call("set", "a", "kept")
    last = scene.replicas[absent]
    others = [node for node in scene.replicas if node is not last]
    for node in others:
        node.crash()
    scene.run(scene.timing.beat)
    last.crash()
    scene.run(away)
    for node in others:
        node.start()
    scene.run(1.5)
    assert scene.call("get", "a") == b"kept"
