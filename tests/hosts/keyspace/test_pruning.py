"""The index of deadlines does not outgrow the data."""

from harmonia.hosts.store import resp
from harmonia.hosts.store.interface import BOOKKEEPING
from tests.hosts.keyspace.conftest import finish


def test_deleted_keys_leave_the_index_and_the_others_still_expire(pair):
    keys = [b"k%d" % number for number in range(3000)]
    kept = keys[::30]
    for space in pair.spaces:
        sets = [
            pair.payload(pair.planner.step(0, [b"SET", k, b"1", b"EX", b"99999"])) for k in keys
        ]
        writes = [*sets, resp.command(b"DEL", *set(keys) - set(kept))]
        finish(space.store, space.write([pair.parse(each)[0] for each in writes]))
    pruned = pair.spaces[0]
    finish(pruned.store, pruned.deadlines.prune())
    count = [resp.command(b"ZCARD", b"deadlines:0")]
    sizes = [
        int(finish(s.store, s.store.read(count, False, BOOKKEEPING))[0][1:]) for s in pair.spaces
    ]
    assert sizes[0] <= 2 * len(kept) + 512 < len(keys) == sizes[1]
    pair.tick(99998)
    assert pair.value("DBSIZE") == len(kept)
    pair.tick(2)
    assert (pair.value("DBSIZE"), pair.agree()) == (0, True)
