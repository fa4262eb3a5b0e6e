"""Primary-backup (Budhiraja and others, 1993).

The primary sends each write to all backups in parallel, and they apply it at once. When all have
it the primary applies it too and answers, so the primary's store holds only committed data.
"""

from harmonia.hosts.protocols.feed import push_all
from harmonia.hosts.protocols.managed import Managed


class PrimaryBackup(Managed):
    def links(self) -> tuple[int | None, tuple[int, ...]]:
        return (None, self.members[1:]) if self.leads else (self.members[0], ())

    @property
    def horizon(self) -> float:
        if not self.serving:
            return super().horizon
        return self.log.commit if self.leads else self.log.last

    @property
    def idle(self) -> bool:
        return super().idle and not (self.leads and self.log.commit < self.log.last)

    def on_reads(self, reads: list[bytes]) -> None:
        if self.leads:
            self.host.serve(reads)
        else:
            self.host.refuse(reads)

    def tick(self) -> None:
        super().tick()
        for backup in self.feeds.values():
            backup.tell_commit(lazily=True)

    def advance(self) -> None:
        log = self.log
        if self.intake is not None:
            self.host.apply(log.last)
            self.intake.acknowledge()
            return
        log.commit_to(min((backup.have for backup in self.feeds.values()), default=log.last))
        push_all(self.feeds.values(), log.last)
        self.host.apply(log.commit, answer=True)
        self.host.complete(log.commit)
