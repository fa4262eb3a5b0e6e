"""Key lists: wide requests that name their objects. Tofino takes them all as wide."""

import pytest

from harmonia.wire import MAX_LISTED, Form, Mode, Op, Path, Status
from harmonia.wire.key_list import LIST_SIZE, LISTED_FORM, KeyList, pack_list, unlist
from harmonia.wire.layer import Keys
from tests.packets.rack import CLIENT, HEAD, MIDDLE, TAIL
from tests.packets.rig import ENGINES

A, B, C, D = 0xA, 0xB, 0xC, 0xD
WAITING = Mode.TRACKED | Mode.WAITING
MOST = tuple(range(1000, 1000 + MAX_LISTED))

checks_lists = pytest.mark.parametrize("engine", ENGINES)


def listing(*ids):
    """A request's fields."""
    return {"form": LISTED_FORM, "payload": pack_list(ids) + b"body"}


def checked(sent):
    """The list, as a replica takes it off a frame."""
    plain, keys = unlist(sent.packet)
    assert sent.form == LISTED_FORM and plain.endswith(b"body")
    return keys


@checks_lists
def test_a_listed_write_takes_one_seq_and_dirties_only_its_objects(rack):
    group = rack.group(mode=WAITING).open()
    write = group.write(D, **listing(A, B, A))
    assert (write.to, write.path, write.stamp, write.object_id) == (HEAD, Path.NONE, (7, 1, 2), D)
    assert checked(write).ids == (A, B, A) and group.write(C).seq == 3
    assert group.waits_for(A, write) and group.waits_for(B, write) and not group.is_dirty(D)
    group.complete(write)
    assert not group.is_dirty(A) and not group.is_dirty(B)


@checks_lists
@pytest.mark.parametrize("mode", [WAITING, Mode.TRACKED])
def test_a_listed_read_of_clean_objects_is_fast(rack, mode):
    group = rack.group(mode=mode).open()
    group.write(C)
    forged = bytes(Keys(count=2, committed=9, dirty=7, ids=[A, B, C])) + b"body"
    read = group.read(C, form=LISTED_FORM, payload=forged)
    assert (read.path, read.stamp, checked(read)) == (Path.FAST, (7, 1, 1), KeyList((A, B), 1, 0))


@checks_lists
def test_dirty_objects_get_their_bits_and_the_greatest_of_their_bounds(rack):
    group = rack.group(mode=WAITING).open()
    _, newer, _ = group.each(Op.WRITE, [A, C, D])
    for ids in (A, B, C), (C, B, A):
        read = group.read(0, **listing(*ids))
        assert (read.path, read.stamp) == (Path.WAIT, newer.stamp)
        assert checked(read) == KeyList(ids, 1, 0b101)


@checks_lists
def test_every_place_in_a_list_counts(rack):
    group = rack.group(mode=WAITING).open()
    for place, key in enumerate(MOST):
        write = group.write(key)
        assert checked(group.read(0, **listing(*MOST))).dirty == 1 << place
        group.complete(write)
    write = group.write(0, **listing(*MOST))
    assert {read.stamp for read in group.each(Op.READ, MOST)} == {write.stamp}


@checks_lists
def test_under_the_papers_policy_a_dirty_object_sends_the_list_down_the_normal_path(group):
    group.write(0, **listing(B))
    read = group.read(0, **listing(A, B))
    assert (read.path, read.to, read.stamp) == (Path.DIRTY, TAIL, (7, 0, 0))


@checks_lists
def test_a_wide_write_makes_every_listed_object_dirty(rack):
    group = rack.group(mode=WAITING).open()
    _, wide, later = group.write(A), group.write(0, form=Form.WIDE), group.write(C)
    reads = group.read(0, **listing(A, B)), group.read(0, **listing(B, C))
    assert [(read.path, read.seq) for read in reads] == [(Path.WAIT, w.seq) for w in (wide, later)]
    assert [checked(read).dirty & 0b11 for read in reads] == [0b11, 0b11]


@checks_lists
def test_a_write_with_an_empty_list_dirties_nothing(group):
    write = group.write(A, **listing())
    assert (write.seq, checked(write).ids) == (2, ()) and not group.is_dirty(A)


