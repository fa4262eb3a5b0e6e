"""In live groups, no script stops a replica or stops half way."""

import hashlib

import pytest

from harmonia.cluster import PROTOCOLS
from harmonia.controlplane import admin
from tests.hosts.gateway.talk import key_on


def views(bed):
    return [(group["view"], group["epoch"]) for group in admin.status(bed.cluster)["groups"]]


def test_a_script_that_is_slow_to_compile_changes_no_view(bed, line):
    before = views(bed)
    source = f"local a = 7 return {'a or ' * 25_000}a"
    assert line.ask("EVAL", source, 1, key_on("chain", "slow")) == 7
    assert views(bed) == before


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_script_that_strays_to_another_group_is_undone(bed, line, protocol):
    todo = key_on(protocol, "todo")
    doing = key_on(PROTOCOLS[PROTOCOLS.index(protocol) - 1], "doing")
    line.call("RPUSH", todo, "job")
    source = "redis.call('rpush', ARGV[1], redis.call('lpop', KEYS[1]))"
    assert line.call("EVAL", source, 1, todo, doing).startswith(b"-CROSSSLOT")
    assert line.call("EVAL", "return redis.call('dbsize')", 1, todo).startswith(b"-CROSSSLOT")
    assert line.ask("LRANGE", todo, 0, -1) == [b"job"]


def test_eval_ro_caches_its_script(line):
    source, key = b"return 'read only'", key_on("vr", "cached")
    assert line.ask("EVAL_RO", source, 1, key) == b"read only"
    assert line.ask("EVALSHA_RO", hashlib.sha1(source).hexdigest(), 1, key) == b"read only"
