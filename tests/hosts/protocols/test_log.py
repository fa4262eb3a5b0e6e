"""The log's own bookkeeping."""

import pytest

from harmonia.hosts.protocols.log import Log


@pytest.mark.parametrize(("size", "index"), [(100, 1), (90, 1), (89, 2), (70, 2), (69, 4), (0, 5)])
def test_a_cut_drops_no_more_than_it_must(size, index):
    log = Log()
    log.append([bytes(length) for length in (10, 20, 0, 30, 40)])
    log.trim(1)
    assert log.cut_for(size) == index
    log.trim(index)
    assert log.size <= size
