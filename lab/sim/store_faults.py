"""The faults of the replicas' stores: slow, stopped, failing and full."""

from harmonia.hosts.replica.apply.speculation import MAX_UNDO_BYTES
from harmonia.lab.sim.faults import Faults


class StoreFaults(Faults):
    def heal(self) -> None:
        super().heal()
        for node in self._system.replicas:
            node.store.mend()

    def slow_command(self) -> None:
        """A write takes long at every replica, or a read at one."""
        seconds = self._rng.choice((0.2, 1, 3)) * self._system.cluster.timing.lease
        if self._rng.random() < 0.5:
            node = self._replica()
            self._say("slow command", f"the next read at {node.name} takes {seconds:.2f} s")
            node.store.slow_read = seconds
            return
        self._say("slow command", f"the next write takes about {seconds:.2f} s")
        weight = self._rng.choice((0, 2 * MAX_UNDO_BYTES))
        for node in self._system.replicas:
            node.store.slow_write = seconds * self._rng.uniform(0.5, 1)
            node.store.key_weight = weight

    def break_store(self) -> None:
        node, kind = self._replica(), self._rng.choice(("stopped", "failing", "disk_full"))
        store = node.store
        if kind != "failing" or self._can_spare(node):
            self._say("store error", f"the store of {node.name}: {kind}")
            setattr(store, kind, True)
            self._later(lambda: setattr(store, kind, False))

    def fill_memory(self) -> None:
        """Only the leader's memory decides, so the replicas need not agree on it."""
        self._say("full memory", "the stores are full")
        stores = [node.store for node in self._system.replicas if self._rng.random() < 0.8]

        def fill(ballast: int) -> None:
            for store in stores:
                store.ballast = ballast * store.capacity

        fill(2)
        self._later(lambda: fill(0))

    def verify(self) -> None:
        """No fault, but what it digests must be the same everywhere, whatever else goes on."""
        number = self._rng.getrandbits(63) + 1
        for node in self._system.replicas:
            node.deliver(node.replica.on_verify, number)
