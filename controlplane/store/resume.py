"""How a controller that starts brings its cluster file and its stored state together."""

import dataclasses

from harmonia.cluster import Cluster, change
from harmonia.controlplane.store.state import GroupState, State
from harmonia.errors import InputError


def in_force(cluster: Cluster, stored: State | None, edited: bool = False) -> Cluster:
    """The cluster to control. A change that awaits `apply` must not keep a controller from running.

    So the stored machines stand in for the file's if that has dropped some that are still in use,
    or has been `edited` since this process read it.
    """
    if stored is None or stored.machines is None:
        return cluster
    running = dataclasses.replace(cluster, **vars(stored.machines))
    if edited:
        return running
    try:
        resume(cluster, stored)
    except InputError as refusal:
        try:
            change.describe(running, cluster)
        except InputError:
            raise refusal from None
        return running
    return cluster


def initial_state(cluster: Cluster) -> list[GroupState]:
    return [
        GroupState(
            group.protocol,
            tuple(replica.name for replica in group.replicas),
            cluster.home(number),
            spares := tuple(index for index, replica in enumerate(group.replicas) if replica.spare),
            spares=spares,
        )
        for number, group in enumerate(cluster.groups)
    ]


def home(cluster: Cluster) -> str:
    return f"{cluster.etcd.prefix}state in etcd" if cluster.etcd else str(cluster.state_file)


def resume(cluster: Cluster, stored: State | None) -> list[GroupState]:
    """Each group's state, refusing a cluster file under which stored data would go astray."""
    fresh = initial_state(cluster)
    if stored is None:
        return fresh
    way_out = f"Undo that, or stop all replicas and delete {home(cluster)} to start empty"
    if len(stored.groups) != len(fresh):
        raise InputError(
            f"the keys are sharded over {len(stored.groups)} groups, and the cluster file now has"
            f" {len(fresh)}, so most keys would seem to vanish. {way_out}"
        )
    groups = []
    for number, (old, new) in enumerate(zip(stored.groups, fresh, strict=True)):
        if old.spares is None:
            voters = tuple(range(len(old.replicas))) if cluster.groups[number].elects else ()
            old = dataclasses.replace(old, spares=new.spares, voters=voters)
        moved = (i for i, name in enumerate(old.replicas) if new.replicas[i:][:1] != (name,))
        if new.protocol != old.protocol or any(map(old.uses, moved)):
            raise InputError(
                f"group {number} runs {old.protocol} on {', '.join(old.replicas)}, and the cluster"
                f" file now says {new.protocol} on {', '.join(new.replicas)}. {way_out}"
            )
        if old.switch >= len(cluster.schedulers):
            raise InputError(f"the switch of group {number} has left the cluster file. {way_out}")
        groups.append(old.reseated(new.replicas))
    return groups
