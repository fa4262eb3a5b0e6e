"""A P4Runtime client. Every call has a deadline."""

import contextlib
import functools
import hashlib
import queue
import secrets
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Final

import grpc
from google.protobuf import text_format
from google.rpc import code_pb2, status_pb2
from p4.config.v1 import p4info_pb2
from p4.v1 import p4runtime_pb2 as pb
from p4.v1 import p4runtime_pb2_grpc

from harmonia.cluster import Tls
from harmonia.controlplane.switches.entities import Entities, multicast_group
from harmonia.controlplane.switches.tables import Tables
from harmonia.errors import HarmoniaError, InputError

DEADLINE: Final = 2.0
PUSH_DEADLINE: Final = 60.0
"""The eBPF engine compiles a program that it has not seen before."""
MAX_UNSENT: Final = 1024
"""Packet-outs."""

_LOWEST: Final = 1 << 64
_TAG: Final = int.from_bytes(b"HARM")
"""The low 32 bits of a controller's election ID. Each bid raises the bits above them."""
_OUTRANKING: Final = 2 << 64
"""A client that bids this or more, with no tag, means to take the switch from the controller."""

_DEPOSED: Final = "this controller no longer leads"
_OPTIONS: Final = (
    ("grpc.enable_http_proxy", 0),
    # A channel of its own notices a restarted switch at once, with no back-off from earlier ones.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.max_receive_message_length", 64 << 20),
)


class SwitchError(HarmoniaError):
    """A switch did not answer, or refused."""

    def __init__(self, message: str, code: str = "UNKNOWN") -> None:
        super().__init__(message)
        self.code = code
        """The name of gRPC's code for the cause."""


class Connection:
    """One connection as a switch's primary controller. It is not reused after an error."""

    def __init__(
        self,
        target: str,
        device_id: int,
        tls: Tls | None,
        on_loss: Callable[[], None],
        leads: Callable[[], bool] = lambda: True,
    ) -> None:
        """It bids and writes only while it `leads`. So the next leader's bid is the higher one."""
        self._leads = leads
        self._device = device_id
        self._channel = open_channel(target, tls)
        self._stub = p4runtime_pb2_grpc.P4RuntimeStub(self._channel)
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._verdict: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self.lost: str | None = None
        """Why this connection is no longer primary."""
        self.on_message: Callable[[Any], None] = lambda _: None
        """Takes what the stream brings beside arbitration, on the stream's thread."""
        try:
            self._arbitrate(on_loss)
        except SwitchError:
            self.close()
            raise

    def _arbitrate(self, on_loss: Callable[[], None]) -> None:
        # A bid below every controller's, to which the switch answers with the highest that it saw.
        self._bid(1 << 63 | secrets.randbits(63))
        stream = self._stub.StreamChannel(iter(self._requests.get, None))
        threading.Thread(target=self._listen, args=(stream, on_loss), daemon=True).start()
        try:
            problem = self._verdict.get(timeout=DEADLINE)
        except queue.Empty:
            problem = f"no answer in {DEADLINE:.0f} s"
        if problem is not None:
            raise SwitchError(problem)

    def _bid(self, number: int) -> None:
        self._election = pb.Uint128(high=number >> 64, low=number & (1 << 64) - 1)
        claim = pb.MasterArbitrationUpdate(device_id=self._device, election_id=self._election)
        self._requests.put(pb.StreamMessageRequest(arbitration=claim))

    def _listen(self, stream: Any, on_loss: Callable[[], None]) -> None:
        reason, claimed = "the switch closed the connection", None
        try:
            for response in stream:
                if not response.HasField("arbitration"):
                    self.on_message(response)
                    continue
                update = response.arbitration
                highest = update.election_id.high << 64 | update.election_id.low
                if not self._leads():
                    reason = _DEPOSED
                    break
                if claimed is None and not _is_outranked(highest, update.status.code):
                    claimed = _next_bid(highest)
                    self._bid(claimed)
                elif claimed is None or highest > claimed:
                    reason = "a client with a higher election ID is primary"
                    break
                elif highest == claimed and update.status.code == code_pb2.OK:
                    self._verdict.put(None)
        except grpc.RpcError as error:
            reason = ": ".join(_describe(error))
        self.lost = reason
        self._verdict.put(reason)
        on_loss()

    def ensure_pipeline(self, p4info: str, config: bytes) -> bool:
        """Push the pipeline unless the switch runs it already, since a push clears all state."""
        info = parse_p4info(p4info)
        self._entities = Entities(info)
        cookie = int.from_bytes(hashlib.sha256(config).digest()[:8])
        if (running := self._cookie()) == cookie:
            return False
        if running is not None:
            self._delete_multicast_groups()
        request = pb.SetForwardingPipelineConfigRequest(
            device_id=self._device,
            election_id=self._election,
            action=pb.SetForwardingPipelineConfigRequest.VERIFY_AND_COMMIT,
            config={"p4info": info, "p4_device_config": config, "cookie": {"cookie": cookie}},
        )
        self._require_lead()
        with explained("pushing the pipeline"):
            self._stub.SetForwardingPipelineConfig(request, timeout=PUSH_DEADLINE)
        return True

    def _delete_multicast_groups(self) -> None:
        """A push makes BMv2 forget its groups but keep their copies, which would then add up."""
        groups = self.read([multicast_group(0)], DEADLINE)
        self.write([pb.Update(type=pb.Update.DELETE, entity=group) for group in groups])

    def _cookie(self) -> int | None:
        kind = pb.GetForwardingPipelineConfigRequest.COOKIE_ONLY
        request = pb.GetForwardingPipelineConfigRequest(device_id=self._device, response_type=kind)
        with explained("asking for the pipeline"):
            try:
                response = self._stub.GetForwardingPipelineConfig(request, timeout=DEADLINE)
            except grpc.RpcError as error:
                if error.code() == grpc.StatusCode.FAILED_PRECONDITION:
                    return None
                raise
        return int(response.config.cookie.cookie) if response.HasField("config") else None

    def read_tables(self, only: str | None = None, deadline: float = DEADLINE) -> Tables:
        """One table's entries, or all that the controller's tables and groups hold."""
        return self._entities.decode(self.read(self._entities.queries(only), deadline))

    def read_counter(self, name: str, indices: list[int]) -> dict[int, int]:
        found = self.read([self._entities.counter(name, index) for index in indices], DEADLINE)
        return {e.counter_entry.index.index: e.counter_entry.data.packet_count for e in found}

    def clear_counter(self, name: str, indices: list[int]) -> None:
        cells = [self._entities.counter(name, index) for index in indices]
        for cell in cells:
            cell.counter_entry.data.SetInParent()
        self.write([pb.Update(type=pb.Update.MODIFY, entity=cell) for cell in cells])

    def read(self, entities: list[Any], deadline: float) -> list[Any]:
        if not entities:
            return []
        request = pb.ReadRequest(device_id=self._device, entities=entities)
        with explained("reading"):
            responses = self._stub.Read(request, timeout=deadline)
            return [entity for response in responses for entity in response.entities]

    def reconcile(self, held: Tables, wanted: Tables) -> None:
        """Write the difference. With none, nothing is sent."""
        for updates in self._entities.batches(held, wanted):
            self.write(updates)

    def write(self, updates: list[Any]) -> None:
        if updates:
            request = pb.WriteRequest(
                device_id=self._device, election_id=self._election, updates=updates
            )
            self._require_lead()
            with explained("writing"):
                self._stub.Write(request, timeout=DEADLINE + len(updates) / 100)

    def send_packet(self, packet_out: Any) -> None:
        """It is dropped if the switch is behind."""
        if self._requests.qsize() < MAX_UNSENT and self._leads():
            self._requests.put(pb.StreamMessageRequest(packet=packet_out))

    def _require_lead(self) -> None:
        if not self._leads():
            raise SwitchError(_DEPOSED)

    def close(self) -> None:
        self.lost = self.lost or "the connection is closed"
        self._requests.put(None)
        self._channel.close()


