"""The key list's codec, against the Scapy layer."""

import pytest

from harmonia.wire import MAX_LISTED, Form, Mode, Op, codec
from harmonia.wire.key_list import LIST_SIZE, LISTED_FORM, KeyList, pack_list, unlist
from harmonia.wire.layer import Harmonia, Keys

PLAIN = codec.encode(b"body", form=Form.WIDE | Form.RESP3, mode=Mode.TRACKED)


def listed(mode, **fields):
    header = Harmonia(form="WIDE+LISTED+RESP3", mode=int(Mode.TRACKED | mode))
    return bytes(header / Keys(**fields) / b"body")


@pytest.mark.parametrize("count", [0, 1, MAX_LISTED])
def test_the_codec_and_the_layer_agree(count):
    ids = [2**32 - 1 - n for n in range(count)]
    assert pack_list(ids) == bytes(Keys(count=count, ids=ids))
    assert len(pack_list(ids)) == LIST_SIZE
    packet = listed(Mode.CHECKED, count=count, committed=7, dirty=2**31, ids=ids)
    assert unlist(packet) == (PLAIN, KeyList(tuple(ids), 7, 2**31))
    keys = Harmonia(packet)[Keys]
    assert (keys.ids[:count], keys.load) == (ids, b"body")


def test_a_list_that_the_switch_has_not_checked_is_not_believed():
    assert unlist(listed(0, count=1, committed=7, ids=[1])) == (PLAIN, None)


def test_nor_is_one_that_is_too_long_or_cut_short():
    assert unlist(listed(Mode.CHECKED, count=MAX_LISTED + 1)) == (PLAIN, None)
    short = listed(Mode.CHECKED, count=1, ids=[1])[: codec.HEADER_SIZE + LIST_SIZE - 1]
    assert unlist(short) == (PLAIN[: codec.HEADER_SIZE], None)


def test_a_reply_has_no_list():
    assert Keys not in Harmonia(codec.encode(bytes(LIST_SIZE), op=Op.REPLY, form=LISTED_FORM))
