"""Short runs on real testbeds. Between them they inject every kind of fault."""

import json
import shutil
import signal
import subprocess
from importlib import resources
from pathlib import Path

import pytest

from harmonia.cluster import PROTOCOLS
from harmonia.errors import HarmoniaError, Unavailable
from harmonia.hosts import Client
from harmonia.lab.chaos import convergence, firewall, own_redis
from harmonia.lab.chaos.faults import FAULTS
from harmonia.lab.checker import history
from harmonia.lab.checker.check import check
from harmonia.lab.recorder import Recorder
from harmonia.topologies import machine
from tests.conftest import HARMONIA, harmonia, require_testbed, wait_until

pytestmark = pytest.mark.root

LEAF_SPINE = resources.files("harmonia.topologies") / "examples" / "leaf-spine.toml"
PAPER = Path(__file__).with_name("paper.toml")
DURABLE = Path(__file__).with_name("durable.toml")
RUNS = {
    "chain": (["--protocol", "chain"], "pause-switch,kill-controller,partition"),
    "pb": ([PAPER, "--protocol", "pb"], "pause-leader,isolate-switch,pause-redis"),
    "craq": (["--protocol", "craq"], "kill-follower,pause-controller,narrow-link"),
    "vr": (["--protocol", "vr"], "one-way-partition,isolate-replica,fail-redis"),
    "nopaxos": (["--protocol", "nopaxos"], "loss,pause-follower,slow-commands"),
    "leaf-spine": ([LEAF_SPINE], "kill-rack,failover"),
    "durable": ([DURABLE], "power-cut,kill-etcd,pause-etcd,add-replica,pause-controller"),
}


@pytest.fixture(autouse=True)
def _needs():
    require_testbed()
    if not machine.which("nft"):
        pytest.skip("nftables is not installed")


def test_the_runs_cover_every_fault():
    chosen = {name for _, faults in RUNS.values() for name in faults.split(",")}
    assert chosen | {"kill-leader", "kill-switch"} == set(FAULTS)


@pytest.mark.in_turn("chain")
def test_histories_stay_linearizable(run_dir, tmp_path, protocol):
    check_run(run_dir, tmp_path, *RUNS[protocol])


@pytest.mark.parametrize("name", [name for name in RUNS if name not in PROTOCOLS])
def test_histories_stay_linearizable_in_other_clusters(run_dir, tmp_path, name):
    check_run(run_dir, tmp_path, *RUNS[name])


def check_run(run_dir, tmp_path, options, faults):
    if DURABLE in options:  # Its data_dir lies beside it.
        options = [shutil.copy(DURABLE, tmp_path)]
    options = [*options, "--faults", faults, "--seed", 1, "--duration", 1, "--out", tmp_path]
    result = harmonia("chaos", *options, "--json")
    logs = [f"{log}\n{log.read_text()[-1500:]}" for log in sorted(run_dir.glob("logs/*.log"))]
    assert result.returncode == 0, "\n".join([result.stdout, result.stderr, *logs])
    report = json.loads(result.stdout)
    assert report["converged"]
    assert report["verdict"]["outcome"] == "ok"
    rounds = {each["faults"][0]: each for each in report["rounds"]}
    assert set(rounds) == {"kill-leader", "kill-switch", *faults.split(",")}
    assert rounds["kill-leader"]["write_gap"] > 0.1, "the kill did not bite"
    events = history.load(report["history"])
    answered = {event.f for event in events if event.type == "ok"}
    assert answered == {"get", "set", "del", "append", "incr"}
    plain = {e.f for e in events if e.type == "ok" and str(e.process).startswith("c")}
    assert plain >= {"get", "set"}, "no plain Redis connection was answered"
    assert {"transfer", "audit", "increment", "lock seen free"} <= report["applications"].keys()
    assert {"post delivered", "job added", "job done"} <= report["applications"].keys()
    page = (tmp_path / "run.html").read_text()
    assert "began on s" in page and "mended" in page


@pytest.fixture(scope="module")
def bed(start_testbed):
    with start_testbed() as bed:
        yield bed


def tamper(bed, replica, key, value):
    own_redis.call(bed, replica, "SET", key, value)


def test_options_that_contradict_the_running_testbed_are_refused(bed):
    result = harmonia("chaos", "--protocol", "vr", bed=bed)
    assert result.returncode == 2
    assert "already up" in result.stderr


def test_a_run_that_is_told_to_stop_mends_the_testbed(bed, monkeypatch):
    with Client(bed.cluster) as client:
        client.set("mine", "kept")
    monkeypatch.setenv("HARMONIA_RUN_DIR", str(bed.run_dir))
    with subprocess.Popen([*HARMONIA, "chaos"], stdout=subprocess.DEVNULL) as chaos:
        wait_until(lambda: not all(map(bed.running, ("r1", "r2", "r3"))), timeout=60)
        chaos.terminate()
    assert chaos.returncode == 128 + signal.SIGINT
    convergence.wait_healthy(bed)
    convergence.wait_agreement(bed, [["mine"]], {"mine": "kept"})
    assert history.load(bed.run_dir / "chaos" / "history.jsonl")


def test_a_run_under_nohup_outlives_its_terminal(bed, monkeypatch):
    monkeypatch.setenv("HARMONIA_RUN_DIR", str(bed.run_dir))
    command = ["nohup", *HARMONIA, "chaos"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as chaos:
        assert chaos.stdout.readline().startswith("Seed")
        chaos.send_signal(signal.SIGHUP)
        wait_until(lambda: not all(map(bed.running, ("r1", "r2", "r3"))), timeout=60)
        assert chaos.poll() is None
        chaos.terminate()
        chaos.communicate()
    convergence.wait_healthy(bed)


def test_the_firewall_drops_packets_and_leaves_no_rule(bed):
    host = bed.cluster.clients[0].name
    with (
        Client(bed.cluster, timeout=0.3) as client,
        firewall.dropping(bed, firewall.LOSS, {host: firewall.EVERYTHING}),
        pytest.raises(Unavailable),
    ):
        client.get("any")
    assert bed.run(host, "nft", "list", "ruleset") == ""


def test_a_replica_that_holds_another_value_does_not_converge(bed, monkeypatch):
    tamper(bed, "r2", "stray", "forged")
    monkeypatch.setattr(convergence, "PATIENCE", 1)
    with pytest.raises(HarmoniaError, match="r2 holds 'forged'"):
        convergence.wait_agreement(bed, [["stray"]], {"stray": None})
    with pytest.raises(HarmoniaError, match=r"the data differs on r2$"):
        convergence.verify(bed)


def test_a_wrong_answer_shows_in_the_recorded_history(bed):
    def forgery_was_read():
        tamper(bed, "r2", key, "forged")
        return any("forged" in str(event.value) for event in list(recorder.events))

    with Recorder(bed.cluster) as recorder:
        key = recorder.keys[0][-1]
        wait_until(forgery_was_read)
    verdict = check(recorder.events)
    assert (verdict.outcome, verdict.key) == ("violation", key)
