"""Templates that extend the packaged ones."""

import re
from pathlib import Path

import pytest

from harmonia import cluster_file
from harmonia.codegen.build import build
from harmonia.codegen.program import ARCHITECTURES, Program
from harmonia.codegen.render import OVERRIDES, PACKAGED, render
from harmonia.errors import InputError

ROOT = Path(__file__).parents[2]
TEMPLATES = sorted(path.relative_to(PACKAGED).as_posix() for path in PACKAGED.rglob("*.p4.j2"))
DOCUMENTED = [
    (template, block)
    for template, cell in re.findall(
        r"^\| `(\w+)\.p4\.j2` \| (.*?) \|", (ROOT / "docs/extending.md").read_text(), re.M
    )
    for block in re.findall(r"`(\w+)`", cell)
]


def extend(folder, name, body=""):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text(f'{{% extends "{name}" %}}\n{body}')


@pytest.mark.parametrize("arch", ARCHITECTURES)
def test_extending_every_template_changes_nothing(tmp_path, arch):
    for name in TEMPLATES:
        extend(tmp_path, name, "// A comment may stand anywhere.\n")
    assert render(Program(arch, templates=tmp_path)) == render(Program(arch))


@pytest.mark.parametrize("arch", ARCHITECTURES)
def test_each_documented_block_lands_once_and_keeps_the_key_lists(tmp_path, arch):
    for name in {template for template, _ in DOCUMENTED}:
        blocks = (b for template, b in DOCUMENTED if template == name)
        body = "".join(f"{{% block {b} %}}<{name} {b}>{{% endblock %}}" for b in blocks)
        extend(tmp_path, f"{name}.p4.j2", body)
    p4 = render(Program(arch, templates=tmp_path))
    assert [p4.count(f"<{name} {block}>") for name, block in DOCUMENTED] == [1] * 16
    assert ("hdr.keys" in p4) == (arch == "v1model")


@pytest.mark.parametrize(
    ("body", "error"),
    [
        ("{% block metdata %}{% endblock %}", r"line 2: no block is 'metdata'.* metadata"),
        ("const bit<8> MINE = 1;", r"'const bit<8> MINE = 1;' is in no block"),
        ("{% block %}", r"headers\.p4\.j2, line 2"),
    ],
)
def test_what_an_extension_would_lose_is_refused(tmp_path, body, error):
    extend(tmp_path, "headers.p4.j2", body)
    with pytest.raises(InputError, match=error):
        render(Program(templates=tmp_path))


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ('{% extends "harmonia.p4.j2" %}', "extends harmonia.p4.j2; rename it"),
        ('{% extends "headers.p4.j2" %}', "extends headers.p4.j2; rename it"),
        ("// Mine.\n{% block before_scheduler %}x{% endblock %}\n", "extends nothing; begin it"),
        ('{% extends "./ingress.p4.j2" %}{% block nope %}{% endblock %}', "no block is 'nope'"),
    ],
)
def test_a_wrong_first_line_is_named(tmp_path, text, error):
    (tmp_path / "ingress.p4.j2").write_text(text)
    with pytest.raises(InputError, match=error):
        render(Program(templates=tmp_path))


def test_whole_copies_of_the_templates_change_nothing(tmp_path):
    for name in TEMPLATES:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text((PACKAGED / name).read_text())
    assert render(Program(templates=tmp_path)) == render(Program())


def test_the_variable_overrides_the_cluster_files_folder(tmp_path, monkeypatch):
    program = Program(templates=tmp_path / "absent")
    with pytest.raises(InputError, match=r"templates is .*absent.*not a folder"):
        render(program)
    monkeypatch.setenv(OVERRIDES, str(tmp_path))
    assert render(program) == render(Program())


@pytest.mark.parametrize("folder", ["topologies/examples/hot-keys", "tests/live/every-hook"])
def test_a_folder_brings_its_compiled_output(bare_path, folder):
    """If it fails, run `python -m harmonia.codegen.stock` on the cluster file."""
    pipeline = build(Program.of(cluster_file.load(ROOT / folder / "cluster.toml")))
    assert "committed" in pipeline.origin and "digests" in pipeline.p4info
