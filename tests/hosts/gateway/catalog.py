"""The commands that are served, as forms to fill in at random, and examples of those refused."""

from tests.hosts.gateway.talk import words

# k is the key, v a value, m a member or field, i an index, n a count, f a score, r a bound of
# scores and x one of members. a|b is a choice, and [a,b] an optional run of words.
FORMS = {
    "string": """
        APPEND k v; DECR k; DECRBY k i; GET k; GETDEL k; GETRANGE k i i; GETSET k v; INCR k;
        INCRBY k i; INCRBYFLOAT k f; MGET k [k]; MSET k v [k,v]; MSETNX k v; SETNX k v;
        SET k v [NX|XX] [GET] [KEEPTTL]; SET k i; SETRANGE k n v; STRLEN k; SUBSTR k i i;
        LCS k k [LEN|IDX]; BITCOUNT k [i,i]; BITPOS k 0|1 [i]; GETBIT k n; SETBIT k n 0|1|2;
        BITFIELD k [SET,u4,n,i] [INCRBY,i5,n,i] [GET,u8,n]; BITFIELD_RO k GET i8 n;
        BITOP NOT|XOR k k""",
    "hash": """
        HDEL k m [m]; HEXISTS k m; HGET k m; HGETALL k; HINCRBY k m i; HINCRBYFLOAT k m f; HKEYS k;
        HLEN k; HMGET k m m; HMSET k m v; HSET k m v [m,i] [m,v]; HSETNX k m v; HSTRLEN k m;
        HVALS k""",
    "list": """
        LINDEX k i; LINSERT k BEFORE|AFTER m v; LLEN k; LMOVE k k LEFT|RIGHT LEFT|RIGHT;
        LMPOP 1|1|0 k LEFT|RIGHT [COUNT,n]; LPOP k [n]; LPOS k m [RANK,i] [COUNT,n];
        LPUSH k m m [v]; LPUSHX k m; LRANGE k i i; LREM k i m; LSET k i v; LTRIM k i i; RPOP k [n];
        RPOPLPUSH k k; RPUSH k m i [v]; RPUSHX k v; SORT k [ALPHA] [DESC] [LIMIT,n,n];
        SORT_RO k [ALPHA]""",
    "set": """
        SADD k m [m] [v]; SADD k i i; SCARD k; SDIFF k [k]; SDIFFSTORE k k; SINTER k [k];
        SINTERCARD 1 k [LIMIT,n]; SINTERSTORE k k; SISMEMBER k m; SMEMBERS k; SMISMEMBER k m m;
        SMOVE k k m; SREM k m [m]; SUNION k; SUNIONSTORE k k""",
    "zset": """
        ZADD k [NX|XX] [GT|LT] [CH] [INCR] f m [f,m]; ZADD k f m f m f v; ZCARD k; ZCOUNT k r r;
        ZDIFF 1 k [WITHSCORES]; ZDIFFSTORE k 1 k; ZINCRBY k f m; ZINTER 1 k [WEIGHTS,n];
        ZINTERCARD 1 k; ZINTERSTORE k 1 k; ZMPOP 1 k MIN|MAX [COUNT,n];
        ZMSCORE k m m; ZPOPMAX k [n]; ZPOPMIN k [n]; ZRANGE k i i [REV] [WITHSCORES];
        ZRANGEBYSCORE k r r [WITHSCORES] [LIMIT,n,n]; ZRANGESTORE k k i i;
        ZRANK k m; ZREM k m; ZREMRANGEBYRANK k i i; ZREMRANGEBYSCORE k r r;
        ZREVRANGE k i i [WITHSCORES]; ZREVRANGEBYSCORE k r r; ZREVRANK k m;
        ZSCORE k m; ZUNION 1 k [WITHSCORES]; ZUNIONSTORE k 1 k [WEIGHTS,n]""",
    # Redis defines ranges by name only for a sorted set whose scores are all equal.
    "lex": "ZADD k 0 m 0 v; ZLEXCOUNT k x x; ZRANGEBYLEX k x x; ZREVRANGEBYLEX k x x",
    "any": "DEL k [k]; UNLINK k; EXISTS k [k]; TYPE k; TOUCH k",
    "hll": "PFADD k [m] [v]; PFCOUNT k",
    "geo": """
        GEOADD k [NX|XX] [CH] f f m; GEOADD k i i m i i v; GEODIST k m m [km]; GEOHASH k m;
        GEOPOS k m m; GEOSEARCH k FROMLONLAT i i BYRADIUS 900 km [ASC] [WITHDIST];
        GEORADIUS k i i 500 km [WITHCOORD]; GEORADIUSBYMEMBER_RO k m 300 km;
        GEORADIUS_RO k i i 500 km; GEORADIUSBYMEMBER k m 300 km""",
}
# j is another key of the same kind, t a lifetime that outlasts a test, and d a deadline.
WIDE_FORMS = {
    "string": """
        MGET k j [k]; MSET k v j v; MSETNX k v j v; LCS k j [LEN]; BITOP AND|OR|XOR k j k;
        SET k v [NX|XX] [GET] EX|PX t [KEEPTTL] [EX,t]; SET k v EXAT|PXAT d; SETEX k t v;
        PSETEX k t v; GETEX k [EX,t] [PERSIST]; GETEX k EXAT|PXAT d""",
    "hash": "HSCAN k 0 [MATCH,m] [COUNT,n]",
    "list": """
        LMOVE k j LEFT|RIGHT LEFT|RIGHT; RPOPLPUSH k j; LMPOP 2 k j LEFT [COUNT,n];
        SORT k [ALPHA] STORE j; SORT k BY w* GET # GET w*; BLPOP k j w; BRPOP k w;
        BLMOVE k j LEFT RIGHT w; BRPOPLPUSH k j w; BLMPOP w 2 k j RIGHT [COUNT,n]""",
    "set": """
        SDIFF k j; SINTER k j; SUNION k j; SDIFFSTORE k j k; SINTERSTORE k j k; SUNIONSTORE k j k;
        SINTERCARD 2 k j; SMOVE k j m; SSCAN k 0 [MATCH,m]; SPOP k 99|0|-1; SRANDMEMBER k 99|0""",
    "zset": """
        ZDIFF 2 k j [WITHSCORES]; ZINTER 2 k j; ZUNION 2 k j [WITHSCORES]; ZUNIONSTORE k 2 k j;
        ZINTERSTORE j 2 k j [AGGREGATE,MAX]; ZRANGESTORE j k i i; ZSCAN k 0|x; BZPOPMIN k j w;
        BZPOPMAX k w; BZMPOP w 2 k j MIN""",
    "lex": "ZREMRANGEBYLEX k x x; ZRANGESTORE j k x x BYLEX",
    "hll": "PFMERGE k j; PFCOUNT k j",
    "geo": "GEOSEARCHSTORE j k FROMLONLAT i i BYBOX 900 900 km; GEORADIUS k i i 500 km STORE j",
    "any": """
        DEL k j; EXISTS k j; RENAME k j; RENAMENX k j; COPY k j [REPLACE] [DB,b]; MOVE k b;
        EXPIRE k t [NX|XX]; PEXPIRE k t; EXPIREAT k d [GT|LT]; PEXPIREAT k d [NX|GT|LT];
        PERSIST k; TTL k; PTTL k; EXPIRETIME k; PEXPIRETIME k""",
}
SERVED, WIDE_SERVED = (";".join(table.values()).split(";") for table in (FORMS, WIDE_FORMS))
UNORDERED = {*words("hgetall hkeys hvals sdiff sinter smembers sunion spop srandmember keys")}

