"""The boundary between a replication protocol and the rest of a replica.

docs/protocols.md walks through writing one.
"""

import math
import typing
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from typing import Any, Final

from harmonia.cluster import Timing
from harmonia.control import Config
from harmonia.hosts.protocols.log import Log
from harmonia.messages import Message

RESEND: Final = 0.1
"""Seconds after which a message that got no answer is sent again."""


class Host(typing.Protocol):
    """What a protocol may use. Write order, guards, leases and the client table are behind it."""

    me: int
    timing: Timing
    log: Log

    @property
    def size(self) -> int:
        """Replicas in the cluster file's group, whether or not they are members."""

    @property
    def now(self) -> float: ...

    @property
    def epoch(self) -> int: ...

    @property
    def incarnations(self) -> Sequence[int]:
        """The latest known of each replica. Messages from earlier ones are never delivered."""

    @property
    def earlier_lives(self) -> range:
        """The incarnations of this replica whose log it has taken over from its disk."""

    @property
    def applied(self) -> int:
        """The log index that any read from now on will find the store at."""

    @property
    def leased(self) -> bool:
        """Whether enough voters are in touch for this replica to read."""

    @property
    def lag(self) -> float:
        """How many entries `catch_up` still had to fetch when it last heard."""

    def enter_view(self, view: int, voters: Collection[int], needed: int) -> None:
        """Move to a view in which any `needed` voters include one that a later view must ask.

        Nothing that the protocol then sends or commits is seen until earlier views' leases end.
        """

    def grow(self, size: int) -> None:
        """Note that the group has at least so many places."""

    def learn_incarnation(self, peer: int, incarnation: int) -> None:
        """Note that a peer has had this incarnation."""

    def in_touch(self, peer: int) -> bool:
        """Whether a voter has lately been heard, and has heard this replica, in this view."""

    def send(self, peer: int, message: Message) -> None:
        """Send a message, which may be lost, repeated, delayed or overtaken."""

    def admit(self, writes: list[bytes]) -> None:
        """Append the writes that are valid, in order and within the window. Refuse the rest."""

    def inspect(self, request: bytes) -> bytes | None:
        """The log entry for a request that the switch has ordered, or None to treat it as lost."""

    def refuse(self, requests: list[bytes]) -> None:
        """Tell their clients to try again."""

    def serve(self, reads: list[bytes]) -> None:
        """Answer reads after `flush`, which must leave the store at the commit point."""

    def apply(self, upto: int, answer: bool = False, speculative: bool = False) -> None:
        """Run the log up to an index, with replies if `answer`, and undoably if `speculative`."""

    def vote(self, entries: Iterable[tuple[int, bytes]]) -> None:
        """Tell clients that their requests stand at these indices in this view's log."""

    def roll_back(self) -> None:
        """Undo what was applied speculatively."""

    def complete(self, index: int) -> None:
        """Let the switch treat the log up to a committed index as clean."""

    def catch_up(self, source: int, settled: int) -> None:
        """Fetch what follows `settled` from a peer. Call it for as long as that is wanted.

        If the peer's log conflicts with this one up to there, this replica halts.
        """

    def fingerprint(self, index: int) -> int | None:
        """As `log.fingerprint`, of an entry that may be only on the disk. None if it is gone."""

    def discard_uncommitted(self) -> None:
        """Give up any copying, and what may not have committed, by `wipe` if need be."""

    def wipe(self) -> None:
        """Start again with an empty log. The data is set aside until it has been replaced."""

    def mark(self, event: str) -> None:
        """Count a rare event, so that a simulation can show that it was reached."""


class Protocol(ABC):
    """In each step the replica calls the `on_…` methods, then perhaps `tick`, then `flush`.

    A step ends early if it brought only reads, and `on_reads` gave them all to `Host.serve`.
    """

    def __init__(self, host: Host) -> None:
        self.host = host
        self.log = host.log

    @property
    @abstractmethod
    def ready(self) -> bool:
        """Whether this replica holds the group's data."""

    @property
    @abstractmethod
    def leads(self) -> bool:
        """Whether this replica orders the writes."""

    @property
    @abstractmethod
    def idle(self) -> bool:
        """Whether a tick at each beat, and with the steps that come anyway, is enough."""

    @property
    @abstractmethod
    def settled(self) -> int:
        """The index up to which the log is never rewritten, and so may be copied."""

    @property
    def whole(self) -> bool:
        """Whether the log has all that this view or an earlier one has committed."""
        return self.leads

    @property
    def committer(self) -> int:
        """The replica that is first to know of a commit. Only whether it is this one matters."""
        return self.host.me if self.leads else -1

    @property
    def horizon(self) -> float:
        """While this replica is ready and leased, no entry beyond this index has committed."""
        return math.inf

    @property
    def normal_view(self) -> int:
        """Of a protocol that elects: the last view that this replica has begun."""
        return -1

    @property
    def hard_state(self) -> tuple[Any, ...]:
        """The plain values that must outlive a restart beside the log. They seldom change."""
        return ()

    @property
    def matched(self) -> int:
        """The index up to which the log is known to be the leader's."""
        return self.log.last

    def resume(self, hard_state: tuple[Any, ...], matched: int) -> None:  # noqa: B027
        """Go on from a disk, which has restored the log. This comes before `on_config`."""

    @abstractmethod
    def shares_with(self, peer: int, view: int) -> bool:
        """Whether settled entries may be exchanged with a peer that is in this view."""

    @abstractmethod
    def on_config(self, config: Config) -> None:
        """The controller has spoken. This is the first call, and may be repeated."""

    @abstractmethod
    def on_later_view(self, view: int) -> None:
        """A peer is in a later view."""

    @abstractmethod
    def on_message(self, peer: int, view: int, message: Message) -> None:
        """A peer sent this while it was in that view."""

    @abstractmethod
    def on_writes(self, writes: list[bytes]) -> None:
        """Writes have come from the switch."""

    @abstractmethod
    def on_reads(self, reads: list[bytes]) -> None:
        """Reads have come that Harmonia does not serve itself."""

    def hurry(self) -> None:  # noqa: B027
        """Requests wait here for the log to commit. A protocol may act now, not at a tick."""

    @abstractmethod
    def tick(self) -> None:
        """Time has passed."""

    @abstractmethod
    def flush(self) -> None:
        """Act, in one batch, on everything that arrived in this step."""
