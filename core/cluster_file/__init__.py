"""Reading and writing the cluster file. docs/cluster-file.md lists its keys."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Final, Literal

import tomli_w

from harmonia.cluster import (
    CHOICES,
    DIRTY_SETS,
    EVICTIONS,
    READS,
    STORAGES,
    Cluster,
    Etcd,
    Host,
    Origin,
    Replica,
    Switch,
    Timing,
    Tls,
    endpoint_text,
)
from harmonia.cluster_file.links import Rule, dump_rules, read_rules
from harmonia.cluster_file.nodes import GROUP_KEYS, Nodes, host_and_port
from harmonia.cluster_file.table import Table, show
from harmonia.cluster_file.units import SHARE, TIME
from harmonia.errors import HarmoniaError, InputError
from harmonia.text import read_text

VERSION: Final = 1
MAX_BYTES: Final = 1 << 20
MAX_STAGES: Final = 8
MAX_SLOTS: Final = 1 << 20
MIN_MEMORY: Final = 4 << 20
"""An empty Redis uses 1 MiB."""
MAX_MEMORY: Final = 1 << 50
MAX_APPLICATIONS: Final = 8
IO_MODES: Final = ("codec", "scapy")
ROOTS_RUN_DIR: Final = Path("/run/harmonia")
TESTBED_FILE: Final = "testbed.toml"
"""In the run directory of a testbed that is up: its cluster file, with nothing left out."""

_ETCD_PORT: Final = 2379
_KEYS = (
    *("version", "protocol", "replicas", "spares", "groups", "topology", "switches", "racks"),
    *("clients", "harmonia", "dirty_set", "stages", "slots", "seq_limit", "mtu", "io", "timing"),
    *("cpu", "controller", "secret_file", "tls", "run_dir", "state_file", "client_netns"),
    *("max_memory", "reads", "choice", "scripts", "storage", "data_dir", "controllers", "etcd"),
    *("links", "eviction", "split_commands", "templates", "applications", "packet_log"),
)


@dataclass(frozen=True)
class ClusterFile:
    """A cluster, and the settings that only concern how it is started."""

    cluster: Cluster
    io: Literal["codec", "scapy"] = "codec"
    quota: float | None = None
    """In a testbed: the share of one CPU that each agent and its Redis get."""
    period: float = 0.02
    """The seconds over which the quota is enforced."""
    links: tuple[Rule, ...] = ()
    """In a testbed: what its cables do to frames."""


def default_run_dir(testbed: bool = True) -> Path:
    """Where roles keep their files. An ordinary user's testbed has a folder of its own."""
    usual = f"/tmp/harmonia-{os.geteuid()}" if testbed and os.geteuid() else ROOTS_RUN_DIR
    return Path(os.environ.get("HARMONIA_RUN_DIR") or usual).absolute()


def load(path: Path | None) -> Cluster:
    """The cluster in a file, or with None that of the running testbed."""
    return read(path).cluster


def parse(text: str, origin: Path) -> Cluster:
    """The cluster in a text. Errors name `origin`, and relative paths start beside it."""
    return describe(_toml(text, origin), origin).cluster


def read(path: Path | None, overrides: Mapping[str, object] | None = None) -> ClusterFile:
    """Like `load`, with all settings. `overrides` replace keys of the file."""
    if path is None:
        path = default_run_dir() / TESTBED_FILE
        try:
            owners = {path.stat().st_uid, path.parent.lstat().st_uid}
        except PermissionError as error:
            raise HarmoniaError(f"the testbed in {path.parent} is root's; use sudo") from error
        except OSError as error:
            raise HarmoniaError("no testbed is up; start one with `harmonia up`") from error
        if os.geteuid() and owners - {0, os.geteuid()}:
            raise HarmoniaError(f"{path.parent} is another user's; set HARMONIA_RUN_DIR")
    origin = Origin(path.absolute(), _version(path))
    top = Table(_toml(read_text(path, MAX_BYTES), path), None, path)
    merged = dict(top.data)
    for key, value in (overrides or {}).items():
        nested = isinstance(value, Mapping) and top.table(key, None).data | dict(value)
        merged[key] = nested or value
        if key in GROUP_KEYS and top.lists("groups") and "groups" not in (overrides or {}):
            merged["groups"] = _without(key, merged["groups"], path)
    file = describe(merged, path)
    return file if overrides else replace(file, cluster=replace(file.cluster, origin=origin))


