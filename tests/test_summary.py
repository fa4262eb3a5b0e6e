import subprocess
import sys

from tests.summary import summary

LANE = """
import pytest
def test_passes(): pass
def test_fails(): assert False
def test_errs(missing_fixture): pass
def test_compiler(): pytest.skip("p4c-bm2-ss is not on PATH")
def test_switch(): pytest.skip("simple_switch_grpc is not on PATH")
def test_other(): pytest.skip("ruby is not installed")
"""


def test_the_summary_counts_every_lane(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTEST_ADDOPTS", raising=False)
    (tmp_path / "test_lane.py").write_text(LANE)
    subprocess.run([sys.executable, "-m", "pytest", "--junit-xml", "one.xml"], cwd=tmp_path)
    assert list(summary([tmp_path / "one.xml", tmp_path / "two.xml"])) == [
        "The lane 'two' ended without a report",
        "Skipped 1: ruby is not installed",
        "Skipped 2 for lack of p4c or BMv2: 2 in test_lane",
        "1 passed, 3 failed, 3 skipped",
    ]
