"""The P4Runtime service: its six calls, for one device."""

import contextlib
import itertools
import select
import threading
import time
from collections.abc import Iterator, Mapping
from typing import Any, Final

import grpc
from google.rpc import status_pb2
from p4.config.v1 import p4info_pb2
from p4.v1 import p4runtime_pb2 as pb

from harmonia.errors import HarmoniaError, InputError
from harmonia.switch.engine import Datapath
from harmonia.switch.frontend.load import load
from harmonia.switch.server.arbitration import Arbiter, Client
from harmonia.switch.server.cpu_port import ControllerHeaders, Tap
from harmonia.switch.server.entities import Entities
from harmonia.switch.server.schema import Schema
from harmonia.switch.server.status import StatusError, code_of, number_of

API_VERSION: Final = "1.3.0"

MAX_UPCALLS: Final = 2000
"""The digests and packet-ins of one second. More wait in bounded queues, or are dropped."""

_DIGEST_SECONDS: Final = 0.02
_ENTITIES_PER_RESPONSE: Final = 512
_MAX_DETAILS: Final = 7000
"""Bytes of per-update errors. By default, gRPC clients can refuse trailers of over 8 KiB."""

_Set = pb.SetForwardingPipelineConfigRequest
_Get = pb.GetForwardingPipelineConfigRequest


@contextlib.contextmanager
def _answering(context: Any) -> Iterator[None]:
    """End the call with the status that fits an error."""
    try:
        yield
    except HarmoniaError as error:
        context.abort(grpc.StatusCode[code_of(error)], str(error)[:2000])