_FILLINGS = {
    b"v": [b"", b"7", b"-1.5", b"text", b"\r\n$3\r\n\0\xff", b"y" * 100, b"9223372036854775807"],
    b"m": [b"a", b"b", b"c", b"d", b"e", b"", b"12"],
    b"i": [*words("-3 -2 -1 -1 0 0 0 1 2 5 40 1.5 9223372036854775807")],
    b"n": [*words("0 1 1 2 3 9 -1 many")],
    b"f": [*words("0 1 1 2.5 -3 0.1 1e3 7 inf nan")],
    b"r": [*words("-inf +inf 0 (1 2.5 1000 low")],
    b"x": [*words("- + [a (b [d c")],
    b"t": [*words("9000000 9000000 70000000 0 -1 soon 9223372036854775807")],
    b"d": [*words("4000000000000 4100000000000 4100000000000 1 0 -5 x")],
    b"w": [*words("0.001 0.001 0.001 -1 never")],
    b"b": [*words("0 1 1 15 16 -1 x")],
}


def fill(form, key, rng, other=None):
    command = []
    for part in words(form):
        if part.startswith(b"[") and rng.random() < 0.6:
            continue
        for slot in part.strip(b"[]").split(b","):
            word = rng.choice(slot.split(b"|"))
            keys = {b"k": key, b"j": other}
            command.append(keys.get(word) or rng.choice(_FILLINGS.get(word, [word])))
    return command


REFUSED = {
    "administration": ["CONFIG SET maxmemory 1", "BGSAVE", "ACL LIST", "MONITOR"],
    "functions": ["FCALL f 0", "FUNCTION LIST"],
    "modules": ["MODULE LIST"],
    "encoding": ["DUMP k", "OBJECT FREQ k"],
    "damaged payload": ["RESTORE k 9 v"],
    "one server": ["MIGRATE h 1 k 0 1", "LOLWUT"],
    "over the limit": [
        *["SETRANGE k 16777216 x", "SETBIT k 134217728 1", "BITFIELD k SET u8 #16777216 1"],
        "BITFIELD k GET u8 0 incrby\0! i8 134217721 1",
    ],
}
