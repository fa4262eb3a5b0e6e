"""A switch of any engine on veth pairs, in a network namespace of its own.

    with Rig("ebpf", ports=(1, 2)) as rig:
        rig.push(build(Program()))
        rig.runtime.insert("macs", (0x020000000002,), "bridge", (2,))
        rig.send(1, frame)
        port, frame = rig.receive()

Port N is the interface `sN`. PTF's data plane holds the other end, `hN`.
"""

import contextlib
import dataclasses
import functools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest
from ptf.dataplane import DataPlane

from harmonia import cluster_file, netns
from harmonia.cluster import Switch
from harmonia.topologies import engines
from tests.packets.runtime import DEADLINE, DEVICE_ID, Runtime

ENGINES = ("bmv2", "ebpf", "python")
MTU = 9000

_ROOT = Path(__file__).parents[2]


@functools.cache
def obstacle(engine):
    """Why a rig with this engine cannot run here, if it cannot."""
    if os.geteuid() != 0:
        return "network namespaces need root"
    if missing := [tool for tool in ("ip", "unshare", "setpriv") if not shutil.which(tool)]:
        return f"not on PATH: {', '.join(missing)}"
    return engines.obstacle(engine)


class Rig(contextlib.ExitStack):
    """Entering it skips the test, with the reason, where the engine cannot run."""

    def __init__(self, engine, ports):
        super().__init__()
        self.engine = engine
        self.ports = tuple(ports)

    def __enter__(self):
        if why := obstacle(self.engine):
            pytest.skip(f"{self.engine}: {why}")
        try:
            self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="rig-")))
            self.grpc = f"unix:{self.folder}/grpc"
            self._make_network()
            self._start_switch()
            self.runtime = self.enter_context(contextlib.closing(Runtime(self.grpc)))
            self._open_ports()
        except BaseException:
            self.close()
            raise
        return self

    def push(self, pipeline):
        self.runtime.push(pipeline.config, pipeline.p4info)

    def send(self, port, frame):
        self.dataplane.send(0, port, bytes(frame))

    def receive(self):
        """The next (port, frame) that the switch sends."""
        result = self.dataplane.poll(timeout=30)
        assert isinstance(result, DataPlane.PollSuccess), f"no frame came\n{self.log()}"
        return result.port, result.packet

    def ip(self, *commands):
        """Run `ip` commands in the namespace."""
        with netns.inside(self.netns):
            subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)

    def log(self):
        return (self.folder / "log").read_text(errors="replace")[-4000:]

    def _make_network(self):
        # The namespace lasts while something holds it, so nothing outlives this process.
        holder = ["unshare", "--net", "sh", "-c", "echo; read line"]
        with subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            assert process.stdout.readline(), "unshare --net failed"
            handle = os.open(f"/proc/{process.pid}/ns/net", os.O_RDONLY)
        self.callback(os.close, handle)
        self.netns = Path(f"/proc/{os.getpid()}/fd/{handle}")
        with netns.inside(self.netns), contextlib.suppress(FileNotFoundError):
            Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
        self.ip(
            *(f"link add s{port} type veth peer name h{port}" for port in self.ports),
            *(f"link set {end}{port} mtu {MTU} arp off up" for port in self.ports for end in "sh"),
        )

    def _start_switch(self):
        command = ["setpriv", "--pdeathsig", "KILL", sys.executable, "-m", "tests.packets.rig"]
        command += [self.engine, self.grpc, *map(str, self.ports)]
        with netns.inside(self.netns), (self.folder / "log").open("w") as log:
            self.process = subprocess.Popen(
                command, cwd=_ROOT, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        self.callback(self.process.wait)
        self.callback(self.process.kill)
        deadline = time.monotonic() + DEADLINE
        while not (self.folder / "grpc").exists():
            assert self.process.poll() is None and time.monotonic() < deadline, self.log()
            time.sleep(0.02)

    def _open_ports(self):
        self.dataplane = DataPlane({"platform": "eth", "qlen": 4096, "socket_recv_size": 2 * MTU})
        self.callback(self.dataplane.kill)
        with netns.inside(self.netns):
            for port in self.ports:
                self.dataplane.port_add(f"h{port}", 0, port)


def _be_switch(engine, grpc, *ports):
    interfaces = {int(port): f"s{port}" for port in ports}
    switch = Switch("s1", "02:00:00:00:00:01", grpc, None, DEVICE_ID, interfaces)
    cluster = dataclasses.replace(cluster_file.parse("", Path("rig")), switches=(switch,))
    engines.run_switch(cluster, switch.name, engine, tried=True)


if __name__ == "__main__":
    _be_switch(*sys.argv[1:])