class Service:
    def __init__(
        self, datapath: Datapath, interfaces: Mapping[int, str], device_id: int, cpu_port: int
    ) -> None:
        self._datapath = datapath
        self._interfaces = interfaces
        self._cpu_port = cpu_port
        self._tap: Tap | None = None
        """Made for the first program that has a controller header."""
        self._headers = ControllerHeaders(p4info_pb2.P4Info())
        self._relay = threading.Thread(target=self._relay_upcalls, name="upcalls", daemon=True)
        self._arbiter = Arbiter(device_id)
        self._lock = threading.Lock()
        self._config: Any = None
        """The newest that was saved or committed. Reads and writes refer to it."""
        self._uncommitted = False
        self._entities: Entities | None = None

    def handler(self) -> Any:
        def unary(method: Any, request: Any) -> Any:
            return grpc.unary_unary_rpc_method_handler(method, request.FromString, _serialize)

        calls = {
            "Write": unary(self._write, pb.WriteRequest),
            "SetForwardingPipelineConfig": unary(self._set_pipeline, _Set),
            "GetForwardingPipelineConfig": unary(self._get_pipeline, _Get),
            "Capabilities": unary(self._capabilities, pb.CapabilitiesRequest),
            "Read": grpc.unary_stream_rpc_method_handler(self._read, pb.ReadRequest.FromString),
            "StreamChannel": grpc.stream_stream_rpc_method_handler(
                self._stream, pb.StreamMessageRequest.FromString, _serialize
            ),
        }
        return grpc.method_handlers_generic_handler("p4.v1.P4Runtime", calls)

    def faults(self) -> dict[str, int]:
        with self._lock:
            return self._datapath.faults()

    def set_ports(self, interfaces: Mapping[int, str]) -> None:
        with self._lock:
            self._open_ports(interfaces)

    def _open_ports(self, interfaces: Mapping[int, str]) -> None:
        cpu = {} if self._tap is None else {self._cpu_port: self._tap.name}
        self._datapath.set_ports({**interfaces, **cpu})
        self._interfaces = interfaces

    def close(self) -> None:
        """Close the datapath, once no call is using it."""
        with self._lock:
            self._entities = None
            self._datapath.close()

    def _capabilities(self, request: Any, context: Any) -> Any:
        return pb.CapabilitiesResponse(p4runtime_api_version=API_VERSION)

    def _set_pipeline(self, request: Any, context: Any) -> Any:
        with _answering(context), self._lock:
            self._arbiter.check_primary(request)
            if request.action == _Set.COMMIT:
                if request.HasField("config"):
                    raise InputError("COMMIT takes no config")
                if not self._uncommitted:
                    raise StatusError("NOT_FOUND", "no config was saved")
                self._commit()
            elif request.action == _Set.VERIFY:
                _schema(request.config)
                self._datapath.verify(request.config.p4_device_config)
            elif request.action == _Set.VERIFY_AND_SAVE:
                self._save(request.config)
            elif request.action == _Set.VERIFY_AND_COMMIT:
                self._save(request.config)
                self._commit()
            elif request.action == _Set.RECONCILE_AND_COMMIT:
                raise StatusError("UNIMPLEMENTED", "a new pipeline cannot keep the old one's state")
            else:
                raise InputError("the request has no action")
        return pb.SetForwardingPipelineConfigResponse()

    def _save(self, config: Any) -> None:
        schema = _schema(config)
        if config.p4info.controller_packet_metadata and self._tap is None:
            if self._cpu_port in self._interfaces:
                raise InputError(f"port {self._cpu_port} has an interface, but is the CPU port")
            self._tap = Tap()
            self._open_ports(self._interfaces)
        self._entities = Entities(schema, self._datapath.save(config.p4_device_config))
        self._config, self._uncommitted = config, True

    def _commit(self) -> None:
        self._datapath.commit()
        self._headers, self._uncommitted = ControllerHeaders(self._config.p4info), False
        if (self._tap or self._config.p4info.digests) and not self._relay.is_alive():
            self._relay.start()

    def _relay_upcalls(self) -> None:
        """Pass digests and packet-ins to the primary, for as long as the process lives."""
        while True:
            select.select([self._tap] if self._tap else [], [], [], _DIGEST_SECONDS)
            with self._lock:
                lists = list(self._entities.digests.take()) if self._entities else []
            frames = list(itertools.islice(iter(self._tap.receive, None), 64)) if self._tap else []
            for digest in lists:
                self._arbiter.offer(pb.StreamMessageResponse(digest=digest))
            for frame in frames:
                self._arbiter.offer(pb.StreamMessageResponse(packet=self._headers.packet_in(frame)))
            time.sleep((len(frames) + sum(len(each.data) for each in lists)) / MAX_UPCALLS)

    def _get_pipeline(self, request: Any, context: Any) -> Any:
        response = pb.GetForwardingPipelineConfigResponse()
        with _answering(context):
            self._arbiter.check_device(request)
            if request.response_type not in _Get.ResponseType.values():
                raise InputError(f"there is no response type {request.response_type}")
        if (config := self._config) is not None:
            if request.response_type in (_Get.ALL, _Get.P4INFO_AND_COOKIE):
                response.config.p4info.CopyFrom(config.p4info)
            if request.response_type in (_Get.ALL, _Get.DEVICE_CONFIG_AND_COOKIE):
                response.config.p4_device_config = config.p4_device_config
            response.config.SetInParent()
            if config.HasField("cookie"):
                response.config.cookie.CopyFrom(config.cookie)
        return response

    def _running(self) -> Entities:
        if self._entities is None:
            raise StatusError("FAILED_PRECONDITION", "no forwarding pipeline config is set")
        return self._entities

    def _write(self, request: Any, context: Any) -> Any:
        outcomes: list[HarmoniaError | None] = []
        with _answering(context), self._lock:
            self._arbiter.check_primary(request)
            entities = self._running()
            if request.atomicity != pb.WriteRequest.CONTINUE_ON_ERROR:
                raise StatusError("UNIMPLEMENTED", "batches are CONTINUE_ON_ERROR only")
            for update in request.updates:
                try:
                    entities.write(update)
                    outcomes.append(None)
                except HarmoniaError as error:
                    outcomes.append(error)
        if any(outcomes):
            _report(context, "updates", outcomes)
        return pb.WriteResponse()

    def _read(self, request: Any, context: Any) -> Iterator[bytes]:
        outcomes: list[HarmoniaError | None] = []
        with _answering(context):
            self._arbiter.check_device(request)
            with self._lock:
                entities = self._running()
            found = _found(entities, request.entities, outcomes)
            while True:
                # The lock is not held while a slow client takes its response.
                with self._lock:
                    if self._entities is not entities:
                        raise StatusError("ABORTED", "the pipeline was replaced during the read")
                    batch = list(itertools.islice(found, _ENTITIES_PER_RESPONSE))
                yield b"".join(batch)
                if len(batch) < _ENTITIES_PER_RESPONSE:
                    break
        if any(outcomes):
            _report(context, "requests", outcomes)

    def _stream(self, requests: Iterator[Any], context: Any) -> Iterator[Any]:
        with _answering(context):
            client = self._arbiter.join()
            threading.Thread(target=self._listen, args=(client, requests), daemon=True).start()
            try:
                while (response := client.outbox.get()) is not None:
                    if isinstance(response, StatusError):
                        raise response
                    yield response
            finally:
                self._arbiter.leave(client)

    def _listen(self, client: Client, requests: Iterator[Any]) -> None:
        ending = None
        try:
            for request in requests:
                if request.HasField("arbitration"):
                    self._arbiter.bid(client, request.arbitration)
                else:
                    self._take(client, request)
        except StatusError as error:
            ending = error
        except grpc.RpcError:
            pass  # The client has gone.
        finally:
            self._arbiter.leave(client)
            client.send(ending)

    def _take(self, client: Client, request: Any) -> None:
        """A message that is refused does not end its stream."""
        try:
            if request.HasField("digest_ack"):
                return
            if not request.HasField("packet") or self._tap is None:
                raise StatusError(
                    "UNIMPLEMENTED",
                    "the stream carries arbitration, digests, and the packets of a program that "
                    "has a @controller_header",
                )
            if not self._arbiter.is_primary(client):
                raise StatusError("PERMISSION_DENIED", "only the primary client sends packets")
            self._tap.send(self._headers.frame(request.packet))
        except HarmoniaError as error:
            refusal = {"canonical_code": number_of(code_of(error)), "message": str(error)}
            client.send(pb.StreamMessageResponse(error=refusal))


