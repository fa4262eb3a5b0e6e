"""Seeded commands, right and wrong, from the grammar that a Redis gives in COMMAND DOCS."""

import hashlib
import re

from harmonia.hosts.store.arguments import option
from harmonia.hosts.store.key_specs import BLOCKING, STREAM_READS, pairs
from tests.hosts.gateway.talk import words

FRAGMENTS = [b"", b"\r\n", b"$4\r\nPXAT\r\n$16", b"*1\r\n$4\r\nPING\r\n", b"+OK\r\n", b"\0\xc1\xff"]
MEMBERS = words("a b c d 1 2 10 m7")
INTEGERS = words("0 0 1 1 1 2 2 3 5 15 16 100 -1 -1 -2 -300")
DOUBLES = words("0 1 2 1.5 -1 13.3 38.1 200 -inf +inf (1")
ODD_NUMBERS = [b"%d" % n for n in (1 << 31, (1 << 63) - 1, 1 << 63, -(1 << 63))]
ODD_NUMBERS += [*words("-0 01 +1 1e3 nan 0x10"), b" 1", b"1\0"]
LATER_OPTIONS = words("IFEQ IFNE NOVALUES NOSCORES WITHVALUES WITHSCORES PX GET AMONG NOSUCH")
SCRIPTS = [b"return {KEYS[1], ARGV[1]}", b"return redis.call('rpush', KEYS[1], 'x')", b"return ("]
_BY_NAME = {
    rb"cursor": words("0 0 0 0 0 0 7 @ @7 18446744073709551615"),
    rb"min|max|start|stop": [*INTEGERS, *words("- + - + [a (c -inf +inf")],
    rb"encoding": words("u8 i5 i64 u63 u64"),
    rb"type": words("string hash SET zset list"),
    rb"script": SCRIPTS,
    rb"sha1": [hashlib.sha1(script).hexdigest().encode() for script in SCRIPTS],
    rb"longitude|latitude": words("13.3 38.1 15 37.5"),
    rb"radius|width|height": words("0 100 5000"),
    rb"ifn?eq-value|comparison-value": words("10 px EX get"),
    rb"ifd(eq|ne)-digest": words("0123456789abcdef 0123456789ABCDEF 0123456789abcdeg 7"),
    rb"host|ip": [b"127.0.0.1"],
    rb"port|cluster-bus-port": [b"0"],
}
_IDS = words("0 1 1-1 1-1 2-1 2-1 3 3-0 4-* 7-1 9")
_OF_STREAMS = {
    rb"group(name)?": words("g g g g h"),
    rb"consumer(name)?": words("x x y"),
    rb"(last-?|max[-_]deleted[-_](entry[-_])?)?id|threshold": [*_IDS, b"2", b">", b">"],
    rb"start|end": [*_IDS, *words("- - - + + + (1-1")],
    rb"min-idle-time": words("0 0 5000000"),
}
_BY_TYPE = {
    b"integer": INTEGERS,
    b"double": DOUBLES,
    b"unix-time": words("1 4102444800 4102444800000 4102444801234"),
    b"pattern": words("* * a* m1? [a-c] nosort # string:* hash:*->a"),
    b"string": MEMBERS,
}
_MANY = [b"m%d" % number for number in range(140)]
"""Enough for a hash table, whose order each Redis chooses for itself."""
_DATA = {
    b"string": ["SET ? 10", "SET ? words PX 900000000"],
    b"bitmap": ["SET ? bits", "SETBIT ? 100 1"],
    b"list": ["RPUSH ? 2 1 10 1 2", "RPUSH ? a b c a d"],
    b"set": ["SADD ? 1 2 10", ["SADD", "?", *MEMBERS, *_MANY]],
    b"hash": ["HSET ? a 1 b 2", ["HSET", "?", "a", "x" * 70, *MEMBERS[2:], *_MANY[:40]]],
    b"sorted-set": ["ZADD ? 1 a 2 b 2 c 3.5 d", "ZADD ? 0 a 0 b 0 c 0 d 0 1"],
    b"geo": ["GEOADD ? 13.3 38.1 a 15 37.5 b 13.4 38 c", "GEOADD ? 15 37 a"],
    b"hyperloglog": ["PFADD ? a b c", "PFADD ? 1"],
    b"stream": ["XADD ? 1-1 a b", "XADD ? 1-1 c d e f"],
}
_DELIVERIES = [
    *["XADD ? 2-1 a b", "XADD ? 3 a c", "XADD ? 3-1 a d", "XGROUP CREATE ? g 0"],
    *["XREADGROUP GROUP g x COUNT 3 STREAMS ? >", "XCLAIM ? g y 0 2-1 TIME 1", "XDEL ? 1-1"],
]
_LIFETIMES = words("set getex setex psetex expire pexpire")
_IDLING = words("xclaim xautoclaim xpending")


def population():
    """Commands that make two keys of each type, and nothing else."""
    yield from map(words, ("SELECT 0", "FLUSHALL", "SCRIPT FLUSH"))
    yield [b"SCRIPT", b"LOAD", SCRIPTS[0]]
    for group, forms in _DATA.items():
        for number, form in enumerate(forms, 1):
            yield [b"%b:%d" % (group, number) if word == b"?" else word for word in words(form)]
    yield words("PEXPIREAT set:1 4102444800000")
    for key in ("stream:1", "stream:2"):
        yield from (words(form.replace("?", key)) for form in _DELIVERIES)


