"""Records data directories as a release writes them, with the data that it gave.

Run it as root with that release's Python: `python -P stored_data.py FOLDER [NAME...]`.
Each NAME.tar.xz has a `data_dir` whose replicas were killed, `settings.json` and `data.json`.
"""

import contextlib
import itertools
import json
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import redis

from harmonia.topologies import testbed
from harmonia.wire import group_of, object_id

FIVE = [{"protocol": protocol} for protocol in ("chain", "pb", "craq", "vr", "nopaxos")]
MIB = 1 << 20
CENTURY = 100 * 365 * 86400
KEPT_SCRIPT = "return redis.call('INCR', KEYS[1])"
_READS = {
    b"string": ("GET",),
    b"list": ("LRANGE", 0, -1),
    b"set": ("SMEMBERS",),
    b"hash": ("HGETALL",),
    b"zset": ("ZRANGE", 0, -1, "WITHSCORES"),
}


def connect(database=0, **where):
    """A client that leaves replies as they are."""
    client = redis.Redis(db=database, protocol=2, socket_timeout=60, retry=None, **where)
    client.response_callbacks.clear()
    return client


def dump(shift=0, **where):
    """Each key's type, value and deadline, by "DATABASE KEY"."""
    data = {}
    for database in range(16):
        with connect(database, **where) as client:
            call = client.execute_command
            for key in call("KEYS", "*"):
                name, *arguments = _READS[kind := call("TYPE", key)]
                value, deadline = call(name, key, *arguments), call("PEXPIRETIME", key)
                if kind == b"hash":
                    value = map(b"=".join, zip(value[::2], value[1::2], strict=True))
                value = sorted(value) if kind in (b"set", b"hash") else value
                facts = [kind.decode(), repr(value), deadline - shift if deadline > 0 else None]
                data[f"{database} {key.decode()}"] = facts
    return data


def tags(groups):
    """A prefix for the keys of each group."""
    return [
        next(f"{{{n}}}" for n in itertools.count() if group_of(object_id(b"%d" % n), groups) == g)
        for g in range(groups)
    ]


# Each leaves what it saw in KEYS[1]. KEYS[2] to KEYS[4] are a set, a hash and a sorted set.
SEEING = [
    "redis.call('SPOP', KEYS[2])",
    "redis.call('SPOP', KEYS[2], 3)",
    "redis.call('SRANDMEMBER', KEYS[2], 4)",
    "redis.call('SRANDMEMBER', KEYS[2], -4)",
    "redis.call('HRANDFIELD', KEYS[3], 3, 'WITHVALUES')",
    "redis.call('ZRANDMEMBER', KEYS[4], -3, 'WITHSCORES')",
    "redis.setresp(3) or redis.call('HRANDFIELD', KEYS[3], 2, 'WITHVALUES')",
    "redis.setresp(3) or redis.call('ZRANDMEMBER', KEYS[4], 2, 'WITHSCORES')",
    "redis.call('SSCAN', KEYS[2], 0, 'COUNT', 5)",
    "redis.call('SSCAN', KEYS[2], redis.call('SSCAN', KEYS[2], 0)[1], 'MATCH', '*7')",
    "redis.call('HSCAN', KEYS[3], 0, 'COUNT', 5)",
    "redis.call('ZSCAN', KEYS[4], 0, 'MATCH', 'm1*')",
    "redis.call('SCAN', 0, 'COUNT', 2)",
    "redis.call('KEYS', '*')",
    "redis.call('DBSIZE')",
    "redis.call('RANDOMKEY')",
    "redis.call('HGETALL', KEYS[3])",
    "redis.call('HKEYS', KEYS[3])",
    "{math.random(1000000), math.random(1000000), tostring({})}",
    "redis.call('TIME')",
    "redis.call('PTTL', KEYS[3])",
    "redis.pcall('SADD', KEYS[2], unpack(ARGV))",
    "redis.pcall('SRANDMEMBER', KEYS[2], 'x')",
]
MOVE_JOB = "redis.call('RPUSH', KEYS[2], redis.call('LPOP', KEYS[1]))"


