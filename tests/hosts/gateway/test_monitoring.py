"""What operators and their tools see, through a gateway of two workers over five groups."""

import contextlib
import shutil
import socket
import subprocess
import urllib.request
from pathlib import Path

import pytest
import redis
from prometheus_client.parser import text_string_to_metric_families

from harmonia import topologies
from harmonia.cluster import PROTOCOLS
from harmonia.hosts.store import resp
from harmonia.topologies.machine import which
from tests.conftest import HARMONIA, free_port, harmonia, wait_until
from tests.hosts.gateway.talk import OK, Line, key_on

DATABASE = 11


@contextlib.contextmanager
def serving(port, *command):
    def listens():
        with socket.socket() as trial:
            return trial.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([*map(str, command)]) as process:
        try:
            wait_until(listens, 60)
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def port(bed):
    port = free_port()
    with serving(port, *HARMONIA, "run", "gateway", bed.file, "--port", port, "--workers", 2):
        yield port


@pytest.fixture(params=[2, 3])
def pair(port, request):
    """Two clients, one at each worker."""
    options = {"db": DATABASE, "protocol": request.param, "single_connection_client": True}
    with redis.Redis(port=port, **options) as one, redis.Redis(port=port, **options) as other:
        assert one.info("harmonia")["worker"] != other.info("harmonia")["worker"]
        yield one, other
        one.flushdb()


def scrape(port):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        f"http://127.0.0.1:{port}/metrics", timeout=30
    ) as page:
        families = text_string_to_metric_families(page.read().decode())
    return [sample for family in families for sample in family.samples]


def figure(samples, name, **labels):
    (value,) = (s.value for s in samples if s.name == name and labels.items() <= s.labels.items())
    return value


def test_info_adds_up_all_groups_and_workers(pair):
    one, other = pair
    keys = [key_on(protocol, "seen") for protocol in PROTOCOLS]
    before = one.info("all")
    for key in keys:
        assert one.set(key, bytes(200_000))
        assert other.set(key + b"!", 1, ex=100)
        assert other.set(key + b"?", 1, px=1)
    wait_until(lambda: one.info("stats")["expired_keys"] >= before["expired_keys"] + 5)
    with other.pipeline(transaction=False) as pipeline:
        for key in keys:
            pipeline.get(key + b"!").get(key + b"?").strlen(key)
        pipeline.mget("{a}1", "{a}2").execute()
    assert one.get("absent") is None

    after = one.info("all")
    grown = {name: after[name] - before[name] for name in before if type(before[name]) is int}
    assert (grown["keyspace_hits"], grown["keyspace_misses"], grown["evicted_keys"]) == (5, 8, 0)
    assert after[f"db{DATABASE}"] == {"keys": 10, "expires": 5, "avg_ttl": 0}
    assert 1_000_000 < grown["used_memory"] < after["maxmemory"]
    assert after["maxmemory_policy"] == "noeviction"
    for name, calls in (("cmdstat_set", 15), ("cmdstat_get", 11), ("cmdstat_strlen", 5)):
        assert after[name]["calls"] - before.get(name, {"calls": 0})["calls"] == calls
    assert grown["total_commands_processed"] >= 33
    assert "cmdstat_set" not in one.info()


def test_info_runs_in_a_transaction_and_in_a_script(pair):
    one, _ = pair
    assert one.pipeline().set("a", 1).info().execute()[1]["redis_version"] == "7.0.0"
    for protocol in PROTOCOLS:
        text = one.eval("return redis.call('INFO')", 1, key_on(protocol, "script"))
        assert b"redis_version:7.0.0" in text
        assert b"db" not in text  # One group's keys would pass for all.


def test_clients_of_every_worker_are_listed_and_killed(pair, port):
    one, other = pair
    other.client_setname("other")
    (seen,) = (each for each in one.client_list() if each["name"] == "other")
    assert (int(seen["id"]), seen["db"], seen["flags"]) == (other.client_id(), str(DATABASE), "N")
    assert seen["laddr"] == f"127.0.0.1:{port}"
    assert len(one.client_list(client_id=[seen["id"], "99999"])) == 1
    assert one.client_list("replica") == []
    with Line(port) as by_id, Line(port) as by_address, Line(port) as itself:
        assert one.client_kill_filter(_id=by_id.ask("CLIENT ID")) == 1
        assert by_address.call("PING")
        assert one.client_kill("{}:{}".format(*by_address.socket.getsockname()))
        assert by_id.rest() + by_address.rest() == b""
        number = itself.ask("CLIENT ID")
        assert itself.ask(f"CLIENT KILL ID {number}") == 0
        assert itself.ask(f"CLIENT KILL ID {number} SKIPME no") == 1
        assert itself.rest() == b""


def test_mistakes_get_the_errors_of_redis(port, plain_redis):
    commands = [
        *["CLIENT KILL", "CLIENT KILL 1.2.3.4:5", "CLIENT KILL ID x", "CLIENT KILL ID 0"],
        *["CLIENT KILL ID 1 TYPE", "CLIENT KILL TYPE x", "CLIENT KILL USER x", "CLIENT KILL a b"],
        *["CLIENT KILL SKIPME x", "CLIENT LIST x", "CLIENT LIST TYPE x", "CLIENT LIST ID x"],
        *["SLOWLOG", "SLOWLOG GET x", "SLOWLOG GET -2", "SLOWLOG LEN 1", "ROLE x", "LATENCY"],
        *["WAIT 1", "WAIT x 1", "WAIT 1 x", "WAIT 1 -1", "LATENCY HISTOGRAM nothing"],
    ]
    with Line(port) as ours, Line(plain_redis) as theirs:
        assert ours.pipeline(commands) == theirs.pipeline(commands)


