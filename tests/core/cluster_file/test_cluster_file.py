"""What a cluster file means."""

from importlib import resources
from pathlib import Path

import pytest

from harmonia import cluster_file
from harmonia.cluster import Link, Timing, Tls, Trunk
from harmonia.codegen import program
from harmonia.errors import HarmoniaError

EXAMPLES = Path(str(resources.files("harmonia.topologies"))) / "examples"
ORIGIN = Path("/etc/harmonia/cluster.toml")


def parse(text):
    return cluster_file.parse(text, ORIGIN)


def layout(cluster):
    """Each group as a line, with a star on each spare."""
    return [
        " ".join([group.protocol, *(r.name + "*" * r.spare for r in group.replicas)])
        for group in cluster.groups
    ]


def test_an_empty_file_is_the_default_rack(monkeypatch):
    monkeypatch.delenv("HARMONIA_RUN_DIR", raising=False)
    cluster = parse("")
    assert layout(cluster) == ["chain r1 r2 r3 r4* r5*"]
    assert [switch.name for switch in cluster.switches] == ["s1", "s2"]
    assert [client.name for client in cluster.clients] == ["c1"]
    assert cluster.services == ("10.1.0.1", "10.2.0.1")
    assert cluster.replicas[1].links == (
        Link("10.1.1.2", "02:00:0a:01:01:02", "s1", 2),
        Link("10.2.1.2", "02:00:0a:02:01:02", "s2", 2),
    )
    assert cluster.controller == "/run/harmonia/controller.sock"
    assert (cluster.harmonia, cluster.mtu, cluster.timing) == (True, 9000, Timing())
    assert cluster == cluster_file.load(EXAMPLES / "rack.toml")


@pytest.mark.parametrize(
    ("text", "groups"),
    [
        ('protocol = "vr"', ["vr r1 r2 r3"]),
        ("replicas = 1\nspares = 0", ["chain r1"]),
        ("groups = 2\nreplicas = 2\nspares = 1", ["chain r1 r2 r5*", "chain r3 r4 r6*"]),
        (
            'spares = 1\ngroups = [{protocol = "nopaxos"}, {replicas = 1}]',
            ["nopaxos r1 r2 r3", "chain r4 r5*"],
        ),
        ('replicas = [{name = "A"}, {name = "b", spare = true}]', ["chain a b*"]),
    ],
)
def test_groups(text, groups):
    assert layout(parse(text)) == groups


@pytest.mark.parametrize(("members", "spares"), [(30, 2), (31, 1), (32, 0)])
def test_default_spares_fit_the_group(members, spares):
    assert sum(replica.spare for replica in parse(f"replicas = {members}").replicas) == spares


def test_leaf_spine_spreads_each_group_over_the_racks():
    cluster = cluster_file.load(EXAMPLES / "leaf-spine.toml")
    racks = [[replica.links[0].switch for replica in group.replicas] for group in cluster.groups]
    assert racks == [["l1", "l2", "l3"], ["l2", "l3", "l1"]]
    assert cluster.clients[0].links[0].switch == "l4"
    assert (cluster.home(0), cluster.home(1)) == (0, 1)
    for host in cluster.replicas:
        assert len({(link.mac, link.switch, link.port) for link in host.links}) == 1
        assert len({link.ip for link in host.links}) == 2
    for switch in cluster.switches:
        assert len(switch.trunks) == (4 if switch.service else 2)
        for trunk in switch.trunks:
            far = cluster.switch(trunk.peer)
            assert Trunk(trunk.peer_port, switch.name, trunk.port) in far.trunks


def test_real_hosts_get_their_own_defaults():
    cluster = parse((EXAMPLES / "real-hosts.toml").read_text().replace("state_file", "# "))
    folder = ORIGIN.parent
    assert layout(cluster) == ["chain r1 r2 r3"]
    assert cluster.mtu == 1500
    assert cluster.controller == ("192.0.2.10", 7410)
    assert cluster.state_file == folder / "cluster.state.json"
    assert cluster.secret_file == folder / "secret"
    assert cluster.tls == Tls(folder / "ca.pem", folder / "node.pem", folder / "node.key")
    assert cluster.switches[0].interfaces == {1: "eth1", 2: "eth2", 3: "eth3", 4: "eth4"}


def test_loopback_needs_no_secret_and_tls_can_be_declined():
    control = 'controller = "localhost:7410"\nreplicas = [{control = "127.0.0.1:7411"}]\n'
    cluster = parse(control + 'tls = false\nswitches = [{grpc = "tor:9559"}]')
    assert cluster.controller == ("127.0.0.1", 7410)
    assert (cluster.secret_file, cluster.tls, cluster.switches[0].grpc) == (None, None, "tor:9559")


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_a_dump_reads_back_the_same(example, tmp_path):
    settings = {"run_dir": '/tmp/100% "odd" \\ földer', "cpu": {"quota": 0.1}, "io": "scapy"}
    original = cluster_file.read(example, settings)
    (tmp_path / "copy.toml").write_text(cluster_file.dump(original), encoding="utf-8")
    assert cluster_file.read(tmp_path / "copy.toml") == original


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_encodings_line_ends_and_letter_case_make_no_difference(encoding, tmp_path):
    text = 'Protocol = "PB"\r\nDIRTY-SET = "Sketch"\r\n[[Replicas]]\r\nName = "R7" # é\r\n'
    (tmp_path / "c.toml").write_bytes(text.encode(encoding))
    cluster = cluster_file.load(tmp_path / "c.toml")
    assert (layout(cluster), cluster.dirty_set) == (["pb r7"], "sketch")


def test_overrides_replace_single_keys(tmp_path):
    (tmp_path / "c.toml").write_text("Replicas = 5\n[CPU]\nQuota = 0.5\nperiod = 0.1")
    file = cluster_file.read(tmp_path / "c.toml", {"replicas": 1, "cpu": {"quota": 0.2}})
    assert layout(file.cluster) == ["chain r1 r2* r3*"]
    assert (file.quota, file.period) == (0.2, 0.1)


def test_no_path_means_the_testbed(run_dir):
    with pytest.raises(HarmoniaError, match="no testbed is up"):
        cluster_file.load(None)
    (run_dir / cluster_file.TESTBED_FILE).write_text("slots = 7")
    assert cluster_file.load(None).slots == 7


def test_limits_are_those_of_the_generator():
    assert cluster_file.MAX_STAGES == program.MAX_STAGES
    assert cluster_file.MAX_SLOTS == program.MAX_SLOTS


def test_optional_settings_are_written_back():
    text = 'eviction = "Volatile_TTL"\nsplit_commands = true\napplications = "hot.py:Hot, a.b:C"'
    cluster = parse(text)
    assert (cluster.eviction, cluster.split_commands) == ("volatile-ttl", True)
    assert cluster.applications == ("/etc/harmonia/hot.py:Hot", "a.b:C")
    assert parse(cluster_file.dump(cluster_file.ClusterFile(cluster))) == cluster
    assert parse('eviction = "noeviction"') == parse("")


def test_only_a_testbed_has_its_users_own_run_directory(monkeypatch):
    monkeypatch.delenv("HARMONIA_RUN_DIR", raising=False)
    monkeypatch.setattr("os.geteuid", lambda: 1234)
    assert parse("").run_dir == Path("/tmp/harmonia-1234")
    assert parse((EXAMPLES / "real-hosts.toml").read_text()).run_dir == Path("/run/harmonia")
