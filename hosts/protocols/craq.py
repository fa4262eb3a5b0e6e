"""CRAQ (Terrace and Freedman, 2009): chain replication in which any member serves reads.

The store holds each key's clean version and the log its dirty ones, until the tail's ack comes up
the chain. For a dirty key a member asks the tail what has committed, and answers with that.
"""

from typing import Final, NamedTuple

from harmonia.hosts.protocols.chain import Chain
from harmonia.hosts.protocols.interface import Host
from harmonia.messages import Message, message
from harmonia.wire import Form
from harmonia.wire.codec import FORM, OBJECT

MAX_QUERIES: Final = 256
"""Each is for the dirty reads of one step."""
_WIDE: Final = Form.WIDE.value


@message
class VersionQuery(NamedTuple):
    number: int


@message
class Version(NamedTuple):
    number: int
    commit: int


class Craq(Chain):
    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._dirty: dict[bytes, int] = {}
        """By object ID: the index of its newest version that is not applied."""
        self._wide = 0
        """The index of the last wide write, which makes every key dirty."""
        self._seen = 0
        self._reads: list[bytes] = []
        self._queries: dict[int, tuple[float, list[bytes]]] = {}
        self._number = 0

    def links(self) -> tuple[int | None, tuple[int, ...]]:
        self._dirty, self._wide, self._seen, self._queries = {}, 0, self.log.last, {}
        return super().links()

    def on_reads(self, reads: list[bytes]) -> None:
        if not self.serving:
            self.host.refuse(reads)
        elif self.host.applied == self.log.last:
            self.host.serve(reads)
        else:
            self._reads += reads

    def on_message(self, peer: int, view: int, message: Message) -> None:
        if view != self.view or not self.serving:
            super().on_message(peer, view, message)
        elif isinstance(message, VersionQuery):
            self.host.send(peer, Version(message.number, self.log.commit))
        elif isinstance(message, Version):
            if (query := self._queries.pop(message.number, None)) is not None:
                self.log.commit_to(message.commit)
                self.host.serve(query[1])
        else:
            super().on_message(peer, view, message)

    def tick(self) -> None:
        super().tick()
        if self._queries:  # Their clients have long since tried again.
            oldest = self.host.now - self.host.timing.lease
            self._queries = {n: query for n, query in self._queries.items() if query[0] > oldest}

    def advance(self) -> None:
        self.pass_on()
        self._track_versions()
        cleans = self.host.applied < self.log.commit
        self.host.apply(self.log.commit, answer=self.is_tail)
        if self.intake is not None:
            self.intake.acknowledge(lazily=not cleans)
        if self._reads:
            self._serve_or_query()

    def _track_versions(self) -> None:
        log, dirty = self.log, self._dirty
        if dirty:
            applied = self.host.applied
            for index, entry in enumerate(log.between(applied, log.commit), applied + 1):
                if dirty.get(entry[OBJECT]) == index:
                    del dirty[entry[OBJECT]]
        after = max(self._seen, log.commit)
        for index, entry in enumerate(log.between(after, log.last), after + 1):
            dirty[entry[OBJECT]] = index
            if entry[FORM] & _WIDE:
                self._wide = index
        self._seen = log.last

    def _serve_or_query(self) -> None:
        reads, self._reads = self._reads, []
        clean, contended = self._sort(reads)
        self.host.serve(clean)
        if len(self._queries) >= MAX_QUERIES:
            self.host.refuse(contended)
        elif contended:
            self._number += 1
            self._queries[self._number] = (self.host.now, contended)
            self.host.send(self.members[-1], VersionQuery(self._number))
            self.host.mark("version queried")

    def _sort(self, reads: list[bytes]) -> tuple[list[bytes], list[bytes]]:
        """The clean reads and the dirty ones."""
        if not (dirty := self._dirty):
            return reads, []
        if self._wide > self.log.commit:
            return [], reads
        clean: list[bytes] = []
        contended: list[bytes] = []
        for read in reads:
            (contended if read[OBJECT] in dirty or read[FORM] & _WIDE else clean).append(read)
        return clean, contended
