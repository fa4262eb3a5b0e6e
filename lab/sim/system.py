"""One simulated cluster: a replica group, two switches, the controller and some clients."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, Final

from harmonia import cluster_file
from harmonia.cluster import Cluster, Timing
from harmonia.codegen.build import build
from harmonia.codegen.program import Program
from harmonia.controlplane.groups.health import Health
from harmonia.controlplane.status import describe
from harmonia.lab.sim.client_node import ClientNode
from harmonia.lab.sim.controller_node import ControllerNode
from harmonia.lab.sim.rack import Rack
from harmonia.lab.sim.replica_node import ReplicaNode
from harmonia.lab.sim.world import World
from harmonia.wire.codec import HEADER_SIZE

CLIENTS: Final = 4
MAX_PAYLOAD: Final = 96
"""Small, so that bodies and replies often take the bulk port."""
TIMING: Final = Timing(tick=0.025, beat=0.1, lease=0.4, drift=0.1)


@functools.cache
def base_cluster(protocol: str, replicas: int, spares: int = 0) -> Cluster:
    text = f'protocol = "{protocol}"\nreplicas = {replicas}\nspares = {spares}\nclients = {CLIENTS}'
    cluster = cluster_file.parse(text, Path("simulation"))
    return dataclasses.replace(cluster, timing=TIMING, mtu=28 + HEADER_SIZE + MAX_PAYLOAD)


@functools.cache
def _compiled(program: Program) -> bytes:
    return build(program).config


class System(Rack):
    replicas: list[ReplicaNode]
    controller: ControllerNode

    def __init__(self, world: World, cluster: Cluster) -> None:
        super().__init__(world, cluster, _compiled(Program.of(cluster)))
        self.controller = ControllerNode(self)
        self.replicas = [ReplicaNode(self, index) for index in range(len(cluster.replicas))]
        self.clients = [ClientNode(self, host) for host in cluster.clients]
        self.on_wall_clock: Callable[[], None] | None = None
        """Stands in for the fault of a wall clock, for a workload that depends on those."""

    @property
    def status(self) -> dict[str, Any]:
        """The group, as `harmonia status` has it."""
        group: dict[str, Any] = describe(self.controller.controller, self.controller.clock)[
            "groups"
        ][0]
        return group

    @property
    def serving(self) -> bool:
        return self.controller.controller.groups[0].status.health is Health.SERVING

    def healthy(self) -> bool:
        if not self.serving:
            return False
        status = self.status
        wanted = (status["replicas"][node.replica.host.me] for node in self.members)
        return (
            all(replica["reader"] and not replica["lag"] for replica in wanted)
            and sum(replica["reader"] for replica in status["replicas"]) == len(self.members)
            and (status["fast_path"] or not status["harmonia"])
            and not status["dirty_set"]["in_flight"]
        )

    @property
    def members(self) -> list[ReplicaNode]:
        """The replicas that should be in the group."""
        idle = self.controller.controller.groups[0].state.idle
        return [node for index, node in enumerate(self.replicas) if index not in idle]

    def holders(self) -> list[ReplicaNode]:
        """The replicas that the group can count on for its data: on disk, or while they run."""
        assert self.controller.stored is not None
        state = self.controller.stored.groups[0]
        synced = {member.replica: member.incarnation for member in state.members if member.synced}

        def holds(node: ReplicaNode) -> bool:
            host = node.replica.host
            view, lives = node.replica.standing.term.view, [host.incarnations[host.me]]
            if node.disk is not None:
                hard = node.disk.contents.hard
                if not hard.since or hard.kept or (node.alive and node.replica.parts.data.kept):
                    return False
                view, lives = hard.view, list(range(hard.since, hard.incarnations[host.me] + 1))
                if node.alive and not node.replica.parts.data.earlier_lives:
                    lives = [life for life in lives if life == host.incarnations[host.me]]
            elif not node.alive:
                return False
            if self.cluster.groups[0].elects:
                return view >= 0 and bool(lives)
            return synced.get(host.me) in lives

        return list(filter(holds, self.replicas))
