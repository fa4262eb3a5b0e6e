"""Ways to break each rule of docs/consistency.md, and each mechanism around the store.

Each takes pytest's monkeypatch.
"""

from dataclasses import replace

from harmonia.controlplane.groups.group import GroupControl
from harmonia.controlplane.switches import tables
from harmonia.hosts.keyspace.keyspace import Keyspace
from harmonia.hosts.protocols.managed import Managed
from harmonia.hosts.protocols.quorum import Quorum
from harmonia.hosts.replica.apply.client_table import ClientTable, Verdict
from harmonia.hosts.replica.apply.data import HeldData
from harmonia.hosts.replica.apply.executor import Executor
from harmonia.hosts.replica.apply.speculation import Speculation
from harmonia.hosts.replica.apply.state import ReplicatedState
from harmonia.hosts.replica.machine import Replica
from harmonia.hosts.replica.peers.lease import Lease
from harmonia.hosts.replica.reads.guard import Guard
from harmonia.hosts.replica.reads.reader import Reader
from harmonia.hosts.replica.requests.handler import RequestHandler
from harmonia.hosts.replica.requests.order import WriteOrder
from harmonia.hosts.replica.worker import Worker
from harmonia.lab.sim.memory_store import MemoryStore
from harmonia.lab.sim.network import SimSwitch
from harmonia.lab.sim.replica_node import ReplicaNode
from harmonia.wire import Notice, Op, Path
from harmonia.wire.codec import HEADER_SIZE, OBJECT, OP, STAMP

SCHEDULER = "Ingress.scheduler."
BEFORE_HARMONIA = 42


def after_each_packet(patch, tamper):
    """Let `tamper(registers, packet)` change a switch's registers, as other P4 would have."""
    boot = SimSwitch.boot

    def tampered_boot(switch):
        boot(switch)
        engine, process = switch.engine, switch.engine.process

        def tampered(port, frame):
            leaving = process(port, frame)
            tamper(engine.registers, frame[BEFORE_HARMONIA:][:HEADER_SIZE])
            return leaving

        engine.process = tampered

    patch.setattr(SimSwitch, "boot", tampered_boot)


def skip_guard(patch, skipped):
    sort = Guard.sort

    def lenient(guard, reads):
        passed, rejected = sort(guard, reads)
        passed += [read for read, reason in rejected if reason is skipped]
        return passed, [each for each in rejected if each[1] is not skipped]

    patch.setattr(Guard, "sort", lenient)


def late_writes_enter_the_log(patch):
    patch.setattr(WriteOrder, "is_late", staticmethod(lambda write, newest: False))
    apply = Executor.apply

    def keeping_the_highest_stamp(executor, *arguments):
        before = executor.guard.stamp
        apply(executor, *arguments)
        executor.guard.stamp = max(before, executor.guard.stamp)

    patch.setattr(Executor, "apply", keeping_the_highest_stamp)


def a_completion_clears_by_id_alone(patch):
    def clear(registers, packet):
        if packet[OP] != Op.COMPLETION:
            return
        for stage in range(3):
            for slot, held in registers.get(f"{SCHEDULER}dirty_set.id_{stage}", {}).items():
                if held == int.from_bytes(packet[OBJECT]):
                    registers[f"{SCHEDULER}dirty_set.seq_{stage}"][slot] = 0

    after_each_packet(patch, clear)


def no_guard_against_lag(patch):
    skip_guard(patch, Path.BEHIND)


def no_guard_against_uncommitted_writes(patch):
    skip_guard(patch, Path.AHEAD)


def the_guard_forgets_deletes(patch):
    apply = Executor.apply

    def forgetful(executor, *arguments):
        before = executor.applied
        apply(executor, *arguments)
        executor.guard._read_writes()
        for entry in executor._log.between(before, executor.applied):
            if b"DEL" in entry[HEADER_SIZE:][:12]:
                executor.guard.pending.pop(int.from_bytes(entry[OBJECT]), None)

    patch.setattr(Executor, "apply", forgetful)


def a_deposed_replica_serves(patch):
    patch.setattr(Lease, "held", lambda lease, now: True)


def retries_run_again(patch):
    judge = ClientTable.judge

    def naive(table, *arguments):
        refused = judge(table, *arguments)
        return {index: each for index, each in refused.items() if each is not Verdict.REPEAT}

    patch.setattr(ClientTable, "judge", naive)


def a_view_begins_unreconciled(patch):
    patch.setattr(Managed, "_reconcile", Managed._transition_to_serving)
    patch.setattr(Managed, "_on_reconcile", lambda *_: None)


