"""Running an embedded switch: an engine on its ports, behind a P4Runtime server."""

import contextlib
import itertools
import logging
import random
import signal
import socket
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any, Final

from harmonia.errors import HarmoniaError, InputError
from harmonia.switch.ebpf.datapath import EbpfDatapath, ebpf_obstacle
from harmonia.switch.engine import Datapath
from harmonia.switch.frontend.ir import DROP_PORT
from harmonia.switch.frontend.load import load
from harmonia.switch.python.datapath import PythonDatapath
from harmonia.switch.python.engine import PythonEngine

if TYPE_CHECKING:
    from harmonia.switch.server.service import Service

__all__ = ["ebpf_obstacle", "refusal", "serve"]

MAX_MESSAGE: Final = 16 << 20
MAX_CALLS: Final = 64
"""In progress or waiting, open streams included."""

_FAULT_REPORT_SECONDS: Final = 5

_log = logging.getLogger(__name__)


def refusal(engine: str, config: bytes) -> str | None:
    """Why an embedded engine cannot run this pipeline here, or None if it can."""
    try:
        if engine == "ebpf":
            load(config)
            return ebpf_obstacle(config)
        PythonEngine(config, random.Random())
    except InputError as error:
        return str(error)
    return None


def serve(
    engine: str,
    interfaces: dict[int, str],
    grpc: str,
    device_id: int,
    tls: tuple[Path, Path, Path] | None,
    later: Callable[[], dict[int, str]] | None = None,
    cpu_port: int = DROP_PORT - 1,
) -> None:
    """Forward between interfaces, given by port, until SIGTERM or SIGINT.

    `engine` is "ebpf" or "python". `grpc` is "unix:PATH" or "HOST:PORT". With `tls`, which is the
    PEM files (CA, certificate, key), clients must show a certificate from that CA. `later` is
    asked twice a second for the interfaces, which may then be others.
    """
    if engine not in ("ebpf", "python"):
        raise InputError(f"the embedded engines are ebpf and python, not {engine!r}")
    _check_unused(grpc)
    with ThreadPoolExecutor(1) as starter:
        # Opening ports mostly waits for the kernel, so gRPC is imported meanwhile.
        opening = starter.submit(_open, engine, interfaces)
        from harmonia.switch.server.service import Service

        service = Service(opening.result(), interfaces, device_id, cpu_port)

    with contextlib.closing(service):
        server = _listen(service.handler(), grpc, tls)
        try:
            # The Python engine gives up the interpreter at each packet, and must get it back soon.
            sys.setswitchinterval(0.0002)
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            server.start()
            _attend(service, later)
        except KeyboardInterrupt:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
        finally:
            server.stop(grace=None).wait()


def _attend(service: "Service", later: Callable[[], dict[int, str]] | None) -> None:
    reported: dict[str, int] = {}
    problem = ""
    for tenths in itertools.count(1):
        time.sleep(0.1)  # Short, because a signal that lands on another thread does not end it.
        if later is not None and tenths % 5 == 0:
            try:
                service.set_ports(later())
            except (HarmoniaError, OSError) as error:
                if str(error) != problem:
                    _log.warning("its ports cannot change: %s", problem := str(error))
        if tenths % (10 * _FAULT_REPORT_SECONDS) == 0:
            earlier, reported = reported, service.faults()
            for cause, count in reported.items() - earlier.items():
                _log.warning("%d packets lost so far: %s", count, cause)


def _open(engine: str, interfaces: dict[int, str]) -> Datapath:
    return EbpfDatapath(interfaces) if engine == "ebpf" else PythonDatapath(interfaces)


def _check_unused(target: str) -> None:
    """gRPC would take a Unix socket away from a server that is still listening on it."""
    if target.startswith("unix:"):
        with socket.socket(socket.AF_UNIX) as probe:
            probe.settimeout(1)
            try:
                probe.connect(target.removeprefix("unix:").removeprefix("//"))
            except OSError:
                return
        raise HarmoniaError(f"another server is listening on {target}")


def _listen(handler: Any, target: str, tls: tuple[Path, Path, Path] | None) -> Any:
    import grpc

    server = grpc.server(
        ThreadPoolExecutor(MAX_CALLS),
        handlers=[handler],
        maximum_concurrent_rpcs=MAX_CALLS,
        options=[
            ("grpc.max_receive_message_length", MAX_MESSAGE),
            ("grpc.so_reuseport", 0),
            # A primary that vanished without closing its connection must not stay primary.
            ("grpc.keepalive_time_ms", 10_000),
            ("grpc.keepalive_timeout_ms", 20_000),
            ("grpc.http2.max_pings_without_data", 0),
            ("grpc.http2.max_ping_strikes", 0),
        ],
    )
    try:
        if tls is None:
            server.add_insecure_port(target)
        else:
            ca, certificate, key = (path.read_bytes() for path in tls)
            credentials = grpc.ssl_server_credentials([(key, certificate)], ca, True)
            server.add_secure_port(target, credentials)
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read: {error.strerror}") from error
    except RuntimeError as error:
        causes = "it is malformed or in use" + (", or the TLS files are not valid" if tls else "")
        raise HarmoniaError(f"cannot serve P4Runtime on {target}: {causes}") from error
    return server