class Form:
    """A command, or one subcommand, with its arguments as the documentation describes them."""

    def __init__(self, name, docs):
        self.name = name.split(b"|")
        self.group = docs[b"group"]
        self.arguments = [_tree(each) for each in docs.get(b"arguments", ())]
        everything = list(_walk(self.arguments))
        self.tokens = [each[b"token"] for each in everything if b"token" in each]
        self.names_a_host = any(each[b"name"] in (b"host", b"ip") for each in everything)

    def draw(self, rng):
        """About half are right. A command that names a host keeps the loopback address."""
        arguments = self._sequence(self.arguments, rng)
        while not self.names_a_host and rng.random() < 0.45:
            self._spoil(arguments, rng)
        if self.name[0] in _LIFETIMES:  # So that no key expires between the two servers' turns.
            arguments = [_long(word, rng) for word in arguments]
        if self.name[0] in _IDLING and len(arguments) > 3:  # And no entry becomes idle.
            arguments[3] = _long(arguments[3], rng)
        spell = rng.choice([bytes.upper, bytes.upper, bytes.lower, bytes.title])
        return [*map(spell, self.name), *arguments]

    def _sequence(self, arguments, rng):
        drawn, counted = [], None
        for argument in arguments:
            flags = argument.get(b"flags", ())
            if b"optional" in flags and rng.random() < 0.5:
                continue
            count = rng.randint(1, 3) if b"multiple" in flags else 1
            if counted is not None:
                drawn[counted], counted = b"%d" % count, None
            for turn in range(count):
                if b"token" in argument and (not turn or b"multiple_token" in flags):
                    drawn.append(rng.choice([bytes.upper, bytes.lower])(argument[b"token"]))
                drawn += self._value(argument, rng)
            if re.fullmatch(rb"num(keys|fields|-vertices)", argument[b"name"]):
                counted, drawn[-1] = len(drawn) - 1, b"0"
        return drawn

    def _value(self, argument, rng):
        match argument[b"type"]:
            case b"pure-token":
                return []
            case b"oneof":
                return self._sequence([rng.choice(argument[b"arguments"])], rng)
            case b"block":
                return self._sequence(argument[b"arguments"], rng)
            case b"key":
                own = self.group in _DATA and rng.random() < 0.9
                group = self.group if own else rng.choice(list(_DATA))
                return [b"%b:%b" % (group, rng.choice([b"1", b"1", b"2", b"2", b"\r\n"]))]
        pools = _OF_STREAMS if self.group == b"stream" else _BY_NAME
        named = [
            pool for name, pool in pools.items() if re.fullmatch(name, argument[b"name"].lower())
        ]
        return [rng.choice(named[0] if named else _BY_TYPE[argument[b"type"]])]

    def _spoil(self, arguments, rng):
        token = rng.choice(self.tokens if self.tokens and rng.random() < 0.7 else LATER_OPTIONS)
        odd = rng.choice([*FRAGMENTS, *ODD_NUMBERS, token + b"\0x", token + b"x"])
        at = rng.randint(min(1, len(arguments)), len(arguments))
        start, end, new = rng.choice(
            [
                (at, at + 1, []),
                (at, at + 1, [token]),
                (at, at + 1, [odd]),
                (at, at + 1, [odd]),
                (at, at, [token]),
                (at, at, [token, rng.choice([token, odd, *INTEGERS[:4]])]),
                (len(arguments), None, [token]),
                (len(arguments), None, arguments[at:]),
                (len(arguments), None, self._sequence(self.arguments[-1:], rng)),
                (at - 1, None, []),
            ]
        )
        arguments[start:end] = new


def forms(docs):
    """From the parsed reply to COMMAND DOCS, in an order that is the same for every run."""
    for name, fields in sorted(pairs(docs).items()):
        fields = pairs(fields)
        yield Form(name.lower(), fields)
        yield from forms(fields.get(b"subcommands", ()))


def impatient(command):
    """The command, but if it blocks it waits for a millisecond."""
    name = command[0].lower()
    if name in STREAM_READS:
        return [
            b"1" if option(before) == b"block" and word.isdigit() else word
            for before, word in zip([b"", *command], command, strict=False)
        ]
    place = 1 if name.endswith(b"mpop") else len(command) - 1
    if name in BLOCKING and 0 < place < len(command) and re.match(rb"[-+ ]?\d", command[place]):
        return [*command[:place], b"0.001", *command[place + 1 :]]
    return command


def unblocked(command):
    """Redis 7.0 refuses BLOCK in a script. Harmonia ignores it there, as later ones do."""
    reads = command[0].lower() in STREAM_READS
    return [b"COUNT" if reads and option(word) == b"block" else word for word in command]


def _long(word, rng):
    return b"%d" % rng.randrange(10**6, 10**9) if re.fullmatch(rb"[1-9]\d{0,5}", word) else word


def _tree(argument):
    fields = pairs(argument)
    return fields | {b"arguments": [_tree(each) for each in fields.get(b"arguments", ())]}


def _walk(arguments):
    for argument in arguments:
        yield argument
        yield from _walk(argument[b"arguments"])