def attempt(client, *command):
    with contextlib.suppress(redis.ResponseError):
        return client.execute_command(*command)


def ordinary(port, t, other):
    """Writes of every kind to the keys with the prefix `t`. Those with `other` may lie apart."""
    client, second = connect(port=port), connect(3, port=port)
    call = client.execute_command
    collections = f"{t}set", f"{t}hash", f"{t}zset"
    call("SADD", f"{t}set", *(f"m{n}" for n in range(2500)))
    call("SADD", f"{t}numbers", *range(40))
    call("HSET", f"{t}hash", *(word for n in range(200) for word in (f"f{n}", n)))
    call("ZADD", f"{t}zset", *(word for n in range(200) for word in (n % 7, f"m{n}")))
    call("RPUSH", f"{t}todo", *range(9))
    call("MSET", f"{t}a", 1, f"{t}b", b"\xff\r\n")
    call("SET", f"{t}session", 1, "EX", CENTURY)
    call("SET", f"{t}dated", 1, "PXAT", 4 * 10**12, "GET")
    call("SETEX", f"{t}renamed", CENTURY, 1)
    call("RENAME", f"{t}renamed", f"{t}moved")
    call("COPY", f"{t}moved", f"{t}copied", "DB", 3)
    call("EXPIRE", f"{t}hash", CENTURY)
    call("GETEX", f"{t}a", "EX", CENTURY)
    call("SET", f"{t}brief", 5, "PX", 30)
    while call("EXISTS", f"{t}brief"):
        time.sleep(0.02)
    call("INCR", f"{t}brief")
    call("INCRBYFLOAT", f"{t}float", 0.1)
    call("PFADD", f"{t}visitors", *range(50))
    call("SORT", f"{t}numbers", "DESC", "LIMIT", 0, 5, "STORE", f"{t}sorted")
    call("BLMOVE", f"{t}todo", f"{t}doing", "LEFT", "RIGHT", 1)
    for key, count in itertools.product((f"{t}set", f"{t}numbers"), ((), (7,))):
        call("SPOP", key, *count)
    second.execute_command("SET", f"{t}a", "in database 3", "EX", CENTURY)

    for transaction in False, True:
        pipeline = client.pipeline(transaction)
        for n in range(5):
            pipeline.incr(f"{t}count").spop(f"{t}set").set(f"{t}p{n}", n, ex=CENTURY)
        pipeline.lpush(f"{t}count", "wrong type").eval(KEPT_SCRIPT, 1, f"{t}count")
        pipeline.execute(raise_on_error=False)
    for disturbed in False, True:
        with client.pipeline() as pipeline, contextlib.suppress(redis.WatchError):
            pipeline.watch(f"{t}watched")
            if disturbed:
                call("INCR", f"{t}watched")
            pipeline.multi()
            pipeline.incrby(f"{t}watched", 10).execute()

    call("EVALSHA", call("SCRIPT", "LOAD", KEPT_SCRIPT), 1, f"{t}count")
    for sight in SEEING:
        script = f"redis.call('RPUSH', KEYS[1], cjson.encode({sight}))"
        call("EVAL", script, 4, f"{t}seen", *collections, "x", "y")
    for script, *arguments in [
        (f"{MOVE_JOB} error('after a write')",),
        (f"{MOVE_JOB} redis.call('SET', ARGV[1], 1) {MOVE_JOB}", f"{other}undeclared"),
        (f"{MOVE_JOB} redis.call('SELECT', 5) redis.call('SET', KEYS[1], 1)",),
        ("redis.call('SELECT', 5) redis.call('FLUSHDB') redis.call('SET', KEYS[2], 1)",),
        ("redis.call('SADD', KEYS[1] .. 'many', unpack(ARGV))", *[1] * 7996),
    ]:
        attempt(client, "EVAL", script, 2, f"{t}todo", f"{t}doing", *arguments)