def a_new_leader_keeps_its_own_log(patch):
    on_offer = Quorum._on_do_view_change

    def deaf(protocol, peer, offer):
        on_offer(protocol, peer, offer._replace(normal_view=-1, commit=0, entries=()))

    patch.setattr(Quorum, "_on_do_view_change", deaf)


def speculation_survives(patch):
    revert = Speculation.revert
    patch.setattr(Speculation, "revert", lambda self, undo: revert(self, replace(undo, dumps={})))


def an_epoch_does_not_wait_for_leases(patch):
    patch.setattr(Lease, "fenced", lambda lease, now: True)


def old_stamps_are_served(patch):
    flush = Replica.flush

    def credulous(replica, now, wall):
        arrived = [(k, packet) for k, batch in replica.parts.arrivals.waiting for packet in batch]
        effects, parts = flush(replica, now, wall), replica.parts
        for switch, read in arrived:
            old = read[OP] == Op.READ and read[STAMP][4:] != bytes(8)
            if (
                old
                and switch != replica.standing.switch
                and parts.worker.idle
                and replica.condition.at_ease
            ):
                parts.reader.serve(parts.executor.guard.sort([read])[0])
                parts.worker.run(now)
                effects.packets.insert(0, (switch, parts.handler.take_packets()))
        return effects

    patch.setattr(Replica, "flush", credulous)


def a_rebooted_switch_keeps_its_epoch(patch):
    new_epoch = GroupControl.new_epoch

    def reuse(group, switch, switches):
        if group._placed is not None and switch == group.state.switch:
            group._placed = group._placed._replace(connection=switches[switch].connection)
        else:
            new_epoch(group, switch, switches)

    patch.setattr(GroupControl, "new_epoch", reuse)


def leases_come_from_the_controller(patch):
    init = ReplicaNode.__init__
    systems = []

    def remember(node, system, index):
        systems[:] = [system]
        init(node, system, index)

    patch.setattr(ReplicaNode, "__init__", remember)
    held = Lease.held
    patch.setattr(Lease, "held", lambda *args: held(*args) and systems[0].controller.alive)


def seq_wraps_without_a_lap(patch):
    def hold_lap(registers, packet):
        registers[f"{SCHEDULER}stamper.lap"][0] = 1
        if registers[f"{SCHEDULER}stamper.seq"][0] == 1:
            registers[f"{SCHEDULER}stamper.seq"][0] = 2

    after_each_packet(patch, hold_lap)
    late_writes_enter_the_log(patch)  # Or no write would pass at all after the wrap.


def every_port_is_trusted(patch):
    desired = tables.desired

    def trusting(cluster, switch, services):
        wanted = desired(cluster, switch, services)
        for port in range(1, 16):
            wanted.add("Ingress.admission.trusted_ports", (port,), "trust")
        return wanted

    patch.setattr(tables, "desired", trusting)


def busy_is_dead(patch):
    patch.setattr(Worker, "check_progress", lambda self: setattr(self, "hung", self.working))


def a_hung_store_seems_busy(patch):
    patch.setattr(Worker, "check_progress", lambda self: None)


def clients_are_not_told_to_wait(patch):
    patch.setattr(Notice, "RUNNING", b"")
    patch.setattr(Notice, "WAIT", b"")


def readers_are_told_only_after_a_second_turn(patch):
    reassure = Reader.reassure
    patch.setattr(Reader, "reassure", lambda self: self._worker.slow and reassure(self))


def copies_of_large_writes_are_logged(patch):
    patch.setattr(WriteOrder, "_without_copies", lambda self, writes: writes)


def results_of_reads_are_forgotten(patch):
    patch.setattr(RequestHandler, "answer_repeats", lambda self, reads, view: reads)


def a_failed_write_is_skipped(patch):
    patch.setattr(Replica, "_on_store_failure", lambda self, *_: self.parts.worker.clear())


def a_removed_replica_wipes_itself(patch):
    set_aside = HeldData.set_aside

    def wipe(data, *arguments):
        set_aside(data, *arguments)
        data.use()

    patch.setattr(HeldData, "set_aside", wipe)


def each_replica_judges_its_own_memory(patch):
    write = ReplicatedState._write

    def by_its_own_gauge(state, *arguments):
        state.keyspace.full = state._memory.over
        return write(state, *arguments)

    patch.setattr(ReplicatedState, "_write", by_its_own_gauge)


def digests_leave_out_values(patch):
    digest = MemoryStore.digest

    def bare(store, *arguments):
        return [value and b"" for value in (yield from digest(store, *arguments))]

    patch.setattr(MemoryStore, "digest", bare)


def digests_see_later_writes(patch):
    patch.setattr(Keyspace, "_wary", property(lambda keyspace: keyspace.full))