def _without(key: str, groups: object, path: Path) -> list[dict[str, object]]:
    """An override holds for every group, also for one that has its own value."""
    tables = Table({"groups": groups}, None, path).tables("groups", GROUP_KEYS, 0, MAX_BYTES)
    for table in tables:
        if table.lists(key):
            table.fail(key, "are listed by name, so no option can replace them; edit the file")
    return [{k: value for k, value in table.data.items() if k != key} for table in tables]


def _version(path: Path) -> tuple[int, ...]:
    try:
        found = path.stat()
    except OSError:
        return ()
    return found.st_ino, found.st_mtime_ns, found.st_size


class Reloader:
    """Notices when the file that a cluster was read from has been changed."""

    def __init__(self, cluster: Cluster) -> None:
        self._origin = cluster.origin
        self.latest = cluster
        self.problem = ""
        """Why the file is not `latest`."""

    def look(self) -> Cluster:
        if (
            self._origin is not None
            and (now := _version(self._origin.path)) != self._origin.version
        ):
            self._origin = self._origin._replace(version=now)
            try:
                self.latest, self.problem = load(self._origin.path), ""
            except HarmoniaError as error:
                self.problem = str(error)
        return self.latest


def describe(data: Mapping[str, object], origin: Path) -> ClusterFile:
    """Check the keys of a parsed file, and fill in the defaults."""
    _check_version(Table(data, None, origin))
    top = Table(data, _KEYS, origin)
    run_dir = top.path("run_dir", default_run_dir())
    nodes = Nodes(top, run_dir)
    if nodes.wired and (real := top.path("run_dir", default_run_dir(testbed=False))) != run_dir:
        run_dir, nodes = real, Nodes(top, real)
    # Epochs must outlive a reboot of a real controller, and /run does not.
    beside = origin.absolute().parent / f"{origin.stem}.state.json"
    data_dir = _data_dir(top)
    cluster = Cluster(
        groups=nodes.groups,
        switches=nodes.switches,
        clients=nodes.clients,
        controller=nodes.controllers[0],
        other_controllers=nodes.controllers[1:],
        etcd=_etcd(top, nodes),
        data_dir=data_dir,
        run_dir=run_dir,
        state_file=top.path(
            "state_file", beside if nodes.wired else (data_dir or run_dir) / "controller.json"
        ),
        harmonia=top.flag("harmonia", Cluster.harmonia),
        scripts=top.flag("scripts", Cluster.scripts),
        reads=top.choice("reads", Cluster.reads, READS),
        choice=top.choice("choice", Cluster.choice, CHOICES),
        dirty_set=top.choice("dirty_set", Cluster.dirty_set, DIRTY_SETS),
        stages=top.integer("stages", Cluster.stages, 1, MAX_STAGES),
        slots=top.integer("slots", Cluster.slots, len(nodes.groups), MAX_SLOTS),
        seq_limit=top.integer("seq_limit", Cluster.seq_limit, 2, Cluster.seq_limit),
        mtu=top.integer("mtu", 1500 if nodes.wired else Cluster.mtu, 576, Cluster.mtu),
        max_memory=top.size("max_memory", MIN_MEMORY, MAX_MEMORY) if "max_memory" in top else None,
        eviction=_eviction(top),
        timing=_timing(top.table("timing", ("tick", "beat", "lease", "drift"))),
        secret_file=_secret_file(top, nodes),
        tls=_tls(top, nodes),
        client_netns=top.path("client_netns") if "client_netns" in top else None,
        split_commands=top.flag("split_commands", Cluster.split_commands),
        templates=top.path("templates") if "templates" in top else None,
        applications=_applications(top),
        packet_log=top.flag("packet_log", Cluster.packet_log),
    )
    cpu = top.table("cpu", ("quota", "period"))
    period = cpu.number("period", ClusterFile.period, 0.001, 1, TIME)
    # The kernel grants no less than a millisecond in a period.
    quota = cpu.number("quota", None, 0.001 / period, 64, SHARE) if "quota" in cpu else None
    links = read_rules(top, cluster)
    return ClusterFile(cluster, top.choice("io", ClusterFile.io, IO_MODES), quota, period, links)


