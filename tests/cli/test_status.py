"""The figures that `status` and `metrics` derive from the controller's report."""

from harmonia.cli.metrics import StatusCollector
from harmonia.cli.status import render
from harmonia.errors import HarmoniaError


def report(fast, head_reads, tail_reads):
    def replica(name, role, lag, reads):
        figures = {"applied": 50 - lag, "lag": lag, "reads": reads, "rejected": 1}
        return {"name": name, "role": role, **figures}

    counters = {"read_fast": fast, "read_dirty": 20, "read_closed": 3, "read_rejected": 2}
    group = {"group": 0, "protocol": "chain", "harmonia": True, "state": "serving", "detail": ""}
    group |= {"epoch": 4, "switch": "s2", "view": 1, "fast_path": True, "lap": 0}
    group |= {"dirty_set": {"in_flight": 2, "slots": 196608}}
    group |= {"counters": counters | {"write": 50, "write_refused": 5}}
    group |= {
        "replicas": [replica("r1", "head", 0, head_reads), replica("r2", "tail", 2, tail_reads)]
    }
    switches = [("s1", False, 0), ("s2", True, 7)]
    keys = ("name", "up", "refused_packets")
    return {"switches": [dict(zip(keys, s, strict=True)) for s in switches], "groups": [group]}


def test_totals():
    assert render(report(1977, 500, 1500)).splitlines() == [
        "switches: s1 DOWN, s2 up (refused packets: 7)",
        "",
        "group 0: chain, serving on s2, epoch 4, view 1, Harmonia on, fast path open",
        "  reads      1,977 fast, 23 normal (20 for a conflict), 2 rejected",
        "  writes     50 taken, 5 refused",
        "  dirty set  2 in flight, 196,608 slots",
        "  replica  role  applied  lag  reads  share  rejected",
        "  r1       head       50    0    500    25%         1",
        "  r2       tail       48    2  1,500    75%         1",
    ]


def test_rates_are_not_negative_after_a_replica_restarts():
    lines = render(report(1200, 40, 1660), report(1000, 500, 1500), seconds=2).splitlines()
    assert lines[3].split()[:3] == ["reads", "100/s", "fast,"]
    assert [line.split()[4:6] for line in lines[-2:]] == [["20/s", "20%"], ["80/s", "80%"]]


def test_a_silent_controller_is_a_metric_and_not_an_error():
    def ask():
        raise HarmoniaError("no controller answers")

    (metric,) = StatusCollector(ask).collect()
    assert [(s.name, s.value) for s in metric.samples] == [("harmonia_controller_up", 0)]


def test_reads_that_waited_are_shown_among_the_fast_ones():
    status = report(1977, 500, 1500)
    status["groups"][0]["waited_reads"] = 1200
    assert "1,977 fast (1,200 waited), 23 normal" in render(status)


def test_commands_are_counted_beside_packets_and_each_write_once():
    status = report(1977, 500, 1500)
    head, tail = status["groups"][0]["replicas"]
    head |= {"read_commands": 9000, "fast_read_commands": 9000, "write_commands": 400}
    tail |= {"read_commands": 11000, "fast_read_commands": 10000, "write_commands": 390}
    tail |= {"failed_commands": 2}
    assert "  commands   20,000 reads (95% fast), 400 writes\n" in render(status)
    assert "r2: a fault in Harmonia made 2 commands fail" in render(status)


def test_etcds_alarms_are_shown():
    assert "etcd: ALARM NOSPACE" in render(report(1, 1, 1) | {"etcd_alarms": ["NOSPACE"]})
