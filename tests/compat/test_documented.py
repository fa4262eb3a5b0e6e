"""What the docs of each release showed still works.

release-0.1/ has it as it stood at e696bf9, and release-b99ceec/ has what was new at that commit.
"""

import contextlib
import importlib.util
import itertools
import json
import os
import pkgutil
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pexpect
import pytest
from google.protobuf import text_format
from p4.config.v1 import p4info_pb2

from harmonia import cluster_file
from harmonia.cli.main import make_parser
from harmonia.cli.metrics import StatusCollector
from harmonia.codegen.build import build
from harmonia.codegen.program import Program
from harmonia.codegen.render import OVERRIDES, PACKAGED, render
from harmonia.controlplane import admin
from harmonia.errors import InputError
from harmonia.hosts.protocols import PROTOCOLS
from harmonia.lab.sim.run import simulate
from tests.conftest import HARMONIA, harmonia, require_testbed

ROOT = Path(__file__).parents[2]
RELEASES = SHOWN, LATER = [Path(__file__).with_name(f"release-{n}") for n in ("0.1", "b99ceec")]
DIRTY_SETS = ("table", "sketch")
PLACEHOLDERS = {"N": "3", "M": "1000", "P": "6380", "ADDRESS": "127.0.0.1"}


def lines(name):
    paths = (path for release in RELEASES for path in release.glob(name))
    return [line for path in paths for line in path.read_text().splitlines()]


def example(page, release=SHOWN):
    """The Python blocks of one page, in order."""
    return release / "python" / f"{page}.py"


def printed_by(page, run_dir, release=SHOWN):
    env = os.environ | {"HARMONIA_RUN_DIR": str(run_dir)}
    command = [sys.executable, "-P", example(page, release)]
    return subprocess.check_output(command, env=env, text=True, timeout=120).splitlines()


@pytest.fixture(scope="module")
def bed(start_testbed):
    with start_testbed() as bed:
        yield bed


def test_the_imports_and_the_names_in_the_text():
    names = lines("names.txt")
    imports = re.findall(r"(?m)^from (harmonia\S*) import (\w+)$", "\n".join(lines("python/*.py")))
    names += map(".".join, imports)
    assert "harmonia.hosts.protocols.managed.Managed" in names
    for name in names:
        assert pkgutil.resolve_name(name), name


@pytest.mark.parametrize(
    ("page", "release"), [("readme", SHOWN), ("python-client", SHOWN), ("python-client", LATER)]
)
def test_the_client_examples_print_what_they_say(bed, page, release):
    said = re.findall(r"print\(.*\)  # (.*)", example(page, release).read_text())
    assert printed_by(page, bed.run_dir, release) == said != []


def test_the_packets_made_by_hand_get_their_replies(bed):
    printed = bed.run("c1", sys.executable, "-P", str(example("tutorial", LATER)))
    assert printed.splitlines() == [
        "REPLY EXPIRED b''",
        r"REPLY OK b'+OK\r\n'",
        "REPLY VALUE b'hi'",
    ]


def fields(value, above=""):
    """The paths to all that a JSON value holds."""
    if isinstance(value, dict):
        return {path for key in value for path in fields(value[key], f"{above}.{key}")} | {above}
    items = value if isinstance(value, list) else ()
    return {above}.union(*(fields(item, above) for item in items))


def test_the_json_fields_and_the_metrics(bed):
    for command, printed in json.loads((LATER / "printed.json").read_text()).items():
        now = json.loads(harmonia(*command.split(), "--json", bed=bed).stdout)
        assert fields(printed) - fields(now) == set(), command
    families = StatusCollector(lambda: admin.status(bed.cluster)).collect()
    names = {family.name + "_total" * (family.type == "counter") for family in families}
    assert names >= set(lines("metrics.txt"))


def test_the_shell_example_lists_routes(bed, tmp_path):
    env = {"HARMONIA_RUN_DIR": str(bed.run_dir), "IPYTHONDIR": str(tmp_path), "TERM": "dumb"}
    with pexpect.spawn(HARMONIA[0], [*HARMONIA[1:], "shell"], env=os.environ | env) as shell:
        shell.expect("P4Runtime sh >>>", timeout=60)
        shell.sendline(f"exec({example('command-line').read_text()!r})")
        shell.expect("Ingress.forwarding.routes", timeout=60)


def test_the_recorder_example_finds_no_violation(bed):
    assert printed_by("chaos", bed.run_dir)[0].startswith("ok")


@pytest.mark.root
def test_the_testbed_example_passes_its_own_assertion(run_dir):
    require_testbed()
    assert printed_by("testbed", run_dir) == []


@pytest.mark.root
def test_the_mininet_script(run_dir, full_size):
    if not full_size:
        pytest.skip("only with --full-size")
    require_testbed()
    script = example("testbed", LATER).read_text().replace("/run/my-rack", str(run_dir))
    # Mininet.init() would change the machine's sysctls.
    script = "from mininet.net import Mininet; Mininet.inited = True\n" + script
    printed = subprocess.check_output([sys.executable, "-Pc", script], text=True, timeout=200)
    assert printed.split() == ["OK", "hello"]


