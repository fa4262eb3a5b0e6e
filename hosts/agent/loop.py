"""The replica agent: sockets, a clock and a Redis around the replica's state machine."""

import contextlib
import functools
import gc
import logging
import resource
import secrets
import signal
import socket
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Final, cast

from harmonia import cluster_file
from harmonia.clock import uptime
from harmonia.cluster import Cluster, Endpoint, Link
from harmonia.control import Config, Recall, Report, Verify
from harmonia.control.channel import ControlSocket
from harmonia.errors import HarmoniaError, InputError
from harmonia.hosts.agent.backlog import Backlog
from harmonia.hosts.agent.peers import Peers
from harmonia.hosts.agent.ports import Port, ScapyPort, UdpPort
from harmonia.hosts.disk.directory import DataDirectory
from harmonia.hosts.disk.files import read_running
from harmonia.hosts.disk.interface import DiskFailed
from harmonia.hosts.poller import Poller
from harmonia.hosts.replica.machine import Replica
from harmonia.hosts.replica.peers.transfer import BACKUP, Fetch
from harmonia.hosts.store.interface import StoreFailed
from harmonia.hosts.store.pieces import MAX_BODY
from harmonia.hosts.store.redis_store import RedisStore
from harmonia.hosts.tcp import Listener, Stream, one_message
from harmonia.messages import pack
from harmonia.wire import BULK_PORT, EVENTS_PORT, Op
from harmonia.wire.codec import HEADER_SIZE, OP
from harmonia.wire.events import MAX_RECIPIENTS, MAX_TOPIC_BYTES, Follow

BATCH: Final = 128
"""The most requests taken from a switch in one step, and so in one pipeline to Redis."""

_PortKind = Callable[[Cluster, Link, int], Port]
_PORTS: Final[dict[str, _PortKind]] = {
    "codec": UdpPort,
    "scapy": ScapyPort,
}

logger = logging.getLogger(__name__)


def run_replica(cluster: Cluster, name: str, io: str = "codec") -> None:
    """Serve as this replica until SIGTERM. What its disk lacks, it copies from its group."""
    if io not in _PORTS:
        raise InputError(f"io must be {' or '.join(_PORTS)}, not {io!r}")
    group, me = cluster.locate(name)
    spec = cluster.groups[group].replicas[me]
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))  # For its recipients.
    with contextlib.ExitStack() as stack:
        bell, ring = map(stack.enter_context, socket.socketpair())
        disk = None
        if cluster.data_dir is not None:
            disk = DataDirectory(cluster, spec.name, functools.partial(_ring, ring))
            stack.callback(disk.close)
            _name_suspect(disk.path, "its last run ended")
            stack.callback(_name_suspect, disk.path, "it ends")
        ports = [_PORTS[io](cluster, link, switch) for switch, link in enumerate(spec.links)]
        control = ControlSocket(cluster, spec.control, f"replica {spec.name}")
        stack.callback(control.close)
        neighbours = _neighbours(cluster, spec.control)
        store = RedisStore(cluster.run_dir / spec.name, neighbours, cluster.scripts)
        stack.callback(store.close)
        try:
            nonce = secrets.randbits(62) + 1
            replica = Replica(cluster, group, me, nonce, store, uptime(), disk=disk)
        except (DiskFailed, StoreFailed) as failure:
            raise HarmoniaError(f"its disk cannot be read: {failure}") from failure
        agent = _Agent(cluster, spec.name, replica, store, ports, control, bell)
        # A full collection would walk the log and the client table, for longer than a beat.
        # The young ones wait until there are more objects than one step's commands hold.
        gc.set_threshold(5000, 2, 1 << 30)
        while True:
            agent.step()


def _name_suspect(folder: Path, when: str) -> None:
    if text := read_running(folder).text:
        logger.error("%s while applying %s. If every run does, see `harmonia skip`", when, text)


def _ring(ring: socket.socket) -> None:
    with contextlib.suppress(OSError):
        ring.send(b"!", socket.MSG_DONTWAIT)


def _silence(bell: socket.socket, events: int) -> None:
    bell.recv(4096)


def _neighbours(cluster: Cluster, control: Endpoint) -> int:
    """How many replicas share this one's machine, as their control addresses show."""
    machines = [None if isinstance(r.control, str) else r.control[0] for r in cluster.replicas]
    return machines.count(None if isinstance(control, str) else control[0])


