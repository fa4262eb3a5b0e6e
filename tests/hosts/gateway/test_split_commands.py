"""Commands whose keys span groups, beside a plain Redis."""

import random
import subprocess
import sys
from pathlib import Path

import pytest

from harmonia.errors import CommandError
from harmonia.hosts import Client
from harmonia.lab.bench.harness import stock
from tests.hosts.gateway.talk import Line

KEYS = [f"k{number}" for number in range(12)]


@pytest.fixture(scope="module")
def split(start_testbed):
    settings = {"groups": 3, "replicas": 1, "spares": 0, "switches": 1, "split_commands": True}
    with start_testbed(settings, redis_port=0) as bed:
        yield bed


def draw(rng):
    name = rng.choice(["MGET", "mset", "MSET", "DEL", "UNLINK", "EXISTS", "TOUCH"])
    keys = rng.choices(KEYS, k=rng.randrange(7))
    command = [name, *keys]
    if name.upper() == "MSET":
        command = [name, *(word for key in keys for word in (key, f"\r\n{rng.random()}"))]
        if rng.random() < 0.1:
            return [[*command, "odd"]]
    if keys and rng.random() < 0.3:
        more = [[rng.choice(["STRLEN", "GET", "INCR"]), rng.choice(keys)] for _ in range(4)]
        return ["MULTI", command, *more, "EXEC"]
    return [command, ["RPUSH", rng.choice(KEYS), 1]]


@pytest.mark.parametrize("version", [2, 3])
def test_the_replies_are_those_of_one_redis(split, version):
    rng = random.Random(version)
    commands = [command for _ in range(200) for command in draw(rng)]
    with stock.plain_redis() as plain, Line(plain.port) as theirs, Line(split.redis_port) as ours:
        for line in (ours, theirs):
            line.pipeline([["HELLO", version], "FLUSHALL"])
        assert ours.pipeline(commands) == theirs.pipeline(commands)


@pytest.mark.parametrize(
    "commands",
    [
        [["MSETNX", *KEYS]],
        ["MULTI", ["MSET", *KEYS], "SET other 1", "EXEC"],
        ["MULTI", *(["SET", key, 1] for key in KEYS), "EXEC"],
        ["WATCH k0", "MULTI", ["MSET", *KEYS], "EXEC"],
        [["EVAL", "return redis.call('MSET', unpack(ARGV))", 0, *KEYS]],
    ],
)
def test_nothing_else_is_split(split, commands):
    with Line(split.redis_port) as line:
        line.call("FLUSHALL")
        assert b"CROSSSLOT" in line.pipeline(commands)[-1]
        assert line.ask("DBSIZE") == 0


def test_the_python_client_splits_too(split):
    with Client(split.cluster, database=3) as client:
        client.execute("MSET", *KEYS)
        assert client.execute("MGET", *KEYS[::2]) == [key.encode() for key in KEYS[1::2]]


def test_without_the_setting_the_error_names_it(bed):
    with Client(bed.cluster) as client, pytest.raises(CommandError, match=r"tag.*split_commands"):
        client.execute("MGET", *KEYS)


def test_djangos_bulk_calls_work(split):
    use = Path(__file__).parents[2] / "apps" / "uses" / "django_cache_many.py"
    subprocess.run([sys.executable, use, str(split.redis_port)], check=True, timeout=120)