@checks_lists
@pytest.mark.parametrize("dirty_set", ["table"])
def test_objects_of_one_list_share_no_slot_and_too_many_make_the_write_wide(rack):
    group = rack.group(mode=WAITING, stages=2, slots=1).open()
    fits = group.write(0, **listing(A, B))
    assert group.waits_for(A, fits) and group.waits_for(B, fits) and not group.is_dirty(D)
    group.complete(fits)
    spills = group.write(0, **listing(A, B, C))
    assert (spills.to, spills.path, checked(spills)) == (HEAD, Path.WIDE, None)
    assert all(group.waits_for(key, spills) for key in (A, B, C, D))


@checks_lists
def test_a_listed_write_that_begins_a_lap_forgets_the_wide_seq(rack):
    group = rack.group(mode=WAITING, seq_limit=3).open()
    group.write(A)
    group.write(0, form=Form.WIDE)
    first = group.write(0, **listing(A))
    assert (first.stamp, group.read(0, **listing(B)).path) == ((7, 2, 1), Path.CLOSED)
    group.complete(first)
    assert group.read(0, **listing(A, B)).path == Path.FAST


@checks_lists
def test_every_copy_of_a_sequenced_write_has_the_checked_list(rack):
    group = rack.group(mode=WAITING | Mode.SEQUENCED).open()
    copies = group.send(CLIENT, Op.WRITE, **listing(A, B))
    assert {copy.to: checked(copy).ids for copy in copies} == dict.fromkeys(
        (HEAD, MIDDLE, TAIL), (A, B)
    )


@checks_lists
def test_a_list_that_is_cut_short_is_dropped(rack, group):
    frame = group.frame(CLIENT, Op.WRITE, form=LISTED_FORM, payload=bytes(LIST_SIZE - 1))
    assert rack.refuses(CLIENT.port, frame)


def test_a_list_that_is_too_long_is_wide_whatever_its_sender_claims(rack):
    group = rack.group(mode=WAITING).open()
    payload = bytes(Keys(count=MAX_LISTED + 1, ids=list(MOST))) + b"body"
    fields = {"form": LISTED_FORM, "mode": Mode.CHECKED, "payload": payload}
    write, read = group.write(0, **fields), group.read(0, **fields)
    assert (write.path, read.path, read.seq) == (Path.WIDE, Path.WAIT, write.seq)
    assert write.mode == read.mode == WAITING and group.is_dirty(A)


@pytest.mark.parametrize("engine", ["tna"])
def test_tofino_takes_a_listed_request_as_wide(rack):
    group = rack.group(mode=WAITING).open()
    write = group.write(0, mode=Mode.CHECKED, **listing(A))
    read = group.read(0, mode=Mode.CHECKED, **listing(B))
    assert (write.path, read.path, read.seq) == (Path.WIDE, Path.WAIT, write.seq)
    assert checked(write) is checked(read) is None and group.is_dirty(C)


def test_with_harmonia_off_no_list_is_checked(rack):
    group = rack.group(mode=Mode(0))
    write, read = group.write(0, **listing(A)), group.read(0, **listing(A))
    assert (write.to, read.to, checked(write), checked(read)) == (HEAD, TAIL, None, None)


def test_a_list_counts_only_on_a_wide_request(group):
    write = group.write(A, form=Form.LISTED, payload=pack_list([B]))
    assert write.mode == Mode.TRACKED and group.is_dirty(A) and not group.is_dirty(B)


def test_a_reply_has_no_list_whatever_its_form(group):
    origin = group.read(A)
    fields = {"origin_ip": origin.origin_ip, "origin_port": origin.origin_port}
    reply = group.ask(TAIL, Op.REPLY, form=LISTED_FORM, **fields)
    assert (reply.to, reply.status) == (CLIENT, Status.OK)


def test_a_read_can_ask_for_the_normal_path(rack):
    group = rack.group(mode=WAITING).open()
    reads = group.read(A, form=Form.NORMAL), group.read(A, form=Form.NORMAL | Form.WIDE)
    assert {(read.path, read.to) for read in reads} == {(Path.NORMAL, TAIL)}
