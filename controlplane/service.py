"""The controller's process: sockets, a store and one thread a switch around its decisions."""

import contextlib
import logging
import queue
import secrets
import select
import signal
import socket
import sys
import time
from collections.abc import Callable
from typing import Final, NoReturn

from harmonia import cluster_file
from harmonia.cluster import Cluster, Endpoint, Etcd, controller_name
from harmonia.codegen.build import Pipeline, build
from harmonia.codegen.program import Program
from harmonia.control import Report
from harmonia.control.channel import ControlSocket
from harmonia.controlplane.admin import STANDBY, AdminReply, AdminRequest
from harmonia.controlplane.controller import Controller
from harmonia.controlplane.extensions import Extensions
from harmonia.controlplane.groups.health import Action
from harmonia.controlplane.requests import Desk, Requests
from harmonia.controlplane.store.file import StateFile
from harmonia.controlplane.store.resume import in_force
from harmonia.controlplane.store.state import State
from harmonia.controlplane.switches.driver import SwitchDriver
from harmonia.errors import HarmoniaError, InputError

STEP: Final = 0.02
"""The longest time between two looks at the clock."""

logger = logging.getLogger(__name__)


def run_controller(cluster: Cluster, index: int = 0) -> None:
    """Control the cluster, or with etcd stand by to, until SIGTERM."""
    if not 0 <= index < len(cluster.controllers):
        raise InputError(f"the cluster file has {len(cluster.controllers)} controllers")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    file = cluster_file.Reloader(cluster)
    if cluster.etcd is not None:
        _run_among_others(file, cluster.etcd, index)
    with contextlib.closing(StateFile(cluster.state_file)) as store:
        controller, pipeline = _controller(cluster, store.load()), _pipeline(cluster)
        with contextlib.closing(_listen(cluster, index)) as control:
            desk = Desk("controller", file, control, alarms=list)
            _Service(desk, controller, pipeline, store.save, lambda: True).run()


def _controller(cluster: Cluster, stored: State | None, edited: bool = False) -> Controller:
    cluster = in_force(cluster, stored, edited)
    return Controller(cluster, stored, secrets.randbits(62) + 1, time.monotonic())


def _pipeline(cluster: Cluster) -> Pipeline:
    pipeline = build(Program.of(cluster))
    logger.info("%s", pipeline.origin)
    return pipeline


def _listen(cluster: Cluster, index: int) -> ControlSocket:
    return ControlSocket(cluster, cluster.controllers[index], "another controller")


def _run_among_others(file: cluster_file.Reloader, etcd: Etcd, index: int) -> NoReturn:
    """Each term is a controller's start, from the stored state."""
    from harmonia.controlplane.store.election import Election

    name, cluster = controller_name(index), file.latest
    election, pipeline, logged = Election(etcd, name), _pipeline(cluster), ""
    with contextlib.closing(_listen(cluster, index)) as control:
        desk = Desk(name, file, control, lambda: election.alarms)
        election.start()
        while True:
            if (term := election.term) is None:
                _stand_by(control, f"{name} stands by: {election.standing}")
                if election.standing != logged:
                    logger.info("standing by: %s", logged := election.standing)
                continue
            logger.info("leading")
            try:
                controller = _controller(cluster, term.load(), edited=file.look() != cluster)
                _Service(desk, controller, pipeline, term.save, term.holds).run()
            except HarmoniaError as error:
                if term.holds():
                    raise
                logger.warning("%s", error)
            logger.warning("no longer leading")
            logged = ""


def _stand_by(control: ControlSocket, standing: str) -> None:
    select.select([control.socket], [], [], STEP)
    for message, sender in control.receive():
        if isinstance(message, AdminRequest):
            control.send(AdminReply.of(message, STANDBY, standing), sender)


