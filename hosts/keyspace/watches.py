"""The versions of the keys that clients watch, which are part of the replicated state."""

from collections.abc import Iterable, Sequence
from typing import Final

from harmonia.hosts.store import resp
from harmonia.hosts.store.command import Watch
from harmonia.hosts.store.interface import Job, Store

MAX_KEYS: Final = 16384
MAX_BYTES: Final = 8 << 20
"""Of their names. Past either bound the oldest key goes, and its watchers' transactions fail."""
_MOST_DETECTED: Final = 64
_END: Final = [resp.within_multi()]


class Watches:
    """Invariant: a key has not changed since it got the version that it has here.

    A change removes the key, and the next WATCH gives it a new version.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._detecting = False
        self.versions: dict[bytes, dict[int, int]] = {}
        """By key, in the order of their last WATCH, and then by database."""
        self._size = 0

    def watch(self, database: int, key: bytes, fresh: int) -> int:
        """The key's version, which is `fresh` if it had none."""
        self.versions[key] = versions = self._take(key)
        self._size += len(key)
        while len(self.versions) > MAX_KEYS or self._size > MAX_BYTES:
            self._take(next(iter(self.versions)))
        return versions.setdefault(database, fresh)

    def unchanged(self, watches: Iterable[Watch]) -> bool:
        return all(self.versions.get(key, {}).get(db) == version for db, key, version in watches)

    def among(self, keys: Iterable[bytes]) -> list[tuple[int, bytes]]:
        """Those of these keys that are watched, in any database."""
        return [(database, key) for key in keys for database in self.versions.get(key, ())]

    def touch(self, database: int, keys: Iterable[bytes]) -> None:
        for key in keys:
            if (versions := self.versions.get(key)) is not None:
                versions.pop(database, None)
                if not versions:
                    self._take(key)

    def touch_existing(self, databases: Sequence[int]) -> Job[None]:
        """In all these databases, touch the keys that exist in any of them."""
        keys = [key for key, each in self.versions.items() if not each.keys().isdisjoint(databases)]
        if not keys:
            return
        commands = [resp.command(b"EXISTS", key) for key in keys]
        for database in databases:
            replies = yield from self._store.read(commands, False, database)
            found = [key for key, reply in zip(keys, replies, strict=True) if reply == b":1\r\n"]
            for each in databases:
                self.touch(each, found)

    def around(self, watched: list[tuple[int, bytes]], command: Job[bytes]) -> Job[bytes]:
        """Run a command that may change these keys. Redis's own WATCH tells whether it changed any.

        If so, all count as changed. A transaction may fail needlessly, and never succeeds wrongly.
        """
        self._detecting = len(watched) <= _MOST_DETECTED
        for database, key in watched if self._detecting else ():
            yield from self._store.write([resp.command(b"WATCH", key)], False, database, True)
        reply = yield from command
        if not self._detecting or not (yield from self._store.write(_END))[0].endswith(b"*0\r\n"):
            for database, key in watched:
                self.touch(database, [key])
        return reply

    def on_disconnect(self) -> None:
        """Redis has hung up on a reply that was too large, and so has forgotten its own WATCH."""
        self._detecting = False

    def restore(self, versions: dict[bytes, dict[int, int]]) -> None:
        self.versions, self._size = versions, sum(map(len, versions))

    def _take(self, key: bytes) -> dict[int, int]:
        if key in self.versions:
            self._size -= len(key)
        return self.versions.pop(key, {})