def test_the_slow_log_has_the_newest_commands_of_all_workers(pair):
    one, other = pair
    assert one.config_set("slowlog-log-slower-than", 0)
    assert one.slowlog_reset()
    other.set("slow", "x" * 200)
    one.rpush("list", *range(40))
    assert other.config_set("slowlog-log-slower-than", -1)
    one.get("slow")
    pushed, written = other.slowlog_get()
    assert written["command"] == b"SET slow " + b"x" * 128 + b"... (72 more bytes)"
    assert pushed["command"].endswith(b" 28 ... (11 more arguments)")
    assert (one.slowlog_len(), len(one.slowlog_get(1))) == (2, 1)
    assert written["duration"] > 0


def test_role_and_wait(port):
    with Line(port) as line:
        assert line.ask("ROLE") == [b"master", 0, []]
        # A majority of three is the least that any of the groups promises.
        assert line.pipeline(["SET waited 1", "WAIT 2 0", "PING"]) == [OK, b":1\r\n", b"+PONG\r\n"]


def test_redis_cli_stat(pair, port):
    pair[0].set("counted", 1)
    command = ["stdbuf", "-oL", "redis-cli", "-p", str(port), "--stat"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        row = [process.stdout.readline() for _ in range(3)][-1]
        process.kill()
    keys, memory, clients, blocked, requests, _, connections = row.split()
    sizes = pair[0].info("keyspace").values()
    assert 0 < int(keys) <= sum(size["keys"] for size in sizes) + 100
    assert (memory[-1], clients, blocked) == ("M", "3", "0")
    assert min(int(requests), int(connections)) >= 3


@pytest.mark.skipif(not shutil.which("prometheus-redis-exporter"), reason="no Redis exporter")
def test_the_redis_exporter(pair, port):
    pair[0].set("counted", 1)
    web = free_port()
    options = f"-redis.addr=127.0.0.1:{port}", f"-web.listen-address=127.0.0.1:{web}"
    with serving(web, "prometheus-redis-exporter", *options, "-export-client-list"):
        samples = scrape(web)
    assert (figure(samples, "redis_up"), figure(samples, "redis_exporter_last_scrape_error")) == (
        1,
        0,
    )
    assert figure(samples, "redis_db_keys", db=f"db{DATABASE}") == 1
    assert figure(samples, "redis_connected_clients") == 3
    assert figure(samples, "redis_commands_total", cmd="set") >= 1
    assert (
        0 < figure(samples, "redis_memory_used_bytes") < figure(samples, "redis_memory_max_bytes")
    )
    for name in ("keyspace_hits", "keyspace_misses", "expired_keys", "evicted_keys"):
        assert figure(samples, f"redis_{name}_total") >= 0


def test_our_metrics_have_latency_histograms(bed, port):
    with Line(port) as line:
        line.pipeline(["HSET timed a 1"] * 7)
    web, absent = free_port(), free_port()
    gateways = "--gateway", f"127.0.0.1:{port}", "--gateway", f"redis://127.0.0.1:{absent}"
    with serving(web, *HARMONIA, "metrics", "--cluster", bed.file, "--port", web, *gateways):
        samples = scrape(web)
    name = "harmonia_gateway_command_duration_seconds"
    assert figure(samples, f"{name}_count", command="hset") == 7
    assert figure(samples, f"{name}_bucket", command="hset", le="6.4e-05") == 0
    assert figure(samples, f"{name}_bucket", command="hset", le="8.388608") == 7
    assert 0 < figure(samples, f"{name}_sum", command="hset") < 7 * 8
    ups = [figure(samples, "harmonia_gateway_up", gateway=f"127.0.0.1:{p}") for p in (port, absent)]
    assert ups == [1, 0]
    for old in ("harmonia_memory_used", "harmonia_memory_limit"):
        assert figure(samples, f"{old}_bytes", group="0") == figure(samples, old, group="0") > 0


@pytest.mark.skipif(not which("haproxy"), reason="haproxy is not installed")
def test_two_gateways_behind_the_manuals_load_balancer(bed, port, tmp_path):
    front = free_port()
    text = (Path(topologies.__file__).parent / "examples/haproxy.cfg").read_text()
    for host, each in ((100, front), (101, bed.redis_port), (102, port)):
        text = text.replace(f"192.0.2.{host}:6379", f"127.0.0.1:{each}")
    (tmp_path / "haproxy.cfg").write_text(text)

    def reached():
        with contextlib.ExitStack() as stack:
            lines = [stack.enter_context(Line(front)) for _ in range(4)]
            assert [line.call("GET balanced") for line in lines] == [resp.bulk(b"1")] * 4
            return {line.count("tcp_port") for line in lines}

    with serving(front, which("haproxy"), "-db", "-f", tmp_path / "haproxy.cfg"):
        with Line(front) as line:
            assert line.call("SET balanced 1") == OK
        wait_until(lambda: reached() == {bed.redis_port, port})
        try:
            assert harmonia("gateway", "kill", bed=bed).stdout == "killed gateway\n"
            assert reached() == {port}
        finally:
            assert harmonia("gateway", "start", bed=bed).stdout == "started gateway\n"
        wait_until(lambda: reached() == {bed.redis_port, port})
