"""The faults. Each is undone after a while, and none destroys more than the protocol can spare."""

import functools
from collections import defaultdict
from collections.abc import Callable
from typing import Final

from harmonia.cluster.configurations import is_majority
from harmonia.errors import HarmoniaError
from harmonia.hosts.client import requests
from harmonia.lab.sim.client_node import PORT
from harmonia.lab.sim.network import SimSwitch, Weather
from harmonia.lab.sim.process import Process
from harmonia.lab.sim.replica_node import ReplicaNode
from harmonia.lab.sim.system import System
from harmonia.wire import Mode, Op, object_id
from harmonia.wire.codec import encode

_REPLAYED: Final = 80
FAULTS: Final = (
    "weather",
    "crash_replica",
    "pause_replica",
    "pause_others",
    "depose",
    "misroute",
    "cut_link",
    "isolate_replica",
    "split",
    "slow_links",
    "lossy_port",
    "lose_kinds",
    "replay",
    "crash_switch",
    "orphan_switch",
    "failover",
    "crash_controller",
    "pause_controller",
    "retune",
    "forge",
    "slow_command",
    "break_store",
    "fill_memory",
    "verify",
    "narrow_link",
    "block_port",
    "step_wall_clock",
    "restore_old_state",
)
DISK_FAULTS: Final = ("power_cut", "restart_replica", "slow_disk", "fail_disk", "damage_disk")
GROWTH_FAULTS: Final = ("change_members",)


