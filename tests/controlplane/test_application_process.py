"""An application in its own process, with no switch."""

import queue

import pytest

from harmonia.controlplane import application_process
from harmonia.controlplane.runner import Runner
from harmonia.errors import InputError

HEAD = """
import enum, ipaddress, sys
from harmonia.controlplane.application import Application
class Mine(Application):
"""
OWN_TYPES = """
    def on_ready(self, switch):
        match = {Field.TO: ipaddress.ip_network("10.0.0.0/8"), "port": [1, Level.HIGH]}
        self.switches.add_entry("mine", match, "mark", {"level": Level.HIGH})
class Level(enum.IntEnum):
    HIGH = 7
class Field(str, enum.Enum):
    TO = "to"
"""


def application(folder, body):
    (folder / "mine.py").write_text(HEAD + body)
    return f"{folder}/mine.py:Mine"


def test_values_of_its_own_types_reach_the_controller_as_plain_ones(tmp_path):
    calls = queue.SimpleQueue()
    runner = Runner(application(tmp_path, OWN_TYPES), lambda *call: calls.put(call))
    runner.state("s1", ("on_ready", "s1"))
    runner.start()
    try:
        call = calls.get(timeout=30)
    finally:
        runner.stop()
    match = {"to": "10.0.0.0/8", "port": (1, 7)}
    assert call == ("add_entry", "mine", match, "mark", {"level": 7}, 0)


@pytest.mark.parametrize(
    ("body", "error"),
    [
        ("    async def on_tick(self): pass", "on_tick would never run"),
        ("    def on_tick(self): yield", "on_tick would never run"),
        ("    pass\nsys.exit()", "line 6: SystemExit"),
    ],
)
def test_a_class_that_would_do_nothing_is_refused(tmp_path, body, error):
    with pytest.raises(InputError, match=error):
        application_process.check(application(tmp_path, body))
