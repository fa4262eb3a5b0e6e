"""The timeline, and its page in a real browser."""

import http.client
import os
import shutil
import subprocess
import threading

import pytest

from harmonia.hosts import Client
from harmonia.lab.watch import Watcher, server, timeline
from harmonia.lab.watch.timeline import Timeline
from tests.conftest import wait_until

MARKUP = '</script><img src=x onerror="document.body.remove()">'


def overview(reads=0, up=True, **changes):
    replica = {"name": "r1", "leads": True, "read_commands": reads, "write_commands": reads}
    group = {"group": 0, "state": "serving", "epoch": 1, "view": 1, "switch": "s1"}
    group |= {"fast_path": True, "last_action": None, "dirty_set": {"in_flight": 0}}
    switches = [{"name": "s1", "up": up}]
    return {"switches": switches, "groups": [group | {"replicas": [replica]} | changes]}


def test_a_failover_between_two_looks_is_told_in_order():
    seen = Timeline()
    seen.see(0, overview())
    seen.see_ended(1, {"s1": "was killed"})
    seen.see(2, overview(up=False, epoch=2, switch="s2"))
    seen.see_silence(3, "no answer")
    seen.see_silence(4, "no answer")
    seen.see_ended(5, {})
    seen.see(6, overview(up=False, epoch=2, view=2, switch="s2", fast_path=False))
    assert [(event.at, event.text) for event in seen.events] == [
        (1, "s1 was killed"),
        (2, "the controller has lost s1"),
        (2, "epoch 2 began on s2"),
        (2, "the fast path opened"),
        (3, "no answer"),
        (5, "s1 was started"),
        (6, "the controller answers"),
        (6, "the fast path closed"),
        (6, "view 2 began"),
    ]


def test_counts_outlast_silence_and_a_restart():
    seen = Timeline()
    for at, reads in enumerate([100, 110, 0, 115, 3]):
        seen.see(at, overview(reads))
    assert [sample.reads.get("r1", 0) for sample in seen.samples] == [0, 10, 10, 15, 18]


def test_a_long_run_is_thinned_and_keeps_its_ends(monkeypatch):
    monkeypatch.setattr(timeline, "MAX_SAMPLES", 40)
    seen = Timeline()
    for at in range(500):
        seen.see(at, overview(at + 1))
    assert len(seen.samples) <= 40
    assert (seen.samples[0].at, seen.samples[-1].writes) == (0, 499)


def drawn(url, folder):
    """The body as the script has left it, without the script."""
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync dump-dom virtual-time-budget=1200"
    flags += " no-sandbox" * (os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={folder}"]
    page = subprocess.run([*command, url], capture_output=True, text=True, timeout=90).stdout
    return page.partition("<body>")[2].partition("<script")[0]


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_the_page_shows_a_failover(start_testbed, tmp_path):
    def status(method, host):
        connection = http.client.HTTPConnection("127.0.0.1", pages.server_port)
        connection.request(method, "/seen.json", headers={"Host": host})
        return connection.getresponse().status

    with (
        start_testbed({"replicas": 2, "spares": 0}) as bed,
        Client(bed.cluster) as client,
        Watcher(bed.cluster, bed) as watcher,
        server.listen(watcher, 0) as pages,
    ):
        threading.Thread(target=pages.serve_forever, daemon=True).start()
        wait_until(lambda: watcher.seen()["samples"])
        bed.kill("s1")
        client.set("a", "1")
        wait_until(lambda: "the fast path opened" in str(watcher.seen()["events"]))
        wait_until(lambda: client.get("a") and len(watcher.seen()["samples"][-1]["reads"]) == 2)
        watcher.note("fault", MARKUP)
        body = drawn(f"http://127.0.0.1:{pages.server_port}/", tmp_path)
        answers = status("GET", "localhost"), status("GET", "x.test"), status("POST", "localhost")
        pages.shutdown()
    assert answers == (200, 403, 501)
    texts = ["s1 was killed", "began on s2", "the fast path opened", "<b>s2</b> switch, active"]
    texts += ["% of the reads", "<polygon", "&lt;/script&gt;&lt;img src=x"]
    assert [text for text in texts if text not in body] == []
    assert [text for text in ("<img", "NaN", "does not answer") if text in body] == []
