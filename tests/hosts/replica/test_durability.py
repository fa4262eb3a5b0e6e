"""The journal, the tracker and the held output, over the simulator's disk."""

from harmonia.hosts.disk.interface import Checkpoint, Contents, HardState, Running
from harmonia.hosts.protocols.log import Log
from harmonia.hosts.replica.durability import restart
from harmonia.hosts.replica.durability.journal import Journal
from harmonia.hosts.replica.durability.output import MAX_HELD, Held
from harmonia.hosts.replica.durability.tracker import REPLAY_RATE, SUSPECTS, Tracker
from harmonia.lab.sim.disk import SimDisk
from harmonia.lab.sim.world import World
from harmonia.wire import Op
from harmonia.wire.codec import STAMP, encode

A, B, C = (encode(op=Op.WRITE, seq=seq) for seq in (1, 2, 3))


class Rig:
    def __init__(self):
        self.world, self.log = World("durability", tracing=False), Log()
        self.disk = SimDisk(self.world, lambda: None)
        self.cpu = 0
        self.journal = Journal(self.disk, self.log, lambda: self.cpu)

    def begin(self, *entries):
        self.log.append(entries)
        self.journal.collect()
        self.journal.advance(self.world.now)

    def finish(self):
        self.world.run(1)
        self.journal.advance(self.world.now)


def test_each_entry_waits_for_the_sync_that_takes_it():
    rig = Rig()
    rig.begin(A)
    rig.begin(B)
    assert [rig.journal.sync_for(index) for index in range(3)] == [0, 1, 2]
    rig.finish()
    assert (rig.journal.done, rig.journal.safe(2), rig.journal.read(0, 2)) == (1, 1, [A])


def test_everything_waits_for_a_change_of_the_hard_state():
    rig = Rig()
    rig.begin(A)
    rig.journal.note(HardState(view=3), 0)
    assert rig.journal.sync_for(0) == rig.journal.sync_for_all == 2


def test_an_entry_that_is_replaced_counts_as_unsynced_again():
    rig = Rig()
    rig.begin(A, B)
    rig.finish()
    rig.log.write(1, [C])
    rig.begin()
    assert rig.journal.sync_for(2) > rig.journal.done
    rig.finish()
    assert rig.journal.read(0, 2) == [A, C]


def test_after_a_halt_the_disk_stays_as_it_is():
    rig = Rig()
    rig.begin(A)
    rig.finish()
    rig.journal.halt("a cause")
    rig.begin(B)
    rig.finish()
    assert (rig.disk.contents.last, rig.journal.done, rig.journal.halted) == (1, 1, "a cause")


def test_the_log_reaches_back_to_the_last_checkpoint_but_one():
    rig = Rig()
    rig.begin(A, B, C)
    for applied in 1, 2:
        rig.journal.adopt(Checkpoint(applied=applied))
    rig.finish()
    rig.finish()
    assert (rig.journal.read(0, 3), rig.journal.read(1, 3)) == (None, [B, C])


def test_a_restart_replays_only_what_had_committed():
    rig = Rig()
    rig.log.append([A, b""])
    rig.log.commit_to(2)
    rig.begin(C)
    rig.finish()
    rig.disk.crash()
    remains = restart.remains(Journal(rig.disk, Log(), float), me=0)
    assert (list(remains.replayed), list(remains.rest)) == ([[A, b""]], [[C]])
    assert remains.end == (2, 2, A[STAMP])


def test_an_entry_costs_its_bytes_or_its_cpu_time():
    rig = Rig()
    tracker = rig.journal.tracker
    for _ in tracker.follow(0, [A, B]):
        rig.world.run(2)
    assert tracker.cost == len(A + B)
    for _ in tracker.follow(2, [C]):
        rig.cpu += 2
    assert 1.99 < tracker.cost / REPLAY_RATE < 2.01


def test_the_suspects_run_alone_and_the_disk_knows_which_is_running():
    disk = Rig().disk
    disk.found, disk.interrupted = Contents(last=SUSPECTS + 100), Running(10, 13)
    pieces = [
        (after, len(piece), disk.interrupted[:2])
        for after, piece in Tracker(disk, float).follow(0, [A] * (SUSPECTS + 150))
    ]
    assert pieces[:2] == [(0, 10, (0, 10)), (10, 1, (10, 11))]
    assert [size for _, size, _ in pieces[2:]] == [1, 1, 87, *[1] * SUSPECTS, 50]
    assert pieces[-1][2] == (0, 0)


def test_held_output_leaves_in_order_and_is_bounded():
    held = Held()
    for sync, size in (1, 1), (2, MAX_HELD), (3, 1):
        held.put(sync, [sync], size)
    assert [held.take(done) for done in (0, 1, 3)] == [[], [1], [2]]
