"""Common troubles get a one-line cause, and `doctor` gives the fix."""

import json
import os
import signal
import socket
import subprocess
import sys

import pytest

from harmonia import cluster_file
from harmonia.cli.main import main
from harmonia.codegen import upstream
from harmonia.errors import InputError
from harmonia.topologies import machine
from tests.conftest import HARMONIA, harmonia, require_testbed, wait_until


def one_line(capsys):
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    return err


def test_help_imports_nothing_heavy():
    script = "import sys, harmonia.cli.main as m; m.make_parser(); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-Pc", script], text=True).split()
    assert not {"scapy", "grpc", "mininet", "matplotlib", "jinja2", "asyncio"} & set(modules)


@pytest.mark.parametrize("command", ["down", "status", "get a", "switch kill s1", "shell"])
def test_the_testbed_of_another_user(command, run_dir, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(os, "geteuid", lambda: run_dir.stat().st_uid + 1)
        assert main(command.split()) == 1
    assert "'s; use sudo" in one_line(capsys)


@pytest.mark.parametrize("command", ["up --quota 10%", "bench ycsb"])
def test_quotas_need_root(command, run_dir, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(os, "geteuid", lambda: 1000)
        assert main(command.split()) == 1
    assert "needs root; run it as sudo " in one_line(capsys)


@pytest.mark.parametrize("command", ["status", "set a 1", "failover", "replica kill r1"])
@pytest.mark.root
def test_no_testbed(command, run_dir, capsys):
    require_testbed()
    assert main(command.split()) == 1
    assert one_line(capsys) == "harmonia: no testbed is up; start one with `harmonia up`\n"


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("up --protocol vr --replicas 2", "too few for a vr quorum"),
        ("up --quota 1%", 'cpu.quota: must be a share from "5%" to "6400%"'),
        ("up absent.toml", "absent.toml: cannot be read"),
        ("replica kill r1 --cluster x.toml", "works on the testbed only"),
    ],
)
def test_bad_input_is_status_2(command, cause, run_dir, capsys):
    assert main(command.split()) == 2
    assert cause in one_line(capsys)
    assert os.listdir(run_dir) == []


def test_a_run_directory_too_long_for_sockets(run_dir, monkeypatch, capsys):
    monkeypatch.setenv("HARMONIA_RUN_DIR", str(run_dir / ("x" * 100)))
    assert main(["up"]) == 2
    assert "set HARMONIA_RUN_DIR to a shorter path" in one_line(capsys)


@pytest.mark.root
def test_a_port_in_use(run_dir):
    require_testbed()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = harmonia("up", "--detach", "--redis-port", port)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert f"127.0.0.1:{port}: Address already in use" in done.stderr


@pytest.mark.root
def test_doctor_passes_a_good_machine(run_dir, capsys):
    require_testbed()
    assert main(["doctor", "--json"]) == 0
    checks = {check["name"]: check for check in json.loads(capsys.readouterr().out)["checks"]}
    assert {"root", "network namespaces", "Mininet", "Redis", "clang", "p4c", "BMv2"} <= set(checks)
    assert checks["Redis"]["ok"]


def test_doctor_gives_a_fix_for_each_lack(run_dir, monkeypatch, capsys):
    monkeypatch.setattr(machine, "which", lambda program: None)
    assert main(["doctor"]) == 1
    report = capsys.readouterr().out
    for fix in ("mininet net-tools", "recommends redis-server", "recommends clang", "p4lang-bmv2"):
        assert fix in report


def test_an_old_redis_is_named(tmp_path, monkeypatch):
    (tmp_path / "redis-server").write_text("#!/bin/sh\necho Redis server v=6.0.16 sha=0\n")
    (tmp_path / "redis-server").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "is version 6.0.16; install 7.0 or later" in str(machine.check_redis())


@pytest.mark.root
def test_a_full_run_directory_is_named(run_dir):
    require_testbed()
    script = 'mount -t tmpfs -o size=64k,mode=755 full "$HARMONIA_RUN_DIR" && exec "$@" up --detach'
    done = subprocess.run(
        ["unshare", "--mount", "sh", "-c", script, "sh", *HARMONIA], capture_output=True, text=True
    )
    assert done.returncode == 1
    assert f"the run directory {run_dir} is full" in done.stderr


def test_what_did_not_change_or_did_not_last_is_told(testbed):
    assert harmonia("replica", "add", "r2", bed=testbed).stdout == "r2 is in group 0 already\n"
    assert harmonia("replica", "remove", "r4", bed=testbed).stdout == "r4 was in no group\n"
    os.kill(testbed.pids("s2")[0], signal.SIGKILL)
    ended = f"ended: s2 got signal 9 (Killed) (log: {testbed.log('s2')})"
    wait_until(lambda: ended in harmonia("status", bed=testbed).stdout)

    testbed.kill("controller")
    state = testbed.cluster.state_file
    state.write_text(state.read_text().replace('"chain"', '"pb"'))
    done = harmonia("controller", "start", bed=testbed)
    assert done.returncode == 1 and "controller" in done.stderr and "exited" in done.stderr
    assert "controller exited with status" in harmonia("status", bed=testbed).stderr


def test_options_replace_what_each_group_says(tmp_path):
    file = tmp_path / "a.toml"
    file.write_text('[[groups]]\nProtocol = "vr"\nreplicas = 5\n[[groups]]\n')
    groups = cluster_file.read(
        file, {"protocol": "craq", "replicas": 2, "spares": 0}
    ).cluster.groups
    assert [(group.protocol, len(group.replicas)) for group in groups] == [("craq", 2)] * 2
    file.write_text('[[groups]]\n[[groups.replicas]]\nname = "a"\n')
    with pytest.raises(InputError, match="listed by name"):
        cluster_file.read(file, {"replicas": 2})


@pytest.mark.parametrize(
    ("release", "word"),
    [("ubuntu 24.04", "xUbuntu_24.04/Release.key"), ("debian 11", "Debian_11"), ("arch 1", "Vagr")],
)
def test_the_way_to_p4c_fits_the_system(release, word, monkeypatch):
    facts = dict(zip(("ID", "VERSION_ID"), release.split(), strict=True))
    monkeypatch.setattr(upstream.platform, "freedesktop_os_release", lambda: facts)
    advice = upstream.advice("p4lang-p4c")
    assert word in advice and "docker pull p4lang/p4c" in advice
    subprocess.run(["bash", "-n"], input=advice, text=True, check=True)
