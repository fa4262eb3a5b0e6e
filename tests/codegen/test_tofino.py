import tomllib

import pytest
import tomli_w

from harmonia import cluster_file
from harmonia.cli.main import main
from harmonia.cluster import DIRTY_SETS
from harmonia.codegen import tofino
from harmonia.codegen.build import build
from harmonia.codegen.export import export
from harmonia.codegen.program import Program
from harmonia.errors import InputError

pytestmark = pytest.mark.slow


@pytest.mark.timeout(1200)
@pytest.mark.skipif(not tofino.installed(), reason=f"{tofino.COMPILER} is not on PATH")
@pytest.mark.parametrize("dirty_set", DIRTY_SETS)
def test_the_default_program_is_placed_on_the_chip(tmp_path, dirty_set):
    result = export(Program(arch="tna", dirty_set=dirty_set), tmp_path)
    assert 3 < result.placement.stages <= tofino.CHIP_STAGES
    assert result.placement.srams * tofino.SRAM_BYTES > result.resources.memory_bytes
    assert (tmp_path / tofino.FOLDER / "pipe" / "tofino.bin").stat().st_size > 0
    # The compiler also warns about parser states of its own making.
    assert ".p4.j2:" not in result.warnings


@pytest.mark.parametrize(("dirty_set", "most"), [("table", 71_680), ("sketch", 143_360)])
def test_a_register_must_fit_one_stage(dirty_set, most):
    tofino.check_limits(Program("tna", slots=most, dirty_set=dirty_set))
    with pytest.raises(InputError, match=f"cannot span stages.*{most:,} slots of a {dirty_set}"):
        tofino.check_limits(Program("tna", slots=most + 1, dirty_set=dirty_set))


def test_a_software_switch_is_not_given_the_tofino_program():
    with pytest.raises(InputError, match="v1model programs, not tna"):
        build(Program(arch="tna"))


def moved(cluster, name, port):
    """With each cable of a host, or each trunk of a leaf, on this port at its other end."""
    text = tomllib.loads(cluster_file.dump(cluster_file.ClusterFile(cluster)))
    replicas = [replica for group in text["groups"] for replica in group["replicas"]]
    [node] = [
        each for each in (*replicas, *text["clients"], *text["switches"]) if each["name"] == name
    ]
    for cable in node.get("links", ()):
        cable["port"] = port
    for trunk in node.get("trunks", ()):
        trunk["peer_port"] = port
    for switch in text["switches"]:
        del switch["interfaces"]
    return tomli_w.dumps(text)


@pytest.mark.parametrize(
    ("topology", "node"), [("rack", "r2"), ("rack", "c1"), ("leaf-spine", None)]
)
def test_a_group_must_enter_through_one_pipe(tmp_path, capsys, topology, node):
    cluster = cluster_file.parse(f'topology = "{topology}"', tmp_path / "counted.toml")
    node = node or cluster.replicas[0].links[0].switch
    file, out = tmp_path / "cluster.toml", tmp_path / "out"
    tofino.check_pipes(cluster_file.parse(moved(cluster, node, 127), file))
    file.write_text(moved(cluster, node, 128))
    assert main(["build", str(file), "--arch", "tna", "--out", str(out)]) == 2
    assert "through port 128, in pipe 1" in capsys.readouterr().err and not out.exists()
