import pytest

from harmonia.hosts.replica.reads.guard import Guard
from harmonia.wire import Form, Path
from harmonia.wire.codec import STAMP, encode

A, B = 1, 2


def packet(key, seq, lap=1, epoch=1):
    return encode(object_id=key, epoch=epoch, lap=lap, seq=seq)


def judge(guard, read):
    passed, rejected = guard.sort([read])
    assert passed + [each for each, _ in rejected] == [read]
    return rejected[0][1] if rejected else Path.FAST


@pytest.mark.parametrize(
    ("stamp", "verdict"),
    [
        ((2, 2, 255), Path.FAST),
        ((2, 2, 254), Path.FAST),
        ((2, 2, 256), Path.BEHIND),
        ((2, 1, 999), Path.FAST),
        ((2, 3, 1), Path.BEHIND),
        ((3, 1, 1), Path.BEHIND),
    ],
    ids=str,
)
def test_a_replica_must_have_applied_up_to_the_stamp(stamp, verdict):
    guard = Guard(packet(B, 255, lap=2, epoch=2)[STAMP])
    assert judge(guard, packet(A, *reversed(stamp))) is verdict


@pytest.mark.parametrize(
    ("writes", "commit", "seq", "verdict"),
    [
        pytest.param([A], 0, 0, Path.AHEAD, id="uncommitted"),
        pytest.param([B], 0, 0, Path.FAST, id="another key"),
        pytest.param([A], 1, 0, Path.FAST, id="committed"),
        pytest.param([A], 0, 1, Path.FAST, id="the stamp shows that it committed"),
        pytest.param([B, A], 1, 1, Path.AHEAD, id="only an earlier entry committed"),
        pytest.param([A, A], 0, 1, Path.AHEAD, id="the stamp covers the first of two"),
        pytest.param([A, A], 1, 1, Path.AHEAD, id="the first of two committed"),
        pytest.param([A, B, A], 3, 0, Path.FAST, id="several commit at once"),
    ],
)
@pytest.mark.parametrize("looks_first", [False, True])
def test_a_read_must_not_see_a_write_that_may_be_uncommitted(
    writes, commit, seq, verdict, looks_first
):
    """The nth write has index n and seq n. The read is of A, and stamped `seq`."""
    guard = Guard()
    for index, key in enumerate(writes, 1):
        write = packet(key, index)
        guard.stamp = write[STAMP]
        guard.applied_ahead(index, [write])
    if looks_first:
        assert guard.sees(packet(writes[-1], 0)) == guard.stamp
    guard.committed(commit)
    assert judge(guard, packet(A, seq)) is verdict
    guard.committed(len(writes))
    assert (guard.pending, guard.ahead) == ({}, False)


def test_a_batch_is_sorted_in_order():
    reads = [packet(A, seq) for seq in (1, 9, 2, 8)]
    passed, rejected = Guard(packet(A, 5)[STAMP]).sort(reads)
    assert (passed, rejected) == (reads[::2], [(read, Path.BEHIND) for read in reads[1::2]])


@pytest.mark.parametrize(("ids", "other"), [({A}, Path.FAST), (None, Path.AHEAD)])
@pytest.mark.parametrize("looks_first", [False, True])
def test_a_wide_write_guards_its_keys_and_hides_no_later_write(ids, other, looks_first):
    wide, later = encode(form=Form.WIDE, epoch=1, lap=1, seq=1), packet(A, 2)
    guard = Guard(later[STAMP], lambda write: ids)
    guard.applied_ahead(1, [wide])
    if looks_first:
        assert judge(guard, packet(A, 0)) is Path.AHEAD
    guard.applied_ahead(2, [later])
    assert judge(guard, packet(B, 0)) is other
    guard.committed(1)
    assert (judge(guard, packet(A, 1)), judge(guard, packet(B, 0))) == (Path.AHEAD, Path.FAST)
    guard.committed(2)
    assert (guard.pending, guard.ahead) == ({}, False)


@pytest.mark.parametrize(
    ("ids", "verdict"), [({A, B}, Path.AHEAD), ({B}, Path.FAST), (None, Path.AHEAD)], ids=str
)
def test_a_wide_read_is_held_for_its_own_keys_only(ids, verdict):
    write, read = packet(A, 1), encode(form=Form.WIDE, epoch=1, lap=1, seq=0)
    guard = Guard(write[STAMP], lambda request: ids)
    guard.applied_ahead(1, [write])
    assert judge(guard, read) is verdict
    assert bool(guard.doubts([read])) == (verdict is Path.AHEAD)
