"""A full cache, from a Redis client."""

import pytest
import redis

from harmonia.controlplane import admin
from tests.conftest import wait_until
from tests.live.load import group
from tests.live.real_use import MIB, undisturbed

pytestmark = pytest.mark.in_turn("nopaxos")

VALUE = bytes(2000)


def fill(client, stem, count, value=VALUE, batch=200, **options):
    for start in range(0, count, batch):
        pipeline = client.pipeline(transaction=False)
        for number in range(start, start + batch):
            pipeline.set(f"{stem}:{number}", value, **options)
        assert pipeline.execute() == [True] * batch


def within(client, limit):
    info = client.info("memory")
    return info["used_memory"] <= info["maxmemory"] == limit


def test_a_cache_is_turned_on_resized_and_flooded_while_it_serves(start_testbed, protocol):
    settings = {"protocol": protocol, "spares": 0, "max_memory": "8mb"}
    with start_testbed(settings, redis_port=0) as bed, redis.Redis(port=bed.redis_port) as client:
        with undisturbed(bed):
            fill(client, "kept", 200)
            with pytest.raises(redis.OutOfMemoryError):
                fill(client, "first", 8000, ex=900)

            settings |= {"eviction": "volatile-lru", "max_memory": "6mb"}
            assert bed.changes(settings) == [
                f"set max_memory to {6 * MIB}",
                "set eviction to volatile-lru",
            ]
            bed.apply(settings)
            wait_until(lambda: within(client, 6 * MIB))
            assert client.config_get("maxmemory-policy") == {"maxmemory-policy": "volatile-lru"}
            fill(client, "second", 3000, ex=900)
            assert client.exists(*(f"kept:{number}" for number in range(200))) == 200

            bed.apply(settings | {"eviction": "allkeys-random"})
            fill(client, "small", 6000, b"v", 2000)
            fill(client, "large", 10, bytes(MIB), 10)
            wait_until(lambda: within(client, 6 * MIB))
            assert admin.verify(bed.cluster)["agree"]

        evicted = client.info("stats")["evicted_keys"]
        assert evicted > 4000
        leader = next(replica["name"] for replica in group(bed)["replicas"] if replica["leads"])
        bed.kill(leader)
        bed.start(leader)
        admin.wait_serving(bed.cluster, 30)
        fill(client, "third", 4000)
        wait_until(lambda: within(client, 6 * MIB))
        assert client.info("stats")["evicted_keys"] > evicted + 1000
        assert admin.verify(bed.cluster)["agree"]
