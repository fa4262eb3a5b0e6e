"""Values, transactions, replies and pipelines of real sizes, with no view change."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from harmonia.controlplane import admin
from harmonia.hosts import Client
from harmonia.hosts.store import resp
from tests.hosts.gateway.talk import OK, Line
from tests.live.load import Counters
from tests.live.real_use import MIB, REPLICAS, undisturbed
from tests.live.test_memory import peak, reset_peak

pytestmark = [pytest.mark.in_turn("nopaxos"), pytest.mark.sized]
VALUE = random.Random(0).randbytes(16 * MIB)


def pytest_generate_tests(metafunc):
    kinds = ["memory", "disk"] if metafunc.config.getoption("--full-size") else ["disk"]
    metafunc.parametrize("storage", kinds, scope="module")


@pytest.fixture(scope="module")
def bed(start_testbed, protocol, storage, tmp_path_factory):
    settings = {"protocol": protocol, "spares": 0, "switches": 1, "storage": storage}
    if storage == "disk":
        settings["data_dir"] = str(tmp_path_factory.mktemp("data"))
    with start_testbed(settings, redis_port=0) as bed:
        yield bed


@pytest.fixture(autouse=True)
def calm(bed):
    """Others are served meanwhile, and no agent's memory grows by more than a few copies."""
    agents = [bed.pids(name)[0] for name in REPLICAS]
    before = list(map(reset_peak, agents))
    with undisturbed(bed), Counters(bed.cluster, keys=["bystander"]):
        yield
    assert all(peak(agent) < held + 400 * MIB for agent, held in zip(agents, before, strict=True))
    assert admin.verify(bed.cluster)["agree"]
    with Line(bed.redis_port) as line:
        assert line.call("FLUSHALL") == OK


def stock_client(bed, version):
    return redis.Redis(port=bed.redis_port, protocol=version, socket_timeout=60)


def test_a_value_of_16_mib(bed):
    with stock_client(bed, 3) as client, Client(bed.cluster) as own:
        assert client.set("page", VALUE, ex=1000)
        assert own.get("page") == VALUE
        assert 900 < client.ttl("page") <= 1000
        assert own.write("SET", "page", VALUE[: 5 * MIB], "GET") == VALUE
        assert client.get("page") == VALUE[: 5 * MIB]
        with pytest.raises(redis.ResponseError, match="over the limit"):
            client.set("page", VALUE + b"!")


@pytest.mark.parametrize("version", [2, 3])
def test_redis_pys_default_pipeline(bed, version, full_size):
    values = {f"k{n}": VALUE[n : n + 1024] for n in range(65_536 if full_size else 5000)}
    with stock_client(bed, version) as client:
        pipeline = client.pipeline()
        for key, value in values.items():
            pipeline.set(key, value)
        assert pipeline.get("absent").execute() == [True] * len(values) + [None]
        assert client.mget(list(values)) == list(values.values())


def test_a_transaction_and_a_reply_of_64_mib(bed, full_size):
    if not full_size:
        pytest.skip("needs --full-size")
    with Line(bed.redis_port) as line:
        sets = [["SET", key, VALUE] for key in "abcd"]
        assert line.pipeline(["MULTI", *sets, "EXEC"])[-1] == b"*4\r\n" + OK * 4
        assert line.ask("MGET a b c d") == [VALUE] * 4
        assert line.ask("EVAL", "return redis.call('SET', 'e', ARGV[1])", 0, VALUE) == b"OK"
        gets = [["GETDEL", key] for key in "abce"]
        assert resp.parse_reply(line.pipeline(["MULTI", *gets, "EXEC"])[-1]) == [VALUE] * 4


def test_more_large_writes_at_once_than_the_group_has_room_for(bed, full_size):
    if not full_size:
        pytest.skip("needs --full-size")

    def write(_):
        with Line(bed.redis_port) as line:
            return line.call("SET", "page", VALUE)

    with ThreadPoolExecutor(17) as pool:
        assert list(pool.map(write, range(17))) == [OK] * 17


def test_a_pipeline_that_is_sent_before_any_reply_is_read(bed, full_size):
    """Its replies are more than the gateway holds, and its commands more than the kernel does."""
    count, key, size = (300_000, "k", 500) if full_size else (2000, "k" * 8000, 40_000)
    with Line(bed.redis_port) as line:
        assert line.call("SET", key, VALUE[:size]) == OK
        line.socket.settimeout(200)
        assert line.pipeline([["GET", key]] * count) == [resp.bulk(VALUE[:size])] * count
