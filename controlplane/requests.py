"""The controller's answers to operators. `admin` is the other end."""

import dataclasses
import logging
import threading
import zlib
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Final, NamedTuple

from harmonia import __version__, cluster_file
from harmonia.cluster import Cluster, Endpoint
from harmonia.control import Verify
from harmonia.control.channel import ControlSocket
from harmonia.controlplane import growth
from harmonia.controlplane.admin import NOT_YET, AdminReply, AdminRequest, fingerprint
from harmonia.controlplane.controller import Controller
from harmonia.controlplane.groups import verification
from harmonia.controlplane.status import describe
from harmonia.controlplane.switches.driver import SwitchDriver
from harmonia.errors import HarmoniaError, InputError, Unavailable

MAX_REMEMBERED: Final = 1024
"""Requests that changed something, kept so that a repeat is not carried out."""
MAX_STATUS_READS: Final = 8
_LOCAL: Final = (
    *("run_dir", "state_file", "data_dir", "secret_file", "tls", "client_netns", "etcd"),
    *("templates", "applications"),
)

logger = logging.getLogger(__name__)


class Desk(NamedTuple):
    """What a controller's process answers with, in all its terms."""

    name: str
    file: cluster_file.Reloader
    control: ControlSocket
    alarms: Callable[[], list[str]]
    """etcd's."""


class Requests:
    def __init__(
        self, desk: Desk, controller: Controller, drivers: Mapping[str, SwitchDriver]
    ) -> None:
        self._desk = desk
        self._controller = controller
        self._drivers = drivers
        self._send = desk.control.send
        self._answers: dict[int, AdminReply] = {}
        self._readers = ThreadPoolExecutor(1)
        self._reads = threading.Semaphore(MAX_STATUS_READS)

    def close(self) -> None:
        self._readers.shutdown(wait=False)

    def obey(self, request: AdminRequest, sender: Endpoint, now: float) -> AdminReply | None:
        if request.command == "overview":
            return AdminReply.of(request, 0, self._describe(now))
        if request.command == "status":
            if self._reads.acquire(blocking=False):
                self._readers.submit(self._add_counters, self._describe(now), request, sender)
            return None
        if request.command == "verify":
            return self._verify(request, now)
        if request.number not in self._answers:
            if len(self._answers) >= MAX_REMEMBERED:
                del self._answers[next(iter(self._answers))]
            try:
                answer = AdminReply.of(request, 0, self._carry_out(request, now))
            except Unavailable as error:
                return AdminReply.of(request, NOT_YET, str(error))
            except HarmoniaError as error:
                answer = AdminReply.of(
                    request, 2 if isinstance(error, InputError) else 1, str(error)
                )
            self._answers[request.number] = answer
        return self._answers[request.number]

    def _verify(self, request: AdminRequest, now: float) -> AdminReply:
        match request.arguments:
            case (int(group), int(number)) if 0 <= group < len(self._controller.cluster.groups):
                for replica in self._controller.cluster.groups[group].replicas:
                    self._send(Verify(number), replica.control)
                poll = verification.poll(self._controller.groups[group], number, now)
                return AdminReply.of(request, 0, poll)
        return AdminReply.of(request, 2, "there is no such group to verify")

    def _carry_out(self, request: AdminRequest, now: float) -> object:
        controller = self._controller
        if request.command != "apply":  # That is asked again and again, until it is done.
            logger.info("request: %s %s", request.command, request.arguments)
        if not controller.may_touch_switches:
            raise Unavailable("the controller has not heard from the replicas yet")
        match request.command, request.arguments:
            case "failover", (str() | None as to, int() | None as group):
                controller.failover(to, group)
            case "tune", (bool() | None as on, int() | None as stages, int() | None as slots):
                controller.tune(on, stages, slots)
            case "set_idle", (str(name), bool(idle)):
                return controller.set_idle(name, idle, now)
            case "recover", (int(number), bool(force)):
                return controller.recover(number, force, now)
            case "changes", (bytes(packed),):
                return growth.describe(controller, self._proposed(packed), now)
            case "apply", _:
                return growth.advance(controller, self._changed_file([*request.arguments]), now)
            case _:
                raise InputError(f"the controller does not know the request {request.command!r}")
        return None

    def _add_counters(
        self, status: dict[str, Any], request: AdminRequest, sender: Endpoint
    ) -> None:
        """Off the main thread, since a switch may be slow to answer."""
        try:
            for switch in status["switches"]:
                if (driver := self._drivers.get(switch["name"])) is None:
                    continue
                decisions, switch["refused_packets"] = driver.counters()
                switch["detail"] = driver.trouble
                for (group, decision), count in decisions.items():
                    status["groups"][group]["counters"][decision.name.lower()] += count
                for group, count in driver.waits().items():
                    status["groups"][group]["waited_reads"] += count
            self._send(AdminReply.of(request, 0, status), sender)
        finally:
            self._reads.release()

    def _describe(self, now: float) -> dict[str, Any]:
        cluster, status = self._controller.cluster, describe(self._controller, now)
        entries = (entry for group in status["groups"] for entry in group["replicas"])
        for replica, entry in zip(cluster.replicas, entries, strict=True):
            if refusal := self._desk.control.refusal(replica.control):
                entry["trouble"] = refusal
        return status | {
            "release": __version__,
            "controller": self._desk.name,
            "controllers": len(cluster.controllers),
            "etcd_alarms": self._desk.alarms(),
            "unapplied": self._desk.file.look() != self._controller.described,
        }

    def _proposed(self, packed: bytes) -> Cluster:
        """An operator's cluster, with this machine's paths for the files that both have."""
        own = self._controller.described
        try:
            text = zlib.decompressobj().decompress(packed, 16 * cluster_file.MAX_BYTES).decode()
        except (zlib.error, UnicodeDecodeError) as error:
            raise InputError(f"the cluster file did not arrive whole: {error}") from error
        cluster = cluster_file.parse(text, Path("the cluster file"))
        local = {key: getattr(own, key) for key in _LOCAL if getattr(cluster, key)}
        return dataclasses.replace(cluster, **{key: each for key, each in local.items() if each})

    def _changed_file(self, wanted: list[int]) -> Cluster:
        """This controller's own copy, which must be the one that the operator means."""
        name, file = self._desk.name, self._desk.file
        cluster = file.look()
        if file.problem or fingerprint(cluster) != wanted:
            path = cluster.origin.path if cluster.origin else "its cluster file"
            cause = file.problem or f"{path} differs from this file"
            raise InputError(f"at {name}, {cause}; copy the new file to every machine first")
        return cluster
