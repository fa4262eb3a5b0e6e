"""SUBSCRIBE and its kin, for one connection."""

import functools
from collections.abc import Callable
from typing import Final

from harmonia.errors import InputError
from harmonia.hosts.client.links import LoopLinks
from harmonia.hosts.client.subscribers import Name, Subscriber
from harmonia.hosts.gateway import replies
from harmonia.hosts.gateway.state import State
from harmonia.hosts.store import resp
from harmonia.hosts.store.arguments import Arguments, check_arity, quote, wrong_arity
from harmonia.wire.events import Published, Topic

_PREFIXES: Final = {Topic.CHANNEL: b"", Topic.PATTERN: b"p", Topic.SHARD: b"s"}
COMMANDS: Final = {
    prefix + verb: (kind, verb == b"subscribe")
    for kind, prefix in _PREFIXES.items()
    for verb in (b"subscribe", b"unsubscribe")
}
"""Each one's kind of name, and whether it adds."""
_ALLOWED: Final = frozenset({*COMMANDS, b"quit", b"reset"})


def _push(words: list[replies.Value], resp3: bool) -> bytes:
    array = replies.encode(words, resp3)
    return b">" + array[1:] if resp3 else array


@functools.lru_cache(maxsize=4)
def _worded(name: Name, message: Published, resp3: bool) -> bytes:
    kind, pattern = name
    words = (_PREFIXES[kind] + b"message", *[pattern] * (kind is Topic.PATTERN), *message[1:])
    array = resp.pack(words)
    return b">" + array[1:] if resp3 else array


class Subscriptions:
    """Messages that come while a command awaits its confirmation follow that command's reply."""

    def __init__(
        self,
        links: LoopLinks,
        state: State,
        push: Callable[[bytes, int], None],
        on_lost: Callable[[str], None],
    ) -> None:
        """`push` takes a message, and the bytes of those that are withheld."""
        self._links = links
        self._state = state
        self._push = push
        self._on_lost = on_lost
        self._subscriber = Subscriber(self._on_message, on_lost)
        self._early: bytearray | None = None
        """Such messages, during a command that subscribes."""
        self.changing = False

    def count(self, kind: Topic) -> int:
        return len(self._subscriber.names[kind])

    @property
    def confined(self) -> bool:
        """In RESP2 a reply could pass for a message, so few commands are allowed."""
        return not self._state.resp3 and any(self._subscriber.names.values())

    def intercept(self, name: bytes, arguments: Arguments) -> bytes | None:
        """The reply to a command that is another while confined. An error is raised."""
        if name == b"reset" and len(arguments) == 1:
            self.clear()
        if name in _ALLOWED or not self.confined:
            return None
        if name != b"ping":
            raise InputError(
                f"Can't execute '{quote(name)}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / "
                "QUIT / RESET are allowed in this context"
            )
        if len(arguments) > 2:
            raise wrong_arity(name)
        return resp.command(b"pong", b"".join(arguments[1:]))

    def run(self, name: bytes, arguments: Arguments, done: Callable[[bytes], None]) -> None:
        """`done` gets the reply later, unless an error is raised or the subscriber is lost."""
        kind, adds = COMMANDS[name]
        check_arity(name, -2 if adds else -1, arguments)
        given = list(arguments[1:] or self._subscriber.names[kind])
        reply, names = self._receipts(name, given), [(kind, each) for each in given]

        def on_confirmed() -> None:
            early, self._early, self.changing = self._early or b"", None, False
            done(reply + early)

        add, drop = (names, []) if adds else ([], names)
        self._links.subscribers.change(self._subscriber, add, drop, on_confirmed)
        self._links.poke()
        self._early, self.changing = bytearray() if adds else None, True

    def _receipts(self, verb: bytes, names: list[bytes]) -> bytes:
        """One for each name, with the count of subscriptions after it."""
        (kind, adds), resp3 = COMMANDS[verb], self._state.resp3
        alike = [Topic.SHARD] if kind is Topic.SHARD else [Topic.CHANNEL, Topic.PATTERN]
        count, own = sum(map(self.count, alike)), self._subscriber.names[kind]
        receipts, seen = [], set()
        for name in names:
            if name not in seen:
                count += adds - (name in own)
                seen.add(name)
            receipts.append(_push([verb, name, count], resp3))
        return b"".join(receipts) or _push([verb, None, count], resp3)

    def _on_message(self, name: Name, message: Published) -> None:
        data = _worded(name, message, self._state.resp3)
        if self._early is None:
            self._push(data, 0)
        else:
            self._early += data
            self._push(b"", len(self._early))

    def clear(self) -> None:
        """End them all at once, and any command that is under way."""
        self._links.subscribers.remove(self._subscriber)
        self._links.poke()
        self._subscriber = Subscriber(self._on_message, self._on_lost)
        self._early, self.changing = None, False
