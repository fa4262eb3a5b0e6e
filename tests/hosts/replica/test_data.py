"""A replica gives up data only for a replacement."""

from collections import Counter

import pytest

from harmonia.hosts.replica.parts import Parts
from harmonia.hosts.store import resp
from harmonia.lab.sim.system import base_cluster
from harmonia.wire import Op
from harmonia.wire.codec import encode


@pytest.fixture
def parts(store):
    """It has one committed write, and one that is only in its log."""
    parts = Parts(base_cluster("chain", 3), 0, 0, store, None, Counter())
    write = resp.command(b"INCR", b"n")
    parts.log.append([b""])
    parts.log.append(
        [encode(write, op=Op.WRITE, seq=n, session=n, request=1, index=1) for n in (1, 2)]
    )
    parts.log.commit_to(2)
    parts.executor.apply(2)
    return parts


def value(parts):
    parts.worker.release()
    while not parts.worker.idle:
        parts.worker.run(0)
    return parts.store.wait(parts.store.get([b"n"]))[0]


def test_data_that_is_set_aside_has_all_of_the_log_and_stays(parts):
    parts.data.set_aside(generation=1, view=4)
    parts.data.set_aside(generation=2, view=0)
    assert value(parts) == b"2"
    assert (parts.log.last, parts.data.kept[:2], parts.data.kept.place.applied) == (0, (1, 4), 3)


def test_a_seed_takes_its_kept_data_back_as_committed(parts):
    parts.data.set_aside(1, 4)
    parts.data.become_seed()
    assert (value(parts), parts.data.kept, parts.log.commit) == (b"2", None, 3)


def test_a_log_that_is_used_from_its_start_replaces_kept_data_only(parts):
    parts.data.use()
    assert value(parts) == b"1"
    parts.data.set_aside(1, 4)
    parts.data.use()
    assert (value(parts), parts.data.kept) == (None, None)


def test_a_failed_store_keeps_only_what_it_finished(parts):
    assert value(parts) == b"1"
    parts.executor.apply(3)
    parts.data.abandon(1, 4)
    assert (value(parts), parts.data.kept.place.applied, parts.log.last) == (b"1", 2, 0)


def test_no_part_of_a_batch_that_may_be_undone_is_certain(parts):
    parts.log.append([b""])
    parts.executor.apply(4, speculative=True)
    parts.log.commit_to(3)
    parts.executor.settle()
    assert (value(parts), parts.executor.certain) == (b"2", 2)
    parts.log.commit_to(4)
    parts.executor.settle()
    assert parts.executor.certain == 4
