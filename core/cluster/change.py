"""What differs between two cluster files, and whether a running cluster can follow that."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Final

from harmonia.cluster import Cluster, Group, Host, Switch
from harmonia.errors import InputError

_SETTINGS: Final = ("max_memory", "eviction")
_MAY_CHANGE: Final = ("groups", "switches", "clients", "other_controllers", "origin", *_SETTINGS)
_KEYS: Final = {"data_dir": "storage or data_dir", "controller": "the first controller"}


def describe(old: Cluster, new: Cluster) -> list[str]:
    """What changes, but for replicas. InputError if a running cluster cannot follow it."""
    for name in (field.name for field in dataclasses.fields(Cluster)):
        if name not in _MAY_CHANGE and getattr(old, name) != getattr(new, name):
            raise InputError(
                f"{_KEYS.get(name, name)} differs from the running cluster's, and only replicas,"
                " clients, standby switches, standby controllers, max_memory and eviction can"
                " change while it runs"
            )
    if [group.protocol for group in old.groups] != [group.protocol for group in new.groups]:
        raise InputError(
            "the number of groups and their protocols cannot change; use `harmonia backup`, and"
            " `harmonia restore` into a new cluster"
        )
    _check_switches(old, new)
    _check_hosts(old, new)
    return [
        *(
            f"set {name} to {getattr(new, name) or 'its default'}"
            for name in _SETTINGS
            if getattr(old, name) != getattr(new, name)
        ),
        *_comings("switch", (s.name for s in old.switches), (s.name for s in new.switches)),
        *_comings("client", (c.name for c in old.clients), (c.name for c in new.clients)),
        *_comings("controller", map(str, old.controllers), map(str, new.controllers)),
    ]


def vacated(old: Group, new: Group) -> list[int]:
    """The places whose replicas have left the file."""
    names = [replica.name for replica in new.replicas]
    return [index for index, replica in enumerate(old.replicas) if replica.name not in names]


def _comings(kind: str, old: Iterable[str], new: Iterable[str]) -> Iterator[str]:
    before, after = list(old), list(new)
    yield from (f"add {kind} {name}" for name in after if name not in before)
    yield from (f"retire {kind} {name}" for name in before if name not in after)


def _check_switches(old: Cluster, new: Cluster) -> None:
    def fixed(switch: Switch) -> Switch:
        return dataclasses.replace(switch, interfaces={}, trunks=())

    for before, after in zip(old.schedulers, new.schedulers, strict=False):
        if fixed(before) != fixed(after):
            raise InputError(
                f"switch {before.name} has changed or moved. Switches are known by their place in"
                " the file, so only the last can be retired, and a new one comes last"
            )
    leaves = [[fixed(s) for s in each.switches if s.service is None] for each in (old, new)]
    if leaves[0] != leaves[1]:
        raise InputError("the leaves cannot change while the cluster runs")
    for before in old.switches:
        for after in (switch for switch in new.switches if switch.name == before.name):
            ports = before.interfaces.items()
            if any(after.interfaces.get(port, name) != name for port, name in ports) or any(
                a != b for a, b in zip(before.trunks, after.trunks, strict=False)
            ):
                raise InputError(f"a port of {before.name} has changed; add a new one instead")


def _check_hosts(old: Cluster, new: Cluster) -> None:
    def places(cluster: Cluster) -> dict[str, tuple[object, Host]]:
        replicas = {r.name: ((cluster.locate(r.name), r.control), r) for r in cluster.replicas}
        return {**{client.name: (None, client) for client in cluster.clients}, **replicas}

    before, after = places(old), places(new)
    for name in sorted(before.keys() & after.keys()):
        (place, host), (new_place, new_host) = before[name], after[name]
        if place != new_place:
            raise InputError(
                f"{name} has moved in the file, or has another `control`. Replicas are known by"
                " their place: add new ones at the end of their group or in a retired one's place,"
                " and retire one in the middle with `spare = true`"
            )
        if any(a != b for a, b in zip(host.links, new_host.links, strict=False)):
            raise InputError(f"a link of {name} has changed; add the machine under a new name")