class _Agent:
    def __init__(
        self,
        cluster: Cluster,
        name: str,
        replica: Replica,
        store: RedisStore,
        ports: list[Port],
        control: ControlSocket,
        bell: socket.socket,
    ) -> None:
        """The disk's threads ring the bell."""
        self._cluster = cluster
        self._name = name
        self._file = cluster_file.Reloader(cluster)
        self._roster = self._wanted_roster = cluster.roster
        self._port_kind = cast("_PortKind", type(ports[0]))
        self._replica = replica
        self._store = store
        self._ports = ports
        self._control = control
        self._logged: tuple[object, ...] = ()
        self._trouble = ""
        self._poller = Poller()
        self._backlog = Backlog(BATCH, replica.on_packets)
        self._peers = Peers(cluster, name, replica, self._poller, self._backlog, uptime)
        self._poller.add(control.socket, self._on_control)
        self._poller.add(bell, functools.partial(_silence, bell))
        self._bulk = Listener(self._poller, BULK_PORT, self._on_bulk, HEADER_SIZE + MAX_BODY)
        self._recipients = Listener(
            self._poller,
            EVENTS_PORT,
            one_message(Follow, replica.on_follow),
            3 * MAX_TOPIC_BYTES,
            most=MAX_RECIPIENTS,
            lasting=True,
            on_close=replica.on_unfollow,
        )
        for switch in range(len(ports)):
            self._poll_port(switch)
        self._attach(cluster)

    def _attach(self, cluster: Cluster) -> None:
        """Be in the network of each of its switches, and of no other."""
        group, me = cluster.locate(self._name)
        links, ports = cluster.groups[group].replicas[me].links, self._ports
        while len(ports) > len(links):
            self._poller.remove(ports[-1].socket)
            ports.pop().close()
        for switch in range(len(ports), len(links)):
            ports.append(self._port_kind(cluster, links[switch], switch))
            self._poll_port(switch)
        for listener in (self._bulk, self._recipients):
            listener.attach([link.ip for link in links])

    def _poll_port(self, switch: int) -> None:
        self._poller.add(self._ports[switch].socket, functools.partial(self._on_packets, switch))

    def _follow_file(self) -> str:
        """Take the cluster file that the controller has, if it is here. Return why not."""
        cluster = self._file.look()
        if cluster.roster != self._wanted_roster:
            return self._file.problem or "its cluster file is not the one that the controller has"
        try:
            self._attach(cluster)
            self._peers.attach(cluster)
        except HarmoniaError as error:
            return str(error)
        self._replica.on_cluster(cluster)
        self._cluster, self._roster = cluster, cluster.roster
        logger.info("it follows the changed cluster file")
        return ""

    def step(self) -> None:
        self._poller.run(0 if self._backlog.waiting else self._replica.deadline - uptime())
        self._backlog.end_round()
        wall = time.time()  # Taken first, so that a pause between the two cannot put it ahead.
        if (now := uptime()) < self._replica.deadline:
            return
        effects = self._replica.flush(now, wall)
        self._peers.send(effects)
        for stream, news in effects.news:
            assert isinstance(stream, Stream)
            stream.send(pack(news))
        for switch, packets in effects.packets:
            if switch < len(self._ports):
                self._ports[switch].send(packets)
        if effects.report is not None:
            self._store.check_alive()
            self._report(effects.report)

    def _report(self, report: Report) -> None:
        if self._roster != self._wanted_roster and (trouble := self._follow_file()):
            report = report._replace(store=report.store._replace(trouble=trouble))
        report = report._replace(roster=self._roster)
        for controller in self._cluster.controllers:
            self._control.send(report, controller)
        self._log(report)

    def _on_packets(self, switch: int, events: int) -> None:
        self._backlog.on_packets(switch, self._ports[switch].receive(BATCH))

    def _on_control(self, events: int) -> None:
        for message, sender in self._control.receive():
            if isinstance(message, Config):
                self._on_config(message)
            elif isinstance(message, Verify):
                self._replica.on_verify(message.number)
            elif isinstance(message, Recall):
                self._control.send(self._replica.on_recall(), sender)

    def _on_config(self, config: Config) -> None:
        if self._replica.is_foreign(config):
            raise InputError(
                f"{self._cluster.data_dir}/{self._name} belongs to another cluster than the"
                " controller's state does. Give this replica its own data_dir, or an empty one"
            )
        self._replica.on_config(config, uptime())
        if self._replica.config is config:
            self._wanted_roster = config.roster or self._roster

    def _on_bulk(self, stream: Stream, frame: bytes) -> None:
        if len(frame) == HEADER_SIZE + BACKUP.size and frame[OP] == Op.DOWNLOAD:
            index, life, serial, offset, at_least = BACKUP.unpack_from(frame, HEADER_SIZE)
            fetch = Fetch(-1, (index, life, serial), offset, at_least)
            chunk = self._replica.on_backup(fetch, uptime())
            stream.send(frame[:HEADER_SIZE] + (pack(chunk) if chunk else b""))
        elif len(frame) >= HEADER_SIZE:
            stream.send(self._replica.on_bulk(frame))
        else:
            stream.close()

    def _log(self, report: Report) -> None:
        state = (report.epoch, report.view, report.ready, report.leads)
        if state != self._logged:
            self._logged = state
            text = "epoch %d, view %d, ready %s, leads %s; applied %d"
            logger.info(text, *state, report.log.applied)
        if report.store.trouble != self._trouble:
            self._trouble = report.store.trouble
            logger.warning("%s", self._trouble or "the trouble is over")
