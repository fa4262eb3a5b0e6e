"""Publish and subscribe, through a live gateway and from Python."""

import asyncio
import socket

import pytest

from harmonia.cluster import PROTOCOLS
from harmonia.errors import InputError
from harmonia.hosts import AsyncClient, Client, Message
from harmonia.hosts.client.subscribers import MAX_UNREAD
from harmonia.hosts.store import resp
from harmonia.wire import Path
from harmonia.wire.codec import PATH
from harmonia.wire.key_list import pack_list
from tests.conftest import wait_until
from tests.hosts.gateway.talk import MIB, Line, key_on, pack

# Each step: who sends what, and how many replies the subscriber then has.
TALK = [
    *[("sub", "UNSUBSCRIBE", 1), ("sub", "SUBSCRIBE", 1), ("sub", "SUBSCRIBE a b a", 3)],
    *[("sub", "PSUBSCRIBE a* [ab]x", 2), ("sub", "SSUBSCRIBE a", 1), ("pub", "PUBLISH a 1", 2)],
    *[("pub", "PUBLISH bx 2", 1), ("pub", "PUBLISH c 3", 0), ("pub", "SPUBLISH a 4", 1)],
    *[("pub", "PUBSUB NUMSUB a c", 0), ("pub", "PUBSUB NUMPAT", 0), ("pub", "PUBLISH a", 0)],
    *[("pub", "PUBSUB CHANNELS b*", 0), ("pub", "PUBSUB SHARDCHANNELS", 0), ("pub", "PUBSUB", 0)],
    *[("pub", "PUBSUB SHARDNUMSUB a", 0), ("pub", "PUBSUB NUMPAT x", 0), ("pub", "PUBSUB x", 0)],
    *[("pub", "PUBSUB CHANNELS a b", 0), ("pub", "MULTI", 0), ("pub", "PUBLISH b 5", 0)],
    *[("pub", "EXISTS nothing", 0), ("pub", "PUBLISH b 6", 0), ("pub", "EXEC", 2)],
    *[("sub", "PING", 1), ("sub", "PING x", 1), ("sub", "GET nothing", 1)],
    *[("sub", "UNSUBSCRIBE a c", 2), ("pub", "PUBLISH a 7", 1), ("sub", "UNSUBSCRIBE", 1)],
    *[("sub", "PUNSUBSCRIBE a* [ab]x", 2), ("sub", "SUNSUBSCRIBE", 1), ("pub", "PUBLISH a 8", 0)],
    *[
        ("sub", "GET nothing", 1),
        ("sub", "SUBSCRIBE a", 1),
        ("sub", "RESET", 1),
        ("sub", "PING", 1),
    ],
]


@pytest.mark.parametrize("version", [2, 3])
def test_a_conversation_goes_as_in_redis(bed, plain, plain_redis, version):
    def transcript(where):
        with Line(where) as sub, Line(where) as pub:
            sub.call("HELLO", version), pub.call("HELLO", version)
            for who, command, count in TALK:
                answer = pub.call(command) if who == "pub" else sub.send(pack(command))
                yield command, answer, sub.receive(count)

    assert list(transcript(bed.redis_port)) == list(transcript(plain_redis))


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_transactions_and_scripts_publish_in_their_own_groups(bed, line, protocol):
    key, channel = key_on(protocol, "news"), f"news-{protocol}"
    script = "return redis.call('PUBLISH', ARGV[1], redis.call('INCR', KEYS[1]))"
    with Line(bed.redis_port) as sub:
        sub.call("SUBSCRIBE", channel)
        commands = ["MULTI", ["INCR", key], ["PUBLISH", channel, 1], "EXEC"]
        assert line.pipeline(commands)[-1] == b"*2\r\n:1\r\n:1\r\n"
        assert line.pipeline([["EVAL", script, 1, key, channel]] * 20) == [b":0\r\n"] * 20
        assert [int(resp.parse_reply(each)[2]) for each in sub.receive(21)] == list(range(1, 22))


