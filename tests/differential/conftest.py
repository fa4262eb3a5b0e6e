import os
import shutil
import subprocess

import pytest

from tests.conftest import scratch_run_dir, wait_until


@pytest.fixture(scope="module")
def redis():
    """The socket of a plain Redis that collates, and stores sorted sets, as the replicas' do."""
    if not shutil.which("redis-server"):
        pytest.skip("redis-server is not installed")
    with scratch_run_dir() as folder:
        path = folder / "redis.sock"
        command = ["redis-server", "--port", "0", "--unixsocket", path, "--save", ""]
        command += ["--zset-max-listpack-entries", "0", "--hz", "200"]
        env = os.environ | {"LC_ALL": "C"}
        with subprocess.Popen(command, cwd=folder, env=env, stdout=subprocess.DEVNULL) as server:
            try:
                wait_until(path.exists)
                yield path
            finally:
                server.kill()
