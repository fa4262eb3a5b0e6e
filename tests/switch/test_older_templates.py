"""A user's copies of templates that know no key lists still compile, and stay correct."""

import pathlib
import tarfile

import pytest

from harmonia.codegen import p4c, store
from harmonia.codegen.build import build
from harmonia.codegen.program import Program
from harmonia.codegen.render import OVERRIDES, render
from harmonia.wire import Mode, Path
from tests.packets import tna_on_bmv2
from tests.packets.rack import PORTS, Rack
from tests.packets.rig import Rig
from tests.packets.test_lists import WAITING, A, B, C, checked, listing

with tarfile.open(pathlib.Path(__file__).with_name("templates-b99ceec.tar.xz")) as archive:
    OLDER = {each.name: archive.extractfile(each).read() for each in archive if each.isfile()}
COPIES = {name: [name] for name in OLDER} | {"all": list(OLDER)}


@pytest.fixture
def copy(tmp_path, monkeypatch):
    def copy(names):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        for name in names:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(OLDER[name])
        monkeypatch.setenv(OVERRIDES, str(folder))

    return copy


@pytest.mark.parametrize("name", ["headers", "parser", "scheduler", "table", "chooser", "sketch"])
def test_only_a_template_that_has_a_part_in_lists_turns_them_off(copy, name):
    copy([f"{name}.p4.j2"])
    assert ("hdr.keys" in render(Program())) == (name in ("chooser", "sketch"))


@pytest.mark.slow
@pytest.mark.skipif(not p4c.installed(), reason="p4c-bm2-ss is not on PATH")
@pytest.mark.parametrize("dirty_set", ["table", "sketch"])
@pytest.mark.parametrize("arch", ["v1model", "tna"])
def test_listed_requests_stay_correct(copy, full_size, arch, dirty_set):
    if not full_size and (arch, dirty_set) != ("v1model", "table"):
        pytest.skip("needs --full-size")
    program, tofino, seen = Program(arch, dirty_set=dirty_set), arch == "tna", set()
    with Rig("bmv2" if tofino else "python", PORTS) as rig:
        for label in COPIES if full_size else ["all"]:
            copy(COPIES[label])
            if (text := store.tokens(render(program))) in seen:
                continue
            seen.add(text)
            rack = Rack(rig, tna_on_bmv2.pipeline(dirty_set) if tofino else build(program), tofino)
            rack.make_room(1)
            group = rack.group(mode=WAITING).open()
            write = group.write(C, mode=Mode.CHECKED, **listing(A, B))
            read = group.read(C, mode=Mode.CHECKED, **listing(C, B))

            assert group.waits_for(A, write) and group.waits_for(B, write), label
            assert (read.path, read.stamp) == (Path.WAIT, write.stamp), label
            if "key_list_t" in text:
                assert checked(read).dirty == 0b10 and not group.is_dirty(C), label
            else:
                assert checked(write) is checked(read) is None, label
                assert write.path == Path.WIDE and group.is_dirty(C), label
