"""Seeded commands for two servers, and what of their replies must be alike."""

from tests.hosts.gateway.catalog import FORMS, UNORDERED, WIDE_FORMS, fill
from tests.hosts.splitter import Splitter


def script(keys, rng, others=None, length=800):
    """Every form twice, mostly on a key of its own type, and some with an argument too few.

    With `others`, a second key of each kind, the forms of several keys and of deadlines are used.
    """
    tables = [FORMS, WIDE_FORMS, WIDE_FORMS] if others else [FORMS]
    forms = [(kind, f) for table in tables for kind, text in table.items() for f in text.split(";")]
    forms *= 2
    forms += rng.choices(forms, k=max(length - len(forms), 0))
    rng.shuffle(forms)
    for kind, form in forms:
        # A range by name needs equal scores, a sketch's bytes are its own, and ties have no order.
        apart = ("lex", "hll", "geo")
        stray = kind == "any" or (kind not in apart and "SORT" not in form and rng.random() < 0.08)
        home = rng.choice([each for each in keys if each not in apart]) if stray else kind
        key, other = rng.sample([keys[home], others[home]], 2) if others else (keys[home], None)
        command = fill(form, key, rng, other)
        # These two draw every member or none. With no count they would draw one by chance.
        if rng.random() < 0.04 and command[0] not in (b"SPOP", b"SRANDMEMBER"):
            command.pop()
        if rng.random() < 0.2:
            command[0] = command[0].lower()
        yield command
        if stray and kind != "any" and rng.random() < (1 if others else 0.5):
            yield [b"DEL", key, *([other] if others else [])]


def comparable(command, reply):
    """Redis's hash tables are salted, so their order differs from server to server."""
    name = command[0].lower()
    if reply.startswith(b"-"):
        return reply
    if name.endswith((b"ttl", b"expiretime")):
        return _roughly(name, int(reply[1:]))
    if name.endswith(b"scan"):
        return _sorted(reply.split(b"\r\n", 3)[3], pairs=name in (b"hscan", b"zscan"))
    return _sorted(reply, pairs=name == b"hgetall") if name in UNORDERED else reply


def _roughly(name, time):
    """Within 100 s, but for the deadlines of the catalog, which are exact."""
    milliseconds = time if name.startswith(b"p") else time * 1000
    if time < 0 or (name.endswith(b"expiretime") and milliseconds % 10**9 == 0):
        return time
    return _Near(milliseconds)


class _Near(int):
    __hash__ = None

    def __eq__(self, other):
        return abs(self - other) < 100_000

    def __ne__(self, other):
        return not self == other


def _sorted(reply, pairs):
    header, _, body = reply.partition(b"\n")
    if header.startswith(b"$"):
        return reply
    items = Splitter().feed(body)
    return header, sorted(zip(items[::2], items[1::2], strict=True) if pairs else items)
