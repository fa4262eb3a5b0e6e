"""What the controller must remember across a restart."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from harmonia.cluster import Cluster, Endpoint, Group, Host, Switch


class Member(NamedTuple):
    replica: int
    incarnation: int
    synced: bool
    """It has begun a view as a member, so it holds every committed write."""


class Settings(NamedTuple):
    """How a switch treats a group. A change takes a new epoch."""

    mode: int
    seq_limit: int
    stages: int
    first_slot: int
    slots: int


@dataclass(frozen=True)
class GroupState:
    """The fields are explained in `harmonia.control.Config`. Generation 0 has not begun."""

    protocol: str
    replicas: tuple[str, ...]
    switch: int
    idle: tuple[int, ...]
    settings: Settings = field(default_factory=lambda: Settings(0, 0, 0, 0, 0))
    revision: int = 0
    generation: int = 0
    seed: int = 0
    epoch: int = 0
    view: int = 0
    lineage: int = 0
    members: tuple[Member, ...] = ()
    last_incarnation: int = 0
    """The highest that any replica has been offered."""
    configuration: int = 0
    voters: tuple[int, ...] = ()
    former: tuple[int, ...] = ()
    spares: tuple[int, ...] | None = None
    """As the last cluster file that was applied has them. None stands for the present file's."""

    def uses(self, replica: int) -> bool:
        """Whether the group may count on the replica in this place."""
        return replica not in self.idle or replica in (*self.voters, *self.former)

    def reseated(self, names: tuple[str, ...]) -> "GroupState":
        """With these replicas, of which new ones are idle. Those that go must be out of use."""
        new = {index for index, name in enumerate(names) if self.replicas[index:][:1] != (name,)}

        def with_new(places: tuple[int, ...] | None) -> tuple[int, ...]:
            return tuple(sorted(new.union(i for i in places or () if i < len(names))))

        return replace(self, replicas=names, idle=with_new(self.idle), spares=with_new(self.spares))


@dataclass(frozen=True)
class Machines:
    """The fields of a `Cluster` that `harmonia apply` can change."""

    groups: tuple[Group, ...]
    switches: tuple[Switch, ...]
    clients: tuple[Host, ...]
    other_controllers: tuple[Endpoint, ...]

    @classmethod
    def of(cls, cluster: Cluster) -> "Machines":
        return cls(cluster.groups, cluster.switches, cluster.clients, cluster.other_controllers)


@dataclass(frozen=True)
class State:
    owner: int
    groups: tuple[GroupState, ...]
    machines: Machines | None = None
    """Those in force. None stands for the present file's."""
