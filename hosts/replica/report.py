"""What a replica tells the controller, and when."""

from typing import Final

from harmonia.control import (
    CommandReport,
    Config,
    DiskReport,
    LinkReport,
    ReadReport,
    Report,
    StoreReport,
)
from harmonia.hosts.protocols.interface import Protocol
from harmonia.hosts.replica.parts import Life, Parts

_NO_DISK: Final = DiskReport()


class Reporter:
    """It reports at each beat, and at once when something that the controller acts on changes."""

    def __init__(self, group: int, parts: Parts, damage: str) -> None:
        self._group = group
        self._parts = parts
        self._serial = 0
        self._told: tuple[object, ...] = ()
        self._failure = ""
        if damage:
            self.on_failure(damage)

    def on_failure(self, cause: str) -> None:
        """It stays in the reports until the replica is ready again."""
        self._failure, self._told = f"{cause}; it copies the data afresh", ()

    def report(
        self, life: Life, protocol: Protocol | None, config: Config, due: bool
    ) -> Report | None:
        parts, standing, lease = self._parts, life.standing, life.standing.lease
        loading, ready, leads, normal = parts.executor.loads > 0, False, False, -1
        if protocol is not None:
            ready = protocol.ready and lease.fenced(standing.now) and not loading
            leads, normal = protocol.leads, protocol.normal_view
        if ready:
            self._failure = ""
        disk = _NO_DISK
        if durability := parts.durability:
            confirmed = durability.confirms((ready, lease.term.view, normal, standing.generation))
            ready = ready and confirmed
            disk = durability.report(confirmed and standing.generation > 0 and not loading)
        news = (ready, leads, lease.term, config, normal, disk)
        if not due and news == self._told:
            return None
        self._told = news
        self._serial += 1
        prober, arrivals, now = parts.prober, parts.arrivals, standing.now
        return Report(
            group=self._group,
            replica=standing.me,
            nonce=standing.nonce,
            incarnation=standing.incarnations[standing.me],
            serial=self._serial,
            owner=config.owner,
            revision=config.revision,
            generation=standing.generation,
            epoch=standing.epoch,
            view=lease.term.view,
            ready=ready,
            leads=leads,
            links=LinkReport(prober.reaches(now), prober.narrow(now), standing.misses),
            log=parts.executor.report(),
            reads=ReadReport(
                parts.reader.served, parts.handler.rejected, arrivals.arrived, arrivals.queued
            ),
            registers=prober.registers,
            store=self._store_report(life),
            disk=disk,
            normal_view=normal,
            commands=CommandReport(
                parts.reader.commands,
                parts.reader.fast_commands,
                parts.state.commands,
                parts.keyspace.faults,
            ),
        )

    def _store_report(self, life: Life) -> StoreReport:
        parts, worker, durability = self._parts, self._parts.worker, self._parts.durability
        kept = parts.data.kept
        trouble = life.fetcher.trouble or life.donor.trouble or self._failure
        if durability and worker.hung and durability.running:
            trouble = f"its Redis makes no progress with {durability.running}"
        if durability:
            trouble = durability.failure or trouble or durability.trouble
        return parts.upkeep.report(parts.log.commit)._replace(
            slow=(worker.slow and worker.working) or bool(durability and durability.slow),
            hung=worker.hung or bool(durability and durability.failure),
            trouble=trouble,
            copied=life.fetcher.copied,
            kept=(kept.generation, kept.view, kept.place.applied) if kept else (0, 0, 0),
        )
