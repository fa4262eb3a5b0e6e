"""The judgement of commands, against the table of the installed Redis."""

import copy

import hiredis
import pytest

from harmonia.errors import InputError
from harmonia.hosts.store.commands import CommandTable
from tests.hosts.gateway.catalog import REFUSED, SERVED, WIDE_SERVED
from tests.hosts.gateway.talk import Line, words

NEWER = {b"hgetdel", b"delex", b"digest", b"sunioncard", b"sdiffcard", b"lmovem"}
"""Served, and not in Redis 7.0."""
ELSEWHERE = """
    dbsize keys scan randomkey flushdb flushall swapdb select watch unwatch ping echo time info
    eval eval_ro evalsha evalsha_ro script hrandfield zrandmember publish spublish pubsub
    xack xadd xautoclaim xclaim xdel xlen xpending xrange xread xreadgroup xrevrange xsetid xtrim"""
"""Those that depend on more than their keys, or on time or chance, and have tests of their own."""


@pytest.fixture(scope="module")
def rows(plain_redis):
    with Line(plain_redis) as line:
        reader = hiredis.Reader()
        reader.feed(line.call("COMMAND"))
    return {row[0]: row for row in reader.gets()}


@pytest.fixture(scope="module")
def table(rows):
    return CommandTable(list(rows.values()))


def passes(table, arguments):
    try:
        table.judge(arguments)
    except InputError:
        return False
    return True


def test_every_command_that_can_pass_is_in_the_differential_test(rows, table):
    passing = {
        name for name in rows if any(passes(table, [name, *[b"1"] * count]) for count in range(9))
    }
    compared = {words(form)[0].lower() for form in SERVED + WIDE_SERVED}
    assert passing - NEWER == compared | set(words(ELSEWHERE))


@pytest.mark.parametrize("reason", REFUSED)
def test_refusals_say_why(table, reason):
    for command in REFUSED[reason]:
        with pytest.raises(InputError, match=f"Harmonia refuses this .*{reason}"):
            table.judge(words(command))


@pytest.mark.parametrize(
    ("command", "writes"),
    [
        ("get k", False),
        ("SeT k ex", True),
        ("SET k v KEEPTTL", True),
        ("SET k v IFEQ ex", True),
        ("MSET k 1 k 2", True),
        ("RPOPLPUSH k k", True),
        ("LMPOP 1 k LEFT COUNT 2", True),
        ("ZUNION 1 k WITHSCORES", False),
        ("BITOP NOT k k", True),
        ("SORT_RO k ALPHA", False),
        ("SETRANGE k 1048575 x", True),
        ("SETBIT k 8388607 1", True),
        ("BITFIELD k SET u8 #1048575 1 GET u8 99999999", True),
    ],
)
def test_key_and_direction(table, command, writes):
    judged = table.judge(words(command))
    keys, kind = judged.keys, judged.kind
    assert (set(keys), kind.writes) == ({b"k"}, writes)


@pytest.mark.parametrize(
    ("name", "served"),
    [
        *((name, False) for name in (b"hexpire", b"hpexpireat", b"hpttl", b"hpersist")),
        *((name, False) for name in (b"hgetex", b"hsetex", b"msetex", b"increx")),
        *((name, True) for name in (b"hgetdel", b"delex")),
    ],
)
def test_expiry_in_later_versions_is_known_by_name(rows, name, served):
    row = copy.deepcopy(rows[b"hdel"])
    row[0] = name
    assert passes(CommandTable([row]), [name, b"k", b"f"]) == served


def test_a_module_cannot_pass_by_claiming_a_category(rows):
    row = copy.deepcopy(rows[b"hdel"])
    row[2].append(b"module")
    assert not passes(CommandTable([row]), words("HDEL k f"))
