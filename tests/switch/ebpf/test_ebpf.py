"""What is particular to a switch in the kernel, such as its life apart from its server."""

import contextlib
import ctypes
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from harmonia import netns
from harmonia.codegen.build import build
from harmonia.codegen.program import Program
from harmonia.switch.ebpf import c_source, clang, libbpf
from harmonia.switch.ebpf.datapath import EbpfDatapath, _try_loading
from harmonia.switch.ebpf.engine import u32
from harmonia.topologies import engines
from tests.conftest import wait_until
from tests.packets.runtime import Runtime
from tests.switch import traffic
from tests.switch.network import Network
from tests.switch.record import TRACES
from tests.switch.replay import load_trace
from tests.switch.servers import server

pytestmark = pytest.mark.slow

MACS = "Ingress.forwarding.macs"
INTERFACES = {port: f"s{port}" for port in (1, 2, 3)}
FRAME = traffic.ethernet(1, traffic.mac_of(2), 0x9000, bytes(50))
AS_AN_OLD_KERNEL = "from harmonia.switch.ebpf import libbpf; libbpf.attach = libbpf.attach_filter"
HAS_TCX = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (6, 6)


def forwards(network):
    """Whether a frame from port 1 makes port 2 send. A veth does it before `send` returns."""
    before = network.sent(2)
    network.send(1, FRAME)
    return network.sent(2) > before


@pytest.fixture(scope="module")
def network():
    with Network("ebpf", INTERFACES) as rig:
        rig.process.kill()
        rig.process.wait()
        yield rig


@pytest.fixture
def datapath(network):
    with netns.inside(network.netns), contextlib.closing(EbpfDatapath(INTERFACES)) as opened:
        yield opened


def programs_of(process):
    texts = []
    for path in Path(f"/proc/{process.pid}/fdinfo").iterdir():
        with contextlib.suppress(OSError):
            texts.append(path.read_text())
    return {int(number) for number in re.findall(r"prog_id:\s*(\d+)", "".join(texts))}


def still_loaded(programs):
    found = {n: libbpf._library().bpf_prog_get_fd_by_id(ctypes.c_uint32(n)) for n in programs}
    for descriptor in found.values():
        if descriptor >= 0:
            os.close(descriptor)
    return {number for number, descriptor in found.items() if descriptor >= 0}


@pytest.mark.parametrize("prelude", ["", AS_AN_OLD_KERNEL], ids=["default", "without-tcx"])
def test_forwarding_ends_with_the_server_and_a_new_one_takes_over(network, prelude):
    pipeline, seen = build(Program()), set()
    for ending in signal.SIGKILL, signal.SIGTERM:
        with contextlib.ExitStack() as stack:
            with netns.inside(network.netns):
                start = server("ebpf", INTERFACES, network.grpc, prelude=prelude)
                process = stack.enter_context(start)
            runtime = stack.enter_context(contextlib.closing(Runtime(network.grpc)))
            assert not forwards(network)
            runtime.push(pipeline.config, pipeline.p4info)
            runtime.insert("macs", (traffic.mac_of(2),), "bridge", (2,))
            programs = programs_of(process)
            assert len(programs) == 2
            seen.update(programs)

            process.send_signal(signal.SIGSTOP)
            wait_until(lambda: forwards(network))
            process.send_signal(ending)
            process.send_signal(signal.SIGCONT)
            assert process.wait(30) == (0 if ending == signal.SIGTERM else -ending)
        wait_until(lambda: not forwards(network))
        # A filter keeps the gate, which now drops everything, until the next server replaces it.
        left = 1 if ending == signal.SIGKILL and (prelude or not HAS_TCX) else 0
        wait_until(lambda left=left: len(still_loaded(seen)) == left)


