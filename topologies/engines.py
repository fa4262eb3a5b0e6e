"""Choosing the engine that runs the P4 program, and running a switch on it."""

import logging
import os
import socket
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from harmonia import netns
from harmonia.cluster import Cluster, Switch, Tls
from harmonia.cluster_file import Reloader
from harmonia.codegen.program import CPU_PORT, Program
from harmonia.errors import HarmoniaError, InputError
from harmonia.topologies.machine import output_of, which

BMV2 = "simple_switch_grpc"
BRIDGE = "bridge"
"""Not a P4 engine: a Linux bridge, as the yardstick of the switch benchmark."""
_BEST_FIRST = ("ebpf", "bmv2", "python")


def obstacle(engine: str) -> str | None:
    """Why this engine cannot run here, if it cannot."""
    if engine == "ebpf":
        from harmonia.codegen import store
        from harmonia.switch.serve import ebpf_obstacle

        return ebpf_obstacle((store.STOCK / "table" / store.CONFIG).read_bytes())
    if engine == "bmv2" and which(BMV2) is None:
        return f"{BMV2} is not on PATH"
    return None


def choose(wanted: str, cluster: Cluster | None = None) -> tuple[str, str]:
    """The engine to use, and the reason. With a cluster, it is one that can run its program."""
    if wanted not in ("auto", *_BEST_FIRST, BRIDGE):
        raise InputError(f"there is no engine {wanted!r}; use auto, {', '.join(_BEST_FIRST)}")
    passed_over: list[str] = []
    for engine in _BEST_FIRST if wanted == "auto" else (wanted,):
        if why := (cluster and _refusal(engine, cluster)) or obstacle(engine):
            passed_over.append(f"{engine} cannot run: {why}")
        elif wanted == "auto":
            return engine, "; ".join(passed_over) or "the fastest, and this machine can run it"
        else:
            return engine, "as asked"
    advice = "" if wanted == "auto" else ", or use --switch auto"
    raise HarmoniaError(f"{'; '.join(passed_over)}; see `harmonia doctor`{advice}")


def _refusal(engine: str, cluster: Cluster) -> str | None:
    """Why this engine cannot do what the cluster asks of a switch, if it cannot."""
    if engine in ("bmv2", BRIDGE):
        return None
    if cluster.packet_log:
        return "only BMv2 has a packet log"
    from harmonia.codegen.build import build
    from harmonia.codegen.templates import own_folder
    from harmonia.switch.serve import refusal

    program = Program.of(cluster)
    if own_folder(program) is None and program == Program(dirty_set=program.dirty_set):
        return None
    return refusal(engine, build(program).config)


def run_switch(cluster: Cluster, name: str, wanted: str, *, tried: bool = False) -> None:
    """Be the named switch until SIGTERM. With `tried`, the engine is known to run here."""
    if tried and wanted != "auto":
        chosen = wanted, "as asked"
    else:
        # An engine that is named needs no program here, and so no compiler: the controller has it.
        chosen = choose(wanted, cluster if wanted == "auto" or cluster.packet_log else None)
    switch = cluster.switch(name)
    log = cluster.run_dir / "logs" / f"{switch.name}-packets" if cluster.packet_log else None
    _run(switch, chosen, cluster.tls, _Ports(cluster, name).now, log)


def _run(
    switch: Switch,
    chosen: tuple[str, str],
    tls: Tls | None = None,
    later: Callable[[], dict[int, str]] | None = None,
    packet_log: Path | None = None,
) -> None:
    present = [interface for _, interface in socket.if_nameindex()]
    for port, interface in switch.interfaces.items():
        if interface not in present:
            raise InputError(
                f"port {port} of {switch.name} is {interface}, but this machine has only "
                f"{', '.join(present)}; correct `interfaces` in the cluster file"
            )
    engine, reason = chosen
    logging.info("%s runs on the %s engine (%s)", switch.name, engine, reason)
    if engine == "bmv2":
        _become_bmv2(switch, tls, packet_log)
    from harmonia.switch.serve import serve

    files = (tls.ca, tls.certificate, tls.key) if tls else None
    serve(engine, switch.interfaces, switch.grpc, switch.device_id, files, later, CPU_PORT)


class _Ports:
    """A port opens once the cluster file names it and its interface exists.

    It stays open after it has left the file, since its host is retired only later.
    """

    def __init__(self, cluster: Cluster, name: str) -> None:
        self._file = Reloader(cluster)
        self._name = cluster.switch(name).name
        self._ports = cluster.switch(name).interfaces

    def now(self) -> dict[int, str]:
        listed = next(
            (s.interfaces for s in self._file.look().switches if s.name == self._name), {}
        )
        old = {port: name for port, name in self._ports.items() if name not in listed.values()}
        present = {interface for _, interface in socket.if_nameindex()}
        self._ports = {port: name for port, name in (old | listed).items() if name in present}
        return self._ports


def _become_bmv2(switch: Switch, tls: Tls | None, packet_log: Path | None) -> NoReturn:
    program = which(BMV2) or BMV2
    command = [program, "--no-p4", "--device-id", str(switch.device_id)]
    if packet_log:
        packet_log.parent.mkdir(parents=True, exist_ok=True)
        logging.info("BMv2 logs each packet, and its warnings, to %s.txt", packet_log)
        command += ["--log-file", str(packet_log), "--log-flush", "--log-level", "trace"]
    else:
        command += ["--log-console", "--log-level", "warn"]
    for port, interface in switch.interfaces.items():
        command += ["--interface", f"{port}@{interface}"]
    # These options exist only in builds with nanomsg and with Thrift.
    usage = output_of(program, "--help")
    if "--notifications-addr" in usage:
        command += ["--notifications-addr", "inproc://notifications"]
    if "--thrift-port" in usage:
        logging.warning("this build of BMv2 also serves Thrift on all addresses, at port 9090")
    command += ["--", "--grpc-server-addr", switch.grpc]
    if CPU_PORT not in switch.interfaces:
        command += ["--cpu-port", str(CPU_PORT)]
    if tls:
        command += ["--grpc-server-ssl", "--grpc-server-with-client-auth"]
        command += ["--grpc-server-cacert", str(tls.ca), "--grpc-server-key", str(tls.key)]
        command += ["--grpc-server-cert", str(tls.certificate)]
    # BMv2 reads its ports' state from sysfs, and fills its log with errors if they are not there.
    if not all(os.path.exists(f"/sys/class/net/{name}") for name in switch.interfaces.values()):
        try:
            netns.mount_sysfs()
        except OSError as error:
            logging.warning("BMv2 will not see the state of its ports: %s", error.strerror)
    os.execv(program, command)


def main(name: str, engine: str, grpc: str, device_id: str, *ports: str) -> None:
    """Be a switch of no cluster. Each port is given as NUMBER@INTERFACE."""
    interfaces = {int(port.split("@")[0]): port.split("@")[1] for port in ports}
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    try:
        _run(Switch(name, "", grpc, None, int(device_id), interfaces), choose(engine))
    except HarmoniaError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main(*sys.argv[1:])
