"""The generated dissector, in real tshark."""

import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from harmonia import wire
from harmonia.codegen import dissector
from harmonia.wire import Form, Mode, Op, Status, codec
from harmonia.wire.key_list import LISTED_FORM, pack_list

_NOBODY = 65534

# Each field has a value of its own, with its top bit set.
FIELDS = {name: (0x80 << 8 * (size - 1)) + i for i, (name, size) in enumerate(wire.WIDTHS.items())}
FIELDS["version"] = wire.VERSION
PACKETS = {
    "numbers": codec.encode(b"key", **FIELDS),
    "read": codec.encode(
        op=Op.READ,
        path=wire.Path.FAST,
        mode=Mode.TRACKED | Mode.SEQUENCED,
        form=Form.KEY,
        group=2,
        object_id=0xBEEF,
        epoch=7,
        lap=1,
        seq=2**32 - 1,
    ),
    "reply": codec.encode(op=Op.REPLY, status=Status.FULL),
    "listed": codec.encode(pack_list([0xAB]) + b"key", form=LISTED_FORM),
    "short": codec.encode()[:-1],
    "newer": codec.encode(version=wire.VERSION + 1),
}


@pytest.fixture(scope="module")
def dissected():
    """What tshark makes of each packet: a tree of fields, and a line of summary."""
    if not shutil.which("tshark"):
        pytest.skip("tshark is not on PATH")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "harmonia.lua").write_text(dissector.render())
        link = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02") / IP(src="10.0.0.1")
        up, down = (UDP(sport=s, dport=d) for s, d in ((50000, 7400), (7400, 50000)))
        frames = [link / (down if k == "reply" else up) / packet for k, packet in PACKETS.items()]
        wrpcap(str(folder / "ports.pcap"), frames)
        for path in folder, *folder.iterdir():
            path.chmod(0o755)
        trees = [each["_source"]["layers"] for each in json.loads(_tshark(folder, "-Tjson"))]
        lines = _tshark(folder).splitlines()
    return dict(zip(PACKETS, zip(trees, lines, strict=True), strict=True))


def _tshark(folder, *options):
    # As root, some versions ignore Lua scripts.
    user = _NOBODY if os.geteuid() == 0 else None
    command = ["tshark", "-n", "-X", "lua_script:harmonia.lua", "-r", "ports.pcap", *options]
    env = {"PATH": os.environ["PATH"], "HOME": str(folder)}
    result = subprocess.run(command, cwd=folder, env=env, user=user, capture_output=True, text=True)
    assert result.returncode == 0 and "Lua" not in result.stderr + result.stdout, result.stderr
    return result.stdout


def test_every_field_is_decoded(dissected):
    fields = dissected["numbers"][0]["harmonia"]
    assert fields["harmonia.origin_ip"] == f"128.0.0.{FIELDS['origin_ip'] % 256}"
    assert fields["harmonia.payload"] == "6b:65:79"
    for name in FIELDS.keys() - {"origin_ip"}:
        assert int(fields[f"harmonia.{name}"], 0) == FIELDS[name]


def test_flags_are_decoded(dissected):
    flags = dissected["read"][0]["harmonia"]["harmonia.mode_tree"]
    raised = {name for name, value in flags.items() if value in ("1", "True")}
    assert raised == {"harmonia.mode.tracked", "harmonia.mode.sequenced"}


def test_a_key_list_is_told_from_the_payload(dissected):
    fields = dissected["listed"][0]["harmonia"]
    assert (fields["harmonia.list.count"], int(fields["harmonia.list.id"], 0)) == ("1", 0xAB)
    assert fields["harmonia.payload"] == "6b:65:79"


def test_the_summary_says_what_happened_in_both_directions(dissected):
    assert "READ FAST group=2 object=0000beef stamp=7/1/4294967295" in dissected["read"][1]
    assert "REPLY FULL" in dissected["reply"][1]


@pytest.mark.parametrize("kind", ["short", "newer"])
def test_what_cannot_be_decoded_is_marked(dissected, kind):
    tree = json.dumps(dissected[kind][0])
    assert "harmonia.unreadable" in tree and "harmonia.op" not in tree
