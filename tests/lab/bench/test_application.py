"""The mixed load of stock connections, against plain Redis."""

import pytest
import redis

from harmonia.errors import HarmoniaError
from harmonia.lab.bench.harness.stock import HOST, plain_redis
from harmonia.lab.bench.load import application
from harmonia.lab.bench.load.application import Mix


def test_reads_are_shared_and_writes_go_to_the_first_port(monkeypatch):
    monkeypatch.setattr(application, "WARM_UP", 0)
    with plain_redis() as first, plain_redis() as second:
        ports = [first.port, second.port]
        with (
            pytest.raises(HarmoniaError, match=r"a wrong reply: \$-1"),
            application.running(HOST, ports, Mix(2), 1, seed=1) as rate,
        ):
            rate()
        for port in ports:
            application.preload(HOST, port)
        with application.running(HOST, ports, Mix(8, 0.25), 0.5, seed=1) as rate:
            replies = rate() * 0.5
        one, other = (redis.Redis(HOST, port).info("commandstats") for port in ports)
    writes, reads = one["cmdstat_set"]["calls"], [s["cmdstat_get"]["calls"] for s in (one, other)]
    assert "cmdstat_set" not in other and min(reads) > 4
    assert 0 <= writes + sum(reads) - replies <= 8 + 2
    assert writes / replies == pytest.approx(0.25, abs=0.1)
