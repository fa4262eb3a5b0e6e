"""Large transactions stay whole, and take effect once, while their replicas come and go."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harmonia.controlplane import admin
from harmonia.hosts import Client
from tests.conftest import wait_until
from tests.live.load import group
from tests.live.real_use import MIB


def test_a_leader_dies_and_returns_among_the_pieces(start_testbed, protocol, full_size):
    if not full_size:
        pytest.skip("only with --full-size")
    done, stop = [], threading.Event()

    def write():
        with Client(bed.cluster, timeout=60) as client:
            while not stop.is_set():
                commands = [["SET", "page", bytes([len(done)]) * 6 * MIB], ["INCR", "count"]]
                assert client.transaction(commands) == [b"OK", len(done) + 1]
                done.append(None)

    def two_more():
        goal = len(done) + 2
        wait_until(lambda: len(done) >= goal or writer.done(), 60)

    with start_testbed({"protocol": protocol, "spares": 0}) as bed, ThreadPoolExecutor(1) as pool:
        writer = pool.submit(write)
        try:
            two_more()
            leader = next(each["name"] for each in group(bed)["replicas"] if each["leads"])
            for step in (bed.kill, bed.start):
                step(leader)
                two_more()
        finally:
            stop.set()
        writer.result()
        admin.wait_serving(bed.cluster, 60)
        assert admin.verify(bed.cluster)["agree"]
