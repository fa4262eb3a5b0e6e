"""What may overtake what when an agent has more requests than it takes at once."""

import random

import pytest

from harmonia.hosts.agent.backlog import ENOUGH, MAX_ROUNDS, MAX_WAITING, Backlog
from harmonia.wire import Mode, Op, Path
from harmonia.wire.codec import encode

BATCH = 64
READ = encode(op=Op.READ, path=Path.FAST, mode=Mode.TRACKED)
WRITE = encode(op=Op.WRITE)


class Agent:
    def __init__(self):
        self.backlog = Backlog(BATCH, lambda switch, packets: self.handled.extend(packets))

    def round(self, packets, frames=()):
        self.handled = []
        for frame in frames:
            self.backlog.on_frame(lambda each: self.handled.append(each), frame)
        if packets:
            self.backlog.on_packets(0, packets)
        self.backlog.end_round()
        return self.handled


def full(*packets):
    return [READ] * (BATCH - len(packets)) + list(packets)


def test_nothing_waits_without_a_backlog():
    assert sorted(Agent().round([READ, WRITE], [b"ack"])) == sorted([READ, WRITE, b"ack"])


def test_a_trickle_of_writes_shares_one_step_in_a_few():
    agent = Agent()
    rounds = [agent.round(full(WRITE), [b"ack"]) for _ in range(2 * MAX_ROUNDS)]
    shared = ([0] * (MAX_ROUNDS - 1) + [MAX_ROUNDS]) * 2
    assert [each.count(WRITE) for each in rounds] == shared
    assert [each.count(b"ack") for each in rounds] == shared
    assert all(each.count(READ) == BATCH - 1 for each in rounds)


def test_a_rare_write_and_many_writes_do_not_wait():
    agent = Agent()
    for _ in range(MAX_ROUNDS):
        agent.round(full())
    assert WRITE in agent.round(full(WRITE))
    assert agent.round(full(*[WRITE] * ENOUGH)).count(WRITE) == ENOUGH
    assert bytes(1 << 20) in agent.round(full(), [bytes(1 << 20)])


def test_a_heap_of_messages_goes_a_batch_at_a_time_and_in_order():
    agent = Agent()
    frames = [bytes([number]) * 256 * (BATCH // 2) for number in range(5)]
    rounds = [agent.round([], frames), agent.round([]), agent.round([])]
    assert rounds == [frames[:2], frames[2:4], frames[4:]]
    assert not agent.backlog.waiting


def test_the_heap_is_bounded():
    agent = Agent()
    handled = agent.round([], [bytes(1 << 20)] * 40)
    assert len(handled) == 9
    assert agent.backlog.waiting <= MAX_WAITING


def test_a_backlog_that_ends_on_a_whole_batch_strands_nothing():
    agent = Agent()
    assert WRITE not in agent.round(full(WRITE))
    assert agent.backlog.waiting
    assert agent.round([]) == [WRITE]
    assert not agent.backlog.waiting


@pytest.mark.parametrize(
    ("packet", "overtakes"),
    [
        (encode(op=Op.READ, path=Path.NORMAL), True),
        (encode(op=Op.READ, path=Path.SPREAD, mode=Mode.SPREAD), True),
        (encode(op=Op.READ, path=Path.FAST, mode=Mode.TRACKED | Mode.SEQUENCED), True),
        (encode(op=Op.READ, path=Path.DIRTY, mode=Mode.TRACKED | Mode.SEQUENCED), False),
        (encode(op=Op.NOOP), False),
        (b"", False),
    ],
)
def test_only_reads_outside_the_log_overtake(packet, overtakes):
    assert (packet in Agent().round(full(packet))) == overtakes


@pytest.mark.parametrize("seed", range(20))
def test_writes_arrive_once_in_order_and_soon(seed):
    rng, agent = random.Random(seed), Agent()
    sent, handled = {}, []
    for now in range(200):
        size = rng.choice([0, 1, BATCH - 1, *[BATCH] * 9])
        count = min(size, rng.choice([0, 1, 2, 20, BATCH]))
        writes = [encode(op=Op.WRITE, seq=len(sent) + number) for number in range(count)]
        sent |= dict.fromkeys(writes, now)
        new = [each for each in agent.round(writes + [READ] * (size - count)) if each != READ]
        assert all(now - sent[write] < MAX_ROUNDS for write in new)
        handled += new
    assert handled + agent.round([]) == list(sent)
