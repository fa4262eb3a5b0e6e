"""The load generator and the demo, on real testbeds."""

import json
from dataclasses import replace
from types import SimpleNamespace

import pytest

from harmonia.hosts import Client
from harmonia.lab.bench.harness.evidence import faults
from harmonia.lab.bench.harness.rig import Rig
from harmonia.lab.bench.load import generator
from harmonia.lab.bench.load.generator import Load
from harmonia.lab.checker.check import check
from harmonia.lab.recorder import Recorder
from harmonia.wire import Path
from tests.conftest import harmonia, require_testbed

pytestmark = pytest.mark.root

KEYS = 600
NO_WARNINGS = SimpleNamespace(add=lambda *doubt, **details: pytest.fail(f"{doubt} {details}"))


def test_the_generator_agrees_with_the_client(start_testbed):
    groups = [{"protocol": "chain", "replicas": 2}, {"protocol": "nopaxos", "replicas": 3}]
    with start_testbed({"groups": groups}) as bed, Client(bed.cluster) as client:
        rig = Rig(bed, Load(keys=KEYS), NO_WARNINGS)
        rig.preload()
        for number in (0, 1, 2, KEYS - 1):
            key = generator.key("k", number)
            assert client.get(key) == generator.value(key, 128)
        client.set(generator.key("k", 5), generator.value(generator.key("k", 6), 128))
        client.delete(generator.key("k", 7))

        scan = replace(rig.counted(KEYS), scan=True, window=32)
        for harmonia_on in (True, False):
            rig.tune(harmonia_on)
            tally = generator.run(bed.cluster, scan)
            assert (tally.reads.count, tally.wrong, tally.missing) == (KEYS - 2, 1, 1)
            assert (tally.paths[Path.FAST] > 0) == harmonia_on
            assert sum(count > 0 for count in tally.served.values()) == (5 if harmonia_on else 2)


def test_the_runs_of_a_rig_share_sessions_and_each_write_takes_effect(start_testbed):
    small = {"replicas": 1, "spares": 0, "switches": 1}
    with start_testbed(small) as bed, Client(bed.cluster) as client:
        rig = Rig(bed, Load(keys=KEYS), NO_WARNINGS)
        loads = [rig.next_run(rig.counted(KEYS, write_ratio=1, append=name)) for name in "ab"]
        assert loads[0].first_session == loads[1].first_session != 0
        for load in loads:
            assert generator.run(bed.cluster, load).acknowledged == KEYS
            key = generator.key(load.append, 0)
            assert client.get(key) == generator.value(key, 128)


@pytest.mark.in_turn("nopaxos")
@pytest.mark.parametrize("protocol", ["chain", "nopaxos"])
def test_reads_that_overtake_writes_in_a_backlog_stay_linearizable(start_testbed, protocol):
    with start_testbed({"protocol": protocol, "spares": 0, "switches": 1}) as bed:
        rig = Rig(bed, Load(keys=KEYS, seconds=2), NO_WARNINGS)
        rig.preload()
        with Recorder(bed.cluster) as recorder:
            tally = generator.run(bed.cluster, rig.flat_out(write_ratio=0.02))
        recorder.read_all()
    assert tally.writes.count > 0
    assert (faults(tally), recorder.errors) == ({}, [])
    assert check(recorder.events).outcome == "ok"


def test_the_demo_tells_the_whole_story(tmp_path):
    require_testbed()
    done = harmonia("demo", "--json", "--out", tmp_path, timeout=200)
    assert done.returncode == 0, done.stderr
    story = json.loads(done.stdout)
    off, on = story["load"]["points"]
    assert off["read_shares"] == {"r1": 0, "r2": 0, "r3": 1}
    assert all(share > 0.1 for share in on["read_shares"].values())
    crash = story["crash"]
    assert (crash["killed"], crash["switch"], crash["fast_path"]) == ("s1", "s2", True)
    page = (tmp_path / "demo.html").read_text()
    events = ("s1 was killed", f"epoch {crash['epochs'][1]} began on s2", "the fast path opened")
    assert [event for event in events if event not in page] == []
    assert story["history"]["outcome"] == "ok"
