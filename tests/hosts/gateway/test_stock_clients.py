"""Real Redis clients with their default settings."""

import asyncio
import csv
import shutil
import subprocess

import pytest
import redis
import redis.asyncio

from tests.hosts.gateway.talk import MIB


def run(*command, **options):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    result = subprocess.run(list(map(str, command)), capture_output=True, timeout=120, **options)
    assert (result.returncode, result.stderr) == (0, b"")
    return result.stdout.decode()


def test_redis_cli(bed):
    def cli(*arguments, **options):
        return run("redis-cli", "-p", bed.redis_port, *arguments, **options)

    assert cli("set", "cli", "a b") == "OK\n"
    assert cli("-3", "get", "cli") == "a b\n"
    assert "redis_version:7" in cli("info")
    # Reading commands from its input, it first asks for COMMAND DOCS.
    first, second, *_, last = cli(input=b"incr cli:n\ndump cli\nget cli:n\n").splitlines()
    assert (first, last) == ("1", "1")
    assert "encoding" in second
    assert sorted(cli("--scan", "--pattern", "cli*").split()) == ["cli", "cli:n"]
    assert "errors: 0, replies: 100" in cli("--pipe", input=b"INCR cli:piped\r\n" * 100)


@pytest.mark.parametrize("depth", [1, 10])
def test_redis_benchmark(bed, line, depth):
    tests = "ping,set,get,incr,lpush,rpush,lpop,rpop,sadd,hset,spop,zadd,zpopmin,lrange_100,mset"
    line.call("DEL counter:__rand_int__")
    options = ("-n", 100, "-c", 10, "-P", depth, "-t", tests, "--csv")
    rows = list(csv.DictReader(run("redis-benchmark", "-p", bed.redis_port, *options).splitlines()))
    assert len(rows) == 17
    assert int(line.call("INCR counter:__rand_int__")[1:]) > 100


@pytest.mark.parametrize("options", [{}, {"protocol": 2}, {"protocol": 3}], ids=str)
def test_redis_py(bed, options):
    with redis.Redis("127.0.0.1", bed.redis_port, **options) as client:
        for key in ("py", "py:hash", "py:zset"):
            client.delete(key)
        assert client.ping()
        assert client.get("py") is None
        assert client.set("py", bytes(MIB))
        assert client.getdel("py") == bytes(MIB)
        client.hset("py:hash", mapping={"f": 1})
        assert client.hgetall("py:hash") == {b"f": b"1"}
        client.zadd("py:zset", {"m": 1.5})
        assert client.zscore("py:zset", "m") == 1.5
        assert client.pipeline(transaction=False).incr("py").get("py").execute() == [1, b"1"]
        assert client.pipeline().incr("py").decr("py").execute() == [2, 1]
        assert client.expire("py", 1000)
        with pytest.raises(redis.ResponseError, match="encoding"):
            client.dump("py")
        with pytest.raises(redis.ResponseError, match="over the limit"):
            client.set("py", bytes(17 * MIB))
        with pytest.raises(redis.ResponseError, match="WRONGTYPE"):
            client.get("py:hash")
        assert client.get("py") == b"1"
        assert client.info()["loading"] == 0
        assert client.client_info()["lib-name"].startswith("redis-py")
        assert client.command()["get"]["first_key_pos"] == 1


def test_redis_py_on_asyncio(bed):
    async def count():
        async with redis.asyncio.Redis(host="127.0.0.1", port=bed.redis_port) as client:
            return await asyncio.gather(*(client.incr("py:async") for _ in range(30)))

    assert sorted(asyncio.run(count())) == list(range(1, 31))