class Faults:
    def __init__(self, system: System) -> None:
        self._system = system
        self._world = system.world
        self._rng = system.world.rng
        self._network = system.network
        self._split: list[tuple[str, str]] = []
        self.target: int | None = None
        """The replica that the next fault is aimed at, if any."""
        self.undone_at = 0.0
        """When the last fault is undone. That can restart a replica, even after `heal`."""

    def heal(self) -> None:
        self._say("healing", "all faults end")
        self._network.weather = Weather()
        self._network.cuts.clear()
        self._network.narrow.clear()
        self._network.blocked.clear()
        self._system.controller.restore()
        self._network.delays.clear()
        self._network.losses.clear()
        self._network.filters.clear()
        self._network.misrouting = 0.0
        self._system.controller.fuse = None
        for switch in self._network.switches:
            self._boot(switch)
        for node in (*self._system.replicas, self._system.controller):
            node.resume()
            if not node.alive:
                node.start()

    def _say(self, kind: str, text: str) -> None:
        self._world.marks[f"fault: {kind}"] += 1
        self._world.note("FAULT", text)

    def _later(self, undo: Callable[[], None]) -> None:
        """At once, within a lease, or after failure detectors have fired."""
        lease = self._system.cluster.timing.lease
        delay = self._rng.choice((0.1, 1, 3, 3)) * lease * self._rng.random()
        self.undone_at = max(self.undone_at, self._world.now + delay)
        self._world.after(delay, undo)

    def _replica(self) -> ReplicaNode:
        """Any replica, but most often one that takes the writes or the normal reads."""
        if self.target is not None:
            return self._system.replicas[self.target]
        status = self._system.controller.controller.groups[0].status
        index = self._rng.choice((status.writer, status.normal_reader, None, None))
        return (
            self._rng.choice(self._system.replicas)
            if index is None
            else self._system.replicas[index]
        )

    def _active(self) -> int:
        assert self._system.controller.stored is not None
        return self._system.controller.stored.groups[0].switch

    def weather(self) -> None:
        choice = self._rng.choice
        self._network.weather = Weather(
            loss=choice((0, 0, 0.01, 0.05, 0.15)),
            duplication=choice((0, 0.02, 0.1)),
            straggling=choice((0, 0.02, 0.1, 0.2)),
            longest=choice((0.005, 0.02, 0.2, 1.5)),
            latency=choice((0.0005, 0.002)),
            peer_latency=choice((0, 0.01, 0.04)),
        )
        self._say("weather", str(self._network.weather))

    def _can_spare(self, node: ReplicaNode) -> bool:
        system = self._system
        holders = (each for each in system.holders() if each is not node and not each.store.failing)
        others = [each.replica.host.me for each in holders]
        if not system.cluster.groups[0].elects:
            return node.alive and bool(others)
        assert system.controller.stored is not None
        state = system.controller.stored.groups[0]
        wanted = [i for i in range(len(state.replicas)) if i not in state.idle]
        # While the voters change, any set between the old one and the wanted one may come next.
        between = [i for i in wanted if i in state.voters]
        sets = filter(None, (state.voters, state.former, wanted, between))
        return node.alive and all(is_majority(others, voters) for voters in sets)

    def crash_replica(self) -> None:
        if self._can_spare(node := self._replica()):
            self._say("replica crash", f"{node.name} crashes")
            node.crash()
            self._later(lambda: None if node.alive else node.start())

    def pause_replica(self) -> None:
        self._pause(self._replica())

    def pause_others(self) -> None:
        one = self._replica()
        for node in self._system.replicas:
            if node is not one:
                self._pause(node)

    def depose(self) -> None:
        """One replica gives up on its view for no reason, which is the quickest way to the next."""
        self._unseat(self._replica())

    def _unseat(self, node: ReplicaNode, view: int | None = None) -> None:
        """It moves on to the view after this one, which by default is its own."""
        if node.alive and self._system.cluster.groups[0].elects:
            self._say("false suspicion", f"{node.name} leaves its view")
            view = node.replica.standing.term.view if view is None else view
            config = node.replica.on_recall().config._replace(unseat=view)
            self._world.after(0, node.deliver, node.on_config, config)

    def misroute(self) -> None:
        """As under tables that lag, requests reach replicas whose role it is not to take them."""
        self._say("misrouting", "the switches copy requests to other replicas")
        self._network.misrouting = 0.5
        self._later(lambda: setattr(self._network, "misrouting", 0.0))

    def pause_controller(self) -> None:
        self._pause(self._system.controller)

    def _pause(self, node: Process) -> None:
        if node.alive:
            self._say("pause", f"{node.name} pauses")
            node.paused = True
            self._later(node.resume)

    def _cut(self, kind: str, cuts: list[tuple[str, str]]) -> None:
        self._say(kind, "cut " + ", ".join(f"{a} > {b}" for a, b in cuts))
        self._network.cuts.update(cuts)
        self._later(lambda: self._network.cuts.difference_update(cuts))

    def cut_link(self) -> None:
        system, one = self._system, self._replica().name
        others = [each.name for each in (*system.replicas, system.controller)]
        others += [switch.name for switch in self._network.switches]
        other = self._rng.choice([name for name in others if name != one])
        self._cut("one-way partition", [self._rng.choice(((one, other), (other, one)))])

    def isolate_replica(self) -> None:
        """From its peers and the controller. Clients still reach it, through a stale switch."""
        system, one = self._system, self._replica().name
        others = [each.name for each in (*system.replicas, system.controller) if each.name != one]
        cuts = [(one, other) for other in others] + [(other, one) for other in others]
        orphaned = self._rng.random() < 0.6
        self._cut("partition", cuts + self._orphaning_cuts() * orphaned)
        if orphaned and self._rng.random() < 0.5:
            self.failover()  # While the isolated replica's lease still runs.

    def split(self) -> None:
        """A minority of the replicas loses touch with the rest, until the next split."""
        one, cuts = self._replica().name, self._network.cuts
        others = [node.name for node in self._system.replicas if node.name != one]
        few = [one, *self._rng.sample(others, self._rng.randrange(max(len(others) // 2, 1)))]
        links = [(a, b) for a in few for b in others if b not in few]
        self._say("split", f"{', '.join(few)} split off, and any earlier split ends")
        cuts.difference_update(self._split)
        self._split = links + [(b, a) for a, b in links]
        cuts.update(self._split)

    def _links(self) -> list[tuple[str, str]]:
        """All or some of the links to one replica from its peers, or of those from it."""
        one, inward, share = self._replica().name, self._rng.random() < 0.5, self._rng.random() * 2
        peers = [node.name for node in self._system.replicas if node.name != one]
        peers = [peer for peer in peers if self._rng.random() < share]
        return [(peer, one) if inward else (one, peer) for peer in peers]

    def slow_links(self) -> None:
        links, delays = self._links(), self._network.delays
        delay = self._system.cluster.timing.lease * self._rng.random()
        self._say("slow links", f"{delay:.3f} s more on {links}")
        delays.update(dict.fromkeys(links, delay))

        def undo() -> None:
            for link in links:
                delays.pop(link, None)

        self._later(undo)

    def lossy_port(self) -> None:
        """One replica misses many requests that the others get."""
        link = (self._network.switches[self._active()].name, self._replica().name)
        self._say("lossy port", f"{link[0]} loses much of what it sends {link[1]}")
        self._network.losses[link] = self._rng.choice((0.2, 0.5))

    def lose_kinds(self) -> None:
        """Some links lose every message of some kinds, so that one step of a protocol hangs."""
        links, filters = self._links(), self._network.filters
        lost = defaultdict[type, bool](lambda: self._rng.random() < 0.4)

        def loses(source: str, target: str, message: object) -> bool:
            return (source, target) in links and lost[type(message)]

        self._say("kinds of message lost", f"some kinds of message are lost on {links}")
        filters.append(loses)
        self._later(lambda: filters.remove(loses) if loses in filters else None)

    def replay(self) -> None:
        """Copies of old packets turn up."""
        self._say("replay", "old packets arrive again")
        carried = list(self._network.carried)
        for call in self._rng.sample(carried, min(len(carried), _REPLAYED)):
            self._world.schedule(0.05 * self._rng.random(), call)

    def orphan_switch(self) -> None:
        self._cut("orphaned switch", self._orphaning_cuts())

    def _orphaning_cuts(self) -> list[tuple[str, str]]:
        """The active switch goes on forwarding, and half the clients can use no other."""
        system, active = self._system, self._active()
        old, new = self._network.switches[active].name, self._network.switches[1 - active].name
        loyal = system.clients[: len(system.clients) // 2]
        return [(system.controller.name, old), *((client.name, new) for client in loyal)]

    def crash_switch(self) -> None:
        """The active one, the standby or both."""
        for standby in self._rng.choice(((0,), (0,), (1,), (0, 1))):
            switch = self._network.switches[self._active() ^ standby]
            self._say("switch crash", f"{switch.name} crashes")
            switch.alive = False
            self._later(functools.partial(self._boot, switch))

    def _boot(self, switch: SimSwitch) -> None:
        if not switch.alive:
            self._world.note(switch.name, "boots")
            switch.boot()

    def _operate(self, kind: str, request: Callable[[], object]) -> None:
        node = self._system.controller
        if node.alive and not node.paused and node.controller.may_touch_switches:
            try:
                request()
            except HarmoniaError:
                return
            self._say(kind, kind)
            node.step()

    def failover(self) -> None:
        self._operate("failover", lambda: self._system.controller.controller.failover(None, None))

    def retune(self) -> None:
        settings = (self._rng.random() < 0.8, self._rng.randint(1, 3), self._rng.choice((1, 2, 64)))
        self._operate("retune", lambda: self._system.controller.controller.tune(*settings))

    def change_members(self) -> None:
        """An operator adds a spare, or retires a member."""
        node, system = self._replica(), self._system
        if self._rng.random() < 0.5:
            node = self._rng.choice(system.replicas)
        retire, controller = node in system.members, system.controller
        if not retire or (len(system.members) > 3 and self._can_spare(node)):
            kind = "retirement" if retire else "addition"
            self._operate(
                kind, lambda: controller.controller.set_idle(node.name, retire, controller.clock)
            )

    def crash_controller(self) -> None:
        """Now, or part of the way through a failover."""
        node = self._system.controller
        if not node.alive:
            return
        if self._rng.random() < 0.4:
            self._say("controller crash", "the controller crashes")
            node.crash()
        else:
            node.fuse = self._rng.randrange(4 + len(self._system.replicas))
            self.failover()
        self._later(lambda: None if node.alive else node.start())

    def narrow_link(self) -> None:
        """A replica's link to the active switch drops large packets, or its links to both do."""
        name, narrow = self._replica().name, self._network.narrow
        links = {(name, k) for k in self._rng.choice(((self._active(),), (0, 1)))}
        self._say("narrow link", f"these links drop large packets: {sorted(links)}")
        narrow.update(links)
        self._world.after(self._rng.uniform(0.5, 2), narrow.difference_update, links)

    def block_port(self) -> None:
        """Beats pass, and no other message to a replica, or from it."""
        one, way = self._replica().name, self._rng.choice((1, -1))
        ends = ((one, other.name)[::way] for other in self._system.replicas if other.name != one)
        pairs = {(source, target) for source, target in ends}
        self._say("blocked port", f"only beats pass on {sorted(pairs)}")
        self._network.blocked.update(pairs)
        self._world.after(self._rng.uniform(0.5, 2), self._network.blocked.difference_update, pairs)

    def step_wall_clock(self) -> None:
        if self._system.on_wall_clock is not None:
            self._system.on_wall_clock()
            return
        node = self._replica()
        self._say("wall clock", f"the wall clock of {node.name} goes an hour back")
        node.wall_offset -= 3600

    def restore_old_state(self) -> None:
        """The controller restarts from an older file, and hears only replicas as out of date.

        A switch is left as a witness: docs/failures.md gives that as the limit.
        """
        node, system = self._system.controller, self._system
        held = [each.tables.epochs[0] for each in self._network.switches if each.tables.epochs]
        holders = system.holders()
        known = {each.replica.on_recall().replica: each.replica.on_recall() for each in holders}
        copies = [
            copy
            for copy in node.copies
            if 0 < copy.groups[0].epoch < min(held, default=0)
            and all(told.config.revision > copy.groups[0].revision for told in known.values())
        ]
        if node.alive and holders and copies:
            self._say("old state file", "the controller restarts from an older state file")
            node.restart_from(copies[-1], known.keys())
            self._later(node.restore)

    def forge(self) -> None:
        """For a while a client lies, knowing the switch's registers."""
        self._say("forgery", "a client forges completions, stamps and direct requests")
        for _ in range(12):
            self._world.after(self._rng.random() * 0.01, self._forge_one)

    def _forge_one(self) -> None:
        active = self._active()
        switch, rng = self._network.switches[active], self._rng
        seq, lap = (
            switch.engine.registers[f"Ingress.scheduler.stamper.{n}"][0] for n in ("seq", "lap")
        )
        stamp = {"epoch": switch.tables.epochs.get(0, 0), "lap": lap, "mode": Mode.TRACKED}
        rogue, request = self._system.clients[0].name, requests.command(True, "SET", "a", "forged")
        if rng.random() < 0.7:
            self._network.send(rogue, active, PORT, encode(b"", op=Op.COMPLETION, seq=seq, **stamp))
        else:
            stamp |= {"seq": seq + 1, "request": seq + 1, "session": 1, "index": 1}
            write = encode(request.payload, op=Op.WRITE, object_id=object_id(b"a"), **stamp)
            self._network.send(rogue, active, PORT, write, to=self._replica().name)
