"""The example file for real hosts, run by `harmonia run` on plain namespaces and veths."""

import contextlib
import json
import os
import re
import shutil
import subprocess
from importlib import resources
from pathlib import Path

import pytest
import redis

from harmonia import cluster_file
from harmonia.controlplane import admin
from harmonia.netns import inside
from harmonia.topologies.processes import run_inside
from tests.conftest import HARMONIA, harmonia, require_testbed, scratch_run_dir, wait_until

pytestmark = pytest.mark.root

MANAGEMENT = {"s1": 1, "controller": 10, "r1": 11, "r2": 12, "r3": 13, "c1": 21}
MANUAL = (Path(__file__).parents[2] / "docs/real-hosts.md").read_text()
CREDENTIALS = MANUAL.partition("Make the credentials")[2].split("```")[1].removeprefix("sh")


class Lab:
    """Machines, each of them a namespace, with no route to anything but each other."""

    def __init__(self, folder, stack):
        self.folder, self._stack = folder, stack
        self.file = folder / "real-hosts.toml"
        example = resources.files("harmonia.topologies") / "examples" / self.file.name
        self.file.write_text(example.read_text().replace("/var/lib/harmonia", str(folder)))
        self.roles = {}
        subprocess.run(["sh", "-ec", CREDENTIALS], cwd=folder, check=True, capture_output=True)
        self.cluster = cluster_file.load(self.file)
        self.pids = {name: self._machine() for name in (*MANAGEMENT, "hub")}
        self.ip("hub", "link add br0 up type bridge")
        for name, number in MANAGEMENT.items():
            self.ip(name, "link set lo up")
            self._cable(name, "mgmt", f"192.0.2.{number}", "hub", name + "-mgmt")
            self.ip("hub", f"link set {name}-mgmt master br0")
        for host in (*self.cluster.replicas, *self.cluster.clients):
            (link,) = host.links
            self._cable(host.name, "data", link.ip, "s1", f"eth{link.port}")
            self.ip(host.name, f"link set data address {link.mac}")
            # A veth leaves out the checksums that a real card would fill in.
            run_inside(self.netns(host.name), "ethtool", "-K", "data", "tx", "off")

    def _spawn(self, *command, **options):
        process = self._stack.enter_context(subprocess.Popen(command, **options))
        self._stack.callback(process.kill)
        return process

    def _machine(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        holder = self._spawn("unshare", "--net", "sh", "-c", "echo; read -r line", **pipes)
        holder.stdout.readline()
        return holder.pid

    def _cable(self, machine, interface, address, peer, port):
        self.ip(machine, f"link add {interface} up type veth peer {port} netns {self.pids[peer]}")
        self.ip(machine, f"address add {address}/24 dev {interface}")
        self.ip(peer, f"link set {port} up")

    def netns(self, machine):
        return Path(f"/proc/{self.pids[machine]}/ns/net")

    def ip(self, machine, command):
        return run_inside(self.netns(machine), "ip", *command.split())

    def run(self, machine, role, *arguments):
        with inside(self.netns(machine)):
            self.roles[role, *arguments] = self._spawn(
                *HARMONIA, "run", role, self.file, *arguments
            )

    def edit(self, old, new):
        self.file.write_text(self.file.read_text().replace(old, new, 1))
        self.cluster = cluster_file.load(self.file)

    def group_roles(self):
        (group,) = json.loads(self.command("status", "--json").stdout)["groups"]
        return {replica["name"]: replica["role"] for replica in group["replicas"]}

    def python(self, script, *arguments):
        """gRPC connects from threads of its own, which `inside` does not move into a namespace."""
        command = [HARMONIA[0], "-Pc", script, *map(str, arguments)]
        return run_inside(self.netns("c1"), *command, timeout=60)

    def serving(self):
        with inside(self.netns("c1")):
            admin.wait_serving(self.cluster, 90)
            return admin.status(self.cluster)

    def plug_in(self, name, number, port):
        self.pids[name] = self._machine()
        self._cable(name, "mgmt", f"192.0.2.{number}", "hub", name + "-mgmt")
        self.ip("hub", f"link set {name}-mgmt master br0")
        self._cable(name, "data", f"10.1.0.{number}", "s1", f"eth{port}")
        self.ip(name, f"link set data address 02:00:00:00:01:{number}")
        run_inside(self.netns(name), "ethtool", "-K", "data", "tx", "off")

    def command(self, *arguments, file=None):
        with inside(self.netns("c1")):
            return harmonia(*arguments, "--cluster", file or self.file)


@pytest.fixture(scope="module")
def lab():
    require_testbed()
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(scratch_run_dir())
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("HARMONIA_RUN_DIR", str(folder / "run"))
        lab = Lab(folder, stack)
        # A proxy would take the controller's gRPC calls, unless the roles ignore it.
        patch.setenv("http_proxy", "http://127.0.0.1:9")
        lab.run("controller", "controller")
        lab.run("s1", "switch", "s1")
        for replica in lab.cluster.replicas:
            lab.run(replica.name, "replica", replica.name)
        lab.run("c1", "gateway")
        lab.serving()
        yield lab


def test_commands_reach_the_cluster(lab):
    assert "mtu 1500" in lab.ip("c1", "link show data")
    assert lab.command("set", "a", "1").stdout == "OK\n"
    assert "fast path" in lab.command("get", "a", "--trace").stdout
    assert list(lab.group_roles().values()) == ["head", "middle", "tail"]
    assert lab.cluster.state_file.parent == lab.folder and lab.cluster.state_file.exists()


def test_errors_give_an_address_as_the_file_has_it(lab):
    other = lab.folder / "elsewhere.toml"
    other.write_text(lab.file.read_text().replace("controller.json", "elsewhere.json"))
    with inside(lab.netns("c1")):
        misplaced = harmonia("run", "controller", other)
    with inside(lab.netns("hub")):
        unreached = harmonia("status", "--cluster", lab.file)
    cause = "harmonia: cannot listen on 192.0.2.10:7410: this host does not have that address\n"
    assert (misplaced.returncode, misplaced.stderr.endswith(cause)) == (1, True), misplaced.stderr
    assert "no route to the controller at 192.0.2.10:7410" in unreached.stderr


def test_status_names_a_replica_with_another_secret(lab):
    other = lab.folder / "other.toml"
    other.write_text(lab.file.read_text().replace(lab.cluster.secret_file.name + '"', 'other"'))
    (lab.folder / "other").write_text("not the one that the others have")
    lab.roles["replica", "r3"].terminate()
    lab.roles["replica", "r3"].wait()
    with inside(lab.netns("r3")):
        stranger = subprocess.Popen([*HARMONIA, "run", "replica", other, "r3"])
    with stranger:
        try:
            wait_until(lambda: "r3: its reports are signed with" in lab.command("status").stdout)
        finally:
            stranger.terminate()
    # Until its lease ends, it counts as serving.
    wait_until(lambda: lab.group_roles()["r3"] == "down")
    lab.run("r3", "replica", "r3")
    lab.serving()
    assert "secret" not in lab.command("status").stdout


def test_only_a_replicas_machine_sees_the_dirty_set(lab):
    assert "probes from replicas only" in lab.command("dirty-set").stderr
    with inside(lab.netns("r1")):
        assert "slots are in use" in harmonia("dirty-set", "--cluster", lab.file).stdout


def test_a_value_of_1_mib_passes_the_gateway_both_ways(lab):
    value = os.urandom(1 << 20)
    with inside(lab.netns("c1")), redis.Redis("127.0.0.1", socket_timeout=30) as client:
        assert client.set("big", value)
        assert client.get("big") == value


def test_nothing_listens_on_all_addresses(lab):
    for machine in MANAGEMENT:
        sockets = run_inside(lab.netns(machine), "ss", "-Hlntu").splitlines()
        hosts = {line.split()[4].rpartition(":")[0] for line in sockets}
        assert hosts and not hosts & {"0.0.0.0", "*", "[::]"}, (machine, sockets)


def test_the_controller_ignores_orders_under_another_secret(lab):
    (lab.folder / "guess").write_text("x" * 44)
    (lab.folder / "guess").chmod(0o600)
    other = lab.folder / "other.toml"
    other.write_text(lab.file.read_text().replace('"secret"', '"guess"'))
    assert lab.command("replica", "remove", "r2", file=other).returncode == 1
    assert "middle" in lab.command("status").stdout


@pytest.mark.parametrize("certified", [True, False])
def test_the_switch_answers_only_clients_with_a_certificate(lab, certified):
    script = """if True:
        import grpc, pathlib, sys
        from p4.v1 import p4runtime_pb2 as p4, p4runtime_pb2_grpc as stubs
        files = [pathlib.Path(name).read_bytes() for name in sys.argv[1:]]
        options = [("grpc.enable_http_proxy", 0)]
        credentials = grpc.ssl_channel_credentials(*files)
        channel = grpc.secure_channel("192.0.2.1:9559", credentials, options)
        call = stubs.P4RuntimeStub(channel).Capabilities.future(p4.CapabilitiesRequest(), 30)
        print(call.code().name)
    """
    tls = lab.cluster.tls
    files = (tls.ca, tls.key, tls.certificate) if certified else (tls.ca,)
    assert lab.python(script, *files).strip() == ("OK" if certified else "UNAVAILABLE")


def test_a_switch_without_its_interfaces_says_so(lab):
    with inside(lab.netns("c1")):
        done = harmonia("run", "switch", lab.file, "s1")
    assert done.returncode == 2
    assert "port 1 of s1 is eth1, but this machine has only lo" in done.stderr


R4 = """[[replicas]]
name = "r4"
control = "192.0.2.14:7411"
links = [{ ip = "10.1.0.14", mac = "02:00:00:00:01:14", port = 5 }]

"""


def test_a_replica_is_added_by_editing_the_file(lab):
    lab.plug_in("r4", 14, 5)
    elsewhere = lab.folder / "elsewhere.toml"
    text = lab.file.read_text().replace("[[clients]]", R4 + "[[clients]]")
    elsewhere.write_text(text.replace('4 = "eth4"', '4 = "eth4", 5 = "eth5"'))
    with inside(lab.netns("c1")):
        early = harmonia("apply", elsewhere, "--yes")
        assert (early.returncode, early.stdout) == (2, "group 0: add r4\n")
        assert "copy the new file to every machine first" in early.stderr
        lab.edit(lab.file.read_text(), elsewhere.read_text())
        lab.run("r4", "replica", "r4")
        assert harmonia("apply", lab.file, "--yes").returncode == 0
    assert lab.serving()["groups"][0]["replicas"][3]["role"] == "tail"


ETCD = """[etcd]
endpoints = ["https://192.0.2.1:2379"]
ca = "ca.pem"
certificate = "node.pem"
key = "node.key"

"""


@pytest.mark.skipif(not shutil.which("etcd"), reason="etcd is not installed")
def test_the_state_moves_to_an_etcd_with_tls_and_a_standby_takes_over(lab):
    url = "https://192.0.2.1:2379"
    options = ["--listen-client-urls", url, "--advertise-client-urls", url]
    options += ["--cert-file=node.pem", "--key-file=node.key", "--trusted-ca-file=ca.pem"]
    with inside(lab.netns("s1")):
        lab._spawn("etcd", *options, "--client-cert-auth", cwd=lab.folder, env={"PATH": os.defpath})
    assert lab.command("set", "moved", "1").returncode == 0
    epoch = lab.serving()["groups"][0]["epoch"]
    lab.edit("[tls]", ETCD + "[tls]")
    lab.edit(
        'controller = "192.0.2.10:7410"', 'controllers = ["192.0.2.10:7410", "192.0.2.10:7412"]'
    )
    assert "already running" in lab.command("move-state").stderr
    lab.roles["controller",].terminate()
    lab.roles["controller",].wait()
    wait_until(
        lambda: "etcd does not answer" not in (said := lab.command("move-state")).stderr and said
    )
    assert not lab.cluster.state_file.exists()
    distrustful = """if True:
        import dataclasses, pathlib, sys
        from harmonia import cluster_file
        from harmonia.controlplane.store import etcd
        settings = dataclasses.replace(cluster_file.load(pathlib.Path(sys.argv[1])).etcd, ca=None)
        try:
            etcd.Client(settings, 5).get("state")
        except etcd.EtcdError as error:
            print(error)
    """
    assert re.search(r"VERIFY_FAILED: \w+", lab.python(distrustful, lab.file))

    lab.run("controller", "controller", "1")
    assert lab.serving()["groups"][0]["epoch"] == epoch
    lab.run("controller", "controller", "2")
    with inside(lab.netns("c1")):
        admin.apply(lab.cluster, 30)
    lab.roles["controller", "1"].kill()
    assert lab.serving()["controller"] == "controller2"
    assert lab.command("get", "moved").stdout == "1\n"