def test_a_lock_that_is_never_released_drops_packets_and_counts_them(network, datapath):
    engine = datapath.save(build(Program()).config)
    datapath.commit()
    engine.set_entry(MACS, (traffic.mac_of(2),), "Ingress.forwarding.bridge", (2,))
    engine._object.map("lock_word").set(u32(0), b"\1" * 8)
    assert not forwards(network)
    wait_until(lambda: datapath.faults() == {c_source.FAULTS["FAULT_LOCK"]: 1})
    engine._object.map("lock_word").set(u32(0), bytes(8))
    wait_until(lambda: forwards(network))


def test_default_actions_and_counters_can_be_written(network, datapath):
    engine = datapath.save(load_trace(TRACES / "features.json.xz")[0].config)
    datapath.commit()
    assert not forwards(network)
    engine.set_default("SwitchIngress.macs", "SwitchIngress.to", (2,))
    engine.write_counter("SwitchEgress.sent", 2, 10, 1000)
    assert forwards(network)
    assert engine.read_counter("SwitchEgress.sent", 2) == (11, 1000 + len(FRAME))
    engine.set_default("SwitchIngress.macs", "SwitchIngress.to", (9,))
    assert not forwards(network)
    assert datapath.faults() == {c_source.FAULTS["FAULT_NO_PORT"]: 1}


@pytest.mark.skipif(not shutil.which("clang"), reason="clang is not on PATH")
def test_the_cache_is_used_only_while_it_is_private_and_intact(tmp_path, monkeypatch):
    runs, run = [], subprocess.run
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(subprocess, "run", lambda *a, **k: runs.append(a) or run(*a, **k))
    compiled = clang.compile_bpf("int x;")
    assert (clang.compile_bpf("int x;"), len(runs)) == (compiled, 1)

    [entry] = clang.cache_folder().iterdir()
    entry.write_bytes(entry.read_bytes()[:-1])
    assert (clang.compile_bpf("int x;"), len(runs)) == (compiled, 2)
    clang.cache_folder().chmod(0o777)
    assert (clang.compile_bpf("int x;"), len(runs)) == (compiled, 3)


def test_a_saved_program_runs_only_once_it_is_committed(network, datapath):
    for bridges in True, False:
        engine = datapath.save(build(Program()).config)
        if bridges:
            engine.set_entry(MACS, (traffic.mac_of(2),), "Ingress.forwarding.bridge", (2,))
        assert forwards(network) is not bridges
        datapath.commit()
        assert forwards(network) is bridges


def test_the_barriers_for_other_processors_load_and_run(network, datapath, monkeypatch):
    monkeypatch.setattr(c_source, "REORDERS_LOADS", True)
    engine = datapath.save(build(Program()).config)
    assert "#define REORDERS_LOADS 1" in c_source.generate(engine.program)
    engine.set_entry(MACS, (traffic.mac_of(2),), "Ingress.forwarding.bridge", (2,))
    datapath.commit()
    assert forwards(network)


def test_no_helper_gets_a_length_that_an_older_verifier_takes_for_zero():
    """Linux 6.1 refuses the whole program for one."""
    runtime = (clang.SOURCES / "runtime.h").read_text()
    lengths = re.findall(r"skb_(?:load|store)_bytes\(skb, [^,]+, [^,]+, ([^,()]+)", runtime)
    assert sorted(lengths) == ["12", "12 + 4 * tags", "capped", "capped", "n", "n"]
    assert "u64 n = capped(skb->len - from, CHUNK);" in runtime


@pytest.mark.root
def test_auto_passes_over_a_kernel_that_refuses_only_a_whole_pipeline(monkeypatch):
    if why := engines.obstacle("ebpf"):
        pytest.skip(why)
    generate = c_source.generate

    def overrunning(program):
        return re.sub(r"(PARSED_BYTES\W+)\d+", r"\g<1>99999", generate(program), count=1)

    monkeypatch.setattr(c_source, "generate", overrunning)
    _try_loading.cache_clear()
    engine, reason = engines.choose("auto")
    assert engine != "ebpf" and "the kernel refused to load the eBPF program" in reason
