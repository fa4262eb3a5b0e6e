"""The faults of replicas that have disks: power cuts, and disks that are slow, full or damaged."""

import functools

from harmonia.lab.sim.process import Process
from harmonia.lab.sim.store_faults import StoreFaults


def _start(node: Process) -> None:
    if not node.alive:
        node.start()


class DiskFaults(StoreFaults):
    def heal(self) -> None:
        for node in self._system.replicas:
            if node.disk is not None:
                node.disk.delay, node.disk.failing = 0.0, False
                journal = node.replica.parts.journal
                if journal and journal.halted.startswith("its disk failed"):
                    node.crash()  # As its operator is asked to.
        super().heal()

    def _cut_power(self, node: Process) -> None:
        if node.alive:
            node.crash()
            self._later(functools.partial(_start, node))

    def power_cut(self) -> None:
        """All replicas stop at once, and perhaps the controller and the switches."""
        self._say("power cut", "the power fails")
        for node in self._system.replicas:
            self._cut_power(node)
        if self._rng.random() < 0.5:
            self._cut_power(self._system.controller)
            for switch in self._network.switches:
                switch.alive = False
                self._later(functools.partial(self._boot, switch))

    def restart_replica(self) -> None:
        """With a disk, any may."""
        node = self._replica()
        self._say("restart", f"{node.name} loses power")
        self._cut_power(node)

    def slow_disk(self) -> None:
        node, seconds = self._replica(), self._rng.choice((0.01, 0.05, 0.3))
        self._say("slow disk", f"each sync at {node.name} takes {seconds} s more")
        assert node.disk is not None
        node.disk.delay = seconds
        self._later(lambda: setattr(node.disk, "delay", 0.0))

    def fail_disk(self) -> None:
        node = self._replica()
        self._say("disk error", f"the disk of {node.name} is full")
        assert node.disk is not None
        node.disk.failing = True

        def mend() -> None:
            assert node.disk is not None
            node.disk.failing = False
            self._cut_power(node)

        self._later(mend)

    def damage_disk(self) -> None:
        if self._can_spare(node := self._replica()):
            self._say("disk damage", f"{node.name} stops, and finds its disk damaged")
            self._cut_power(node)
            assert node.disk is not None
            node.disk.erase("its data was damaged")
