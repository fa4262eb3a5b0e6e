"""An engine that cannot do what a cluster asks is refused before anything starts."""

import pytest

from harmonia import cluster_file
from harmonia.codegen import store
from harmonia.codegen.p4c import Output
from harmonia.codegen.program import Program
from harmonia.codegen.render import render
from harmonia.errors import HarmoniaError, InputError
from harmonia.topologies import engines, machine, plan
from tests.switch.documents import document, encode


@pytest.fixture
def metered(tmp_path, monkeypatch):
    """The settings of a cluster whose compiled program has a meter. Every engine is installed."""
    monkeypatch.setattr(engines, "obstacle", lambda engine: None)
    monkeypatch.setattr(machine, "obstacle", lambda: None)
    block = "{% block locals %}meter(1, MeterType.packets) rate;{% endblock %}"
    (tmp_path / "ingress.p4.j2").write_text('{% extends "ingress.p4.j2" %}' + block)
    config = encode(document([["a", 8]], []) | {"meter_arrays": [{"name": "rate"}]})
    p4 = render(Program(templates=tmp_path))
    store.save(tmp_path / store.COMPILED / "table", p4, Output(config.decode(), "", "0"))
    return {"templates": str(tmp_path)}


@pytest.mark.parametrize("engine", ["ebpf", "python"])
def test_the_feature_is_named(metered, run_dir, engine):
    with pytest.raises(HarmoniaError, match=rf"{engine} cannot run: .*meter_arrays \('rate'\)"):
        plan.make(metered, engine=engine)
    assert not list(run_dir.iterdir())


def test_auto_takes_bmv2_and_without_it_gives_every_cause(metered, run_dir, monkeypatch):
    made = plan.make(metered)
    assert made.engine == "bmv2" and "meter_arrays" in made.reason
    monkeypatch.setattr(engines, "obstacle", {"bmv2": "it is absent"}.get)
    with pytest.raises(HarmoniaError, match=r"meter_arrays.*bmv2 cannot run: it is absent"):
        plan.make(metered)


def test_only_bmv2_has_a_packet_log(metered, tmp_path):
    cluster = cluster_file.parse("packet_log = true", tmp_path / "cluster.toml")
    assert engines.choose("auto", cluster) == (
        "bmv2",
        "ebpf cannot run: only BMv2 has a packet log",
    )


@pytest.mark.parametrize(
    ("body", "error"),
    [
        ("1 / 0", r"mine\.py, line 2: ZeroDivisionError"),
        ("class Mine: ...", "has no class Mine that derives from Application"),
        (
            "class Mine(Application):\n def on_digests(self): ...",
            "on_digests would never be called",
        ),
    ],
)
def test_an_application_that_cannot_load_is_refused(metered, run_dir, tmp_path, body, error):
    source = tmp_path / "mine.py"
    source.write_text(f"from harmonia.controlplane.application import Application\n{body}")
    with pytest.raises(InputError, match=error):
        plan.make({"applications": [f"{source}:Mine"]})
