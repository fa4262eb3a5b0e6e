"""Plain Redis connections put key lists into the checked history, where a broken one shows."""

import pytest

from harmonia.codegen import p4c
from harmonia.codegen.render import OVERRIDES, PACKAGED
from harmonia.lab.chaos import firewall
from harmonia.lab.checker.check import check
from harmonia.lab.recorder import Recorder
from harmonia.topologies import machine
from harmonia.wire import REQUEST_PORT, Op, codec
from tests.conftest import wait_until

pytestmark = pytest.mark.skipif(not machine.which("nft"), reason="nftables is not installed")

COMPLETIONS = f"udp dport {REQUEST_PORT} @th,{8 * (8 + codec.OP)},8 {Op.COMPLETION:d}"


def verdict_without_completions(bed):
    """Once completions are lost, only the dirty set keeps a lagging backup from serving a key."""
    losses = {replica.name: COMPLETIONS for replica in bed.cluster.replicas}
    with Recorder(bed.cluster, clients=0, pause=0.0005, gateway=bed.redis_port) as recorder:
        wait_until(lambda: len(recorder.events) > 500 or recorder.errors, timeout=30)
        with firewall.dropping(bed, firewall.LOSS, {}, losses):
            wanted = len(recorder.events) + 6000
            wait_until(lambda: len(recorder.events) > wanted or recorder.errors, timeout=60)
    assert recorder.errors == []
    assert sum(event.type == "ok" for event in recorder.events) > 3000
    return check(recorder.events).outcome


def test_listed_requests_stay_linearizable(start_testbed):
    with start_testbed({"protocol": "vr"}, redis_port=0) as bed:
        assert verdict_without_completions(bed) == "ok"


@pytest.mark.skipif(not p4c.installed(), reason="p4c-bm2-ss is not on PATH")
def test_a_switch_that_checks_only_a_lists_first_key_is_caught(
    start_testbed, monkeypatch, tmp_path, full_size
):
    if not full_size:
        pytest.skip("it compiles a program of its own, and so runs only with --full-size")
    text = (PACKAGED / "lists.p4.j2").read_text()
    assert "range(listed_ids)" in text
    (tmp_path / "lists.p4.j2").write_text(text.replace("range(listed_ids)", "range(1)"))
    monkeypatch.setenv(OVERRIDES, str(tmp_path))
    with start_testbed({"protocol": "vr"}, redis_port=0) as bed:
        assert verdict_without_completions(bed) == "violation"
