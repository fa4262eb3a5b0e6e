"""Small uses of real libraries. Each takes a port, and exits with 0 if its library worked."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from harmonia.controlplane import admin
from harmonia.lab.bench.harness import node
from tests.hosts.gateway.talk import OK, Line

HERE = Path(__file__).parent
INTERPRETERS = {".py": sys.executable, ".mjs": "node", ".php": "php", ".rb": "ruby"}
USES = sorted(use for use in (HERE / "uses").iterdir() if use.suffix in INTERPRETERS)


@pytest.fixture(scope="module")
def bed(start_testbed, protocol):
    with start_testbed({"protocol": protocol, "spares": 0, "switches": 1}, redis_port=0) as bed:
        yield bed
        assert admin.verify(bed.cluster)["agree"]


@pytest.fixture(scope="session")
def node_folder():
    """Node looks for packages beside a module, so the modules run from here."""
    return node.folder_with(json.loads((HERE / "package.json").read_bytes())["dependencies"])


@pytest.mark.in_turn
@pytest.mark.parametrize("use", USES, ids=lambda use: use.stem)
def test_a_library_works_unchanged(request, bed, use):
    interpreter = INTERPRETERS[use.suffix]
    if not shutil.which(interpreter):
        pytest.skip(f"{interpreter} is not installed")
    if use.suffix == ".mjs":
        use = shutil.copy(use, request.getfixturevalue("node_folder"))
    with Line(bed.redis_port) as line:
        assert line.call("FLUSHALL") == OK
    command = [interpreter, use, str(bed.redis_port)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stdout + result.stderr
