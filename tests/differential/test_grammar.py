"""Our grammar against that of the installed Redis, and operands that look like options."""

import pytest

from harmonia.hosts.store import grammar, policy
from tests.differential.generator import forms
from tests.hosts.gateway.talk import Line, words


def test_every_option_of_this_redis_is_known(redis):
    with Line(redis) as line:
        documented = {form.name[0]: form for form in forms(line.ask("COMMAND DOCS"))}
    for name, known in grammar.GRAMMARS.items():
        assert {token.lower() for token in documented[name].tokens} <= known.operands.keys(), name


def test_every_served_command_with_a_deadline_has_a_grammar(redis):
    with Line(redis) as line:
        served = {row[0] for row in line.ask("COMMAND") if policy.objection(row) is None}
        every = forms(line.ask("COMMAND DOCS"))
        timed = {form.name[0] for form in every if {b"EX", b"PX", b"PXAT"} & set(form.tokens)}
    assert timed & served == {b"set", b"getex"}


def test_an_operand_is_never_taken_for_an_option():
    assert grammar.options(words("SET k new IFEQ px EX 100")) == [
        (b"ifeq", 3, [b"px"]),
        (b"ex", 5, [b"100"]),
    ]


@pytest.mark.parametrize(
    ("command", "plain", "fault"),
    [
        ("SET k ex NX GET", True, None),
        ("SET k v IFEQ px", True, None),
        ("SET k v IFEQ px EX 100", False, None),
        ("SET k v LATER 100", False, "syntax error"),
        ("SET k v EX", False, "syntax error"),
        ("SET k v IFDEQ 0123456789abcdef GET", False, None),
        ("SET k v IFDEQ 7 GET", False, "16 hexadecimal"),
    ],
)
def test_what_a_set_needs(command, plain, fault):
    assert grammar.is_plain_set(words(command)) == plain
    found = grammar.fault(words(command))
    assert fault in str(found) if fault else found is None


def row(name, category, tips=()):
    return [name, 2, [b"write"], 1, 1, 1, [category], list(tips), [[]], []]


@pytest.mark.parametrize(
    ("later", "reason"),
    [
        (row(b"hgetdel", b"@hash"), None),
        (row(b"increx", b"@string"), "deadline"),
        (row(b"arset", b"@array"), "data types"),
        (row(b"hpop", b"@hash", [b"nondeterministic_output"]), "chance"),
        (row(b"hdrain", b"@hash", [b"nondeterministic_output_order"]), "chance"),
    ],
)
def test_a_later_command_is_served_only_if_it_is_plain(later, reason):
    found = policy.objection(later)
    assert reason in found if reason else found is None
