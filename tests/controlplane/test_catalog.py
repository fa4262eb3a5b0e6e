"""Entries as people write them, and what a controller does with more than it can hold."""

from pathlib import Path

import pytest

from harmonia.controlplane import runner
from harmonia.controlplane.switches.catalog import Catalog
from harmonia.controlplane.switches.kept import KeptEntries
from harmonia.controlplane.switches.p4runtime import parse_p4info
from harmonia.errors import InputError

P4INFO = Path(__file__).parents[1] / "live/every-hook/compiled/table/p4info.txtpb"


@pytest.fixture(scope="module")
def catalog():
    return Catalog(parse_p4info(P4INFO.read_text()))


def entry(catalog, table="reasons", action="because", priority=1, reason=3, **match):
    return catalog.entry(table, match, action, {"reason": reason}, priority)


@pytest.mark.parametrize(
    ("match", "parts"),
    [
        ({"tag": "0x120&&&0xff0", "type": "1..5"}, [(0x120, 0xFF0), (1, 5)]),
        ({"ingress_port": 0, "src": "02:00:00:00:00:00/8"}, [(2 << 40, 8), 0]),
        ({"tag": 7, "src": "9", "type": "0x800"}, [(7, 0xFFF), (9, 48), (0x800, 0x800)]),
        ({"tag": (0, 0), "src": "0/0", "type": (0, 0xFFFF)}, []),
    ],
)
def test_an_entry_is_the_same_after_the_wire_and_as_text(catalog, match, parts):
    made = entry(catalog, **match)
    assert list(made.match.values()) == parts
    assert catalog.decode(catalog.encode(made)) == catalog.checked(made) == made
    words = catalog.as_text(made).partition("--action because reason=0x3 --priority 1")[0].split()
    assert entry(catalog, **dict(word.split("=") for word in words)) == made


@pytest.mark.parametrize(
    ("mistake", "error"),
    [
        ({"table": "reason"}, "no table is called 'reason'; there are .*SwitchIngress.reasons"),
        ({"table": "routes"}, "the controller fills it"),
        ({"action": "cause"}, "there are .*because"),
        ({"priority": 0}, "a priority from 1"),
        ({"reason": 128}, "7 bits, not 128"),
        ({"reason": None}, "is missing"),
        ({"reason": "-1"}, "not '-1'"),
        ({"tog": 1}, "takes hdr.packet_out.tag, .* not 'tog'"),
        ({"tag": "0x123&&&0xff0"}, "outside its mask"),
        ({"src": "1/8"}, "outside its mask or prefix"),
        ({"src": "0/49"}, "at most 48 bits"),
        ({"src": "02:zz"}, "not '02:zz'"),
        ({"type": "5..1"}, "ends before it begins"),
        ({"ingress_port": (1, 2)}, "9 bits"),
    ],
)
def test_a_mistake_is_named(catalog, mistake, error):
    with pytest.raises(InputError, match=error):
        entry(catalog, **mistake)


def test_a_full_table_takes_changes_but_no_more_entries(catalog):
    kept = KeptEntries(catalog)
    for tag in range(4):
        kept.add(entry(catalog, tag=tag))
    kept.add(entry(catalog, tag=0, reason=9))
    with pytest.raises(InputError, match="full, at 4 entries"):
        kept.add(entry(catalog, tag=4))
    assert [each.parameters["reason"] for each in kept.of("reasons")] == [9, 3, 3, 3]


def test_an_application_that_is_behind_loses_digests_but_no_epoch():
    behind = runner.Runner("mine:Mine", print)
    for number in range(2 * runner.MAX_WAITING):
        behind.offer(("on_digest", number))
        behind.state(0, ("on_epoch", number))
    heard = [behind._next() for _ in range(runner.MAX_WAITING + 1)]
    assert heard[:2] == [("on_epoch", number), ("on_digest", 0)]
    assert heard[-1] == ("on_digest", runner.MAX_WAITING - 1) and not behind._waiting