def test_the_checker_example_accepts_the_example_history():
    names = runpy.run_path(example("histories"), {"path": SHOWN / "history.jsonl"})
    assert names["verdict"].outcome == "ok"


def test_the_sixth_protocol_survives_faults(monkeypatch):
    monkeypatch.setitem(PROTOCOLS, "pb", runpy.run_path(example("protocols"))["LazyBackup"])
    lagged = False
    for seed in range(100):
        result = simulate("pb", seed)
        assert result.problem is None
        # Unlike those of the real primary-backup, its backups lag behind completions.
        lagged = lagged or result.marks["fast read rejected: BEHIND"] > 0
        if lagged and seed >= 3:
            break
    assert lagged


@pytest.mark.parametrize("name", lines("templates.txt"))
def test_a_file_of_each_template_name_is_taken_into_the_program(name, tmp_path, monkeypatch):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("{{ the_override_was_reached }}")
    monkeypatch.setenv(OVERRIDES, str(tmp_path))
    arch = "tna" if "tna" in name else "v1model"
    with pytest.raises(InputError, match="the_override_was_reached"):
        render(Program(arch, dirty_set="sketch" if "sketch" in name else "table"))


def test_the_templates_that_the_examples_copy_and_edit():
    assert (PACKAGED / "chooser.p4.j2").is_file()
    assert "hdr.ipv4.ihl != 5" in (PACKAGED / "admission.p4.j2").read_text()


@pytest.mark.parametrize("dirty_set", DIRTY_SETS)
def test_the_p4runtime_names(dirty_set):
    text = build(Program(dirty_set=dirty_set)).p4info
    info = text_format.Parse(text, p4info_pb2.P4Info(), allow_unknown_field=True)
    tables = {table.preamble.name: table for table in info.tables}
    actions = {action.preamble.id: action for action in info.actions}
    for row in lines("tables.md")[2:]:
        (name,), keys, calls = (re.findall("`(.*?)`", cell) for cell in row.split("|")[1:4])
        table = tables[name]
        assert table.preamble.alias == name.rpartition(".")[2]
        assert [field.name for field in table.match_fields] == keys
        offered = {
            action.preamble.name.rpartition(".")[2]: {each.name for each in action.params}
            for action in (actions[reference.id] for reference in table.action_refs)
        }
        for action, *parameters in (re.findall(r"\w+", call) for call in calls):
            assert offered[action] >= set(parameters)
    counters = {counter.preamble.name for counter in info.counters}
    assert counters >= {"Ingress.scheduler.decisions", "Ingress.scheduler.waits", "Ingress.refused"}


@pytest.mark.parametrize(
    ("name", "groups"),
    [
        ("cluster-file-1", [("pb", 5)]),
        ("cluster-file-2", [("chain", 3), ("vr", 5)]),
        ("groups", [("chain", 3), ("pb", 2), ("vr", 3)]),
        ("leaf-spine", [("chain", 3)] * 2),
        ("rack", [("chain", 3)]),
        ("real-hosts", [("chain", 3)]),
    ],
)
def test_the_cluster_files(name, groups):
    cluster = cluster_file.load(SHOWN / "cluster" / f"{name}.toml")
    members = [sum(not each.spare for each in group.replicas) for group in cluster.groups]
    assert list(zip((group.protocol for group in cluster.groups), members, strict=True)) == groups


def test_the_keys_that_cluster_files_gained():
    read = {path.stem: cluster_file.load(path) for path in LATER.glob("cluster/*.toml")}
    assert read["disk"].data_dir == Path("/var/lib/harmonia")
    assert len(read["etcd"].controllers) == len(read["keys"].controllers) == 2
    assert (read["keys"].max_memory, read["keys"].scripts) == (512 << 20, False)


def spellings(line):
    """The arguments of `harmonia` in a shell line or a synopsis, once for each choice in it."""
    arguments = re.search(r'harmonia(?:\)")? (.*?)(?: \| |$)', line)[1]
    words = shlex.split(re.sub(r"[][]", "", arguments))
    return itertools.product(*(PLACEHOLDERS.get(word, word).split("|") for word in words))


@pytest.mark.parametrize("line", lines("commands.txt"))
def test_the_command_lines(line):
    if target := re.match(r"make (\S+)", line):
        assert f"\n{target[1]}:" in (ROOT / "Makefile").read_text()
    elif program := re.search(r"python (?:-m (\S+)|(\S+))", line):
        path = importlib.util.find_spec(program[1]).origin if program[1] else ROOT / program[2]
        assert '__name__ == "__main__"' in Path(path).read_text()
    else:
        for arguments in spellings(line):
            assert callable(make_parser().parse_args(arguments).run)


@pytest.mark.parametrize("line", lines("flags.txt"))
def test_each_command_has_the_flags_that_it_had(line, capsys):
    command = line.partition(" --")[0].split()[1:]
    with contextlib.suppress(SystemExit):
        make_parser().parse_args([*command, "--help"])
    shown = capsys.readouterr().out
    assert shown.startswith(" ".join(["usage: harmonia", *command]))
    assert set(re.findall(r"--[\w-]+", shown)) >= set(re.findall(r"--[\w-]+", line))