def under_full_memory(port, t):
    client = connect(port=port)
    call = client.execute_command
    call("RPUSH", f"{t}waiting", *range(9))
    for key in (ballast := [f"{t}ballast{n}" for n in range(12)]):
        attempt(client, "SETRANGE", key, MIB - 9, "x")
    while attempt(client, "SET", f"{t}room", 1):
        time.sleep(0.05)
    for first in "", "#!lua\n", "#!lua flags=allow-oom\n":
        attempt(client, "EVAL", first + MOVE_JOB, 2, f"{t}waiting", f"{t}taken")
    attempt(client, "SCRIPT", "LOAD", "return 1")
    attempt(client, "INCR", f"{t}count")
    with contextlib.suppress(redis.ResponseError):
        client.pipeline().lpop(f"{t}waiting").incr(f"{t}count").execute()
    call("SPOP", f"{t}set")
    call("DEL", *ballast)
    while not attempt(client, "INCR", f"{t}room"):
        time.sleep(0.05)


def five_groups(port, folder):
    prefixes = tags(5)
    for t, other in zip(prefixes, prefixes[1:] + prefixes[:1], strict=True):
        ordinary(port, t, other)
    for t in prefixes:
        under_full_memory(port, t)


def checkpointed(port, folder):
    call = connect(port=port).execute_command
    ordinary(port, "early:", "")
    while len(list(folder.glob("r*/checkpoint-*"))) < 2:
        call("SET", "filler", bytes(MIB))
        time.sleep(0.1)
    call("DEL", "filler")
    time.sleep(1)
    ordinary(port, "late:", "")
    call("SWAPDB", 3, 4)
    under_full_memory(port, "late:")


def few_keys(port, folder):
    for t in tags(5):
        connect(port=port).pipeline().sadd(f"{t}s", 1, 2).set(f"{t}a", "old").execute()


# The last request to each group, after the data was noted. It ended or hung the replicas.
FATAL = {
    "fatal-draw": ("EVAL", "return redis.call('SRANDMEMBER',KEYS[1],1,'WITHVALUES')", 1, "%s"),
    "fatal-set": ("SET", "%a", "$4\r\nPXAT\r\n$16", "GET", "GET"),
    "fatal-compile": ("EVAL", "local a = 1 return " + "a or " * 40_000 + "a", 1, "%s"),
}
RECORDINGS = {
    "five-groups": ({"groups": FIVE, "max_memory": 8 * MIB}, five_groups),
    "checkpointed": ({"replicas": 2, "max_memory": 8 * MIB}, checkpointed),
    **dict.fromkeys(FATAL, ({"groups": FIVE}, few_keys)),
}


def record(name, archive):
    settings, write = RECORDINGS[name]
    settings = settings | {"storage": "disk", "spares": 0, "timing": {"lease": 2}}
    with tempfile.TemporaryDirectory() as scratch:
        top = Path(scratch)
        with testbed.up(settings | {"data_dir": str(top / "data_dir")}, redis_port=0) as bed:
            write(bed.redis_port, top / "data_dir")
            (top / "data.json").write_text(json.dumps(dump(port=bed.redis_port), indent=1))
            (top / "settings.json").write_text(json.dumps(settings))
            time.sleep(2)
            bed.kill("controller")
            lines = [redis.Connection(port=bed.redis_port) for _ in FIVE if name in FATAL]
            for line, t in zip(lines, tags(5), strict=False):
                line.send_command(*(str(word).replace("%", t) for word in FATAL[name]))
            time.sleep(len(lines))
            for replica in bed.cluster.replicas:
                if bed.running(replica.name):
                    bed.kill(replica.name)
        with tarfile.open(archive, "w:xz") as tar:
            for path in sorted(top.iterdir()):
                tar.add(path, path.name, filter=lambda f: None if f.name.endswith("-shm") else f)


if __name__ == "__main__":
    for name in sys.argv[2:] or RECORDINGS:
        record(name, Path(sys.argv[1], f"{name}.tar.xz"))