def _toml(text: str, origin: Path) -> dict[str, object]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{origin}: nested too deeply to be a cluster file") from None
    except ValueError as error:
        at = re.search(r"at line (\d+)", str(error))
        line = text.rstrip().split("\n")[int(at[1]) - 1 if at else -1 :][:1]
        raise InputError(
            f"{origin}: not valid TOML: {error}: {show(''.join(line).strip())}; write each key "
            'once, as key = 3, key = true or key = "text"'
        ) from error


def _check_version(top: Table) -> None:
    version = top.integer("version", VERSION, 1, 1000)
    if version != VERSION:
        top.fail("version", f"this Harmonia reads version {VERSION}, not {version}; upgrade it")


def _timing(table: Table) -> Timing:
    timing = Timing(
        tick=table.number("tick", Timing.tick, 0.001, 10, TIME),
        beat=table.number("beat", Timing.beat, 0.001, 60, TIME),
        lease=table.number("lease", Timing.lease, 0.002, 600, TIME),
        drift=table.number("drift", Timing.drift, 0, 0.25, SHARE),
    )
    if timing.beat < timing.tick:
        table.fail("beat", f"is shorter than a tick; use at least {timing.tick:g}")
    if timing.lease < 2 * timing.beat:
        table.fail("lease", f"would run out between beats; use at least {2 * timing.beat:g}")
    return timing


def _data_dir(top: Table) -> Path | None:
    if top.choice("storage", "memory", STORAGES) == "disk":
        return top.path("data_dir")
    if "data_dir" in top:
        top.fail("data_dir", 'is unused while data lives in memory; set storage = "disk"')
    return None


def _eviction(top: Table) -> str:
    policy = top.choice("eviction", Cluster.eviction, (*EVICTIONS, "noeviction"))
    return policy if policy in EVICTIONS else "none"


def _applications(top: Table) -> tuple[str, ...]:
    found = []
    for text in top.texts("applications", "classes", 0, MAX_APPLICATIONS):
        source, _, name = text.rpartition(":")
        if source.endswith(".py") and name.isidentifier() and "\0" not in source:
            source = str(top.resolve("applications", source))
        elif not all(word.isidentifier() for word in (*source.split("."), name)):
            top.fail("applications", f'write "FILE.py:CLASS" or "MODULE:CLASS", not {show(text)}')
        found.append(f"{source}:{name}")
    return tuple(dict.fromkeys(found))


def _etcd(top: Table, nodes: Nodes) -> Etcd | None:
    if "etcd" not in top:
        if len(nodes.controllers) > 1:
            top.fail("controllers", "several cannot share a state file; add [etcd]")
        return None
    table = top.table("etcd", ("endpoints", "prefix", "ca", "certificate", "key"))
    files = [table.path(key) if key in table else None for key in ("ca", "certificate", "key")]
    texts = table.texts("endpoints", "URLs", 0, 9)
    endpoints = tuple(_url(table, text, "https" if any(files) else "http") for text in texts)
    if any(files) and not all(url.startswith("https:") for url in endpoints):
        table.fail("endpoints", "would not use the TLS files; begin each with https://")
    if ("certificate" in table) != ("key" in table):
        table.fail("certificate" if "key" in table else "key", "is missing; give both or neither")
    return Etcd(endpoints, table.text("prefix", Etcd.prefix, "the start of its keys"), *files)


