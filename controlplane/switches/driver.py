"""The thread that keeps one switch connected, checked and programmed."""

import contextlib
import itertools
import logging
import threading
import time
from collections.abc import Callable
from typing import Final

from harmonia.cluster import Cluster, Switch
from harmonia.codegen.build import Pipeline
from harmonia.codegen.program import DECISION_BITS, Decision
from harmonia.controlplane.switches import tables
from harmonia.controlplane.switches.p4runtime import Connection, SwitchError
from harmonia.controlplane.switches.tables import GROUPS, Service, Tables
from harmonia.errors import HarmoniaError, InputError

RECONNECT: Final = 0.05
AUDIT_EVERY: Final = 5.0
"""Seconds between comparisons of all tables with what they should hold."""
_REFUSED: Final = "Ingress.refused"

Notify = Callable[[str, int | None, dict[int, int]], None]
"""Takes the arguments of `Controller.on_switch`. It is called on the driver's thread."""

logger = logging.getLogger(__name__)


class SwitchDriver(threading.Thread):
    def __init__(
        self,
        cluster: Cluster,
        switch: Switch,
        pipeline: Pipeline,
        notify: Notify,
        leads: Callable[[], bool] = lambda: True,
        attach: Callable[[str, Connection], None] = lambda switch, connection: None,
    ) -> None:
        """`attach` hears of each connection, once its switch runs the program."""
        super().__init__(name=switch.name, daemon=True)
        self.cluster = cluster
        """May be replaced by one with other hosts. The next plan brings them to the switch."""
        self._switch = switch
        self._leads = leads
        self._stopped = False
        self._pipeline = pipeline
        self._notify = notify
        self._attach = attach
        self._wake = threading.Event()
        self._plan: tuple[int, dict[int, Service]] = (0, {})
        self._connection: Connection | None = None
        self.trouble = "not connected yet"

    def plan(self, connection: int, services: dict[int, Service]) -> None:
        self._plan = (connection, services)
        self._wake.set()

    def stop(self) -> None:
        """Leave the switch as it is."""
        self._stopped = True
        self._wake.set()

    def _may_act(self) -> bool:
        return not self._stopped and self._leads()

    def run(self) -> None:
        switch = self._switch
        for number in itertools.takewhile(lambda _: self._may_act(), itertools.count(1)):
            try:
                connection = Connection(
                    switch.grpc, switch.device_id, self.cluster.tls, self._wake.set, self._may_act
                )
                try:
                    self._attend(number, connection)
                finally:
                    if self._connection is not None:
                        self._connection = None
                        self._notify(switch.name, None, {})
                    connection.close()
            except Exception as error:  # Whatever a switch sends, the link must try again.
                expected = isinstance(error, HarmoniaError)
                if (trouble := str(error) if expected else repr(error)) != self.trouble:
                    self.trouble = trouble
                    logger.warning("switch %s: %s", switch.name, trouble, exc_info=not expected)
            time.sleep(RECONNECT)

    def _attend(self, number: int, connection: Connection) -> None:
        pushed = connection.ensure_pipeline(self._pipeline.p4info, self._pipeline.config)
        held = connection.read_tables()
        if not held.epochs:
            held = self._write(connection, held, {})
        logger.info("switch %s is up%s", self._switch.name, ", with a new pipeline" * pushed)
        self._connection, self.trouble = connection, ""
        self._notify(self._switch.name, number, held.epochs)
        self._attach(self._switch.name, connection)

        timing, done, audited = self.cluster.timing, None, time.monotonic()
        while True:
            self._wake.wait(timing.beat)
            self._wake.clear()
            if not self._may_act():
                return
            if connection.lost:
                raise SwitchError(connection.lost)
            plan = self._plan
            if plan[0] == number and plan is not done:
                held, done = self._write(connection, held, plan[1]), plan
                self._notify(self._switch.name, number, held.epochs)
                continue
            audit = time.monotonic() - audited > AUDIT_EVERY
            found = (
                connection.read_tables() if audit else connection.read_tables(GROUPS, timing.lease)
            )
            if found.epochs != held.epochs:
                raise SwitchError("someone else has changed its epochs or its pipeline")
            if audit:
                audited = time.monotonic()
                connection.reconcile(found, held)

    def _write(self, connection: Connection, held: Tables, services: dict[int, Service]) -> Tables:
        cluster = self.cluster
        wanted = tables.desired(cluster, cluster.switch(self._switch.name), services)
        connection.reconcile(held, wanted)
        # Until its port was trusted, a replica's probes were refused through no fault of its own.
        with contextlib.suppress(InputError):  # An edited program may not count them.
            connection.clear_counter(_REFUSED, sorted(wanted.trusted_ports - held.trusted_ports))
        return wanted

    def counters(self) -> tuple[dict[tuple[int, Decision], int], int]:
        """Each group's decisions, and the packets refused. Nothing from a switch out of reach."""
        connection, switch = self._connection, self._switch
        groups = range(len(self.cluster.groups) if switch.service else 0)
        cells = {
            group << DECISION_BITS | each: (group, each) for group in groups for each in Decision
        }
        hosts = (*self.cluster.clients, *self.cluster.replicas)
        ports = {link.port for host in hosts for link in host.links if link.switch == switch.name}
        if connection is None:
            return {}, 0
        try:
            decisions = connection.read_counter("Ingress.scheduler.decisions", list(cells))
            refused = connection.read_counter(_REFUSED, sorted(ports))
        except HarmoniaError:
            return {}, 0
        return {cells[cell]: count for cell, count in decisions.items()}, sum(refused.values())

    def waits(self) -> dict[int, int]:
        """Each group's reads that were sent to wait. An edited program may not count them."""
        connection = self._connection
        if connection is None or not self._switch.service:
            return {}
        groups = list(range(len(self.cluster.groups)))
        try:
            return connection.read_counter("Ingress.scheduler.waits", groups)
        except HarmoniaError:
            return {}
