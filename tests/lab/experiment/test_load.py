"""`harmonia load`, its traces and its Python API."""

import csv
import json
from types import SimpleNamespace

import pytest

from harmonia.cli.main import main
from harmonia.errors import InputError
from harmonia.hosts import Client
from harmonia.lab import experiment
from harmonia.lab.bench.doubts import Run, WarningLog
from harmonia.lab.bench.load import generator, trace
from harmonia.lab.bench.load.trace import Request, Verb
from harmonia.lab.experiment import Workload, runner
from harmonia.lab.experiment.workload import cases
from tests.conftest import harmonia, require_testbed

TRACE = """\
7,hit,3,1200,1,get,0
7,a,b,3,0,1,gets,0
8,a,b,3,40,2,add,600
8,gone,4,10,1,get,0
8,gone,4,0,1,delete,0
8,huge,4,99999,1,set,0
"""


@pytest.fixture
def trace_file(tmp_path):
    (tmp_path / "trace.csv").write_text(TRACE)
    return tmp_path / "trace.csv"


def test_a_trace_is_read_with_its_seconds_spread(trace_file):
    read = trace.read(trace_file)
    assert read.requests[:3] == [
        Request(0, Verb.GET, 0, 1200, 0),
        Request(0.5, Verb.GET, 1, 0, 0),
        Request(1, Verb.SET, 1, 40, 600),
    ]
    present = {each.key: each.size for each in read.preparation() if each.verb is Verb.SET}
    assert present == {0: 1200, 2: 10}
    trace_file.write_text("timestamp,key,k,v,client,op,ttl\n\n" + TRACE, "utf-16", newline="\r\n")
    assert trace.read(trace_file) == read


def test_a_quote_in_a_key_joins_no_lines(trace_file):
    trace_file.write_text('0,"a,2,5,1,get,0\n1,b,1,6,1,set,0\n"2","c,d","3","7","1","get","0"\n')
    assert trace.read(trace_file).requests == [
        Request(0, Verb.GET, 0, 5, 0),
        Request(1, Verb.SET, 1, 6, 0),
        Request(2, Verb.GET, 2, 7, 0),
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "holds no requests"),
        (TRACE + "9,a,1,1,1,get", "line 7: has 6 of the 7 columns"),
        ("9,a,1,1,1,flush,0", "line 1: the operation 'flush' is none of get"),
        ("9,a,1,-1,1,set,0", "the value size '-1' is not a number"),
        ("nan,a,1,1,1,set,0", "the timestamp 'nan' is not a number"),
    ],
)
def test_a_mistake_in_a_trace_is_named(trace_file, text, cause):
    trace_file.write_text(text)
    with pytest.raises(InputError, match=cause):
        trace.read(trace_file)


@pytest.mark.parametrize(
    ("replies", "seconds", "warned"), [(6, 0.9, 0), (2, 0.45, 0), (6, 2, 1), (1, 0.8, 1)]
)
def test_a_replay_that_falls_behind_gets_a_warning(trace_file, replies, seconds, warned):
    # At this speed the requests are due after 0, 0.25, 0.5, ... and 0.875 s.
    warnings, workload = WarningLog(), Workload(trace=trace_file, speed=2)
    reads, writes = SimpleNamespace(count=replies), SimpleNamespace(count=0)
    tally = SimpleNamespace(reads=reads, writes=writes, seconds=seconds)
    runner._Loads(trace_file.parent, warnings).check_pace(workload, tally, Run("ebpf", "the load"))
    assert len(warnings.take()) == warned


def test_a_sweep_tells_fields_from_keys_of_the_cluster():
    sweep = {"zipf": [0, 0.9], "cpu.quota": ["10%"], "harmonia": [False, True]}
    *_, last = every = list(cases(Workload(), {"cpu": {"period": 0.1}}, sweep))
    assert len(every) == 4
    assert (last.workload, last.harmonia) == (Workload(zipf=0.9), True)
    assert last.settings == {"cpu": {"period": 0.1, "quota": "10%"}}
    assert last.label == "zipf=0.9, cpu.quota=10%, harmonia=on"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--sweep replica=1,2", "did you mean replicas"),
        ("--sweep replicas=1,999", "replicas: must be"),
        ("--sweep value-size=10,100000", "value_size must be from 1 to"),
        ("--sweep zipf=0,x", "'x' is no value for zipf"),
        ("--sweep harmonia=1,2", "harmonia must be on or off"),
        ("--write-ratio 5", "write_ratio must be from 0 to 1"),
        ("--rate 0", "rate must be above 0"),
        ("--rate 5 --sweep rate=1,2", "rate is given twice"),
        ("--speed 2", "speed is for a trace"),
        ("--trace absent.csv", "absent.csv: cannot be read"),
        ("--trace absent.csv --zipf 1", "zipf has no effect on a trace"),
    ],
)
def test_bad_input_is_refused_before_any_testbed_starts(options, cause, run_dir, capsys):
    assert main(["load", "--out", str(run_dir), *options.split()]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.root
def test_a_sweep_gives_its_files(run_dir, tmp_path):
    require_testbed()
    options = "--set replicas=2 --set switches=1 --keys 200 --seconds 0.3 --repeats 1 --json"
    sweep = "--sweep harmonia=off,on --sweep rate=300"
    done = harmonia("load", *options.split(), *sweep.split(), "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    off, on = json.loads(done.stdout)["points"]
    assert (off["harmonia"], off["fast_share"], off["rate"]) == (False, 0, 300)
    assert on["fast_share"] > 0.9
    files = {"load.json", "load.csv", "load.png", "cdf.csv", "cdf.png"}
    assert {path.name for path in tmp_path.iterdir()} == files
    rows = csv.DictReader((tmp_path / "cdf.csv").read_text().splitlines())
    wanted = ("harmonia=on, rate=300", "reads")
    cdf = [row for row in rows if (row["point"], row["kind"]) == wanted]
    median = next(row for row in cdf if float(row["share"]) >= 0.5)
    assert (float(median["latency_ms"]), cdf[-1]["share"]) == (on["read_p50_ms"], "1.0")


def test_a_replay_leaves_what_the_trace_wrote(start_testbed, trace_file):
    # Under VR with Harmonia off, a read's reply may have either form.
    settings = {"protocol": "vr", "harmonia": False, "spares": 0, "switches": 1}
    with start_testbed(settings) as bed, Client(bed.cluster) as client:
        for on in (bed, bed.cluster):
            found = experiment.run(Workload(trace=trace_file, speed=5, window=1), on=on, repeats=2)
            assert found.points[0]["miss_share"] == 1 / 3
            # Six requests, of which the last is due after 0.35 s.
            assert found.points[0]["ops_per_s"] < 6 / 0.35
            assert "1 of the trace's values were cut" in found.warnings[0]
            assert not any("wrong" in warning for warning in found.warnings)
        keys = [generator.key("trace:", number) for number in range(3)]
        values = [generator.value(keys[0], 1200), generator.value(keys[1], 40), None]
        assert list(map(client.get, keys)) == values
        assert 500 < client.execute("TTL", keys[1]) <= 600
        with pytest.raises(InputError, match="keeps its settings"):
            experiment.run(Workload(), on=bed, sweep={"replicas": [1, 2]})