def test_a_script_that_is_taken_back_publishes_nothing(bed, line):
    script = "redis.call('PUBLISH', 'undone', 'no') redis.call('GET', ARGV[1])"
    with Line(bed.redis_port) as sub:
        sub.call("SUBSCRIBE undone")
        keys = key_on("vr", "undone"), key_on("chain", "undone")
        assert line.call("EVAL", script, 1, *keys).startswith(b"-CROSSSLOT")
        line.call("EVAL", "redis.call('PUBLISH', 'undone', 'yes')", 1, keys[0])
        assert resp.parse_reply(sub.receive()[0])[2] == b"yes"


def test_a_pipeline_of_messages_and_writes_keeps_its_order(bed, line):
    key = key_on(PROTOCOLS[0], "mixed")
    with Line(bed.redis_port) as sub:
        sub.call("PSUBSCRIBE mixed-*")
        commands = [c for n in range(200) for c in (["PUBLISH", f"mixed-{n}", n], ["INCR", key])]
        assert line.pipeline(commands)[::2] == [b":1\r\n"] * 200
        assert [int(resp.parse_reply(each)[3]) for each in sub.receive(200)] == list(range(200))


def test_publish_makes_no_key_dirty(bed):
    """The switch takes it neither as wide nor as a write of any object."""
    with Client(bed.cluster) as client:
        client.publish("clean", "")
        planner = client._commands._planner
        request = planner.packer.alone(planner.step(0, [b"PUBLISH", b"clean", b""]))
        assert request.listed == pack_list([])
        assert client._call(request).packet[PATH] == Path.NONE


def test_a_slow_subscriber_is_closed_and_delays_no_other(bed, line):
    with Line(bed.redis_port) as slow, Line(bed.redis_port) as quick:
        slow.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        slow.call("SUBSCRIBE heavy"), quick.call("SUBSCRIBE heavy")
        for number in range(MAX_UNREAD // MIB + 10):
            receivers = line.ask("PUBLISH", "heavy", bytes([number]) * MIB)
            assert resp.parse_reply(quick.receive()[0])[2] == bytes([number]) * MIB
        assert receivers == 1
    wait_until(lambda: line.ask("PUBSUB NUMSUB heavy") == [b"heavy", 0])


def test_what_cannot_be_served_is_refused_by_name(line):
    assert b"1,024 bytes at most" in line.call("PSUBSCRIBE", b"*" * 1025)
    assert b"1,024 patterns at most" in line.call("PSUBSCRIBE", *range(1025))
    assert b"not in a transaction" in line.pipeline(["MULTI", "SUBSCRIBE a", "DISCARD"])[1]
    assert b"in a transaction" in line.pipeline(["MULTI", "PUBSUB NUMPAT", "EXEC"])[2]
    assert line.call("PING") == b"+PONG\r\n"


def test_the_blocking_client_subscribes(bed, line):
    with Client(bed.cluster) as client:
        assert client.publish("py", "before") == 0
        with client.subscribe("py", patterns=["p?"]) as news, Line(bed.redis_port) as other:
            other.call("SUBSCRIBE py")
            assert news.get(0) is None
            assert client.publish("py", 1) == line.ask("PUBLISH py 2") == 3
            assert [next(news), news.get()] == [Message(b"py", b"1"), Message(b"py", b"1", b"p?")]
            assert news.get(5) == Message(b"py", b"2")
        with pytest.raises(InputError, match="must be a list"):
            client.subscribe(patterns="p*")


def test_the_asyncio_client_subscribes_and_waits(bed):
    async def collect(news):
        return [message.data async for message in news]

    async def main():
        async with AsyncClient(bed.cluster) as client:
            news, witness = await client.subscribe("aio"), await client.subscribe("aio")
            assert await news.get(0.01) is None
            collected = asyncio.create_task(collect(news))
            popped = asyncio.create_task(client.execute("BLPOP", "aio", 0))
            assert [await client.publish("aio", n) for n in range(3)] == [2] * 3
            assert [(await witness.get()).data for _ in range(3)] == [b"0", b"1", b"2"]
            await client.write("RPUSH", "aio", "job")
            assert await popped == [b"aio", b"job"]
        assert await collected == [b"0", b"1", b"2"]

    asyncio.run(main())
