"""From a program's parameters to its P4 text."""

import contextlib
import os
import re
import traceback
from collections.abc import Callable, Iterator, Sequence
from importlib import resources
from pathlib import Path
from typing import Final

import jinja2
from jinja2.ext import Extension

from harmonia import wire
from harmonia.codegen import source_map
from harmonia.codegen.program import (
    DECISION_BITS,
    FOR_READS,
    FOR_WRITES,
    MAX_PASSED_OVER,
    MAX_VISITS,
    Decision,
    Program,
)
from harmonia.errors import HarmoniaError, InputError
from harmonia.text import read_text

PACKAGED: Final = Path(str(resources.files("harmonia.p4src")))
OVERRIDES: Final = "HARMONIA_TEMPLATES"
"""The environment variable that names a folder whose files replace the packaged templates."""
MAX_TEMPLATE: Final = 1 << 20
_NEAR_MISSES: Final = ("", "p4", "j2", "p4.j2", "p4.jinja", "p4.jinja2", "p4.txt", "p4.j2.txt")
"""Endings with which a file was meant as a template, unlike an editor's backup."""

# Overrides may still call the stamper, its file and its control by their former name.
_STAMPER_FILES: Final = ("stamper.p4.j2", "sequencer.p4.j2")
_FORMER_CONTROL: Final = re.compile(r"\bSequencer(?=\s*\()")

# One odd multiplier for each stage: the fractional bits of the square roots of the first primes.
MULTIPLIERS: Final = (
    0x6A09E667,
    0xBB67AE85,
    0x3C6EF373,
    0xA54FF53B,
    0x510E527F,
    0x9B05688D,
    0x1F83D9AB,
    0x5BE0CD19,
)

# Tofino cannot multiply, so there each stage has its own CRC-32 polynomial (without x^32).
POLYNOMIALS: Final = (
    0x04C11DB7,
    0x1EDC6F41,
    0xA833982B,
    0x814141AB,
    0x741B8CD7,
    0xF4ACFB13,
    0x32583499,
    0x8001801B,
)


def folders() -> list[Path]:
    """Where templates are looked for, in order."""
    if not (name := os.environ.get(OVERRIDES)):
        return [PACKAGED]
    if not Path(name).is_dir():
        raise InputError(f"{OVERRIDES} is {name!r}, which is not a folder")
    return [Path(name), PACKAGED]


def render(program: Program) -> str:
    """The P4_16 source. Only numbers and fixed words reach it, never a name from a user's file."""
    return _render(program, ())


@contextlib.contextmanager
def citing_templates(program: Program) -> Iterator[Callable[[str], str]]:
    """Make a compiler's errors cite templates. Yields a function that does so for its warnings."""

    def cite(message: str) -> str:
        return source_map.cite(message, _render(program, (source_map.Marks,))) if message else ""

    try:
        yield cite
    except HarmoniaError as error:
        raise type(error)(cite(str(error))) from error


def _render(program: Program, extensions: Sequence[type[Extension]]) -> str:
    loader = _Loader(folders())
    own_chooser = loader.overrides("chooser.p4.j2") and not loader.overrides("balancer.p4.j2")
    environment = jinja2.Environment(
        loader=loader,
        extensions=extensions,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    try:
        text = environment.get_template("harmonia.p4.j2").render(
            program=program,
            wire=wire,
            Decision=Decision,
            DECISION_BITS=DECISION_BITS,
            FOR_READS=FOR_READS,
            FOR_WRITES=FOR_WRITES,
            MAX_PASSED_OVER=MAX_PASSED_OVER,
            own_chooser=own_chooser,
            listed_ids=_listed_ids(program, loader),
            MULTIPLIERS=MULTIPLIERS,
            POLYNOMIALS=POLYNOMIALS,
        )
    except InputError:
        raise
    except Exception as error:  # An expression in an edited template can raise anything.
        raise InputError(f"{_place(error)}: {type(error).__name__}: {error}") from error
    loader.refuse_strays()
    return text


def _listed_ids(program: Program, loader: "_Loader") -> int:
    """The longest key list that the program checks. It takes a longer one as wide.

    Four templates share that work, so it is left out if an override of one does not do its part.
    """
    parts = ("headers", "parser", "scheduler", program.dirty_set)
    if program.arch == "tna" or not all(loader.uses(f"{p}.p4.j2", "listed_ids") for p in parts):
        return 0
    return min(wire.MAX_LISTED, MAX_VISITS // program.stages)


def _place(error: Exception) -> str:
    """The template and line at fault, which Jinja puts into the traceback."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if frame.filename.endswith(".j2"):
            return f"{frame.filename}, line {frame.lineno}"
    return "in a template"


class _Loader(jinja2.BaseLoader):
    """Takes each template from the first folder that has it."""

    def __init__(self, folders: list[Path]) -> None:
        self._folders = folders
        self._loaded: set[Path] = set()

    def get_source(
        self, environment: jinja2.Environment, template: str
    ) -> tuple[str, str, Callable[[], bool] | None]:
        for folder in self._folders:
            for name in _spellings(template):
                if (path := folder / name).is_file():
                    self._loaded.add(path)
                    text = _FORMER_CONTROL.sub("Stamper", read_text(path, MAX_TEMPLATE))
                    return text, str(path), None
        raise jinja2.TemplateNotFound(template)

    def overrides(self, template: str) -> bool:
        return any((folder / template).is_file() for folder in self._folders[:-1])

    def uses(self, template: str, variable: str) -> bool:
        path = next(each for folder in self._folders if (each := folder / template).is_file())
        return re.search(rf"\b{variable}\b", read_text(path, MAX_TEMPLATE)) is not None

    def refuse_strays(self) -> None:
        """A misnamed override would otherwise be ignored in silence."""
        known = _templates(PACKAGED)
        for folder in self._folders[:-1]:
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


def _spellings(template: str) -> list[str]:
    """The file names that a template may have, today's first."""
    folder, slash, name = template.rpartition("/")
    return [
        folder + slash + each for each in (_STAMPER_FILES if name in _STAMPER_FILES else [name])
    ]


def _templates(folder: Path, ending: str = "*.j2") -> list[str]:
    paths = [*folder.glob(f"[!.]{ending}"), *folder.glob(f"[!.]*/[!.]{ending}")]
    return sorted(path.relative_to(folder).as_posix() for path in paths if path.is_file())
