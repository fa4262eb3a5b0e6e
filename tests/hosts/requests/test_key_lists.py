"""A replica believes a key list only if the switch has checked it, and it has the keys."""

import struct

import pytest

from harmonia.hosts.store import batch, resp
from harmonia.wire import Mode, Op, Path, Status, object_id
from harmonia.wire.codec import HEADER_SIZE, OP, PATH, STATUS, decode
from harmonia.wire.key_list import LISTED_FORM, pack_list
from tests.hosts.requests.conftest import OK, packet

CHECKED = Mode.TRACKED | Mode.WAITING | Mode.CHECKED
COMMITTED, BOUND = 5, 9


def arrive(rig, op, keys, payload, dirty="", mode=CHECKED, path=None):
    listed = pack_list([object_id(key.encode()) for key in keys])
    bits = sum(1 << keys.index(key) for key in dirty)
    body = listed[:4] + struct.pack("!II", COMMITTED, bits) + listed[12:] + payload
    if path is None:
        path = Path.NONE if op is Op.WRITE else Path.WAIT if dirty else Path.FAST
    seq = BOUND if dirty else COMMITTED
    rig.parts.arrivals.add(0, [packet(body, op, LISTED_FORM, mode=mode, path=path, seq=seq)])
    return rig.parts.arrivals.take(0, [])


def test_a_listed_write_enters_the_log_without_its_list(rig):
    payload = rig.payload("MSET a 1 b 2", "SET c 3")
    (write,) = arrive(rig, Op.WRITE, "abcd", payload).writes
    entry = rig.handler.inspect(write)
    assert (type(entry), entry[HEADER_SIZE:]) == (bytes, payload)
    assert rig.commit(entry) == [[OK, OK]]


@pytest.mark.parametrize(
    ("command", "mode", "reason"),
    [
        ("MSET a 1 c 2", CHECKED, "not in its key list"),
        ("EVAL script 1 a", CHECKED, "with no key list"),
        ("FLUSHALL", CHECKED, "with no key list"),
        ("MSET a 1 b 2", Mode.TRACKED, "P4 program does not support"),
    ],
)
def test_a_write_that_would_evade_the_dirty_set_is_refused(rig, command, mode, reason):
    (write,) = arrive(rig, Op.WRITE, "ab", rig.payload(command), mode=mode).writes
    assert reason in rig.objection(write)


def test_a_read_of_a_key_that_the_switch_did_not_check_is_not_served(rig):
    assert not any(arrive(rig, Op.READ, "a", rig.payload("GET a", "GET b")))
    assert not any(arrive(rig, Op.READ, "a", rig.payload("DBSIZE"), dirty="a"))
    assert [reply[STATUS] for reply in rig.drain()] == [Status.INVALID] * 2
    assert not any(arrive(rig, Op.READ, "a", rig.payload("GET a"), mode=Mode.TRACKED))
    assert [reply[OP] for reply in rig.drain()] == [Op.REREAD]


def served(rig, commands, pipelines, dirty):
    """For each part: its path, its seq, and the status and values of its reply."""
    rig.write("MSET a A b B c C d D")
    requests = arrive(rig, Op.READ, "abcd", rig.payload(*commands, pipelines=pipelines), dirty)
    found = []
    for part in requests.fast + requests.bound:
        rig.parts.reader.serve([part])
        (reply,) = rig.drain()
        values = [each and resp.parse_reply(each) for each in batch.unpack(reply[HEADER_SIZE:])]
        found.append((part[PATH], decode(part)["seq"], reply[STATUS], values))
    return found


def test_a_pipeline_waits_only_if_one_of_its_own_keys_is_dirty(rig):
    commands = ["GET a", "GET c", "GET b", "MGET a d", "MGET b d"]
    assert served(rig, commands, [1, 2, 1, 1], "b") == [
        (Path.FAST, COMMITTED, Status.PARTIAL, [b"A", None, None, [b"A", b"D"]]),
        (Path.WAIT, BOUND, Status.OK, [None, b"C", b"B", None, [b"B", b"D"]]),
    ]
    assert (rig.parts.reader.commands, rig.parts.reader.fast_commands) == (5, 2)


@pytest.mark.parametrize(
    ("pipelines", "dirty", "path", "seq"),
    [
        ([1, 1], "", Path.FAST, COMMITTED),
        ([1, 1], "ab", Path.WAIT, BOUND),
        ([], "b", Path.WAIT, BOUND),
    ],
)
def test_a_read_whose_pipelines_fare_alike_gets_one_reply(rig, pipelines, dirty, path, seq):
    assert served(rig, ["GET a", "GET b"], pipelines, dirty) == [
        (path, seq, Status.OK, [b"A", b"B"])
    ]