def open_channel(target: str, tls: Tls | None) -> Any:
    if tls is None:
        return grpc.insecure_channel(target, _OPTIONS)
    return grpc.secure_channel(target, _credentials(tls), _OPTIONS)


@functools.lru_cache(maxsize=4)
def parse_p4info(text: str) -> Any:
    return text_format.Parse(text, p4info_pb2.P4Info(), allow_unknown_field=True)


def _is_outranked(highest: int, status: int) -> bool:
    """Whether a client that is still connected has claimed the switch."""
    has_primary: bool = status == code_pb2.ALREADY_EXISTS
    return has_primary and highest >= _OUTRANKING and highest % (1 << 32) != _TAG


def _next_bid(highest: int) -> int:
    """A switch may remember an ID after its client has gone. The greatest can only be equalled."""
    bid = ((max(highest, _LOWEST) >> 32) + 1) << 32 | _TAG
    return highest if bid >> 128 else bid


def _credentials(tls: Tls) -> Any:
    def read(path: Path) -> bytes:
        try:
            return path.read_bytes()
        except OSError as error:
            raise InputError(f"the TLS file {path} cannot be read: {error.strerror}") from error

    return grpc.ssl_channel_credentials(read(tls.ca), read(tls.key), read(tls.certificate))


@contextlib.contextmanager
def explained(doing: str) -> Iterator[None]:
    try:
        yield
    except grpc.RpcError as error:
        code, cause = _describe(error)
        raise SwitchError(f"{doing}: {code}: {cause}", code) from None
    except ValueError as error:  # Another thread has closed the channel.
        raise SwitchError(f"{doing}: {error}") from None


def _describe(error: Any) -> tuple[str, str]:
    """A failed call's code and cause, down to the first update of a batch that was refused."""
    for name, value in error.trailing_metadata() or ():
        if name == "grpc-status-details-bin":
            for detail in status_pb2.Status.FromString(value).details:
                update = pb.Error()
                if detail.Unpack(update) and update.canonical_code != code_pb2.OK:
                    return code_pb2.Code.Name(update.canonical_code), update.message
    return error.code().name, error.details() or ""
