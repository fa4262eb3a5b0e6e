"""Which controller may write.

The primary is the client that holds the highest election ID ever seen. While none does there is no
primary, as the specification says; BMv2 would promote a lower ID. Only the default role exists.
"""

import queue
import threading
from dataclasses import dataclass, field
from typing import Any, Final

from p4.v1 import p4runtime_pb2 as pb

from harmonia.switch.server.status import StatusError, number_of

MAX_CLIENTS: Final = 16
MAX_UNREAD: Final = 256
"""Messages that wait for one client. A client that lets more pile up is disconnected."""


@dataclass(eq=False)
class Client:
    """One open stream."""

    outbox: queue.SimpleQueue[Any] = field(default_factory=queue.SimpleQueue)
    """Responses. None ends the stream, and a StatusError ends it with that error."""
    election_id: int | None = None
    has_bid: bool = False
    ended: bool = False

    def send(self, response: Any) -> None:
        if self.outbox.qsize() >= MAX_UNREAD:
            response = StatusError("RESOURCE_EXHAUSTED", "the client does not read its stream")
        if not self.ended:
            self.ended = response is None or isinstance(response, StatusError)
            self.outbox.put(response)


def _election_id(message: Any) -> int | None:
    if not message.HasField("election_id"):
        return None
    return int(message.election_id.high << 64 | message.election_id.low)


class Arbiter:
    def __init__(self, device_id: int) -> None:
        self._device_id = device_id
        self._lock = threading.Lock()
        self._clients: list[Client] = []
        self._highest: int | None = None

    def check_device(self, message: Any) -> None:
        if message.device_id != self._device_id:
            raise StatusError(
                "NOT_FOUND", f"this is device {self._device_id}, not {message.device_id}"
            )

    def check_primary(self, request: Any) -> None:
        self.check_device(request)
        if request.role or request.role_id:
            raise StatusError("NOT_FOUND", "only the default role exists")
        with self._lock:
            primary = self._primary()
        if primary is None or _election_id(request) != primary:
            raise StatusError("PERMISSION_DENIED", "the election ID is not the primary client's")

    def join(self) -> Client:
        with self._lock:
            if len(self._clients) >= MAX_CLIENTS:
                raise StatusError(
                    "RESOURCE_EXHAUSTED", f"{MAX_CLIENTS} clients are connected already"
                )
            self._clients.append(Client())
            return self._clients[-1]

    def bid(self, client: Client, update: Any) -> None:
        """Take a client's arbitration update, and tell those whom it concerns."""
        if client.has_bid and update.device_id != self._device_id:
            raise StatusError("FAILED_PRECONDITION", "a stream cannot change its device")
        self.check_device(update)
        if update.role.name or update.role.id:
            raise StatusError("UNIMPLEMENTED", "only the default role exists")
        offered = _election_id(update)
        with self._lock:
            taken = (other.election_id for other in self._clients if other is not client)
            if offered is not None and offered in taken:
                raise StatusError("INVALID_ARGUMENT", "another client has this election ID")
            before = self._primary()
            client.election_id, client.has_bid = offered, True
            if offered is not None:
                self._highest = max(offered, self._highest or 0)
            self._announce([client] if self._primary() == before else self._clients)

    def leave(self, client: Client) -> None:
        with self._lock:
            if client in self._clients:
                before = self._primary()
                self._clients.remove(client)
                if self._primary() != before:
                    self._announce(self._clients)

    def is_primary(self, client: Client) -> bool:
        return client.election_id is not None and client.election_id == self._highest

    def offer(self, response: Any) -> None:
        """Send to the primary. With none, or with one that is behind, the message is dropped."""
        with self._lock:
            for client in self._clients:
                if self.is_primary(client) and client.outbox.qsize() < MAX_UNREAD // 2:
                    client.send(response)

    def _primary(self) -> int | None:
        held = any(client.election_id == self._highest for client in self._clients)
        return self._highest if held else None

    def _announce(self, clients: list[Client]) -> None:
        primary = self._primary()
        for client in clients:
            if not client.has_bid:
                continue
            response = pb.StreamMessageResponse()
            update = response.arbitration
            update.device_id = self._device_id
            if self._highest is not None:
                update.election_id.high, update.election_id.low = divmod(self._highest, 1 << 64)
            if primary is None:
                code, text = "NOT_FOUND", "there is no primary"
            else:
                is_primary = client.election_id == primary
                code, text = ("OK", "is primary") if is_primary else ("ALREADY_EXISTS", "is backup")
            update.status.code, update.status.message = number_of(code), text
            client.send(response)
