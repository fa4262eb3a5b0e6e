import json
import os
from pathlib import Path

import pytest

from harmonia.controlplane.store.file import StateFile
from harmonia.errors import HarmoniaError, InputError

FORMAT_1 = (Path(__file__).parent / "state-format-1.json").read_text()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.json"


def test_format_1_opens_whole(path):
    path.write_text(FORMAT_1)
    file = StateFile(path)
    state = file.load()
    assert (state.groups[0].epoch, state.groups[0].members[0].synced) == (4, True)
    file.save(state)
    expected = json.loads(FORMAT_1) | {"format": 2}
    expected["groups"][0]["last_incarnation"] = 1797732000000000002
    expected["groups"][0] |= {"configuration": 0, "voters": [], "former": [], "spares": None}
    assert json.loads(path.read_text()) == expected
    assert file.load() == state


def test_a_failed_save_leaves_the_old_state(path, monkeypatch):
    path.write_text(FORMAT_1)
    file = StateFile(path)

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(HarmoniaError, match="No space left"):
        file.save(file.load())
    assert path.read_text() == FORMAT_1


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "damaged"),
        (FORMAT_1[:200], "damaged"),
        (FORMAT_1.replace('"epoch": 4,', ""), "damaged"),
        (FORMAT_1.replace('"format": 1', '"format": 3'), "format 3 is from a later release"),
    ],
)
def test_an_unreadable_state_is_refused_and_kept(path, text, complaint):
    path.write_text(text)
    with pytest.raises(InputError, match=complaint):
        StateFile(path).load()
    assert path.read_text() == text


def test_one_controller_owns_the_file_at_a_time(path):
    first = StateFile(path)
    with pytest.raises(HarmoniaError, match="another controller is already running"):
        StateFile(path)
    first.close()
    assert StateFile(path).load() is None
