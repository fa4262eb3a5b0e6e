"""The protocol in docs/protocols.md works as it stands."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from harmonia.hosts.protocols import PROTOCOLS
from harmonia.lab.sim.run import simulate

pytestmark = pytest.mark.slow

PAGE = Path(__file__).parents[2] / "docs" / "protocols.md"


def test_the_example_protocol_survives_faults(monkeypatch):
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)[1], names)
    monkeypatch.setitem(PROTOCOLS, "pb", names["LazyBackup"])
    results = [simulate("pb", seed) for seed in range(15)]
    assert [result.problem for result in results] == [None] * 15
    assert any(result.marks["fast read waited"] for result in results)


def test_its_one_declaration_is_all_that_it_takes(tmp_path):
    page = PAGE.read_text()
    (tmp_path / "lazy.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    declaration = re.search(r'"lazy": Traits.*', page)[0].replace("harmonia.hosts.protocols.", "")
    program = f"""
import runpy
from harmonia.traits import TRAITS, Traits
TRAITS.update({{{declaration}}})
from pathlib import Path
from harmonia.cluster_file import load
assert load(Path("lazy.toml")).groups[0].traits.primary
runpy.run_module("harmonia.cli", run_name="__main__")
"""
    (tmp_path / "lazy.toml").write_text('protocol = "lazy"')
    command = [sys.executable, "-c", program, "sim", "--protocol", "lazy", "--runs", "3"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
