"""What users add to a controller: applications, and entries in tables of their own.

Invariant: neither the controller's thread nor a switch's driver ever waits for anything here.
"""

import functools
import logging
import threading
from collections.abc import Hashable
from typing import Any, Final

from google.protobuf.message import DecodeError
from p4.v1 import p4runtime_pb2 as pb

from harmonia.codegen.build import Pipeline
from harmonia.controlplane.admin import AdminReply, AdminRequest
from harmonia.controlplane.application import Entry
from harmonia.controlplane.controller import Controller
from harmonia.controlplane.runner import Event, Runner
from harmonia.controlplane.switches.catalog import Catalog
from harmonia.controlplane.switches.kept import KeptEntries
from harmonia.controlplane.switches.p4runtime import Connection, SwitchError, parse_p4info
from harmonia.errors import InputError

_DIGEST_CONFIG: Final = {"max_list_size": 64, "max_timeout_ns": 20_000_000}
"""With no `ack_timeout_ns`, a switch holds back no repeats and needs no acknowledgements."""

logger = logging.getLogger(__name__)


class Extensions:
    """They last for one term of a controller."""

    def __init__(self, controller: Controller, pipeline: Pipeline) -> None:
        self._controller = controller
        self._catalog = Catalog(parse_p4info(pipeline.p4info))
        self._kept = KeptEntries(self._catalog)
        self._runners = [Runner(each, self._obey) for each in controller.cluster.applications]
        self._connections: dict[str, Connection] = {}
        self._turn = threading.Lock()
        self._epochs: dict[int, int] = {}

    def start(self) -> None:
        for runner in self._runners:
            runner.start()

    def close(self) -> None:
        for runner in self._runners:
            runner.stop()

    def announce_epochs(self) -> None:
        """Call it once the controller's state is stored."""
        for number, group in enumerate(self._controller.groups if self._runners else ()):
            if (epoch := group.state.epoch) != self._epochs.get(number, 0):
                self._epochs[number] = epoch
                switch = self._controller.cluster.schedulers[group.state.switch].name
                self._state(number, ("on_epoch", number, epoch, switch))

    def attach(self, switch: str, connection: Connection) -> None:
        """A driver has connected, and its switch runs the program."""
        if self._runners or self._catalog.own_tables:
            threading.Thread(target=self._attend, args=(switch, connection), daemon=True).start()

    def _attend(self, switch: str, connection: Connection) -> None:
        def on_ready() -> None:
            with self._turn:
                self._connections[switch] = connection
                self._state(switch, ("on_ready", switch))
            connection.on_message = functools.partial(self._relay, switch)

        if self._runners:
            self._enable_digests(switch, connection)
        self._kept.follow(switch, connection, on_ready)
        with self._turn:
            if self._connections.get(switch) is connection:
                del self._connections[switch]
                self._state(switch, None)

    def _enable_digests(self, switch: str, connection: Connection) -> None:
        for digest in self._catalog.p4info.digests:
            entity = {"digest_entry": {"digest_id": digest.preamble.id, "config": _DIGEST_CONFIG}}
            try:
                try:
                    connection.write([pb.Update(type=pb.Update.INSERT, entity=entity)])
                except SwitchError:  # An earlier connection has done so.
                    connection.write([pb.Update(type=pb.Update.MODIFY, entity=entity)])
            except SwitchError as error:
                logger.warning("switch %s, digest %s: %s", switch, digest.preamble.name, error)

    def _state(self, subject: Hashable, event: Event | None) -> None:
        for runner in self._runners:
            runner.state(subject, event)

    def _relay(self, switch: str, message: Any) -> None:
        events: list[Event] = []
        if message.HasField("digest"):
            events += (
                ("on_digest", switch, *each) for each in self._catalog.digests(message.digest)
            )
        elif message.HasField("packet"):
            header = self._catalog.packet_in(message.packet)
            events.append(("on_packet", switch, message.packet.payload, header))
        for runner in self._runners:
            for event in events:
                runner.offer(event)

    def keep_entry(self, request: AdminRequest) -> AdminReply:
        """An operator's request. A repeat of it does no harm."""
        try:
            message, wanted = request.arguments
            entry = self._catalog.checked(self._catalog.decode(pb.TableEntry.FromString(message)))
            (self._kept.add if wanted else self._kept.delete)(entry)
        except InputError as error:
            return AdminReply.of(request, 2, str(error))
        except (DecodeError, KeyError, TypeError, ValueError):
            return AdminReply.of(request, 2, "that is no entry of the controller's program")
        return AdminReply.of(request, 0, None)

    def _obey(self, method: str, *arguments: Any) -> list[Entry] | None:
        """An application's call of a method of `Switches`."""
        match method, arguments:
            case "add_entry", (table, match, str(action), parameters, priority):
                self._kept.add(self._catalog.entry(table, match, action, parameters, priority))
            case "delete_entry", (table, match, priority):
                self._kept.delete(self._catalog.entry(table, match, None, {}, priority))
            case "entries", (table,):
                return self._kept.of(table)
            case "send_packet", (switch, frame, header):
                packet = self._catalog.packet_out(frame, header)
                if connection := self._connections.get(
                    self._controller.cluster.switch(switch).name
                ):
                    connection.send_packet(packet)
            case _:
                raise InputError(f"{method} cannot take {arguments!r}")
        return None
