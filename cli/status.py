"""`harmonia status`, and `harmonia metrics`, which offers the same figures to Prometheus."""

import argparse
import json
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from harmonia.cli import options
from harmonia.controlplane.groups.health import Role
from harmonia.errors import HarmoniaError

if TYPE_CHECKING:
    from harmonia.cluster import Cluster

Json = dict[str, Any]

_CLEAR = "\x1b[H\x1b[2J"
_NORMAL_READS = ("read_dirty", "read_closed", "read_normal")


def register(commands: options.Commands) -> None:
    status = options.command(commands, "status", "show epochs, roles and what the switch decides")
    status.add_argument("--watch", action="store_true", help="repeat, with rates, until Ctrl-C")
    status.add_argument(
        "--interval", type=options.seconds, default=1.0, metavar="SECONDS", help="default: 1"
    )
    options.add_cluster(status)
    options.add_json(status)
    status.set_defaults(run=_status)
    metrics = options.command(commands, "metrics", "offer the figures of status to Prometheus")
    metrics.add_argument(
        "--port", type=options.port, default=9740, metavar="P", help="on 127.0.0.1 (default: 9740)"
    )
    metrics.add_argument(
        "--gateway",
        action="append",
        metavar="ADDRESS",
        help="add its latencies: HOST:PORT or a rediss:// URL, repeatable (default: the testbed's)",
    )
    metrics.add_argument(
        "--password-file", type=Path, metavar="FILE", help="holds the gateways' password"
    )
    options.add_cluster(metrics)
    metrics.set_defaults(run=_metrics)


def _status(arguments: argparse.Namespace) -> int:
    cluster = options.cluster(arguments)
    if not arguments.watch:
        status = _gather(cluster)
        options.report(arguments, status, render(status))
        return 0
    before, then = None, 0.0
    try:
        while True:
            try:
                status, now = _gather(cluster), time.monotonic()
                data, text = status, render(status, before, now - then)
                before, then = status, now
            except HarmoniaError as error:
                data, text, before = {"error": str(error)}, str(error), None
            screen = _CLEAR + text if sys.stdout.isatty() else text + "\n"
            print(json.dumps(data) if arguments.json else screen, flush=True)
            time.sleep(arguments.interval)
    except KeyboardInterrupt:
        return 0


def _gather(cluster: "Cluster") -> Json:
    """The controller's status, and on a testbed the parts that have ended."""
    from harmonia.controlplane import admin
    from harmonia.topologies import testbed

    ended = testbed.attach().ended() if testbed.runs(cluster) else []
    try:
        return admin.status(cluster) | {"ended": ended}
    except HarmoniaError as error:
        causes = map(options.describe_end, ended)
        raise type(error)("\n  ".join([str(error), *causes])) from error


def render(status: Json, before: Json | None = None, seconds: float = 1.0) -> str:
    """Totals, or rates since an earlier status."""
    switches = [
        f"{switch['name']} {'up' if switch['up'] else 'DOWN'}"
        + (
            f" (refused packets: {switch['refused_packets']:,})"
            if switch["refused_packets"]
            else ""
        )
        for switch in status["switches"]
    ]
    lines = ["switches: " + ", ".join(switches)]
    if status.get("controllers", 1) > 1:
        lines.insert(0, f"controllers: {status['controller']} leads, of {status['controllers']}")
    lines += [f"  {s['name']}: {s['detail']}" for s in status["switches"] if s.get("detail")]
    lines += [f"etcd: ALARM {alarm}" for alarm in status.get("etcd_alarms", ())]
    if status.get("unapplied"):
        lines.append("cluster file: it has changes that are not in force; see `harmonia apply`")
    lines += [f"ended: {options.describe_end(each)}" for each in status.get("ended", ())]
    for number, group in enumerate(status["groups"]):
        lines += ["", *_group(group, before["groups"][number] if before else None, seconds)]
    return "\n".join(lines)


def _change(now: Json, before: Json | None, key: str) -> int:
    """A restart sets a count back, and then all of it is new."""
    value, earlier = now.get(key) or 0, (before or {}).get(key) or 0
    return value - earlier if value >= earlier else value