def _found(
    entities: Entities, requests: Any, outcomes: list[HarmoniaError | None]
) -> Iterator[bytes]:
    """What a read batch finds. A request that fails does not stop the others."""
    for request in requests:
        try:
            yield from entities.read(request)
            outcomes.append(None)
        except HarmoniaError as error:
            outcomes.append(error)


def _serialize(message: Any) -> bytes:
    return bytes(message.SerializeToString())


def _schema(config: Any) -> Schema:
    if not config.HasField("p4info") or not config.p4_device_config:
        raise InputError("a pipeline needs both a P4Info and a device config")
    try:
        return Schema(config.p4info, load(config.p4_device_config))
    except StatusError as error:
        raise InputError(str(error)) from error


def _report(context: Any, what: str, outcomes: list[HarmoniaError | None]) -> None:
    """End a batch that failed in part, with as much detail as a client will accept."""
    failed = [index for index, error in enumerate(outcomes) if error is not None]
    summary = (
        f"{len(failed)} of {len(outcomes)} {what} failed; "
        f"the first, at index {failed[0]}: {str(outcomes[failed[0]])[:200]}"
    )
    for texts in True, False:
        details = _status(summary, outcomes, texts=texts)
        if len(details) <= _MAX_DETAILS:
            context.set_trailing_metadata([("grpc-status-details-bin", details)])
            break
    context.abort(grpc.StatusCode.UNKNOWN, summary)


def _status(summary: str, outcomes: list[HarmoniaError | None], *, texts: bool) -> bytes:
    """A google.rpc.Status with one p4.v1.Error for each update, in order."""
    status = status_pb2.Status(code=number_of("UNKNOWN"), message=summary)
    for error in outcomes:
        detail = pb.Error()
        if error is not None:
            detail.canonical_code = number_of(code_of(error))
            detail.message = str(error) if texts else ""
        status.details.add().Pack(detail)
    return _serialize(status)
