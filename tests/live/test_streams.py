"""A stream with consumer groups, through a rejoin and a restart from the disk."""

import shutil

import pytest

from harmonia.controlplane import admin
from harmonia.lab.chaos import convergence
from tests.conftest import wait_until
from tests.hosts.gateway.talk import MIB, Line
from tests.live.test_backup import STREAMS, streams_in
from tests.live.test_disk import for_all, on_disk

pytestmark = pytest.mark.in_turn


def test_streams_outlast_a_lost_disk_and_a_kill_of_all(start_testbed, protocol, tmp_path):
    settings = on_disk(tmp_path, protocol=protocol, switches=1)
    with start_testbed(settings, redis_port=0) as bed, Line(bed.redis_port) as line:
        assert not any(reply.startswith(b"-") for reply in line.pipeline(STREAMS))
        for count in range(17):
            line.call("SET", "large", bytes([count]) * MIB)
        wait_until(lambda: len(list(tmp_path.glob("r*/checkpoint-*"))) == 3)

        bed.kill("r2")
        shutil.rmtree(tmp_path / "r2")
        line.ask("XADD jobs MAXLEN ~ 100 * n later")
        bed.start("r2")
        convergence.wait_healthy(bed)
        assert line.ask("XAUTOCLAIM jobs workers cat 1 110 COUNT 5")[1]
        assert line.ask("XREADGROUP GROUP workers dan COUNT 3 STREAMS jobs >")
        before = streams_in(line.ask)
        assert admin.verify(bed.cluster)["agree"]

        for step in (bed.pause, bed.kill, bed.start):
            for_all(step, ["r1", "r2", "r3"])
        convergence.wait_healthy(bed)
        assert streams_in(line.ask) == before
        assert admin.verify(bed.cluster)["agree"]
