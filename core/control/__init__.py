"""What replicas and the controller tell each other. Any of it may be lost, repeated or late.

An agent starts with a random nonce and no incarnation. The controller answers its first report with
the next number of a stored counter, so a later life of a replica has a higher incarnation whatever
any clock says.
"""

from typing import NamedTuple

from harmonia.messages import message


@message
class Config(NamedTuple):
    """The controller's word on one group. With generation 0 it only assigns the incarnation."""

    owner: int = 0
    """Names the controller's store. A replica obeys the first one that it hears from."""
    revision: int = 0
    nonce: int = 0
    """The life of the addressee that this is for. Any other ignores it."""
    incarnation: int = 0
    """The addressee takes this if it has none yet."""
    generation: int = 0
    """Grows when an operator restarts a lost group. Nothing crosses it but the seed's data."""
    seed: int = 0
    """The replica whose data the generation starts from."""
    epoch: int = 0
    switch: int = 0
    view: int = 0
    lineage: int = 0
    """The latest view that removed a member. A copy begun before it may hold lost writes."""
    members: tuple[tuple[int, int], ...] = ()
    """(index, incarnation) in chain order. In a group that elects: the generation's founders."""
    idle: tuple[int, ...] = ()
    """Spare and removed replicas, which copy nothing."""
    unseat: int = -1
    """In a group that elects: replicas in this view or an earlier one move to the next after it."""
    size: int = 0
    """The replicas that the cluster file gives the group."""
    roster: int = 0
    """`Cluster.roster` of the file in force. An agent with another reads its own again."""
    configuration: int = 0
    """In a group that elects: how often its voters have changed."""
    voters: tuple[int, ...] = ()
    former: tuple[int, ...] = ()
    """The last configuration's voters, until a majority of the new ones have begun a view."""


class LinkReport(NamedTuple):
    reaches: tuple[int, ...] = ()
    """The switches that answer the replica's probes."""
    narrow: tuple[int, ...] = ()
    """Those of them that answer small probes but not full-size ones."""
    misses: tuple[int, ...] = ()
    """The members that it is out of touch with."""


class LogReport(NamedTuple):
    last: int = 0
    commit: int = 0
    applied: int = 0
    entries: int = 0
    """How many it holds in memory."""


class ReadReport(NamedTuple):
    served: int = 0
    rejected: int = 0
    arrived: int = 0
    queued: int = 0
    """For each read that has arrived, the reads that were taken in the same step."""


class CommandReport(NamedTuple):
    """Counts of Redis commands, of which one request may hold many."""

    reads: int = 0
    fast_reads: int = 0
    writes: int = 0
    faults: int = 0
    """Those whose rule raised an exception, which became their error reply."""


class Registers(NamedTuple):
    """The active switch's, as the last probe found them."""

    lap: int = 0
    seq: int = 0
    last_committed: int = 0


class StoreReport(NamedTuple):
    slow: bool = False
    """Redis is at work on a long command, or loads a snapshot. It is alive, and no stall."""
    hung: bool = False
    """Redis or the disk makes no progress. The controller takes such a report for silence."""
    trouble: str = ""
    """A cause to show in status, such as a failed write or snapshot."""
    copied: int = 0
    """Snapshot bytes received, which count as progress."""
    memory: int = 0
    max_memory: int = 0
    full: bool = False
    """Writes that would grow the data get Redis's OOM error."""
    kept: tuple[int, int, int] = (0, 0, 0)
    """(generation, view, log index) of an out-of-date copy, kept until a replacement is in hand."""
    digest: tuple[int, int, int, bytes] = (0, 0, 0, b"")
    """(number, log index, keys, digest) of the last verification that finished."""


class DiskReport(NamedTuple):
    """What a replica has taken over from its disk, if anything."""

    lives: tuple[int, int] = (0, 0)
    """The range of the incarnations whose log it has."""
    generation: int = 0
    view: int = -1
    whole: bool = False
    """It is loaded, and the disk has this life's incarnation too."""


@message
class Report(NamedTuple):
    """A replica's heartbeat."""

    group: int
    replica: int
    nonce: int
    """Drawn at random for each life of the replica, which begins with no data but its disk's."""
    incarnation: int = 0
    """Orders those lives. It is 0 until the controller has assigned one."""
    serial: int = 0
    owner: int = 0
    revision: int = 0
    generation: int = 0
    epoch: int = 0
    view: int = -1
    ready: bool = False
    """It holds the group's data. For a replica outside the view: it is close enough to join."""
    leads: bool = False
    links: LinkReport = LinkReport()
    log: LogReport = LogReport()
    reads: ReadReport = ReadReport()
    registers: Registers = Registers()
    store: StoreReport = StoreReport()
    disk: DiskReport = DiskReport()
    normal_view: int = -1
    """In a group that elects: the last view that it has begun."""
    roster: int = 0
    commands: CommandReport = CommandReport()


@message
class Verify(NamedTuple):
    """Asks a group's replicas for a digest of their data, all at one log index."""

    number: int


@message
class Recall(NamedTuple):
    """Asks an agent what it was last told, to rebuild a lost state file."""


@message
class Recollection(NamedTuple):
    group: int
    replica: int
    config: Config
    """All defaults if it has been told nothing."""
