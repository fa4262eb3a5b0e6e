"""A testbed of an ordinary user's."""

import os
import pwd
import subprocess

import pytest
import redis

from tests.conftest import HARMONIA, free_port, harmonia, require_testbed

pytestmark = pytest.mark.root


@pytest.fixture
def as_nobody(run_dir):
    """Options of `subprocess.run`."""
    require_testbed()
    user = pwd.getpwnam("nobody")
    os.chown(run_dir, user.pw_uid, user.pw_gid)
    options = {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": [], "cwd": run_dir}
    for trial in (["unshare", "-Urn", "ip", "link", "set", "lo", "up"], [*HARMONIA, "--version"]):
        if subprocess.run(["env", *trial], capture_output=True, **options).returncode:
            pytest.skip(f"the user nobody cannot run {' '.join(trial)}")
    return options | {"env": {"HOME": str(run_dir), "XDG_CACHE_HOME": str(run_dir)}}


def test_nobody_runs_a_testbed_and_its_clients(as_nobody, run_dir):
    def run(command):
        done = harmonia(*command.split(), **as_nobody)
        assert done.returncode == 0, done.stderr
        return done.stdout

    port = free_port()
    (run_dir / "small.toml").write_text("replicas = 2\nspares = 0\nswitches = 1\n")
    said = run(f"up small.toml --detach --redis-port {port}")
    assert "without root there is no eBPF engine and no CPU quota" in said
    assert run("set a 1") == "OK\n"
    with redis.Redis("127.0.0.1", port) as stock:
        assert stock.get("a") == b"1"
        assert stock.set("large", bytes(100_000)) and stock.get("large") == bytes(100_000)
    assert run("down") == "The testbed is down.\n"


def test_doctor_says_when_user_namespaces_are_forbidden(as_nobody):
    # The limit is that of a namespace of our own, and its one place is taken by the next.
    script = 'echo 1 >/proc/sys/user/max_user_namespaces && exec unshare --map-user=1000 "$@"'
    command = ["unshare", "-Ur", "sh", "-c", script, "sh", "--map-group=1000", *HARMONIA, "doctor"]
    as_nobody["env"] = os.environ | as_nobody["env"]
    done = subprocess.run(command, capture_output=True, text=True, **as_nobody)
    assert done.returncode == 1, done.stderr
    assert "forbids an ordinary user the namespaces of a testbed" in done.stdout
    assert "user.max_user_namespaces" in done.stdout
