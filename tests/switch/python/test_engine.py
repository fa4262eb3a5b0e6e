"""The bare Python engine, as the simulator uses it."""

import collections
import random

import pytest

from harmonia.codegen.build import build
from harmonia.codegen.program import Program
from harmonia.errors import InputError
from harmonia.switch.python.engine import PythonEngine
from harmonia.wire import Op, codec
from tests.switch import traffic
from tests.switch.documents import ETHERNET, call, constant, document, encode, field
from tests.switch.replay import RANDOM_HOSTS, Writes

ROUTES, ROUTE = "Ingress.forwarding.routes", "Ingress.forwarding.route"


def programmed():
    engine = PythonEngine(build(Program()).config, random.Random(0))
    Writes(engine).make(traffic.harmonia_entries())
    return engine


def request(op, group):
    return traffic.udp(1, traffic.SERVICE, codec.encode(op=op, group=group, groups=traffic.GROUPS))


def test_engines_for_one_config_share_code_and_no_state():
    first, second = programmed(), programmed()
    first.registers["Ingress.scheduler.stamper.seq"][1] = 41
    [(_, one)], [(_, other)] = (e.process(1, request(Op.WRITE, 1)) for e in (first, second))
    assert (codec.decode(one[42:])["seq"], codec.decode(other[42:])["seq"]) == (42, 1)
    assert first.process.__code__ is second.process.__code__
    assert sum(map(len, second.registers.values())) < 10


def test_the_random_choice_is_uniform_and_follows_the_seed():
    def choices(engine):
        frames = (engine.process(1, request(Op.READ, 4))[0][1] for _ in range(3000))
        return [int.from_bytes(frame[30:34]) for frame in frames]

    chosen = choices(programmed())
    assert chosen == choices(programmed())
    counts = collections.Counter(chosen)
    assert counts.keys() == RANDOM_HOSTS.keys()
    assert all(900 < count < 1100 for count in counts.values())


@pytest.mark.parametrize(
    ("entry", "complaint"),
    [
        (("routes", ((0, 0),), ROUTE, (1, 2, 3)), "no table 'routes'"),
        ((ROUTES, (5,), ROUTE, (1, 2, 3)), "other fields"),
        ((ROUTES, ((5, 24),), ROUTE, (1, 2, 3)), "no prefix"),
        ((ROUTES, ((0, 33),), ROUTE, (1, 2, 3)), "no prefix"),
        ((ROUTES, ((0, 0),), "NoAction", ()), "no action 'NoAction'"),
        ((ROUTES, ((0, 0),), ROUTE, (1, 2)), "expected 3 values"),
        ((ROUTES, ((0, 0),), ROUTE, (512, 2, 3)), "does not fit 9 bits"),
        ((ROUTES, ((0, 0),), ROUTE, (-1, 2, 3)), "does not fit 9 bits"),
    ],
)
def test_an_entry_that_does_not_fit_is_refused(entry, complaint):
    with pytest.raises(InputError, match=complaint):
        programmed().set_entry(*entry)


def test_an_index_out_of_range_does_nothing():
    register = {"type": "register_array", "value": "r"}
    calls = [
        call("register_write", register, field("index"), constant(9)),
        call("register_read", field("value"), register, field("index")),
        call("count", {"type": "counter_array", "value": "c"}, field("index")),
    ]
    tree = document([["index", 8], ["value", 8]], calls)
    tree["register_arrays"] = [{"name": "r", "size": 4, "bitwidth": 8}]
    tree["counter_arrays"] = [{"name": "c", "size": 4}]
    engine = PythonEngine(encode(tree), random.Random())
    assert engine.process(1, ETHERNET + bytes([3, 1])) == [(2, ETHERNET + bytes([3, 9]))]
    assert engine.process(1, ETHERNET + bytes([4, 1])) == [(2, ETHERNET + bytes([4, 1]))]
    assert (engine.registers["r"], engine.counters["c"]) == ({3: 9}, {3: 1})
    assert engine.read_counter("c", 3) == (1, 16)
