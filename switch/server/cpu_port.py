"""The CPU port: a TAP interface, which either engine takes for one more port."""

import contextlib
import fcntl
import os
import socket
import struct
from pathlib import Path
from typing import Any, Final

from p4.v1 import p4runtime_pb2 as pb

from harmonia.errors import HarmoniaError, InputError
from harmonia.switch.server.schema import decode, encode

MTU: Final = 16384

# From Linux's headers.
_TUNSETIFF: Final = 0x400454CA
_SIOCSIFFLAGS: Final = 0x8914
_SIOCSIFMTU: Final = 0x8922
_TAP_WITHOUT_PREFIX: Final = 0x1002
_UP_WITHOUT_ARP: Final = 0x81
_FLAGS: Final = struct.Struct("16sH22x")
_NUMBER: Final = struct.Struct("16si20x")


class Tap:
    """It goes with the process."""

    def __init__(self) -> None:
        with contextlib.ExitStack() as stack:
            try:
                self._file = stack.enter_context(open("/dev/net/tun", "r+b", buffering=0))
                self.name = self._create()
            except OSError as error:
                cause = f"a CPU port needs a TAP interface from /dev/net/tun: {error.strerror}"
                raise HarmoniaError(cause) from error
            stack.pop_all()

    def _create(self) -> str:
        made = fcntl.ioctl(self._file, _TUNSETIFF, _FLAGS.pack(b"p4-cpu%d", _TAP_WITHOUT_PREFIX))
        name: bytes = _FLAGS.unpack(made)[0].rstrip(b"\0")
        os.set_blocking(self.fileno(), False)
        # The kernel's own IPv6 frames would pass for packet-ins.
        with contextlib.suppress(FileNotFoundError):
            Path("/proc/sys/net/ipv6/conf", name.decode(), "disable_ipv6").write_text("1")
        with socket.socket(type=socket.SOCK_DGRAM) as control:
            fcntl.ioctl(control, _SIOCSIFMTU, _NUMBER.pack(name, MTU))
            fcntl.ioctl(control, _SIOCSIFFLAGS, _FLAGS.pack(name, _UP_WITHOUT_ARP))
        return name.decode()

    def fileno(self) -> int:
        return self._file.fileno()

    def receive(self) -> bytes | None:
        """The next frame that the program has sent to the CPU port, if one waits."""
        return self._file.read(2 * MTU)

    def send(self, frame: bytes) -> None:
        try:
            self._file.write(frame)
        except OSError as error:
            raise InputError(f"the CPU port refused {len(frame)} bytes: {error.strerror}") from None


class ControllerHeaders:
    """The program's `@controller_header`s, which lead each frame on the CPU port."""

    def __init__(self, p4info: Any) -> None:
        headers = {h.preamble.name: list(h.metadata) for h in p4info.controller_packet_metadata}
        self._in, self._out = headers.get("packet_in", []), headers.get("packet_out", [])

    def packet_in(self, frame: bytes) -> Any:
        size = sum(field.bitwidth for field in self._in) // 8
        packet, bits, left = (
            pb.PacketIn(payload=frame[size:]),
            int.from_bytes(frame[:size]),
            8 * size,
        )
        for field in self._in:
            left -= field.bitwidth
            value = (bits >> left) % (1 << field.bitwidth)
            packet.metadata.add(metadata_id=field.id, value=encode(value))
        return packet

    def frame(self, packet_out: Any) -> bytes:
        """A field that is left out is 0."""
        given = {each.metadata_id: each.value for each in packet_out.metadata}
        bits = 0
        for field in self._out:
            value = decode(field.name, given.pop(field.id, b"\0"), field.bitwidth)
            bits = bits << field.bitwidth | value
        if given:
            raise InputError(f"the header packet_out has no field with ID {min(given)}")
        size = sum(field.bitwidth for field in self._out) // 8
        return bits.to_bytes(size) + bytes(packet_out.payload)
