import asyncio
import contextlib
import multiprocessing
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harmonia.cluster import PROTOCOLS
from harmonia.errors import CommandError, InputError, WatchFailed
from harmonia.hosts import AsyncClient, Client
from harmonia.wire import Path as Route
from tests.conftest import wait_until
from tests.hosts.gateway.talk import MIB, Line, key_on, tag_on

MANUAL = Path(__file__).parents[3] / "docs" / "python-client.md"
APART = [key_on(protocol, "apart") for protocol in PROTOCOLS]


class Awaited:
    """An AsyncClient that looks like a Client, so that both take the same tests."""

    def __init__(self, runner, client):
        self._runner, self._client = runner, client

    def __getattr__(self, name):
        return lambda *arguments: self._runner.run(getattr(self._client, name)(*arguments))


@pytest.fixture(params=["blocking", "asyncio"])
def connect(request, bed):
    with asyncio.Runner() as runner, contextlib.ExitStack() as stack:

        def connect(**options):
            if request.param == "blocking":
                return stack.enter_context(Client(bed.cluster, **options))
            client = Awaited(runner, AsyncClient(bed.cluster, **options))
            return stack.enter_context(contextlib.closing(client))

        yield connect


@pytest.fixture
def client(connect):
    return connect()


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_values_of_every_size(client, protocol):
    key = key_on(protocol, type(client).__name__)
    assert client.get(key) is None
    for value in (b"", b"\0\r\n", b"x" * 20_000, b"y" * MIB):
        client.set(key, value)
        assert client.get(key) == value
    assert (client.delete(key), client.delete(key)) == (True, False)


def test_arguments_and_replies_are_converted(client):
    client.delete("é")
    assert client.write("RPUSH", "é", "ü", 7, 1.5, bytearray(b"b")) == 4
    assert client.read("LRANGE", "é".encode(), 0, -1) == ["ü".encode(), b"7", b"1.5", b"b"]
    assert client.read("LINDEX", "é", 9) is None
    assert client.read("TYPE", "é") == b"list"
    for key in ("", "k" * 20_000):
        client.set(key, 1)
        assert (client.get(key), client.delete(key)) == (b"1", True)


def test_mistakes_are_named_and_change_nothing(client):
    client.set("mistakes", "text")
    for call, error, cause in [
        (("write", "INCR", "mistakes"), CommandError, "not an integer"),
        (("read", "LLEN", "mistakes"), CommandError, "WRONGTYPE"),
        (("read", "DEL", "mistakes"), CommandError, "as a write"),
        (("write", "GET", "mistakes"), CommandError, "as a read"),
        (("write", "SET", "mistakes", "x", "EX", 0), CommandError, "invalid expire time"),
        (("write", "DEL", "mistakes", *APART), CommandError, "CROSSSLOT"),
        (("read", "FLUSHALL", "SYNC"), CommandError, "as a write"),
        (("execute", "DUMP", "mistakes"), CommandError, "encoding"),
        (("execute", "MULTI"), InputError, "use `transaction`"),
        (("execute", "SELECT", 1), InputError, "`database`"),
        (("watch",), InputError, "no key"),
        (("watch", *APART), CommandError, "CROSSSLOT"),
        (("transaction", ["DEL mistakes"]), InputError, "list or tuple"),
        (("transaction", [["DEL", "mistakes"], ["GET"]]), CommandError, "wrong number"),
        (("transaction", [["DEL", "mistakes"], ["DEL", *APART]]), CommandError, "CROSSSLOT"),
        (("write", "NOSUCH", "mistakes"), CommandError, "unknown command"),
        (("set", "mistakes", None), InputError, "not NoneType"),
        (("set", "mistakes", True), InputError, "not bool"),
        (("set", "mistakes", "\ud800"), InputError, "UTF-8"),
        (("set", "mistakes", bytes(16 * MIB + 1)), InputError, "over the limit"),
    ]:
        with pytest.raises(error, match=cause):
            getattr(client, call[0])(*call[1:])
    assert client.get("mistakes") == b"text"


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_read_and_write_find_the_keys_of_any_command(connect, protocol):
    """Routed by its count, ZUNION would read from the wrong group or around the dirty set."""
    key = key_on(protocol, "counted")
    connect().write("ZADD", key, 1, "7")
    for command, reply in [
        (("read", "ZUNION", 1, key), [b"7"]),
        (("write", "SORT", key), [b"7"]),
        (("write", "EXPIRE", key, 1000), 1),
    ]:
        client = connect()
        for _ in ("before it has the command table", "and after"):
            assert getattr(client, command[0])(*command[1:]) == reply


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_many_keys_scripts_and_transactions(client, protocol):
    a, b = (tag_on(protocol, type(client).__name__) + name for name in (b"a", b"b"))
    assert client.execute("MSET", a, 1, b, "text") == b"OK"
    assert client.execute("EVAL", "return redis.call('incr', KEYS[1])", 1, a) == 2
    watched = client.watch(a, b)
    count, error, both = client.transaction([["INCR", a], ["INCR", b], ["MGET", a, b]], watched)
    assert (count, type(error), both) == (3, CommandError, [b"3", b"text"])
    with pytest.raises(WatchFailed):
        client.transaction([["DEL", a]], watched)
    assert (client.get(a), client.transaction([])) == (b"3", [])


