"""Cables with delay, loss and a bandwidth."""

import re

import pytest

from harmonia import cluster_file
from harmonia.cluster_file.links import Shape
from harmonia.errors import InputError
from harmonia.hosts import Client
from harmonia.topologies import links

RULES = [
    {"between": ["R2", "s1"], "delay": "20 ms", "jitter": "5ms"},
    {"between": ["r2"], "delay": 0.001},
    {"between": ["r4"], "loss": "100%"},
    {"between": ["r5"], "loss": 0.3, "bandwidth": "2Gbit"},
]


def shapes(rules, tmp_path):
    file = cluster_file.describe({"links": rules}, tmp_path / "a.toml")
    (tmp_path / "a.toml").write_text(cluster_file.dump(file))
    assert cluster_file.read(tmp_path / "a.toml").links == file.links
    return {(near.node, far.node): shape for (near, far), shape in links.shapes(file).items()}


def test_the_most_specific_rule_gives_each_setting(tmp_path):
    found = shapes([*RULES, {"delay": "100us"}], tmp_path)
    assert found["r2", "s1"] == Shape(0.02, 0.005)
    assert found["r2", "s2"] == Shape(0.001)
    assert found["r5", "s1"] == Shape(pytest.approx(1e-4), 0, 0.3, 2e9)
    assert set(shapes({"loss": "1%"}, tmp_path).values()) == {Shape(loss=0.01)}


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ({"between": ["r9"]}, "no node"),
        ({"between": ["r1", "r2"]}, "no cable joins r1 and r2"),
        ({"delay": 5}, 'delay: must be a time from "0ms" to "1s"'),
        ({"delay": "2mbit"}, "must be a time"),
        ({"delay": "1ms; reboot"}, "must be a time"),
        ({"loss": 5}, "must be a share"),
        ({"bandwidth": 100}, "must be a rate"),
        ({"bandwidth": "10MBps"}, "must be a rate in bits"),
        ({"jitter": "1ms"}, "exceeds its delay"),
        ({"dealy": "1ms"}, "did you mean delay"),
    ],
)
def test_a_mistake_is_named(rule, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        shapes([rule], tmp_path)


def test_netem_gets_what_the_relay_would(monkeypatch):
    monkeypatch.setattr(links, "has_qdisc", lambda kind: True)
    options = links.traffic_control(Shape(0.002, 0.0005, 0.01, 1e8))
    assert options == {"bw": 100, "delay": "2000us", "jitter": "500us", "loss": 1} | {
        "max_queue_size": links.MAX_QUEUED
    }


def test_frames_meet_what_the_file_says(start_testbed):
    def ping(node, count):
        command = f"ping -c {count} -i 0.005 -W 1 -s 8000 10.1.1.1; true"
        return [float(ms) for ms in re.findall(r"time=(\S+)", bed.run(node, "sh", "-c", command))]

    with start_testbed({"links": RULES}) as bed:
        assert bed.cluster.replicas[0].links[0].ip == "10.1.1.1"
        times = ping("r2", 40)
        assert len(times) == 40 and 30 <= min(times) < max(times) - 2
        assert ping("r4", 3) == []
        assert 20 < len(ping("r5", 100)) < 80
        assert "rate 2Gbit" in bed.run("r5", "tc", "class", "show", "dev", "r5-eth0")
        assert "direct_qlen 10000" in bed.run("r5", "tc", "qdisc", "show", "dev", "r5-eth0")
        with Client(bed.cluster) as client:
            client.set("a", "1")
            assert client.get("a") == b"1"
        with pytest.raises(InputError, match="cannot change while it runs"):
            bed.changes({"links": RULES[1:]})
        bed.apply({"links": [*RULES, {"between": ["c2"], "delay": "10ms"}], "clients": 2})
        assert min(ping("c2", 100)) >= 20