class _Service:
    def __init__(
        self,
        desk: Desk,
        controller: Controller,
        pipeline: Pipeline,
        save: Callable[[State], None],
        leads: Callable[[], bool],
    ) -> None:
        self._controller = controller
        self._pipeline = pipeline
        self._control = desk.control
        self._save = save
        self._leads = leads
        self._drivers: dict[str, SwitchDriver] = {}
        self._driven: Cluster | None = None
        self._news: queue.SimpleQueue[tuple[str, int | None, dict[int, int]]] = queue.SimpleQueue()
        """From the drivers. Each adds at most one item for each plan or connection."""
        self._bell, self._ring = socket.socketpair()
        self._ring.setblocking(False)
        self._requests = Requests(desk, controller, self._drivers)
        self._extensions = Extensions(controller, pipeline)
        self._logged: dict[int, tuple[object, ...]] = {}
        self._logged_actions: dict[int, Action] = {}

    def run(self) -> None:
        """For as long as this controller leads."""
        with self._bell, self._ring, contextlib.closing(self._requests):
            try:
                self._extensions.start()
                while self._leads():
                    self._step()
            finally:
                self._extensions.close()
                for driver in self._drivers.values():
                    driver.stop()

    def _notify(self, name: str, connection: int | None, epochs: dict[int, int]) -> None:
        self._news.put((name, connection, epochs))
        with contextlib.suppress(OSError):
            self._ring.send(b"!")

    def _step(self) -> None:
        controller = self._controller
        if self._bell in select.select([self._control.socket, self._bell], [], [], STEP)[0]:
            self._bell.recv(4096)
        now = time.monotonic()
        while not self._news.empty():
            controller.on_switch(*self._news.get(), now)
        requests = []
        for message, sender in self._control.receive():
            if isinstance(message, Report) and self._is_from_its_place(message, sender):
                controller.on_report(message, now)
            elif isinstance(message, AdminRequest):
                requests.append((message, sender))
        answers = [(self._obey(each, sender, now), sender) for each, sender in requests]
        self._decide(now)
        for answer, sender in answers:
            if answer is not None and self._leads():
                self._control.send(answer, sender)

    def _obey(self, request: AdminRequest, sender: Endpoint, now: float) -> AdminReply | None:
        if request.command == "keep_entry":
            return self._extensions.keep_entry(request)
        return self._requests.obey(request, sender, now)

    def _is_from_its_place(self, report: Report, sender: Endpoint) -> bool:
        """A retired machine may still run, and another have its place."""
        groups = self._controller.cluster.groups[report.group :][:1]
        return any(r.control == sender for g in groups for r in g.replicas[report.replica :][:1])

    def _decide(self, now: float) -> None:
        effects, cluster = self._controller.step(now), self._controller.described
        if effects.store is not None:
            self._save(effects.store)
        if not self._leads():
            return
        if self._controller.may_touch_switches and self._driven is not cluster:
            self._drive(cluster)
        for name, connection, services in effects.plans:
            self._drivers[name].plan(connection, services)
        for group, replica, config in effects.configs:
            self._control.send(config, cluster.groups[group].replicas[replica].control)
        self._extensions.announce_epochs()
        self._log()

    def _drive(self, cluster: Cluster) -> None:
        self._driven, drivers = cluster, self._drivers
        for name in drivers.keys() - {switch.name for switch in cluster.switches}:
            drivers.pop(name).stop()
        for switch in cluster.switches:
            if switch.name not in drivers:
                driver = SwitchDriver(
                    cluster,
                    switch,
                    self._pipeline,
                    self._notify,
                    self._leads,
                    self._extensions.attach,
                )
                drivers[switch.name] = driver
                driver.start()
            drivers[switch.name].cluster = cluster

    def _log(self) -> None:
        for number, group in enumerate(self._controller.groups):
            state, status = group.state, group.status
            switch = self._controller.cluster.schedulers[state.switch].name
            readers = [state.replicas[index] for index in status.readers]
            if group.last_action and group.last_action != self._logged_actions.get(number):
                self._logged_actions[number] = group.last_action
                logger.warning("group %d: %s", number, group.last_action.text)
            facts = (status.health, state.epoch, switch, state.view, readers, status.detail)
            if facts != self._logged.get(number):
                self._logged[number] = facts
                logger.info("group %d %s: epoch %d on %s, view %d, readers %s %s", number, *facts)
