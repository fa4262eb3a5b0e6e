"""Elections on a real etcd of one member, set up in the ways that its manual describes."""

import contextlib
import json
import shutil
import socket
import subprocess
import time
import urllib.request
from base64 import b64encode

import pytest

from harmonia.cluster import Etcd
from harmonia.controlplane.store.election import Election
from harmonia.controlplane.store.etcd import Client, EtcdError
from harmonia.controlplane.store.state import State
from tests.conftest import free_port, wait_until

pytestmark = pytest.mark.skipif(
    not (shutil.which("etcd") and shutil.which("openssl")), reason="needs etcd and openssl"
)


@contextlib.contextmanager
def running(folder, urls, *, by_file=False, **options):
    peer = f"http://127.0.0.1:{free_port()}"
    options |= {"name": "e", "data-dir": str(folder / "data"), "initial-cluster": f"e={peer}"}
    options |= dict.fromkeys(("listen-client-urls", "advertise-client-urls"), ",".join(urls))
    options |= dict.fromkeys(("listen-peer-urls", "initial-advertise-peer-urls"), peer)
    options |= {"heartbeat-interval": 20, "election-timeout": 200}
    (folder / "etcd.yml").write_text(json.dumps(options))
    flags = [f"--{name}={value}" for name, value in options.items()]
    command = [shutil.which("etcd"), *([f"--config-file={folder}/etcd.yml"] if by_file else flags)]
    with subprocess.Popen(command, env={}, stderr=subprocess.DEVNULL) as etcd:
        try:
            wait_until(lambda: listens(urls[0]))
            yield
        finally:
            etcd.kill()


def listens(url):
    with socket.socket() as trial:
        return trial.connect_ex(("127.0.0.1", int(url.rpartition(":")[2]))) == 0


def local(scheme="http"):
    return f"{scheme}://127.0.0.1:{free_port()}"


def operate(url, path, **request):
    """What `etcdctl` would do."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    return json.load(opener.open(f"{url}/v3/{path}", json.dumps(request).encode(), 20))


def text(data):
    return b64encode(data.encode()).decode()


def step(*elections):
    for election in elections:
        with contextlib.suppress(EtcdError):
            election.step()
    return [election for election in elections if election.term]


def assert_leads_and_stores(etcd):
    election = Election(etcd, "a")
    wait_until(lambda: step(election))
    term = election.term
    assert term.load() is None
    term.save(State(7, ()))
    assert term.load() == State(7, ())


def certificate(folder, name, usage=None):
    """Signed by `ca`, which is made first."""
    command = ["openssl", "req", "-x509", "-nodes", "-newkey", "ec", "-subj", f"/CN={name}"]
    command += ["-pkeyopt", "ec_paramgen_curve:prime256v1"]
    command += ["-keyout", f"{name}.key", "-out", f"{name}.pem"]
    if usage:
        command += ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", f"extendedKeyUsage={usage}"]
        command += ["-addext", "subjectAltName=IP:127.0.0.1"]
        command += ["-addext", "basicConstraints=CA:FALSE"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder / f"{name}.pem", folder / f"{name}.key"


def test_an_etcd_started_from_a_config_file_elects(tmp_path):
    with running(tmp_path, [url := local()], by_file=True):
        assert_leads_and_stores(Etcd((url,)))


def test_certificates_elect_with_a_server_only_one_and_with_authentication(tmp_path):
    ca, _ = certificate(tmp_path, "ca")
    server, key = certificate(tmp_path, "server", "serverAuth")
    files = certificate(tmp_path, "harmonia", "clientAuth")
    tls = {"cert-file": server, "key-file": key, "trusted-ca-file": ca, "client-cert-auth": "true"}
    url, plain = local("https"), local()
    with running(tmp_path, [url, plain], **{name: str(value) for name, value in tls.items()}):
        assert_leads_and_stores(Etcd((url,), "/first/", ca, *files))
        for name in ("root", "harmonia"):
            operate(plain, "auth/user/add", name=name, options={"no_password": True})
            operate(plain, "auth/role/add", name=name)
            operate(plain, "auth/user/grant", user=name, role=name)
        keys = {"permType": "READWRITE", "key": text("/harmonia/"), "range_end": text("/harmonia0")}
        operate(plain, "auth/role/grant", name="harmonia", perm=keys)
        operate(plain, "auth/enable")
        assert_leads_and_stores(Etcd((url,), "/harmonia/", ca, *files))
        for wrong, advice in (
            (Etcd((url,), "/other/", ca, *files), r"etcd refuses .* role grant-permission"),
            (Etcd((plain,)), "etcd refuses .* give .etcd. a certificate"),
            (Etcd((url,), "/harmonia/", files[0], *files), "the TLS files"),
            (Etcd((url,), "/harmonia/", ca), "client certificate|the TLS files"),
            (Etcd((url.replace("https", "http"),)), "may want https"),
        ):
            with pytest.raises(EtcdError, match=advice):
                Client(wrong, 10).get("leader")


def test_two_never_lead_whatever_is_done_to_the_key_and_alarms_are_seen(tmp_path):
    with running(tmp_path, [url := local()]):
        both = [Election(Etcd((url,)), name) for name in "ab"]
        key = text("/harmonia/leader")
        for path, more in (("kv/deleterange", {}), ("kv/put", {"value": text("x")})):
            (first,) = wait_until(lambda: step(*both))
            (other,) = set(both) - {first}
            term = first.term
            operate(url, path, key=key, **more)
            while term.holds():  # Even one that is paused, and so cannot notice.
                assert not (step(other) and term.holds())
                time.sleep(0.02)

        (first,) = wait_until(lambda: step(*both))
        term = first.term
        operate(url, "kv/deleterange", key=key)
        first.step()
        assert not term.holds()

        (first,) = wait_until(lambda: step(first))
        member = operate(url, "maintenance/status")["header"]["member_id"]
        operate(url, "maintenance/alarm", action="ACTIVATE", memberID=member, alarm="NOSPACE")
        wait_until(lambda: step(first) and first.alarms == ["NOSPACE"])
        with pytest.raises(EtcdError, match=r"NOSPACE, so run .* alarm disarm"):
            Client(Etcd((url,)), 10).swap("state", b"", {})
