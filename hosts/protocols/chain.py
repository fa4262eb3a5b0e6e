"""Chain replication (van Renesse and Schneider, 2004).

Writes enter at the head, and each member applies them and passes them on. The tail commits, answers
and serves the normal reads. Acks only let the others forget, so under load they are rare.
"""

from harmonia.hosts.protocols.managed import Managed


class Chain(Managed):
    def links(self) -> tuple[int | None, tuple[int, ...]]:
        place = self.members.index(self.host.me)
        return self.members[place - 1] if place else None, self.members[place + 1 : place + 2]

    @property
    def committer(self) -> int:
        return self.members[-1]

    @property
    def horizon(self) -> float:
        return self.log.last if self.serving else super().horizon

    @property
    def is_tail(self) -> bool:
        return self.serving and not self.feeds

    def on_reads(self, reads: list[bytes]) -> None:
        if self.is_tail:
            self.host.serve(reads)
        else:
            self.host.refuse(reads)

    def advance(self) -> None:
        self.pass_on()
        self.host.apply(self.log.last, answer=not self.feeds)
        if not self.feeds:
            self.host.complete(self.log.commit)
        if self.intake is not None:
            self.intake.acknowledge(lazily=True)

    def pass_on(self) -> None:
        """Send new entries down the chain, and take the commit point from below."""
        if not self.feeds:
            self.log.commit_to(self.log.last)
        for successor in self.feeds.values():
            self.log.commit_to(successor.done)
            successor.push()
