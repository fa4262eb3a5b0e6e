"""Subscribing from Python."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Final, NamedTuple, Self

from harmonia.errors import HarmoniaError, InputError, Unavailable
from harmonia.hosts.client import requests
from harmonia.hosts.client.links import Links, LoopLinks
from harmonia.hosts.client.requests import Argument
from harmonia.hosts.client.subscribers import MAX_UNREAD, Name, Subscriber, Subscribers
from harmonia.hosts.keyspace.events import weight
from harmonia.wire.events import Published, Topic

_CLOSED: Final = "the subscription is closed"


class MessagesMissed(HarmoniaError):
    """A subscription has ended, since it could not be given every message."""


class Message(NamedTuple):
    channel: bytes
    data: bytes
    pattern: bytes | None = None
    """The one that it matched, unless its channel was subscribed to by name."""


def names_of(channels: Iterable[Argument], patterns: Iterable[Argument]) -> list[Name]:
    if isinstance(patterns, str | bytes):
        raise InputError(f"the patterns must be a list, such as [{patterns!r:.50}]")
    given = [(Topic.CHANNEL, each) for each in channels], [(Topic.PATTERN, p) for p in patterns]
    if not any(given):
        raise InputError("there is no channel or pattern to subscribe to")
    return [(kind, requests.encode_command([name])[0]) for kind, name in given[0] + given[1]]


class _Inbox:
    """The messages that came before its end are still given out."""

    def __init__(
        self, subscribers: Subscribers, names: list[Name], on_news: Callable[[], None]
    ) -> None:
        self._subscribers = subscribers
        self._on_news = on_news
        self._messages: deque[tuple[Message, int]] = deque()
        self._size = 0
        self._end: HarmoniaError | None = None
        self._begun = False
        self._subscriber = Subscriber(self._on_message, self._on_lost)
        subscribers.change(self._subscriber, names, (), self._on_begun)

    def _on_begun(self) -> None:
        self._begun = True
        self._on_news()

    def _on_message(self, name: Name, message: Published) -> None:
        if self._size > MAX_UNREAD:
            self._on_lost(f"it left over {MAX_UNREAD:,} bytes of messages unread")
            return
        pattern = name[1] if name[0] is Topic.PATTERN else None
        self._messages.append((Message(message.channel, message.payload, pattern), weight(message)))
        self._size += weight(message)
        self._on_news()

    def _on_lost(self, reason: str) -> None:
        kind, what = (MessagesMissed, "has ended") if self._begun else (Unavailable, "failed")
        self.end(kind(f"the subscription {what}: {reason}"))

    def end(self, error: HarmoniaError) -> None:
        self._subscribers.remove(self._subscriber)
        self._end = self._end or error
        self._on_news()

    def has_begun(self) -> bool:
        if self._end is not None and not self._begun:
            raise self._end
        return self._begun

    @property
    def closed(self) -> bool:
        return isinstance(self._end, InputError) and not self._messages

    def take(self) -> Message | None:
        if self._messages:
            message, size = self._messages.popleft()
            self._size -= size
            return message
        if self._end is not None:
            raise self._end
        return None


def _deadline(timeout: float | None) -> float:
    if timeout is not None and not timeout >= 0:
        raise InputError(f"the timeout must be a number of seconds, not {timeout!r}")
    return math.inf if timeout is None else time.monotonic() + timeout


class Subscription:
    """Each message once and in order, or else MessagesMissed. It is for one thread."""

    def __init__(self, links: Links, names: list[Name]) -> None:
        self._links = links
        try:
            self._inbox = _Inbox(links.subscribers, names, lambda: None)
            while not self._inbox.has_begun():
                links.run(math.inf)
        except BaseException:
            links.close()
            raise

    def get(self, timeout: float | None = None) -> Message | None:
        """The next message, or None if none comes in so many seconds."""
        deadline, left = _deadline(timeout), 0.0
        while (message := self._inbox.take()) is None and left >= 0:
            self._links.run(left)
            left = deadline - time.monotonic()
        return message

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Message:
        if self._inbox.closed or (message := self.get()) is None:
            raise StopIteration
        return message

    def close(self) -> None:
        self._inbox.end(InputError(_CLOSED))
        self._links.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncSubscription:
    """`Subscription` for asyncio. It ends with its client."""

    def __init__(self, links: LoopLinks, names: list[Name]) -> None:
        self._links = links
        self._news = asyncio.Event()
        self._inbox = _Inbox(links.subscribers, names, self._news.set)
        links.on_close.add(self._end)
        links.poke()

    @classmethod
    async def begin(cls, links: LoopLinks, names: list[Name]) -> Self:
        self = cls(links, names)
        try:
            while not self._inbox.has_begun():
                await self._wait()
        except BaseException:
            self._end()
            raise
        return self

    async def _wait(self) -> None:
        self._news.clear()
        await self._news.wait()

    async def get(self, timeout: float | None = None) -> Message | None:
        """The next message, or None if none comes in so many seconds."""
        _deadline(timeout)
        try:
            async with asyncio.timeout(timeout):
                while (message := self._inbox.take()) is None:
                    await self._wait()
        except TimeoutError:
            return None
        return message

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Message:
        while not self._inbox.closed:
            if (message := self._inbox.take()) is not None:
                return message
            await self._wait()
        raise StopAsyncIteration

    def _end(self) -> None:
        self._links.on_close.discard(self._end)
        self._inbox.end(InputError(_CLOSED))
        self._links.poke()

    async def close(self) -> None:
        self._end()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
