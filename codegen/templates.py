"""Finding templates: the packaged ones, and a user's, which extend or replace them."""

import os
import re
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Final

import jinja2
from jinja2 import nodes

from harmonia.codegen.program import Program
from harmonia.errors import InputError
from harmonia.text import read_text

PACKAGED: Final = Path(str(resources.files("harmonia.p4src")))
OVERRIDES: Final = "HARMONIA_TEMPLATES"
"""The environment variable that names a user's folder, in place of the cluster file's."""
MAX_TEMPLATE: Final = 1 << 20

_STOCK: Final = "stock:"
"""Before a name, it asks for the packaged template."""
_NEAR_MISSES: Final = ("", "p4", "j2", "p4.j2", "p4.jinja", "p4.jinja2", "p4.txt", "p4.j2.txt")
"""Endings with which a file was meant as a template, unlike an editor's backup."""
_HOOKED: Final = tuple(f"{n}.p4.j2" for n in ("harmonia", "headers", "parser", "ingress", "egress"))
"""Templates with hooks. None of them can stand in for another."""

# Overrides may still call the stamper, its file and its control by their former name.
_STAMPER_FILES: Final = ("stamper.p4.j2", "sequencer.p4.j2")
_FORMER_CONTROL: Final = re.compile(r"\bSequencer(?=\s*\()")


def own_folder(program: Program) -> Path | None:
    """Where the user's templates are, if there are any."""
    name = os.environ.get(OVERRIDES)
    folder = Path(name) if name else program.templates
    if folder is not None and not folder.is_dir():
        source = OVERRIDES if name else "templates"
        raise InputError(f"{source} is {str(folder)!r}, which is not a folder")
    return folder


class Environment(jinja2.Environment):
    def join_path(self, template: str, parent: str) -> str:
        """A template that names itself means the packaged one."""
        template = template.removeprefix("./")
        return _STOCK + template if parent in _spellings(template) else template


class Loader(jinja2.BaseLoader):
    """Takes each template from the user's folder if it is there."""

    def __init__(self, own: Path | None) -> None:
        self._own = own
        self._loaded: set[Path] = set()
        self._parser = jinja2.Environment()

    def get_source(
        self, environment: jinja2.Environment, template: str
    ) -> tuple[str, str, Callable[[], bool] | None]:
        path = self._find(template)
        self._loaded.add(path)
        if self._is_extension(template):
            self._check_extension(template)
        elif template in _HOOKED and self.overrides(template):
            self._check_replacement(template)
        return _read(path), str(path), None

    def _find(self, template: str) -> Path:
        name = template.removeprefix(_STOCK)
        for folder in [self._own, PACKAGED] if self._own and name == template else [PACKAGED]:
            for spelling in _spellings(name):
                if (path := folder / spelling).is_file():
                    return path
        raise jinja2.TemplateNotFound(name)

    def _tree(self, template: str) -> nodes.Template:
        path = self._find(template)
        return self._parser.parse(_read(path), template, str(path))

    def _parent(self, template: str) -> str | None:
        match self._tree(template).find(nodes.Extends):
            case nodes.Extends(template=nodes.Const(value=str(name))):
                return name.removeprefix("./")
        return None

    def overrides(self, template: str) -> bool:
        return not self._find(template).is_relative_to(PACKAGED)

    def _is_extension(self, template: str) -> bool:
        """Whether it is a user's, and extends the packaged template of the same name."""
        return self.overrides(template) and self._parent(template) in _spellings(template)

    def uses(self, template: str, variable: str) -> bool:
        path = self._find(_STOCK + template if self._is_extension(template) else template)
        return re.search(rf"\b{variable}\b", _read(path)) is not None

    def _blocks(self, stock: str) -> list[str]:
        own = [block.name for block in self._tree(_STOCK + stock).find_all(nodes.Block)]
        parent = self._parent(_STOCK + stock)
        return list(dict.fromkeys(own + (self._blocks(parent) if parent else [])))

    def _check_extension(self, template: str) -> None:
        """Jinja would ignore a misnamed block in silence, and also text outside the blocks."""
        path, known = self._find(template), self._blocks(template)
        offer = f"{template} has the blocks {', '.join(known)}" if known else f"{template} has none"
        for node in self._tree(template).body:
            if isinstance(node, nodes.Block) and node.name not in known:
                raise InputError(f"{path}, line {node.lineno}: no block is {node.name!r}; {offer}")
            for text in node.find_all(nodes.TemplateData) if isinstance(node, nodes.Output) else ():
                if code := _code(text):
                    raise InputError(f"{path}: {code.splitlines()[0]!r} is in no block; {offer}")

    def _check_replacement(self, template: str) -> None:
        """Refuse what was meant as an extension, but has the wrong first line or none."""
        path, tree = self._find(template), self._tree(template)
        advice = f'begin it with {{% extends "{template}" %}}'
        if (parent := self._parent(template)) in _HOOKED:
            raise InputError(f"{path} extends {parent}; rename it, or {advice}")
        outside = [n for n in tree.body if not isinstance(n, nodes.Block)]
        if len(outside) < len(tree.body) and all(map(_is_blank, outside)):
            raise InputError(f"{path} has only blocks, and extends nothing; {advice}")

    def refuse_strays(self) -> None:
        """A misnamed override would otherwise be ignored in silence."""
        if (folder := self._own) is None:
            return
        known = _templates(PACKAGED)
        for name in _templates(folder, "*"):
            if _spellings(name)[0] in known or folder / name in self._loaded:
                continue
            stem, ending = name.lower().partition(".")[::2]
            if ending in _NEAR_MISSES and _spellings(meant := f"{stem}.p4.j2")[0] in known:
                raise InputError(f"{folder / name} would be ignored; name it {meant}")
            if name.endswith(".j2"):
                raise InputError(
                    f"{folder / name} replaces no template and is included by none; "
                    f"the templates are {', '.join(known)}"
                )


def _code(text: nodes.TemplateData) -> str:
    return re.sub(r"(?s)//[^\n]*|/\*.*?\*/", "", text.data).strip()


def _is_blank(node: nodes.Node) -> bool:
    return isinstance(node, nodes.Output) and all(
        isinstance(part, nodes.TemplateData) and not _code(part) for part in node.nodes
    )


def _read(path: Path) -> str:
    return _FORMER_CONTROL.sub("Stamper", read_text(path, MAX_TEMPLATE))


def _spellings(template: str) -> list[str]:
    """The file names that a template may have, today's first."""
    folder, slash, name = template.rpartition("/")
    return [
        folder + slash + each for each in (_STAMPER_FILES if name in _STAMPER_FILES else [name])
    ]


def _templates(folder: Path, ending: str = "*.j2") -> list[str]:
    paths = [*folder.glob(f"[!.]{ending}"), *folder.glob(f"[!.]*/[!.]{ending}")]
    return sorted(path.relative_to(folder).as_posix() for path in paths if path.is_file())
