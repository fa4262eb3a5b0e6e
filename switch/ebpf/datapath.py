"""The eBPF engine's ports. Everything here belongs to descriptors, and ends with the process."""

import contextlib
import functools
import os
import re
from collections.abc import Mapping
from typing import Final

from harmonia.errors import HarmoniaError
from harmonia.switch.ebpf import clang, libbpf
from harmonia.switch.ebpf.engine import EbpfEngine, u32
from harmonia.switch.ports import interface_indices, promiscuous_socket

OLDEST_KERNEL: Final = (5, 12)
"""The first whose BPF has compare-and-swap. On arm64 it took until 5.18."""


def _load_gate() -> libbpf.Object:
    source = (clang.SOURCES / "gate.c").read_text()
    return libbpf.Object(clang.compile_bpf(source), "harmonia_gate")


@functools.lru_cache(maxsize=4)
def _try_loading(config: bytes) -> None:
    """What this kernel has accepted once is not tried again. A refusal is never remembered."""
    EbpfEngine(config, {}).close()


def ebpf_obstacle(config: bytes) -> str | None:
    """Why the eBPF engine cannot run this pipeline here, or None if it can.

    Kernels differ in their atomics and in what their verifiers can prove, so it is loaded whole.
    """
    release = os.uname().release
    if tuple(map(int, re.findall(r"\d+", release)[:2])) < OLDEST_KERNEL:
        return f"it needs Linux {OLDEST_KERNEL[0]}.{OLDEST_KERNEL[1]} or later, not {release}"
    try:
        clang.find_clang()
        with libbpf.quiet():
            _load_gate().close()
            _try_loading(config)
    except HarmoniaError as error:
        return str(error) + ("" if os.geteuid() == 0 else " (the engine needs root)")
    return None


class EbpfDatapath:
    """Attaches gate.c to each port once. A push changes only where the gate jumps to."""

    def __init__(self, interfaces: Mapping[int, str]) -> None:
        indices = interface_indices(interfaces)
        self._indices: dict[int, int] = {}
        self._attached: dict[int, contextlib.ExitStack] = {}
        self._engine: EbpfEngine | None = None
        self._saved: EbpfEngine | None = None
        promiscuous_socket(()).close()  # Without root, this has the clearer error.
        self._gate = _load_gate()
        try:
            self._attach(indices)
        except BaseException:
            self.close()
            raise

    def set_ports(self, interfaces: Mapping[int, str]) -> None:
        self._attach(interface_indices(interfaces))

    def _attach(self, indices: dict[int, int]) -> None:
        for port, ifindex in self._indices.items() - indices.items():
            self._attached.pop(port).close()
            del self._indices[port]
            if self._engine is not None:
                self._engine.remove_port(port, ifindex)
        for port, ifindex in indices.items() - self._indices.items():
            with contextlib.ExitStack() as stack:
                stack.enter_context(promiscuous_socket([ifindex]))
                if self._engine is not None:
                    self._engine.add_port(port, ifindex)
                stack.callback(libbpf.attach(self._gate.program, ifindex))
                self._indices[port], self._attached[port] = ifindex, stack.pop_all()

    def verify(self, config: bytes) -> None:
        EbpfEngine(config, {}).close()

    def save(self, config: bytes) -> EbpfEngine:
        old, self._saved = self._saved, EbpfEngine(config, {})
        if old is not None:
            old.close()
        return self._saved

    def commit(self) -> None:
        assert self._saved is not None
        for port, ifindex in self._indices.items():
            self._saved.add_port(port, ifindex)
        self._gate.map("current").set(u32(0), u32(self._saved.descriptor))
        if self._engine is not None:
            self._engine.close()
        self._engine, self._saved = self._saved, None

    def faults(self) -> dict[str, int]:
        return {} if self._engine is None else self._engine.faults()

    def close(self) -> None:
        self._attach({})
        self._gate.close()
        for engine in filter(None, (self._engine, self._saved)):
            engine.close()
        self._engine = self._saved = None
