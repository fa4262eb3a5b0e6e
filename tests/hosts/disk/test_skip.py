"""`harmonia skip` on real folders."""

import contextlib

import pytest

from harmonia.errors import HarmoniaError, InputError
from harmonia.hosts.disk.entries import name_of
from harmonia.hosts.disk.interface import Checkpoint, Contents, Running
from harmonia.hosts.disk.skip import interrupted, skip
from harmonia.wire import Op
from harmonia.wire.codec import encode
from tests.hosts.disk.test_directory import everything, opened


def write(seq, session, payload=b"command"):
    return encode(payload, op=Op.WRITE, seq=seq, session=session, request=1)


LOG = [write(1, 7), write(2, 8), b"", write(3, 9), write(4, 8)]
FATAL = name_of(LOG[1])


def logs(folder):
    with contextlib.closing(opened(folder)) as one, contextlib.closing(opened(folder, "r2")) as two:
        return everything(one), everything(two)


@pytest.fixture
def folder(tmp_path):
    for name, count in ("r1", 5), ("r2", 3):
        with contextlib.closing(opened(tmp_path, name)) as disk:
            disk.write(Contents(last=count), LOG[:count]).result()
    return tmp_path


def test_the_entry_and_its_retries_become_no_ops_and_nothing_else_changes(folder):
    with contextlib.closing(opened(folder)) as disk:
        disk.note_running(Running(1, 2, "entry 2"))
    assert interrupted(folder) == {"r1": "entry 2"}
    assert skip(folder, FATAL) == ["r1", "r2"]
    first, retry = (encode(op=Op.NOOP, form=0, seq=n, session=8, request=1) for n in (2, 4))
    assert logs(folder) == ([LOG[0], first, b"", LOG[3], retry], [LOG[0], first, b""])
    assert (folder / "r1" / f"skipped-{FATAL}").read_bytes() == LOG[1]
    assert interrupted(folder) == {}


def test_nothing_changes_while_a_holder_runs(folder):
    with contextlib.closing(opened(folder, "r2")), pytest.raises(HarmoniaError, match="r2, which"):
        skip(folder, FATAL)
    assert logs(folder) == (LOG, LOG[:3])


def test_nothing_changes_if_a_checkpoint_has_the_entry(folder):
    with contextlib.closing(opened(folder, "r2")) as disk:
        disk.write(Contents(checkpoint=Checkpoint(applied=2), last=3), []).result()
    with pytest.raises(InputError, match="r2 has applied"):
        skip(folder, FATAL)
    assert logs(folder) == (LOG, LOG[:3])


@pytest.mark.parametrize(
    ("below", "name", "cause"), [("", "", "no log"), ("", "2", "no log"), ("r1", FATAL, "data_dir")]
)
def test_a_mistake_is_named(folder, below, name, cause):
    with pytest.raises(InputError, match=cause):
        skip(folder / below, name)
