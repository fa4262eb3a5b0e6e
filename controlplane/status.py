"""The controller's knowledge as the plain data that `harmonia status --json` prints."""

from typing import Any

from harmonia.codegen.program import Decision
from harmonia.control import CommandReport, StoreReport
from harmonia.controlplane.controller import Controller
from harmonia.controlplane.groups.group import GroupControl
from harmonia.controlplane.groups.health import Action, Role
from harmonia.wire import Mode


def describe(controller: Controller, now: float) -> dict[str, Any]:
    """Counters are zero here. The service adds what it reads from the switches."""
    switches = [
        {"name": name, "up": switch.connection is not None, "detail": "", "refused_packets": 0}
        for name, switch in controller.switches.items()
    ]
    groups = [_group(controller, number, now) for number in range(len(controller.groups))]
    return {"switches": switches, "groups": groups}


def _group(controller: Controller, number: int, now: float) -> dict[str, Any]:
    group = controller.groups[number]
    state, status, live = group.state, group.status, group.detector.live(now)
    seen = [r.registers for r in live.values() if r.epoch == state.epoch]
    lap, seq, committed = max(seen, default=(0, 0, 0))
    spec = controller.cluster.groups[number]
    stores = [live[index].store for index in status.roles if index in live]
    views = (report.view for report in live.values())
    return {
        "group": number,
        "protocol": state.protocol,
        "harmonia": bool(group.settings.mode & Mode.TRACKED),
        "state": status.health,
        "detail": status.detail,
        "cause": status.cause,
        "last_action": _action(group.last_action, now),
        "epoch": state.epoch,
        "switch": controller.cluster.schedulers[state.switch].name,
        "view": max(views, default=0) if spec.elects else state.view,
        "fast_path": committed > 0 and bool(status.readers),
        "lap": lap,
        "dirty_set": {
            "in_flight": seq - committed if committed else 0,
            "slots": group.settings.stages * group.settings.slots,
        },
        "memory": {
            "used": max((store.memory for store in stores), default=0),
            "limit": min((store.max_memory for store in stores), default=0),
            "full": any(store.full for store in stores),
        },
        "waited_reads": 0,
        "counters": {decision.name.lower(): 0 for decision in Decision},
        "storage": "disk" if controller.cluster.data_dir else "memory",
        "replicas": [
            _replica(group, index, replica.spare, now)
            for index, replica in enumerate(spec.replicas)
        ],
    }


def _action(action: Action | None, now: float) -> dict[str, Any] | None:
    if action is None:
        return None
    return {"cause": action.cause, "text": action.text, "seconds_ago": round(now - action.time, 1)}


def _replica(group: GroupControl, index: int, spare: bool, now: float) -> dict[str, Any]:
    live = group.detector.live(now)
    report = live.get(index)
    if index in group.state.idle:
        role = Role.SPARE if spare else Role.REMOVED
    else:
        role = Role.DOWN if report is None else group.status.roles.get(index, Role.JOINING)
    spoken = group.detector.speaking(now).get(index)
    store = spoken.store if spoken else StoreReport()
    commands = spoken.commands if spoken else CommandReport()
    newest = max((each.log.applied for each in live.values()), default=0)
    return {
        "name": group.state.replicas[index],
        "role": role,
        "leads": index == group.status.writer,
        "reader": index in group.status.readers,
        "applied": report.log.applied if report else 0,
        "lag": newest - report.log.applied if report else 0,
        "reads": report.reads.served if report else 0,
        "rejected": report.reads.rejected if report else 0,
        "read_commands": commands.reads,
        "fast_read_commands": commands.fast_reads,
        "write_commands": commands.writes,
        "failed_commands": commands.faults,
        "log_entries": report.log.entries if report else 0,
        "slow": store.slow,
        "hung": store.hung,
        "trouble": store.trouble,
        "memory": store.memory,
    }
