"""Reading a switch's tables and registers. It never bids, so the controller is not disturbed."""

import shutil
import subprocess
from pathlib import Path
from typing import Any, Final, Self

from p4.v1 import p4runtime_pb2 as pb
from p4.v1 import p4runtime_pb2_grpc

from harmonia import netns
from harmonia.cluster import Switch, Tls
from harmonia.controlplane.application import Entry
from harmonia.controlplane.switches.catalog import MARK, Catalog
from harmonia.controlplane.switches.p4runtime import SwitchError, explained, open_channel
from harmonia.errors import HarmoniaError, InputError

THRIFT_CLI: Final = "simple_switch_CLI"
_THRIFT_MOST: Final = 2**63 - 1
"""BMv2 gives this in place of any greater value."""
_ANSWER_SECONDS: Final = 10.0
_READ_SECONDS: Final = 300.0


class Reader:
    def __init__(self, switch: Switch, tls: Tls | None) -> None:
        self._switch = switch
        self._channel = open_channel(switch.grpc, tls)
        self._stub = p4runtime_pb2_grpc.P4RuntimeStub(self._channel)
        kind = pb.GetForwardingPipelineConfigRequest.P4INFO_AND_COOKIE
        request = pb.GetForwardingPipelineConfigRequest(
            device_id=switch.device_id, response_type=kind
        )
        with explained(f"switch {switch.name} does not give its program"):
            response = self._stub.GetForwardingPipelineConfig(request, timeout=_ANSWER_SECONDS)
        if not response.config.HasField("p4info"):
            raise SwitchError(f"switch {switch.name} has no program yet")
        self.catalog = Catalog(response.config.p4info)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._channel.close()

    def _read(self, **entity: Any) -> list[Any]:
        request = pb.ReadRequest(device_id=self._switch.device_id, entities=[entity])
        with explained(f"reading switch {self._switch.name}"):
            responses = self._stub.Read(request, timeout=_READ_SECONDS)
            return [each for response in responses for each in response.entities]

    def entries(self, table: str) -> list[Entry]:
        found = self._read(table_entry={"table_id": self.catalog.table(table).preamble.id})
        return [self.catalog.decode(each.table_entry) for each in found]

    def kept(self, entry: Entry) -> Entry | None:
        """The entry with this one's key, if the switch has it from the controller."""
        query = self.catalog.encode(entry._replace(action=""))
        try:
            found = [each.table_entry for each in self._read(table_entry=query)]
        except SwitchError as error:
            if error.code != "NOT_FOUND":
                raise
            return None
        same = (self.catalog.decode(each) for each in found if each.metadata == MARK)
        return next((each for each in same if each.match == entry.match), None)

    def register(self, info: Any, index: int | None, namespace: Path | None) -> dict[int, int]:
        """One cell, or all that are not 0. `namespace` is the switch's, in a testbed."""
        if index is not None and not 0 <= index < info.size:
            raise InputError(f"{info.preamble.name} has the cells 0 to {info.size - 1:,}")
        query = {
            "register_id": info.preamble.id,
            "index": None if index is None else {"index": index},
        }
        try:
            found = [each.register_entry for each in self._read(register_entry=query)]
            cells = {each.index.index: int.from_bytes(each.data.bitstring) for each in found}
        except SwitchError as error:
            if error.code != "UNIMPLEMENTED":
                raise
            cells = self._by_thrift(info.preamble.name, index, namespace)
        return {at: value for at, value in cells.items() if value or index is not None}

    def _by_thrift(self, name: str, index: int | None, namespace: Path | None) -> dict[int, int]:
        problem = f"{self._switch.name} gives no registers over P4Runtime, and BMv2's Thrift"
        if (program := shutil.which(THRIFT_CLI)) is None:
            raise HarmoniaError(
                f"{problem} client, {THRIFT_CLI}, is not on PATH. A BMv2 that was built without "
                "Thrift has none; the ebpf and python engines need none"
            )
        target = self._switch.grpc
        host = "127.0.0.1" if target.startswith("unix:") else target.rpartition(":")[0]
        command = [*netns.launcher(namespace), program, "--thrift-ip", host]
        request = f"register_read {name} {'' if index is None else index}\n"
        try:
            done = subprocess.run(
                command, input=request, capture_output=True, text=True, timeout=_READ_SECONDS
            )
        except subprocess.TimeoutExpired:
            raise HarmoniaError(f"{problem} server did not answer") from None
        label = f"{name}= " if index is None else f"{name}[{index}]= "
        if label not in done.stdout:
            said = " ".join((done.stdout + done.stderr).split())[-300:]
            raise HarmoniaError(f"{problem} server did not give {name}: {said}")
        values = done.stdout.partition(label)[2].partition("\n")[0].split(",")
        cells = dict(enumerate(map(int, values), index or 0))
        for at in (at for at, value in cells.items() if value == _THRIFT_MOST):
            raise HarmoniaError(
                f"{problem} gives only 63 bits, which {name}[{at}] fills or exceeds"
            )
        return cells
