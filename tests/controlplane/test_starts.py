"""What a controller starts with, whom it refuses, and for how long `up` waits for it."""

import contextlib
import dataclasses
import select
from pathlib import Path

import msgspec
import pytest

import harmonia
from harmonia import cluster_file, messages
from harmonia.control import Report
from harmonia.control.channel import ControlSocket
from harmonia.controlplane.store import file as state_file
from harmonia.controlplane.store.resume import in_force, initial_state, resume
from harmonia.controlplane.store.state import Machines, State
from harmonia.errors import HarmoniaError, InputError
from harmonia.topologies.daemon import START_SECONDS
from harmonia.topologies.startup import Patience
from tests.conftest import harmonia as run

ROOT = Path(__file__).parents[2]
TEXT = (ROOT / "topologies/examples/real-hosts.toml").read_text()


def parse(text):
    return cluster_file.parse(text, Path("cluster.toml"))


def stored(cluster):
    state = State(7, tuple(initial_state(cluster)), Machines.of(cluster))
    assert state_file.decode(state_file.encode(state), "here") == state
    return state


def test_a_replacement_that_is_not_applied_yet_leaves_the_old_machines_in_force():
    old, new = parse(TEXT), parse(TEXT.replace('"r2"', '"r9"'))
    assert in_force(new, stored(old)) == old


def test_new_addresses_are_taken_at_a_start_but_not_at_a_change_of_leader():
    old, new = parse(TEXT), parse(TEXT.replace("10.1.0.12", "10.1.0.92"))
    assert in_force(new, stored(old)) == new != old
    assert in_force(new, stored(old), edited=True) == old


def test_a_file_that_no_apply_could_follow_is_still_refused():
    old = parse('protocol = "chain"')
    for text, cause in (('protocol = "vr"', "runs chain"), ("groups = 2", "sharded over 1")):
        with pytest.raises(InputError, match=cause):
            resume(in_force(parse(text), stored(old)), stored(old))


def test_the_version_has_one_source():
    assert run("--version").stdout == f"harmonia {harmonia.__version__}\n"
    assert f"\nversion: {harmonia.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize("release", ["0.1.0", "9.9.9"])
def test_another_release_is_refused_by_name_and_told_ours(tmp_path, release):
    cluster = dataclasses.replace(parse(""), controller=str(tmp_path / "c"))
    report, place = Report(0, 0, 7), str(tmp_path / "r")
    body = [("Report", report)]
    frame = msgspec.msgpack.encode(body if release == "0.1.0" else (release, body))
    with (
        contextlib.closing(ControlSocket(cluster, cluster.controller)) as controller,
        contextlib.closing(ControlSocket(cluster, place)) as replica,
    ):
        replica.socket.sendto(frame, cluster.controller)
        assert list(controller.receive()) == []
        assert f"it runs release '{release}'" in controller.refusal(place)
        assert select.select([replica.socket], [], [], 5)[0]
        assert replica.socket.recv(100) == messages.pack()
        replica.send(report, cluster.controller)
        assert (list(controller.receive()), controller.refusal(place)) == ([(report, place)], "")


class Start:
    def __init__(self):
        self.now, self.said = 0.0, []
        self.patience = Patience(self.said.append, lambda: self.now)

    def wait(self, seconds, applied=lambda now: 0, slow=False):
        for _ in range(round(seconds)):
            self.now += 1
            replica = {"name": "r1", "applied": applied(self.now), "slow": slow, "trouble": ""}
            self.patience.wait("no switch", {"groups": [{"replicas": [replica]}]})


@pytest.mark.parametrize("work", [{"applied": lambda now: int(now // 20)}, {"slow": True}])
def test_up_waits_for_as_long_as_a_replay_gets_on(work):
    start = Start()
    start.wait(4 * START_SECONDS, **work)
    assert "r1 is loading or replaying" in start.said[-1]
    with pytest.raises(HarmoniaError, match="no progress for 90 s; at the last look, no switch"):
        start.wait(START_SECONDS + 1)


def test_up_soon_says_what_it_waits_for():
    start = Start()
    start.wait(4)
    assert start.said == []
    start.wait(1)
    assert start.said == ["no switch"]
