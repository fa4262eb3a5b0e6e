"""A mistake in a cluster file names the file, the key and the fix."""

import copy
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harmonia import cluster_file
from harmonia.errors import InputError

ORIGIN = Path("my.toml")
LINK = 'links = [{ip = "10.9.0.%d", mac = "02:00:00:00:09:%02d", port = %d}]'
UDP = 'controller = "%s:7410"\nreplicas = [{control = "%s:7411"}]'


def wired(*links):
    return "switches = 1\n" + "".join(f"[[replicas]]\n{LINK % link}\n" for link in links)


@pytest.mark.parametrize(
    ("text", "key", "fix"),
    [
        ("replcas = 3", "replcas", "did you mean replicas?"),
        ("[timing]\nleese = 1", "timing.leese", "did you mean lease?"),
        ("[timing]\nreplicas = 1", "timing.replicas", "move it above the first [table]"),
        ("[[groups]]\nzzz = 1", "groups[0].zzz", "use one of protocol, replicas, spares"),
        ("slots = 4\nSlots = 5", "Slots", "given twice"),
        ('protocol = "chian"', "protocol", "did you mean chain?"),
        ('eviction = "allkeys-lfu"', "eviction", "did you mean allkeys-lru?"),
        ('applications = ["hot.py"]', "applications", '"FILE.py:CLASS" or "MODULE:CLASS"'),
        ("protocol = chain", "not valid TOML", '"protocol = chain"; write each key once'),
        ('protocol = "chain', "not valid TOML", 'key = "text"'),
        ("version = 2\nnew_key = 1", "version", "upgrade"),
        ('replicas = "3"', "replicas", 'a whole number from 1 to 32, not "3"'),
        ("replicas = true", "replicas", "a whole number"),
        ("replicas = 33", "replicas", "from 1 to 32"),
        ("replicas = 31\nspares = 2", "spares", "spares included; use 1"),
        ('[replicas]\nname = "a"', "replicas", "[[replicas]]"),
        ('protocol = "vr"\nreplicas = 2', "replicas", "too few for a vr quorum; use 3 or more"),
        ('protocol = "vr"\nreplicas = [{}, {}, {spare = true}]', "replicas", "2 is too few"),
        ('storage = "disk"', "data_dir", "is missing"),
        ('data_dir = "data"', "data_dir", 'set storage = "disk"'),
        ("controllers = 2", "controllers", "add [etcd]"),
        ('controller = "a.sock"\ncontrollers = 1', "controller", "list it among"),
        ('[etcd]\nendpoints = ["tcp://localhost:2379"]', "etcd.endpoints", "https://"),
        ('[etcd]\nendpoints = ["http://a:1"]\nca = "ca.pem"', "etcd.endpoints", "would not use"),
        ("replicas = [{spare = true}]", "replicas", "at least one must be a member"),
        ("groups = 2\nreplicas = [{}]", "replicas", "[[groups.replicas]]"),
        ("groups = 33", "groups", "from 1 to 32"),
        ("groups = 32\nreplicas = 32", "replicas", "fewer hosts"),
        ("slots = 0", "slots", "from 1 to 1048576"),
        ("slots = 1048577", "slots", "from 1 to 1048576"),
        ("groups = 4\nslots = 3", "slots", "from 4 to 1048576"),
        ("stages = 9", "stages", "from 1 to 8"),
        ('harmonia = "off"', "harmonia", "true or false"),
        ("racks = 2", "racks", 'topology = "leaf-spine"'),
        ("timing = {lease = 0.1}", "timing.lease", "at least 0.2"),
        ("timing = {tick = nan}", "timing.tick", "a time from"),
        ('timing = {beat = "100mb"}', "timing.beat", 'from "1ms" to "60s"'),
        ("cpu = {quota = 0.01}", "cpu.quota", "from 0.05"),
        ('replicas = [{name = "a;reboot"}]', "replicas[0].name", "letters, digits"),
        ('replicas = [{name = "../x"}]', "replicas[0].name", "letters, digits"),
        ('replicas = [{name = "S1"}]', "replicas[0].name", "duplicate name s1"),
        ('replicas = [{name = "logs"}]', "replicas[0].name", "a part of the testbed"),
        (wired((1, 1, 1), (1, 2, 2)), "replicas[1].links[0].ip", "replicas[0].links[0].ip has"),
        (wired((1, 1, 1), (2, 1, 2)), "replicas[1].links[0].mac", "duplicate MAC address"),
        (wired((1, 1, 1), (2, 2, 1)), "replicas[1].links[0].port", "duplicate port 1 of s1"),
        (wired((256, 1, 1)), "replicas[0].links[0].ip", "IPv4 address"),
        (f"[[replicas]]\n{LINK % (1, 1, 1)}", "replicas[0].links", "one for each of s1, s2"),
        ("switches = 1\nclients = [{links = [{}]}]", "clients[0].links[0].ip", "is missing"),
        ('switches = [{interfaces = {1 = "a"}}]', "switches[0].interfaces.2", "name its interface"),
        ('switches = [{interfaces = {1 = "a b"}}]', "switches[0].interfaces.1", "up to 15"),
        ('switches = [{mac = "01:00:00:00:00:01"}]', "switches[0].mac", "unicast"),
        ('controller = "0.0.0.0:7410"', "controller", "every address"),
        ('controller = "192.0.2.1"', "controller", "IPV4-ADDRESS:PORT"),
        ('controller = "127.0.0.1:7410"', "replicas[0].control", "ADDRESS:PORT, as `controller`"),
        ('replicas = [{control = "127.0.0.1:1"}]', "replicas[0].control", "a Unix socket, as"),
        (UDP % ("192.0.2.1", "127.0.0.1"), "secret_file", "controller can be reached"),
        (UDP % ("127.0.0.1", "192.0.2.1"), "secret_file", "replicas[0].control can be reached"),
        ('switches = [{grpc = "0.0.0.0:9559"}]', "switches[0].grpc", "every address"),
        ('switches = [{grpc = "192.0.2.1:9559"}]', "tls", "tls = false"),
        ('[tls]\nca = "ca.pem"', "tls.certificate", "is missing"),
    ],
)
def test_the_message(text, key, fix):
    with pytest.raises(InputError) as caught:
        cluster_file.parse(text, ORIGIN)
    message = str(caught.value)
    assert message.startswith(f"my.toml: {key}: ")
    assert fix in message
    assert "\n" not in message


def test_files_that_are_no_cluster_file(tmp_path):
    (tmp_path / "deep").write_text("a = " + "[" * 100_000)
    (tmp_path / "huge").write_text("#" * (cluster_file.MAX_BYTES + 1))
    for name, cause in (("deep", "nested"), ("huge", "limit"), ("absent", "No such file")):
        with pytest.raises(InputError, match=cause):
            cluster_file.load(tmp_path / name)


def places(node):
    """Every (container, key) in a parsed file."""
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(value, dict | list):
            yield from places(value)


FULL = tomllib.loads(
    cluster_file.dump(cluster_file.describe({"topology": "leaf-spine", "racks": 1}, ORIGIN))
)
VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | st.dates(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=4), inner),
    max_leaves=3,
)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.integers(0, len(list(places(FULL))) - 1), VALUES)
@pytest.mark.slow
def test_any_value_anywhere_is_refused_or_survives_a_dump(place, value):
    data = copy.deepcopy(FULL)
    container, key = list(places(data))[place]
    container[key] = value
    try:
        file = cluster_file.describe(data, ORIGIN)
    except InputError as error:
        assert str(error).startswith("my.toml: ")
    else:
        assert cluster_file.parse(cluster_file.dump(file), ORIGIN) == file.cluster
