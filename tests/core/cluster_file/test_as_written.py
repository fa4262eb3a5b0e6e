"""Cluster files and password files, as people write them."""

import pytest

from harmonia import cluster_file
from harmonia.errors import InputError
from harmonia.hosts.gateway import access
from harmonia.topologies import links


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "my.toml").write_text(text)
        file = cluster_file.read(tmp_path / "my.toml")
        (tmp_path / "dumped.toml").write_text(cluster_file.dump(file))
        assert cluster_file.read(tmp_path / "dumped.toml") == file
        return file

    return read


@pytest.mark.parametrize(
    ("key", "texts", "value"),
    [
        ("bandwidth", ["100Mbps", "100 Mbit/s", "0.1Gb/s", "100000kbits", "100mbit"], 1e8),
        ("delay", ["500\xb5s", "500\u03bcs", "500\xa0us", "0.5 msec", "500000ns", ".0005S"], 5e-4),
        ("loss", ["1%", "1 %", "1.0%"], 0.01),
    ],
)
def test_units(read, key, texts, value):
    for text in texts:
        assert read(f'links.{key} = "{text}"').links[0].settings == ((key, value),)


def test_all_times_and_shares_take_units(read):
    file = read('timing = {lease = "750ms", drift = "2%"}\ncpu = {quota = "10%", period = "50ms"}')
    timing = file.cluster.timing
    assert (timing.lease, timing.drift, file.quota, file.period) == (0.75, 0.02, 0.1, 0.05)


@pytest.mark.parametrize("rate", ["100MB/s", "100MBps", "100M"])
def test_a_rate_that_may_be_in_bytes_is_refused(read, rate):
    with pytest.raises(InputError, match="a rate in bits"):
        read(f'links.bandwidth = "{rate}"')


def test_a_bare_loss_of_1_is_never_silent(read, caplog):
    released = read("links.loss = 1")  # It still opens, and only a testbed refuses it.
    with pytest.raises(InputError, match='write "1%"'):
        links.check(released)
    caplog.clear()
    assert read('links = {between = "r4", loss = 1}').links[0].settings == (("loss", 1),)
    (warning,) = caplog.messages
    assert 'links.loss: a bare 1 drops every frame; write "1%"' in warning


def test_one_text_stands_for_a_list(read):
    assert read('links.between = "R3"').links[0].between == ("r3",)
    assert read('links.between = "r3, s1"').links[0].between == ("r3", "s1")


@pytest.mark.parametrize(
    ("written", "urls"),
    [
        ('["localhost:2379"]', ["http://localhost:2379"]),
        ('"etcd_1:2379, etcd_2"', ["http://etcd_1:2379", "http://etcd_2:2379"]),
        ('["HTTPS://[::1]:1/", "[::1]"]', ["https://[::1]:1", "http://[::1]:2379"]),
        ('["a:1"]\nca = "ca.pem"', ["https://a:1"]),
    ],
)
def test_endpoints_of_etcd(read, written, urls):
    assert list(read(f"[etcd]\nendpoints = {written}").cluster.etcd.endpoints) == urls


@pytest.mark.parametrize("text", ["::1:2379", "[1.2]:1", "a:0", "http://a", "a:1/b", "u@a:1", ""])
def test_what_is_no_endpoint(read, text):
    with pytest.raises(InputError, match="must be a list of URLs"):
        read(f'etcd.endpoints = ["{text}"]')


def test_a_switch_has_such_addresses_too(read):
    assert read('switches = [{grpc = "[::1]:9559"}]').cluster.switches[0].grpc == "[::1]:9559"
    with pytest.raises(InputError, match="tls: is missing"):
        read('switches = [{grpc = "top_of_rack:9559"}]')
    with pytest.raises(InputError, match="every address"):
        read('switches = [{grpc = "[::]:9559"}]')


def data_dir(read, path):
    return read(f'storage = "disk"\ndata_dir = "{path}"').cluster.data_dir


def test_variables_in_paths(read, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("UNSET", raising=False)
    for path in ("$HOME/data", "${HOME}/data", "~/data"):
        assert data_dir(read, path) == tmp_path / "home/data"
    assert data_dir(read, "~") == tmp_path / "home"
    assert data_dir(read, "a$UNSET") == tmp_path / "a$UNSET"
    for path in ("$UNSET/data", "data-${UNSET}"):
        with pytest.raises(InputError, match="data_dir: the variable UNSET is not set"):
            data_dir(read, path)


@pytest.mark.parametrize("name", ["$HOME", "$UNSET"])
def test_data_that_an_earlier_release_put_under_the_literal_name_is_found(read, tmp_path, name):
    (tmp_path / name).mkdir()
    assert data_dir(read, f"{name}/data") == tmp_path / name / "data"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("end", ["", "\n", "\r\n", "\r\n \r\n\r\n"])
def test_a_password_however_it_was_saved(tmp_path, caplog, encoding, end):
    (tmp_path / "password").write_bytes(f"s\xe9same 1{end}".encode(encoding))
    assert access.load(tmp_path / "password", None, None).password == "s\xe9same 1".encode()
    assert caplog.messages == []


@pytest.mark.parametrize(("password", "warning"), [(b"s\xe9same", "UTF-8"), (b"sesame ", "spaces")])
def test_a_doubtful_password_is_kept_with_a_warning(tmp_path, caplog, password, warning):
    (tmp_path / "password").write_bytes(password + b"\n")
    assert access.load(tmp_path / "password", None, None).password == password
    assert warning in caplog.text
