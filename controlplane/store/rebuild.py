"""Writing a new state file from what the running replicas were last told."""

import contextlib
import dataclasses
import select
import time
from typing import Final, NamedTuple

from harmonia.cluster import Cluster
from harmonia.control import Config, Recall, Recollection, Report
from harmonia.control.channel import ControlSocket
from harmonia.controlplane.store.file import StateFile
from harmonia.controlplane.store.resume import initial_state
from harmonia.controlplane.store.state import GroupState, Member, State
from harmonia.errors import HarmoniaError

LISTEN_SECONDS: Final = 3.0
MARGIN: Final = 1000
"""Added to each counter, since the lost file may have used numbers that no replica heard of."""


class Witness(NamedTuple):
    config: Config
    report: Report


def rebuild_state(cluster: Cluster, force: bool = False) -> str:
    """Run this on the controller's machine, with the controller stopped. Return what was done."""
    with contextlib.closing(StateFile(cluster.state_file)) as file:
        witnesses = _recall(cluster)
        state = reconstruct(cluster, witnesses, force)
        old = file.set_aside()
        file.save(state)
    names = ", ".join(cluster.groups[g].replicas[i].name for g, i in sorted(witnesses))
    kept = f", and kept the file that was there as {old.name}" if old else ""
    then = "Run `harmonia move-state`" if cluster.etcd else "Start the controller"
    return f"rebuilt {cluster.state_file} from {names}{kept}. {then}"


def _recall(cluster: Cluster) -> dict[tuple[int, int], Witness]:
    """Listen in the controller's place, where the replicas' reports arrive anyway."""
    wanted = {cluster.locate(replica.name): replica.control for replica in cluster.replicas}
    configs: dict[tuple[int, int], Config] = {}
    reports: dict[tuple[int, int], Report] = {}
    deadline = time.monotonic() + max(LISTEN_SECONDS, 2 * cluster.timing.lease)
    with contextlib.closing(ControlSocket(cluster, cluster.controller, "a controller")) as control:
        asked = 0.0
        while wanted.keys() - (configs.keys() & reports.keys()) and time.monotonic() < deadline:
            if time.monotonic() - asked >= cluster.timing.beat:
                asked = time.monotonic()
                for place in wanted.keys() - configs.keys():
                    control.send(Recall(), wanted[place])
            select.select([control.socket], [], [], cluster.timing.beat)
            for message, _ in control.receive():
                if isinstance(message, Recollection):
                    configs[message.group, message.replica] = message.config
                elif isinstance(message, Report):
                    reports[message.group, message.replica] = message
    answered = wanted.keys() & configs.keys() & reports.keys()
    return {place: Witness(configs[place], reports[place]) for place in answered}


def reconstruct(cluster: Cluster, witnesses: dict[tuple[int, int], Witness], force: bool) -> State:
    """`witnesses` are by group and index. With `force`, silent replicas are given up."""
    owners = {each.config.owner for each in witnesses.values() if each.config.generation}
    if not owners:
        raise HarmoniaError("no running replica has been in a group, so there is nothing to keep")
    if len(owners) > 1:
        raise HarmoniaError("the replicas follow different controllers; stop those of all but one")
    groups = []
    for number, blank in enumerate(initial_state(cluster)):
        own = {index: each for (group, index), each in witnesses.items() if group == number}
        state = _group(blank, own, cluster.groups[number].elects)
        needed = [member.replica for member in state.members]
        if not needed or cluster.groups[number].elects:
            needed = [index for index in range(len(state.replicas)) if index not in state.idle]
        silent = [state.replicas[index] for index in needed if index not in own]
        if not force and (silent or not state.generation):
            raise HarmoniaError(
                f"no answer from {', '.join(silent)}, which may hold newer data than the rest."
                " Add --force only if that data is gone for good"
                if silent
                else f"no replica of group {number} has its data. With --force it starts EMPTY"
            )
        groups.append(state)
    return State(owners.pop(), tuple(groups))


def _group(blank: GroupState, witnesses: dict[int, Witness], elects: bool) -> GroupState:
    configs = [each.config for each in witnesses.values()] or [Config()]
    newest = max(configs, key=lambda config: (config.generation, config.revision))
    incarnations = [c.incarnation for c in configs] + [number for _, number in newest.members]
    state = dataclasses.replace(
        blank,
        revision=max(config.revision for config in configs) + MARGIN,
        last_incarnation=max(incarnations) + MARGIN,
    )
    if newest.generation == 0:
        return state
    begun = {
        (index, report.incarnation)
        for index, (_, report) in witnesses.items()
        if report.ready and (report.generation, report.view) == (newest.generation, newest.view)
    }
    # Replicas join at the end, so the first member has every committed write in any case.
    members = (Member(*m, synced=m in begun or m == newest.members[0]) for m in newest.members)
    return dataclasses.replace(
        state,
        switch=newest.switch,
        idle=newest.idle,
        generation=newest.generation,
        seed=newest.seed,
        epoch=max(max(w.report.epoch, w.config.epoch) for w in witnesses.values()) + MARGIN,
        view=newest.view if elects else newest.view + MARGIN,
        lineage=newest.lineage,
        members=tuple(members),
        configuration=newest.configuration,
        voters=newest.voters,
        former=newest.former,
    )
