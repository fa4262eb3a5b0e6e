"""The simulator's stand-in answers as Redis does."""

import random

from harmonia.hosts.keyspace.deadlines import SHIFT
from harmonia.hosts.store import resp
from harmonia.lab.sim.memory_redis import TABLE, MemoryRedis
from tests.hosts.gateway.talk import pack, words

FROM_CLIENTS = ["GET {k}", "MGET {k} {j}", "SET {k} {n}", "SET {k} {n} NX PXAT {t}", "INCR {k}"]
FROM_CLIENTS += ["SET {k} {n} NX", "INCRBY {k} -{n}", "DEL {k}", "DEL {k} {j}", "WATCH {k}"]
FROM_THE_AGENT = ["UNLINK {k}", "PEXPIREAT {k} {t}", "PEXPIRETIME {k}", "ZADD z LT {n} {k} 5 {j}"]
FROM_THE_AGENT += ["ZCARD z", "ZCOUNT z -inf ({n}", "ZRANGE z 0 1", "ZRANGE z 0 0 WITHSCORES"]
FROM_THE_AGENT += ["ZREMRANGEBYRANK z 0 0", "ZREM z {k}", "TYPE {k}", "END"]
FROM_THE_AGENT += ["HSET h {k} {n}", "HGET h {k}", "HDEL h {k}", "RPUSH l {n}", "LPOP l", "LLEN l"]
ON_STREAMS = ["XADD s {t}-* f {n}", "XLEN s", "XREADGROUP GROUP g {k} COUNT 2 STREAMS s >"]
ON_STREAMS += ["XACK s g {t}-0", "XGROUP CREATE s g 0 MKSTREAM"]
CLAIMS = ["XCLAIM s g {k} 0 {t}-0 RETRYCOUNT {n}", "XCLAIM s g {k} 0 {t}-1 RETRYCOUNT 1 JUSTID"]


def fill(rng, form):
    k, j = rng.sample("abc", 2)
    return form.format(k=k, j=j, n=rng.randint(1, 9), t=SHIFT + rng.randrange(9))


def test_its_replies_are_those_of_redis(store):
    rng, stand_in = random.Random(0), MemoryRedis()
    forms = rng.choices(FROM_CLIENTS + FROM_THE_AGENT + ON_STREAMS + CLAIMS, k=1500)
    for form in (ON_STREAMS[-1], *forms):
        command = resp.within_multi() if form == "END" else pack(fill(rng, form))
        (reply,) = store.wait(store.write([command]))
        assert stand_in.run(command).removeprefix(resp.OK) == reply.removeprefix(resp.OK), command


def test_its_table_judges_as_that_of_redis_does(store):
    others = ["APPEND {k} v", "PEXPIRE {k} {n}", "PUBLISH {k} {n}", "XPENDING s g - + 1"]
    for form in (*FROM_CLIENTS, *ON_STREAMS, *others, "XAUTOCLAIM s g c 1 0"):
        arguments = words(fill(random.Random(0), form))
        for question in ("parse", "judge", "grows"):
            ours, real = (getattr(table, question)(arguments) for table in (TABLE, store.table))
            assert ours == real, (question, form)