def _group(group: Json, before: Json | None, seconds: float) -> list[str]:
    def amount(count: int) -> str:
        return f"{count / seconds:,.0f}/s" if before else f"{count:,}"

    def decided(*names: str) -> str:
        return amount(
            sum(_change(group["counters"], before and before["counters"], n) for n in names)
        )

    replicas = group["replicas"]
    earlier = {replica["name"]: replica for replica in before["replicas"]} if before else {}
    pairs = [(replica, earlier.get(replica["name"])) for replica in replicas]
    fast_path = f"on, fast path {'open' if group['fast_path'] else 'closed'}"
    waited = group.get("waited_reads")
    waits = f" ({amount(_change(group, before, 'waited_reads'))} waited)" if waited else ""
    lines = [
        f"group {group['group']}: {group['protocol']}, {group['state']} on {group['switch']}, "
        f"epoch {group['epoch']}, view {group['view']}, "
        f"Harmonia {fast_path if group['harmonia'] else 'off'}",
        *([f"  {group['detail']}"] if group["detail"] else []),
        *_last_action(group.get("last_action")),
        f"  reads      {decided('read_fast')} fast{waits}, {decided(*_NORMAL_READS)} normal "
        f"({decided('read_dirty')} for a conflict), {decided('read_rejected')} rejected"
        + (f", {decided('read_spread')} spread" if group["counters"].get("read_spread") else ""),
        f"  writes     {decided('write')} taken, {decided('write_refused')} refused",
        *_commands(pairs, amount),
        "  dirty set  {in_flight:,} in flight, {slots:,} slots".format_map(group["dirty_set"]),
        *_memory(group.get("memory")),
    ]
    total = sum(_change(replica, old, "reads") for replica, old in pairs)
    rows: list[Sequence[str]] = [
        ("replica", "role", "applied", "lag", "reads", "share", "rejected")
    ]
    for replica, old in pairs:
        reads = _change(replica, old, "reads")
        figures = (
            *(f"{replica[key] or 0:,}" for key in ("applied", "lag")),
            amount(reads),
            f"{reads / total:.0%}" if total else "-",
            amount(_change(replica, old, "rejected")),
        )
        absent = replica["role"] in (Role.SPARE, Role.REMOVED, Role.DOWN)
        rows.append((replica["name"], replica["role"], *(["-"] * 5 if absent else figures)))
    return lines + _columns(rows) + [line for replica in replicas for line in _troubles(replica)]


def _commands(replicas: list[tuple[Json, Json | None]], amount: Callable[[int], str]) -> list[str]:
    """The switch counts packets, and a gateway puts many commands in one."""
    reads, fast, writes = (
        [_change(replica, old, f"{kind}_commands") for replica, old in replicas]
        for kind in ("read", "fast_read", "write")
    )
    share = f" ({sum(fast) / sum(reads):.0%} fast)" if any(reads) else ""
    # One replica runs a read, and every replica a write.
    line = f"  commands   {amount(sum(reads))} reads{share}, {amount(max(writes))} writes"
    return [line] if any(reads + writes) else []


def _last_action(action: Json | None) -> list[str]:
    return ["  {seconds_ago:,.0f} s ago the controller {text}".format_map(action)] if action else []


def _memory(memory: Json | None) -> list[str]:
    if not memory or not memory["used"]:
        return []
    limit = f" of {memory['limit'] / 2**20:,.0f}" if memory["limit"] else ""
    full = ", FULL: writes that would grow the data are refused" * memory["full"]
    return [f"  memory     {memory['used'] / 2**20:,.1f}{limit} MiB{full}"]


def _troubles(replica: Json) -> list[str]:
    notes = [
        replica.get("slow")
        and "Redis is at work on a long command or a snapshot, or the disk is slow",
        replica.get("hung") and not replica.get("trouble") and "Redis makes no progress",
        replica.get("trouble"),
        (failed := replica.get("failed_commands"))
        and f"a fault in Harmonia made {failed:,} commands fail; its log has the cause",
    ]
    return [f"  {replica['name']}: {note}" for note in notes if note]


def _columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """Two columns of words, and then figures."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "".join(f"  {cell:{'<' if n < 2 else '>'}{widths[n]}}" for n, cell in enumerate(row))
        for row in rows
    ]


def _metrics(arguments: argparse.Namespace) -> int:
    from harmonia.cli.metrics import serve
    from harmonia.hosts.gateway import access
    from harmonia.topologies import testbed

    cluster, gateways = options.cluster(arguments), arguments.gateway or []
    if not gateways and testbed.runs(cluster) and (port := testbed.attach().redis_port):
        gateways = [f"127.0.0.1:{port}"]
    password = access.load(arguments.password_file, None, None).password
    serve(cluster, arguments.port, gateways, password)
    return 0