def _url(table: Table, text: str, usual_scheme: str) -> str:
    """Without a scheme the port may be left out too. With one, it might be meant as 80 or 443."""
    scheme, _, rest = text.lower().rstrip("/").rpartition("://")
    address = host_and_port(rest) or (None if scheme else host_and_port(f"{rest}:{_ETCD_PORT}"))
    if address is None or scheme not in ("", "http", "https"):
        examples = '"https://192.0.2.1:2379", "etcd1:2379" or "[2001:db8::1]:2379"'
        table.fail("endpoints", f"must be a list of URLs such as {examples}, not {show(text)}")
    return f"{scheme or usual_scheme}://{address[0]}:{address[1]}"


def _secret_file(top: Table, nodes: Nodes) -> Path | None:
    if "secret_file" in top:
        return top.path("secret_file")
    for table, key in nodes.remote_control:
        top.fail(
            "secret_file",
            f"is missing, but {table.place}{key} can be reached from other machines; name a file "
            "made with `head -c 32 /dev/urandom | base64`",
        )
    return None


def _tls(top: Table, nodes: Nodes) -> Tls | None:
    if top.data.get("tls") is False:
        return None
    if "tls" in top:
        table = top.table("tls", ("ca", "certificate", "key"))
        return Tls(table.path("ca"), table.path("certificate"), table.path("key"))
    for table in nodes.remote_grpc:
        top.fail(
            "tls",
            f"is missing, but {table.place}grpc can be reached from other machines; add [tls] "
            "with ca, certificate and key, or set tls = false on a network that you trust",
        )
    return None


def dump(file: ClusterFile) -> str:
    """A cluster file with nothing left out, which reads back as `file`."""
    cluster = file.cluster
    plain = ("harmonia", "reads", "choice", "dirty_set", "stages", "slots", "seq_limit", "mtu")
    paths = ("run_dir", "state_file", "secret_file", "client_netns", "data_dir", "templates")
    optional = ("max_memory", "split_commands", "packet_log")
    data: dict[str, object] = {
        "version": VERSION,
        **{key: getattr(cluster, key) for key in plain},
        **{key: str(getattr(cluster, key)) for key in paths if getattr(cluster, key)},
        **({} if cluster.scripts else {"scripts": False}),
        **{key: getattr(cluster, key) for key in optional if getattr(cluster, key)},
        **({} if cluster.eviction == "none" else {"eviction": cluster.eviction}),
        **({"applications": list(cluster.applications)} if cluster.applications else {}),
        "io": file.io,
        **({"storage": "disk"} if cluster.data_dir else {}),
        **_control_plane(cluster),
        "tls": {k: str(v) for k, v in asdict(cluster.tls).items()} if cluster.tls else False,
        "timing": asdict(cluster.timing),
        "cpu": {"period": file.period} | ({"quota": file.quota} if file.quota else {}),
        "switches": [_switch(switch) for switch in cluster.switches],
        "groups": [
            {"protocol": group.protocol, "replicas": [_host(r) for r in group.replicas]}
            for group in cluster.groups
        ],
        "clients": [_host(client) for client in cluster.clients],
        **({"links": dump_rules(file.links)} if file.links else {}),
    }
    return tomli_w.dumps(data)


def _control_plane(cluster: Cluster) -> dict[str, object]:
    if cluster.etcd is None:
        return {"controller": endpoint_text(cluster.controller)}
    etcd = {key: str(value) for key, value in asdict(cluster.etcd).items() if value}
    return {
        "controllers": list(map(endpoint_text, cluster.controllers)),
        "etcd": etcd | {"endpoints": list(cluster.etcd.endpoints)},
    }


def _switch(switch: Switch) -> dict[str, object]:
    data: dict[str, object] = {
        **{key: getattr(switch, key) for key in ("name", "mac", "grpc", "device_id")},
        "interfaces": {str(port): name for port, name in switch.interfaces.items()},
    }
    if switch.service is None:
        return data | {"leaf": True, "trunks": [asdict(trunk) for trunk in switch.trunks]}
    return data | {"service": switch.service}


def _host(host: Host) -> dict[str, object]:
    data: dict[str, object] = {"name": host.name, "links": [asdict(link) for link in host.links]}
    if isinstance(host, Replica):
        data |= {"control": endpoint_text(host.control), "spare": host.spare}
    return data
