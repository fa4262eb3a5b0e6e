"""Gives a plain Redis each command that Harmonia has answered, and judges the answer by Redis's."""

import io
import re
from typing import NamedTuple

from harmonia.hosts.store.key_specs import pairs
from tests.hosts.gateway.talk import words

_DRAWS = words("spop srandmember hrandfield zrandmember randomkey time")
_REFUSED_FOR_ITS_ARGUMENTS = re.compile(
    rb"ERR Harmonia refuses this .*(chance|limit of [0-9,]+ b|an encoding|administration|a digest"
    rb"|stream options|in a transaction or a script)"
)
_NAMED_FIRST = (b"ERR syntax error", b"ERR This Redis command is not allowed from script")
"""Of two faults in one command Harmonia names these, where Redis may name the other."""
_READERS = {
    b"string": "GET ?",
    b"list": "LRANGE ? 0 -1",
    b"set": "SMEMBERS ?",
    b"hash": "HGETALL ?",
    b"zset": "ZRANGE ? 0 -1 WITHSCORES",
    b"stream": "XINFO STREAM ? FULL COUNT 0",
}
_UNSHARED = words("idle inactive seen-time active-time radix-tree-keys radix-tree-nodes")
SEEN = b"seen"
"""Scripts store what they saw under this key, so that replicas that saw otherwise differ."""


class Reply(NamedTuple):
    """Unlike a client library's values, it keeps every difference between two replies."""

    kind: bytes
    value: bytes | list

    @classmethod
    def parse(cls, data):
        stream = io.BytesIO(data) if isinstance(data, bytes) else data
        kind, text = stream.read(1), stream.readline()[:-2]
        if kind in b"$=" and text != b"-1":
            return cls(kind, stream.read(int(text) + 2)[:-2])
        if kind in b"*~%" and text != b"-1":
            return cls(kind, [cls.parse(stream) for _ in range(int(text) * (1 + (kind == b"%")))])
        return cls(kind, text)

    @property
    def failed(self):
        return self.kind == b"-"

    @property
    def items(self):
        return self.value if isinstance(self.value, list) else [self]

    def shape(self):
        return self.kind, isinstance(self.value, list) and [each.shape() for each in self.value]

    def numbers(self):
        """With each double as a number, whatever its spelling."""
        if isinstance(self.value, list):
            return self.kind, [each.numbers() for each in self.value]
        return float(self.value) if self.kind == b"," else self

    def sorted(self, width=1):
        items = self.items
        return self.kind, sorted(items[at : at + width] for at in range(0, len(items), width))


def timeless(command, reply):
    """The reply to a command on a stream, without its times and what it says of the layout."""
    if command[0].lower() not in (b"xpending", b"xinfo") or not isinstance(reply.value, list):
        return reply
    items = [timeless(command, each) for each in reply.value]
    if reply.kind == b"%":  # One that has been a Lua table has any order.
        items = [
            each for pair in sorted(zip(items[::2], items[1::2], strict=True)) for each in pair
        ]
    if len(items) in (3, 4) and [each.kind for each in items[-2:]] == [b":", b":"]:
        del items[-2]  # A pending entry.
    names = [None, *(each.value for each in items)]
    return Reply(
        reply.kind, [x for name, x in zip(names, items, strict=False) if name not in _UNSHARED]
    )


class Oracle:
    def __init__(self, line, probe):
        """`line` gets the commands. `probe`, which stays in RESP2, asks about the server."""
        self.line, self._probe = line, probe
        rows = probe.ask("COMMAND")
        self._unordered = {row[0] for row in rows if b"nondeterministic_output_order" in row[7]}
        self._same_words = pairs(probe.ask("HELLO"))[b"version"].startswith(b"7.0.")
        """Harmonia words its own errors, and spells a script's doubles, as Redis 7.0 does."""

    def objection(self, command, ours, run):
        """Redis's reply if ours is wrong, or None. `run` sends a command the way that ours went."""
        name = command[0].lower()
        if ours.failed and _REFUSED_FOR_ITS_ARGUMENTS.match(ours.value):
            return None
        by_chance = self._by_chance(name, command)
        if name == b"xadd" and b"*" in command and re.match(rb"\d{13,}-", ours.value):
            at = command.index(b"*")
            command = [*command[:at], ours.value, *command[at + 1 :]]
        (theirs,) = run(self.line, [command])
        ours, theirs = timeless(command, ours), timeless(command, theirs)
        if name in (b"set", b"getex") and len(command) > 1:
            self.line.call("EXISTS", command[1])  # Redis counts an expired key until it is named.
        if name == b"spop" and not ours.failed and not theirs.failed:
            return None if self._pop_alike(command[1], ours, theirs) else theirs
        if ours == theirs or (by_chance and not ours.failed and not theirs.failed):
            return None
        return None if self._alike(name, command, ours, theirs) else theirs

    def _alike(self, name, command, ours, theirs):
        if name.endswith(b"scan") and command[1 + (name != b"scan") :][:1] not in ([b"0"], []):
            return True  # A cursor means something only to the server that gave it.
        if ours.failed and theirs.failed:
            same_code = ours.value.split()[0] == theirs.value.split()[0]
            return ours.value in _NAMED_FIRST or (same_code and not self._same_words)
        if ours.failed or theirs.failed:
            return False
        if not self._same_words and ours.numbers() == theirs.numbers():
            return True
        if name.endswith((b"ttl", b"expiretime")):
            unit = 1 if name.startswith(b"p") else 1000
            one, other = (min(int(each.value) * unit, 1 << 62) for each in (ours, theirs))
            return min(one, other) > 0 and abs(one - other) < 100_000
        if name.endswith(b"scan"):
            (one, page), (other, their_page) = ours.value, theirs.value
            return one.value != b"0" or other.value != b"0" or page.sorted() == their_page.sorted()
        if name in self._unordered or ours.kind == b"%":
            width = 2 if name == b"hgetall" or ours.kind == b"%" else 1
            return ours.sorted(width) == theirs.sorted(width)
        return name in (*_DRAWS, b"memory") and ours.shape() == theirs.shape()

    def _by_chance(self, name, command):
        """Whether two Redis servers with the same data could answer this read differently."""
        if len(command) < 2:
            return False
        if name.startswith(b"sort"):
            ties = {b"by", b"alpha"} <= {word.lower() for word in command[2:]}
            kind = self.line.call("TYPE", command[1])
            return kind == b"+set\r\n" or (ties and kind == b"+zset\r\n")
        if b"lex" in name or any(word.lower().startswith(b"bylex") for word in command):
            scores = self.line.call("ZRANGE", command[1], 0, -1, "WITHSCORES")
            flat = re.findall(rb"\r\n(?:,|\$\d+\r\n)([^\r]*)", scores)
            return len(set(flat[1::2])) > 1
        return False

    def _pop_alike(self, key, ours, theirs):
        """Leaves Redis without the members that Harmonia popped, in place of its own."""
        one, other = ({item.value for item in reply.items} for reply in (ours, theirs))
        if ours.shape() != theirs.shape() or len(one) != len(other):
            return False
        if one == other:
            return True
        self.line.call("SADD", key, *other)
        return self.line.ask("SREM", key, *one) == len(one)

    def readings(self):
        """Commands that read all the data."""
        for database in range(16):
            self._probe.call("SELECT", database)
            yield from (words(["SELECT", database]), [b"DBSIZE"])
            for key in sorted(set(self._probe.ask("KEYS *")) - {SEEN}):
                reader = words(_READERS[self._probe.ask("TYPE", key)])
                yield [key if word == b"?" else word for word in reader]
                yield [b"PEXPIRETIME", key]
