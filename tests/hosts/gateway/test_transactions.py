"""MULTI, EXEC, DISCARD and WATCH at the gateway."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harmonia.cluster import PROTOCOLS
from harmonia.hosts.store import resp
from tests.conftest import wait_until
from tests.hosts.gateway.talk import MIB, OK, Line, key_on, tag_on

# A command that begins with ! comes from another connection.
CONVERSATIONS = [
    "MULTI; SET a 1; INCR a; LPUSH a 1; MGET a b; PING; EXEC; EXEC; DISCARD; MULTI; EXEC",
    "MULTI; SET a 1; DISCARD; GET a; MULTI; MULTI; WATCH a; SET a 1; EXEC; MULTI x; UNWATCH x",
    "MULTI; SET a 1; NOSUCH; SET b 1; EXEC; MULTI; SET a 1; GET; EXEC; EXISTS a b",
    "MULTI; SET a 1; WATCH; EXEC; MULTI; SET a 1; MULTI x; EXEC; MULTI; EXEC x; EXEC; GET a",
    "MULTI; SET a 1; RESET; EXEC; MULTI; BLPOP a 0; BLMOVE a b LEFT LEFT 0; BZPOPMIN a 0; EXEC",
    "MULTI; SELECT 2; SET a 2; SELECT 99; EXEC; GET a; DEL a; SELECT 0; GET a",
    "WATCH a b; MULTI; SET a 1; EXEC; WATCH a; !SET b 1; !GET a; MULTI; INCR a; EXEC",
    "WATCH a b; !SET b 1; MULTI; SET a 1; EXEC; GET a; MULTI; SET a 1; EXEC",
    "WATCH a; SET a 1; WATCH a; MULTI; PING; EXEC; WATCH a; !SET a 1; MULTI; EXEC",
    "WATCH a; !SET a 1; !DEL a; MULTI; PING; EXEC; WATCH a; !DEL a; MULTI; PING; EXEC",
    "WATCH a; !SET a 1; UNWATCH; MULTI; PING; EXEC; WATCH a; !SET a 2; MULTI; UNWATCH; EXEC",
    "WATCH a; MULTI; DISCARD; !SET a 1; MULTI; GET a; EXEC; WATCH a; !EXPIRE a 999; MULTI; EXEC",
    "WATCH a; !SELECT 1; !SET a 1; !DEL a; MULTI; PING; EXEC",
    "WATCH a; SELECT 1; !SET a 1; MULTI; SET a 2; EXEC; GET a",
]


@pytest.mark.parametrize("version", [2, 3])
def test_conversations_go_as_with_redis(bed, plain, plain_redis, version):
    def converse(where, tag, conversation):
        with Line(where) as own, Line(where) as other:
            own.call("HELLO", version)
            for text in conversation.split("; "):
                names = {"a": tag + b"a", "b": tag + b"b"}
                command = [names.get(word, word) for word in text.lstrip("!").split()]
                yield text, (other if text[0] == "!" else own).call(command)

    for number, conversation in enumerate(CONVERSATIONS):
        tag = tag_on(PROTOCOLS[number % len(PROTOCOLS)], f"talk-{version}-{number}")
        ours, theirs = (list(converse(w, tag, conversation)) for w in (bed.redis_port, plain_redis))
        assert ours == theirs


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_watched_counters_lose_no_step(bed, line, protocol):
    key = key_on(protocol, "optimistic")

    def count(_):
        with Line(bed.redis_port) as own:
            done = 0
            while done < 8:
                own.call("WATCH", key)
                value = int(own.ask("GET", key) or 0)
                reply = own.pipeline(["MULTI", ["SET", key, value + 1], "EXEC"])[-1]
                assert reply in (resp.NO_ARRAY, b"*1\r\n+OK\r\n")
                done += reply != resp.NO_ARRAY

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(count, range(3)))
    assert line.ask("GET", key) == b"24"


def test_a_watched_key_that_expires_fails_the_transaction(line):
    line.pipeline(["SET fading 1 PX 300", "WATCH fading"])
    existed = line.ask("EXISTS fading")
    wait_until(lambda: not line.ask("EXISTS fading"))
    assert line.pipeline(["MULTI", "PING", "EXEC"])[-1] == resp.NO_ARRAY or not existed


@pytest.mark.parametrize(
    ("commands", "cause"),
    [
        ([["SET", "unqueued", bytes(16 * MIB)]] * 5, b"transaction is over the limit"),
        ([["SET", "unqueued", bytes(16 * MIB + 1)]], b"over the limit"),
        (["DUMP unqueued"], b"encoding"),
    ],
)
def test_a_command_that_cannot_be_queued_discards_the_others(line, commands, cause):
    *_, refusal, outcome = line.pipeline(["MULTI", "SET unqueued 1", *commands, "EXEC"])
    assert cause in refusal
    assert outcome.startswith(b"-EXECABORT")
    assert line.call("GET unqueued") == resp.NIL


def test_a_transaction_larger_than_a_datagram(line):
    replies = line.pipeline(["MULTI", *["INCR queued"] * 2000, "EXEC"])
    assert replies[0] == OK
    assert resp.parse_reply(replies[-1]) == list(range(1, 2001))