def test_a_database_has_its_own_keys(connect):
    other = connect(database=7)
    other.execute("FLUSHDB")
    for key in APART:
        other.set(key, 7)
    assert (other.get(APART[0]), connect().get(APART[0])) == (b"7", None)
    assert sorted(other.execute("KEYS", "*")) == sorted(APART)


def test_a_blocking_pop_waits_for_a_push_or_its_time(bed, client):
    assert client.execute("BLPOP", "py:jobs", 0.02) is None
    with Line(bed.redis_port) as line:
        line.send(b"BLPOP py:nothing 0.1\r\nRPUSH py:jobs one\r\n")
        assert client.execute("BLPOP", "py:jobs", 0) == [b"py:jobs", b"one"]


def test_trace_tells_the_path(bed, client):
    key = key_on("chain", "traced")
    client.set(key, "v")
    trace = wait_until(lambda: (trace := client.trace(key)).path is Route.FAST and trace)
    assert trace.value == b"v"
    assert trace.replica in [replica.name for replica in bed.cluster.groups[0].replicas]
    assert trace.switch in ("s1", "s2")


def test_a_closed_client_says_so(client):
    client.get("a")
    client.close()
    with pytest.raises(InputError, match="closed"):
        client.get("a")


@pytest.mark.parametrize("kind", [Client, AsyncClient])
def test_bad_settings(bed, kind, tmp_path):
    with pytest.raises(InputError, match="timeout"):
        kind(timeout=0)
    with pytest.raises(InputError, match="0 to 15"):
        kind(bed.cluster, database=16)
    with pytest.raises(InputError, match=r"absent\.toml"):
        kind(tmp_path / "absent.toml")


def test_threads_share_a_client(bed):
    with Client(bed.file) as client, ThreadPoolExecutor(8) as pool:
        counts = pool.map(lambda _: client.write("INCR", "threads"), range(200))
        assert sorted(counts) == list(range(1, 201))


def test_a_forked_child_counts_apart_from_its_parent(bed):
    with Client(bed.cluster) as client:
        client.write("INCR", "forked")
        child = multiprocessing.get_context("fork").Process(
            target=client.write, args=("INCR", "forked")
        )
        child.start()
        child.join()
        assert client.write("INCR", "forked") == 3


def test_tasks_share_a_client_and_may_be_cancelled(bed):
    async def count():
        async with AsyncClient(bed.cluster, timeout=30) as client:
            cancelled = asyncio.create_task(client.write("INCR", "cancelled"))
            await asyncio.sleep(0)
            cancelled.cancel()
            counts = await asyncio.gather(*(client.write("INCR", "tasks") for _ in range(500)))
            return counts, await client.get("cancelled")

    counts, cancelled = asyncio.run(count())
    assert sorted(counts) == list(range(1, 501))
    assert cancelled in (None, b"1")


def test_an_async_client_outlives_its_loop(bed):
    client = AsyncClient(bed.cluster)
    for count in (1, 2):
        assert asyncio.run(asyncio.wait_for(client.write("INCR", "loops"), 30)) == count
    asyncio.run(client.close())


def test_the_manuals_examples_print_what_they_say(bed):
    examples = "\n".join(re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL))
    env = {"HARMONIA_RUN_DIR": str(bed.run_dir)}
    printed = subprocess.check_output([sys.executable, "-P", "-c", examples], env=env, text=True)
    assert printed.splitlines() == re.findall(r"print\(.*\)  # (.*)", examples) != []
